"""Shells that the model does not match, in their mean or in their scatter."""

from dipy_rician.checks.evidence import Evidence
from dipy_rician.checks.finding import Finding, level_of

MISFIT = (0.05, 0.25)  # of a shell's expected signal
LARGE_RESIDUALS = (1.5, 3.0)  # standard deviations
ONE_EXPONENTIAL = 2500.0  # s/mm²


def misfit_findings(evidence: Evidence) -> list[Finding]:
    shells, protocol = evidence.residuals.shells, evidence.protocol
    worst = max(shells, key=lambda shell: abs(shell.misfit))
    widest = max(shell.residual_rms for shell in shells)
    remedy = "Check --n_coils, --sigma and the b-values."
    highest = protocol.bvals.max()
    if highest > ONE_EXPONENTIAL * protocol.unit and protocol.signal.powers.max() == 1:
        remedy = (
            f"Tissue does not decay as one exponential all the way to b = {highest:g}, and the "
            "fit reads the slow tail as noise. Leave out the high shells, or check --n_coils."
        )
    return [
        Finding(
            "misfit",
            level_of(abs(worst.misfit), MISFIT),
            f"At b = {worst.b:.4g} the data lie {abs(worst.misfit):.0%} "
            f"{'above' if worst.misfit > 0 else 'below'} what the model expects. {remedy}",
        ),
        Finding(
            "misfit",
            level_of(widest, LARGE_RESIDUALS),
            f"Residuals are up to {widest:.1f} times the size that the noise explains, so the "
            f"uncertainty is understated. Check --sigma, and look for motion.",
        ),
    ]
