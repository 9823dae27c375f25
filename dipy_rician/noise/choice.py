"""Which noise a fit allows for. doc/noise.md gives the evidence and its limits.

A fit needs two numbers: the σ that sets the floor, and the scatter that sets the uncertainty. Their
ratio is called the narrowing. It is 1 in a raw scan of one coil.
"""

import math
from typing import NamedTuple

from dipy_rician.inputs.scan import Scan
from dipy_rician.noise.coils import coils_in_sum, coils_like_average, likeness_to_coils
from dipy_rician.noise.floor import Floor, find_floors, floors_in_higher_shells
from dipy_rician.noise.fluctuation import b0_fluctuation
from dipy_rician.noise.model import FEWEST_COILS, GAUSSIAN, MAX_COILS, NoiseModel
from dipy_rician.noise.neighbours import Neighbours, neighbours
from dipy_rician.noise.patterns import Unevenness, unevenness
from dipy_rician.noise.provenance import UNTOLD, Provenance
from dipy_rician.noise.tissue import Tissue, sample_tissue

NOISES = ("rice", "resampled", "denoised", "gaussian")
FEWEST_VOXELS = 100
# A floor counts as raised from this narrowing on, plus three standard errors. Less moves MK by 1%.
RAISED = 1.05
# The floor of many coils, or one that the tissue's noise was smoothed into, scatters up to this
# many times more than that of averages.
LEEWAY = 1.08
# A floor counts as lowered if its shape gives a narrowing under this. A correction of the Rice bias
# gives 0.5, and the ringing in real fluid has given 0.72.
LOWERED = 0.63
# A faint unevenness counts as denoising if the narrowing is above this, which interpolation is not.
BEYOND_INTERPOLATION = 2.4
# Below this b-value in s/mm², no raw real scan has had even a faint unevenness in its patches.
PULSE_SHOWS_FROM = 1500
# A given σ and the one that the data show disagree if they differ by this factor.
FAR_FROM = 1.5


class NoiseChoice(NamedTuple):
    """The noise that a fit allows for. A saved fit and a run's record hold these fields."""

    kind: str = "rice"
    reason: str = "as asked"
    denoised: bool = False  # Whether the scan was denoised, as declared or as detected.
    raw_uncertainty: bool = False  # Whether the fit makes up for that, by the raw scan's σ.
    regressed: bool = False  # Whether it was denoised as a whole, and not patch by patch.
    sigma: float | None = (
        None  # The σ that the floor shows. If denoised, the part that was removed.
    )
    source: str | None = None  # Where the floor was measured: "fluid" or "background".
    narrowing: float = 1.0  # The raw scan's σ, over the one that the kernels count in.
    unmet: str | None = None  # The kind that was called for, if no floor showed its σ.
    beyond_sigma: bool = False  # Whether a denoised scan still scatters by more than that σ.
    given_over_shown: float | None = None  # The ratio of the two values of σ, if they disagree.
    coils: float | None = None  # The number that the kernels count, if the floor decided it.
    extent: tuple[float, ...] = ()  # Of a denoised scan's noise, as in the option `noise_extent`.
    fluctuation: float = 0.0  # Of a b=0 volume over a whole region, as a share of its signal.
    unknown_uncertainty: bool = False  # If so, standard deviations and intervals are NaN.

    def __str__(self) -> str:
        text = f"{self.kind}, {self.reason}"
        if self.sigma:
            text += f"; the floor in the {self.source} is that of a sigma of {self.sigma:.3g}"
        if self.narrowing != 1:
            text += f"; the scatter is {1 / self.narrowing:.2f} of it"
        return text


class Evidence(NamedTuple):
    """What was measured of a scan's noise. Levels are in units of σ, if the user gave that."""

    noise_model: NoiseModel  # That of the raw scan.
    tissue: Tissue
    floors: list[Floor]
    neighbours: Neighbours
    unevenness: Unevenness
    fluctuation: float

    @property
    def floor(self) -> Floor | None:
        """The floor that the fit should follow, in a scan that was not denoised.

        Tissue in the fluid, or a filter on the background, can only make a floor look raised. So
        one that does not look raised overrules the other.
        """
        pure = [each for each in self.floors if not each.holds_tissue]
        return min(pure, key=self.is_raised, default=None)

    def narrowing(self, floor: Floor) -> float:
        """The floor's shape says how far its σ and the scatter may part, and its level how far.

        A real scan also scatters by pulsation and motion, so its level alone would give under 1.
        """
        by_shape = floor.narrowing_by_shape(self.noise_model) * (LEEWAY + 2 * floor.error)
        return max(min(by_shape, floor.sigma(self.noise_model) / floor.scatter), 1)

    def is_raised(self, floor: Floor) -> bool:
        by_shape = floor.narrowing_by_shape(self.noise_model) * (1 - 3 * floor.error)
        return min(by_shape, self.narrowing(floor)) > RAISED

    @property
    def is_lowered(self) -> bool:
        """The background cannot tell, since scanners cut off its lowest values."""
        fluid = (each for each in self.floors if each.source == "fluid")
        return any(
            e.narrowing_by_shape(self.noise_model) * (1 + 3 * e.error) < LOWERED for e in fluid
        )

    @property
    def looks_denoised(self) -> bool:
        """A faint unevenness may be the pulse's, so a floor decides, or else the b-value."""
        if self.floors:
            narrowing = max(map(self.narrowing, self.floors))
            faintly = self.unevenness.is_faint and narrowing > BEYOND_INTERPOLATION
        else:
            scheme = self.tissue.scheme
            is_calm = scheme.bvals.max() / scheme.unit < PULSE_SHOWS_FROM
            faintly = is_calm and self.unevenness.is_faint_in_patches
        return self.unevenness.is_plain or faintly


def measure_noise(
    scan: Scan, noise_model: NoiseModel, higher_shells: bool = False
) -> Evidence | None:
    """Return None if the scan has too few voxels or volumes to show its noise, or has none.

    With `higher_shells`, the floor may be read from shells of the table that are not fitted.
    """
    if len(scan.voxels) < FEWEST_VOXELS or not (tissue := sample_tissue(scan)).has_noise():
        return None
    floors = [] if scan.signed else find_floors(scan, tissue)
    if higher_shells and not scan.signed and not any(each.source == "fluid" for each in floors):
        floors = floors_in_higher_shells(scan, tissue) + floors
    shared = neighbours(scan, tissue.rows)
    uneven = unevenness(scan, tissue.rows, shared.upsampling)
    return Evidence(
        noise_model, tissue, floors, shared, uneven, b0_fluctuation(scan, tissue, shared.upsampling)
    )


def _with_raw_sigma(chosen: NoiseChoice, found: Evidence) -> NoiseChoice:
    """Find the noise that a denoiser removed. The floor's level outlasts it, and shows σ."""
    if not (floors := [each for each in found.floors if not each.is_plainly_tissue]):
        return _unmet(chosen)
    # A real scan's fluid keeps its pulsation, so the background tells better how much is left.
    floors = [each._replace(level=each.typical_level) for each in floors]
    left = 1 / max(1, *(each.narrowing_by_shape(found.noise_model) for each in floors))
    sigma = floors[0].sigma(found.noise_model) * math.sqrt(1 - left**2)
    beyond = found.tissue.scatter(found.noise_model) > sigma
    known = {"source": floors[0].source, "raw_uncertainty": True, "beyond_sigma": beyond}
    return chosen._replace(sigma=sigma, **known)  # type: ignore[arg-type]


def _as_averages(chosen: NoiseChoice, found: Evidence, sigma: float, ratio: float) -> NoiseChoice:
    """Keep the floor of `sigma`, with a scatter that is `ratio` times smaller."""
    # More would take more coils than the kernels know. The limit only widens the intervals.
    ratio = min(ratio, math.sqrt((2 * MAX_COILS - 1) / max(2 * found.noise_model.coils - 1, 1)))
    coils = coils_like_average(ratio, found.noise_model, sigma, found.tissue)
    return chosen._replace(kind="resampled", narrowing=ratio, coils=coils)


def _following_the_floor(
    chosen: NoiseChoice, found: Evidence, told: Provenance, auto: bool
) -> NoiseChoice:
    """Explain a raised floor by coils or by averages, or by a mixture if the scan cannot tell."""
    if found.is_lowered:
        reason = "since the floor is lowered, as by a correction of the Rice bias"
        return chosen._replace(reason=reason, source="fluid", coils=FEWEST_COILS)
    if not (floor := found.floor):
        return chosen
    if not found.is_raised(floor):
        return chosen._replace(reason="since the floor is not raised", source=floor.source)
    ratio, sigma = found.narrowing(floor), floor.sigma(found.noise_model)
    if told.coils or not auto:
        likeness = 1.0
    else:
        likeness = 0.0 if found.neighbours.correlated or told.averaged else likeness_to_coils(floor)
    chosen = chosen._replace(source=floor.source)
    averaged = _as_averages(chosen, found, sigma, ratio)
    coils = likeness * coils_in_sum(ratio, found.noise_model) + (1 - likeness) * (
        averaged.coils or 1
    )
    if likeness > 0.5:
        return chosen._replace(reason="since the floor is that of a sum of squares", coils=coils)
    reason = "since the floor is that of averaged or interpolated magnitudes"
    return averaged._replace(reason=reason, coils=coils, sigma=sigma)


def _as_resampled(chosen: NoiseChoice, found: Evidence) -> NoiseChoice:
    if not (floor := found.floor):
        return _unmet(chosen)
    sigma = floor.sigma(found.noise_model)
    chosen = chosen._replace(sigma=sigma, source=floor.source)
    return _as_averages(chosen, found, sigma, found.narrowing(floor))


def _unmet(chosen: NoiseChoice) -> NoiseChoice:
    reason = f"since no floor shows the raw sigma of this {chosen.kind} scan"
    return chosen._replace(kind="rice", reason=reason, unmet=chosen.kind)


def _with_given_sigma(chosen: NoiseChoice, found: Evidence) -> NoiseChoice:
    """Compare the user's σ with the data's. It is the unit of all levels, and so it is 1."""
    scatter = found.tissue.scatter(GAUSSIAN if chosen.kind == "gaussian" else found.noise_model)
    if chosen.kind == "resampled" and not chosen.source:
        chosen = _as_averages(chosen, found, 1, max(1 / scatter, 1))
    least = most = scatter
    if chosen.coils and chosen.kind == "rice":
        least = most = found.floors[0].scatter
    elif chosen.denoised or chosen.kind == "resampled":
        # In the head, σ can be well above that of the background.
        fluid = [each for each in found.floors if each.source == "fluid"]
        most = (
            fluid[0].typical_level / found.noise_model.at_floor[0]
            if fluid and found.noise_model.coils >= 1
            else math.inf
        )
        least = most if most < math.inf and not fluid[0].is_plainly_tissue else scatter
    shown = least if least > FAR_FROM else most if most < 1 / FAR_FROM else None
    return chosen._replace(sigma=None, given_over_shown=shown and 1 / shown)


def choose_noise(
    found: Evidence | None,
    asked: str,
    *,
    sigma_given: bool = False,
    follow_floor: bool = True,
    flawless: bool = False,
    told: Provenance = UNTOLD,
) -> NoiseChoice:
    """Decide the noise from what the user `asked` for, what the files `told`, and what was found.

    Without `follow_floor`, the number of coils is given, and only "resampled" changes the floor.
    A `flawless` scan has no scatter at all, so if it was denoised, it was rebuilt from a model.
    """
    auto = asked == "auto"
    chosen = (
        NoiseChoice(reason="for want of evidence of other noise") if auto else NoiseChoice(asked)
    )
    declared = told.denoised or told.regressed
    if asked == "denoised" or declared or (found and found.looks_denoised):
        regressed = bool(told.regressed or (found.unevenness.is_regressed if found else flawless))
        extent = found.neighbours.upsampling if found else ()
        chosen = chosen._replace(denoised=True, regressed=regressed, extent=extent)
        if auto:
            reason = f"as {declared} says" if declared else "since its residuals look denoised"
            chosen = chosen._replace(kind="denoised", reason=reason)

    if found and follow_floor and chosen.kind == "rice" and not chosen.denoised:
        chosen = _following_the_floor(chosen, found, told, auto)
    elif sigma_given:
        chosen = chosen._replace(raw_uncertainty=chosen.denoised and chosen.kind != "resampled")
    elif chosen.kind == "denoised":
        chosen = _with_raw_sigma(chosen, found) if found else _unmet(chosen)
    elif chosen.kind == "resampled":
        chosen = _as_resampled(chosen, found) if found else _unmet(chosen)
    if found and sigma_given:
        chosen = _with_given_sigma(chosen, found)
    # A user who names the noise of a scan that is not denoised overrules what it looks like.
    unknown = chosen.denoised and not chosen.raw_uncertainty and asked not in ("rice", "resampled")
    return chosen._replace(
        unknown_uncertainty=unknown, fluctuation=found.fluctuation if found else 0.0
    )
