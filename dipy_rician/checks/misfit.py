"""Shells that the model does not match, in their mean or in their scatter."""

from dipy_rician.checks.finding import Finding, level_of
from dipy_rician.checks.inspection import Inspection
from dipy_rician.checks.shell_choice import keeping_up_to

MISFIT = (0.05, 0.25)  # of a shell's expected signal
LARGE_RESIDUALS = (1.5, 3.0)  # standard deviations
# By a model's highest power of b: the b in s/mm² up to which living tissue follows it.
RANGES = {
    1: (2500.0, "Tissue does not decay as one exponential"),
    2: (3500.0, "Kurtosis does not describe tissue"),
}
SAME_AS_KURTOSIS = "That follows from the bend in the log signal, and has the same remedy."


def _shell_remedy(inspection: Inspection, has_kurtosis: bool) -> str:
    scheme, option = inspection.scheme, inspection.reader.option
    highest = max(shell.b for shell in inspection.residuals.shells)
    limit, fault = RANGES[scheme.signal.powers.max()]
    if has_kurtosis:
        return SAME_AS_KURTOSIS
    if highest > limit * scheme.unit:
        keeping = keeping_up_to(inspection, limit * scheme.unit)
        remedy = f"Leave out the high shells, with {keeping}. Or check" if keeping else "Check"
        return f"{fault} all the way to b = {highest:.5g}. {remedy} {option('n_coils')}."
    return f"Check {option('n_coils')}, {option('sigma')} and the b-values."


def misfit_findings(
    inspection: Inspection, *, has_kurtosis: bool, explained: bool
) -> list[Finding]:
    """Other checks may have found the cause: that the signal `has_kurtosis`, or another."""
    shells = inspection.residuals.shells
    worst = max(shells, key=lambda shell: abs(shell.misfit))
    widest = max(shell.residual_rms for shell in shells)
    remedy = _shell_remedy(inspection, has_kurtosis)
    scatter_remedy = f"Check {inspection.reader.option('sigma')}, and look for motion."
    if explained:
        scatter_remedy = "Mend what the other findings name."
        remedy = remedy if has_kurtosis else scatter_remedy
    elif has_kurtosis and inspection.options.known_sigma is None:
        scatter_remedy = SAME_AS_KURTOSIS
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
