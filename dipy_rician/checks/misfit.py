"""Shells that the model does not match, in their mean or in their scatter."""

from dipy_rician.checks.evidence import Evidence
from dipy_rician.checks.finding import Finding, level_of

MISFIT = (0.05, 0.25)  # of a shell's expected signal
LARGE_RESIDUALS = (1.5, 3.0)  # standard deviations
# The highest b, in s/mm², at which living tissue follows a tensor, and kurtosis.
ONE_EXPONENTIAL, TWO_TERMS = 2500.0, 3500.0
BEND = "That follows from the bend in the log signal, and has the same remedy."


def _shell_remedy(evidence: Evidence, bends: bool) -> str:
    protocol, option = evidence.protocol, evidence.reader.option
    highest = max(shell.b for shell in evidence.residuals.shells)
    if highest > ONE_EXPONENTIAL * protocol.unit and protocol.signal.powers.max() == 1:
        return (
            f"Tissue does not decay as one exponential all the way to b = {highest:.5g}, and the "
            "fit reads the slow tail as noise. Leave out the high shells, or check "
            f"{option('n_coils')}."
        )
    if highest > TWO_TERMS * protocol.unit:
        return (
            f"Kurtosis does not describe tissue all the way to b = {highest:.5g}. Leave out the "
            f"shells above about {TWO_TERMS * protocol.unit:g}, or check {option('n_coils')}."
        )
    return BEND if bends else f"Check {option('n_coils')}, {option('sigma')} and the b-values."


def misfit_findings(evidence: Evidence, *, bends: bool, spoilt: bool) -> list[Finding]:
    """Other checks may have found the cause: that the signal `bends`, or that data are `spoilt`."""
    shells = evidence.residuals.shells
    worst = max(shells, key=lambda shell: abs(shell.misfit))
    widest = max(shell.residual_rms for shell in shells)
    remedy = _shell_remedy(evidence, bends)
    scatter_remedy = f"Check {evidence.reader.option('sigma')}, and look for motion."
    if spoilt:
        scatter_remedy = "Mend the faults in the data that the other findings name."
        remedy = remedy if bends else scatter_remedy
    elif bends and evidence.options.known_sigma is None:
        scatter_remedy = BEND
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
            f"uncertainty is understated. {scatter_remedy}",
        ),
    ]
