"""Which noise a fit allows for, and why. doc/noise.md gives the evidence and its limits."""

import math
from typing import NamedTuple

from dipy_rician.inputs.scan import Scan
from dipy_rician.noise.law import GAUSSIAN, MAX_COILS, Noise
from dipy_rician.noise.levels import Levels
from dipy_rician.noise.patterns import Unevenness, unevenness

NOISES = ("rice", "resampled", "denoised", "gaussian")
FEWEST_VOXELS = 100
# Real values: so many of the tissue's are negative, and this share of what Gaussian noise would
# make so. Splines leave a few in magnitudes too.
FEWEST_NEGATIVE, LEAST_NEGATIVE, LIKE_GAUSSIAN = 30, 0.002, 0.35
# Of `Unevenness`. Resampling blurs it, so a faint one counts too, if the floor is this far above
# the scatter.
PLAIN_IN_PATCHES, PLAIN_OVERALL, FAINT_WIDELY, FAINT_OVERALL, FAR_ABOVE = 0.55, 1.2, 0.35, 0.65, 3.0
# A floor that was reached need be the less far above, the clearer the unevenness is; but this far.
LEAST_ABOVE = 2.0
# A smaller mask may hold no fluid, and then its darkest signal says nothing of the floor.
FEWEST_WITH_FLUID = 2000
# An overall one that is plain, or this many times that in patches, is not MP-PCA's.
MOSTLY_OVERALL = 5.0
# Two values of σ disagree if they differ by this factor.
FAR_FROM = 1.5


class NoiseChoice(NamedTuple):
    """A saved fit holds its fields. The defaults are those of files that predate them."""

    kind: str = "rice"
    reason: str = "as asked"
    denoised: bool = False  # the scan is, by the user's word or by its looks
    raw_uncertainty: bool = False  # and the fit makes up for that, by a known σ
    regressed: bool = False  # it was denoised as a whole, and not patch by patch
    sigma: float | None = None  # the raw scan's, if it was estimated
    source: str | None = None  # of that: a floor, or the background
    narrowing: float = 1.0  # the raw σ over the one that the kernels count in
    unmet: str | None = None  # the kind that was called for, if its σ could not be found
    beyond_sigma: bool = False  # or if the scatter was far above it
    given_over_shown: float | None = None  # of σ, if they are far apart

    @property
    def known_sigma(self) -> float | None:
        return self.sigma if self.raw_uncertainty else None

    def __str__(self) -> str:
        text = f"{self.kind}, {self.reason}"
        if self.sigma:
            text += f"; the raw sigma is about {self.sigma:.3g}, by the {self.source}"
        if self.narrowing != 1:
            text += f"; the scatter is {1 / self.narrowing:.2f} of it"
        return text


def _raw_sigma(levels: Levels) -> tuple[float, str | None]:
    """And its source. Without one, it is the most that σ can be."""
    floor = levels.floor
    if not floor.source and levels.background is not None and levels.background < floor.sigma:
        return levels.background, "background"
    return floor


def looks_real_valued(scan: Scan, law: Noise) -> bool:
    """Tell whether the tissue has about as many negative values as Gaussian noise would give it."""
    if len(scan.voxels) < FEWEST_VOXELS or not scan.negative_share:
        return False
    if not (levels := Levels(scan, law)).has_noise:
        return False
    negative, expected, total = levels.negatives
    return negative > max(FEWEST_NEGATIVE, LEAST_NEGATIVE * total, LIKE_GAUSSIAN * expected)


def _looks_denoised(found: Unevenness, levels: Levels, scatter: float, n_voxels: int) -> bool:
    if found.in_patches > PLAIN_IN_PATCHES or found.overall > PLAIN_OVERALL:
        return True
    faint = found.widely > FAINT_WIDELY or found.overall > FAINT_OVERALL
    if not faint or n_voxels < FEWEST_WITH_FLUID:
        return False
    sigma, source = _raw_sigma(levels)
    clarity = max(found.widely / FAINT_WIDELY, 1) if source else 1
    return sigma > max(FAR_ABOVE / clarity, LEAST_ABOVE) * scatter


def _with_given_sigma(chosen: NoiseChoice, levels: Levels, scatter: float) -> NoiseChoice:
    """Levels are in its units."""
    least = most = scatter
    if chosen.kind == "gaussian":
        most = math.inf if chosen.denoised else scatter
    elif chosen.denoised or chosen.kind == "resampled":
        sigma, source = _raw_sigma(levels)
        # σ in the head can be well above that of the background.
        least, most = sigma if source else scatter, levels.floor.sigma
    if chosen.kind == "resampled":
        chosen = chosen._replace(narrowing=max(1 / scatter, 1))
    shown = least if least > FAR_FROM else most if 0 < most < 1 / FAR_FROM else None
    return chosen._replace(given_over_shown=shown and 1 / shown)


def _with_estimated_sigma(chosen: NoiseChoice, levels: Levels, scatter: float) -> NoiseChoice:
    sigma, source = _raw_sigma(levels)
    if chosen.kind == "resampled" and source:
        return chosen._replace(sigma=sigma, source=source, narrowing=max(sigma / scatter, 1))
    # The scatter that is left is mostly misfit and motion, which a raw fit's σ takes in too. If it
    # is far above the floor, that was lowered, or is not what limits the scan.
    if source and FAR_FROM * sigma > scatter:
        return chosen._replace(
            sigma=math.hypot(sigma, scatter), source=source, raw_uncertainty=True
        )
    if source:
        reason = "since this denoised scan scatters by more than its raw sigma explains"
        return _unmet(chosen)._replace(reason=reason, beyond_sigma=True)
    return _unmet(chosen)


def _unmet(chosen: NoiseChoice) -> NoiseChoice:
    reason = f"since the raw sigma of this {chosen.kind} scan could not be found"
    return chosen._replace(kind="rice", reason=reason, unmet=chosen.kind)


def choose_noise(scan: Scan, asked: str, law: Noise, higher_shells: bool = False) -> NoiseChoice:
    """`law` is the raw scan's, and `higher_shells` is as in `Levels`."""
    given, auto = scan.sigma is not None, asked == "auto"
    chosen = NoiseChoice(asked, denoised=asked == "denoised")
    if auto and scan.signed:
        chosen = NoiseChoice(
            "gaussian", f"since {scan.negative_share:.1%} of the values are negative"
        )
    elif auto:
        chosen = NoiseChoice(reason="for want of strong evidence of other noise")
    needs_floor = asked in ("resampled", "denoised")
    enough = len(scan.voxels) >= (1 if needs_floor else FEWEST_VOXELS)
    if not (enough and (levels := Levels(scan, law, higher_shells)).has_noise):
        if needs_floor and not given:
            return _unmet(chosen)
        return chosen._replace(raw_uncertainty=chosen.denoised)

    scatter = levels.scatter(GAUSSIAN if chosen.kind == "gaussian" else law)
    found = unevenness(scan, levels.tissue.rows)
    if _looks_denoised(found, levels, scatter, len(scan.voxels)):
        least = min(PLAIN_OVERALL, max(FAINT_OVERALL, MOSTLY_OVERALL * found.in_patches))
        regressed = found.overall > least and found.in_patches < PLAIN_IN_PATCHES
        chosen = chosen._replace(denoised=True, regressed=regressed)
        if auto and chosen.kind == "rice":
            chosen = chosen._replace(kind="denoised", reason="since its residuals look denoised")
    if given:
        mended = chosen.denoised and chosen.kind != "resampled"
        chosen = _with_given_sigma(chosen._replace(raw_uncertainty=mended), levels, scatter)
    elif chosen.kind in ("resampled", "denoised"):
        chosen = _with_estimated_sigma(chosen, levels, scatter)
    # More would take more coils than the kernels know. This keeps the floor, and widens intervals.
    most = math.sqrt((2 * MAX_COILS - 1) / (2 * law.coils - 1))
    return chosen._replace(narrowing=min(chosen.narrowing, most))
