"""Whether to trust a fit, in plain words, and what to do if not."""

import re
from typing import NamedTuple

import numpy as np

from dipy_rician.checks.residuals import ModelCheck, group_shells
from dipy_rician.inputs.gradients import b_unit, list_volumes
from dipy_rician.workflows.fitted_subject import Result

GOOD, CAUTION, POOR = range(3)
HEADLINES = (
    "The fit converged, and no check found a problem.",
    "The fit is usable, with the cautions below.",
    "Do not rely on these maps yet.",
)
# Shares of the mask from which a flag earns a caution, and from which it spoils the fit.
LIMITS = {
    "not_converged": (0.02, 0.2),
    "noise_limited": (0.1, 0.5),
    "unfitted": (0.02, 0.5),
    "nonpositive": (0.02, 0.5),
}
MISFIT = (0.05, 0.25)
LARGE_RESIDUALS = (1.5, 3.0)
ODD_VOLUME = 1.0  # standard deviations
ONE_EXPONENTIAL = 2500.0  # s/mm²
# Flags are weighed by their share, but any other warning is a caution.
COUNT_OF_FLAGS = re.compile(r"^\d+ of \d+ voxels are flagged\..*?(?=The field|$)")


class Finding(NamedTuple):
    level: int
    text: str


def percent(share: float) -> str:
    """Never rounded to all or nothing."""
    if 0 < share < 0.001:
        return "under 0.1%"
    return "over 99.9%" if 0.999 < share < 1 else f"{share:.1%}".replace(".0%", "%")


def _level(value: float, limits: tuple[float, float]) -> int:
    return sum(value >= limit for limit in limits)


def odd_volumes(check: ModelCheck, bvals: np.ndarray) -> np.ndarray:
    """Those whose residuals stand out from their shell's."""
    odd = np.zeros(len(bvals), bool)
    for shell in group_shells(bvals):
        if len(volumes := shell[np.isfinite(check.by_volume[shell])]):
            residuals = check.by_volume[volumes]
            odd[volumes] = np.abs(residuals - np.median(residuals)) > ODD_VOLUME
    return odd


def _of_flags(result: Result) -> list[Finding]:
    model = result.fit.model
    slow = ["Raise --max_sweeps", "tighten the mask"]
    slow += ["use --prior weak"] * (model.prior == "flat")
    slow += ["lower --order"] * (model.order > 2)
    noisy = "" if model.sigma is not None else " A known --sigma, or --sigma pooled, helps."
    texts = {
        "not_converged": f"did not converge, so their values are imprecise. {', or '.join(slow)}.",
        "noise_limited": "are noise-limited: their weighted signal is lost in the noise, so the "
        "prior decides their diffusivity. That is usual in fluid and outside the head. Leave "
        f"them out of statistics.{noisy}",
        "unfitted": "had too little signal or too few measurements to fit, and hold zeros. "
        "Tighten the mask.",
        "nonpositive": "have a negative diffusivity in some direction. Use --positive true.",
    }
    shares = {name: result.counts[name] / result.counts["mask"] for name in texts}
    return [
        Finding(_level(shares[name], LIMITS[name]), f"{percent(shares[name])} of the voxels {text}")
        for name, text in texts.items()
    ]


def _of_residuals(result: Result) -> list[Finding]:
    check, model = result.check, result.fit.model
    bvals = model.gtab.bvals
    worst = max(check.shells, key=lambda shell: abs(shell.misfit))
    widest = max(shell.residual_rms for shell in check.shells)
    odd = odd_volumes(check, bvals)
    remedy = "Check --n_coils, --sigma and the b-values."
    if bvals.max() > ONE_EXPONENTIAL * b_unit(bvals):
        remedy = (
            f"Tissue does not decay as one exponential all the way to b = {bvals.max():g}, and the "
            "fit reads the slow tail as noise. Leave out the high shells, or check --n_coils."
        )
    return [
        Finding(
            _level(abs(worst.misfit), MISFIT),
            f"At b = {worst.b:.4g} the data lie {abs(worst.misfit):.0%} "
            f"{'above' if worst.misfit > 0 else 'below'} what the model expects. {remedy}",
        ),
        Finding(
            _level(widest, LARGE_RESIDUALS),
            f"Residuals are up to {widest:.1f} times the size that the noise explains, so the "
            f"uncertainty is understated. Check --sigma, and look for motion.",
        ),
        Finding(
            CAUTION if odd.any() else GOOD,
            f"The signal is out of line with its shell in {list_volumes(odd)}. No outliers are "
            f"rejected: look for motion or signal loss there, and remove what is spoilt.",
        ),
    ]


def findings(result: Result) -> list[Finding]:
    """What a reader must know, worst first."""
    found = [*_of_flags(result), *_of_residuals(result)]
    others = (COUNT_OF_FLAGS.sub("", text) for text in result.warnings)
    found += [Finding(CAUTION, text) for text in others if text]
    return sorted((each for each in found if each.level), key=lambda each: -each.level)
