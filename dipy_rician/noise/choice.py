"""Chooses the noise model of a fit. doc/noise.md describes the evidence and its limits.

A fit needs two numbers: the σ that sets the floor, and the scatter that sets the uncertainty. Their
ratio is called the *narrowing*. It is 1 in a raw scan of one coil, and sums of squares, averaging,
interpolation and denoising raise it. `measure_noise` gathers the evidence, and `choose_noise`
weighs it with what the user and the scan's files say.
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
from dipy_rician.support.significance import FEWEST_FOR_NOISE, MARGIN_AT_LIMIT, MARGIN_OF_ERROR
from dipy_rician.support.threads import thread_pool

NOISES = ("rice", "resampled", "denoised", "gaussian")
# A floor counts as raised from this narrowing on. Less moves MK by 1%.
RAISED = 1.05
# The floor of many coils, or one that the tissue's noise was smoothed into, scatters up to this
# many times more than that of averages. It is the ratio of 0.707 to 0.655; see coils.py.
LEEWAY = 1.08
# A floor counts as lowered if its shape gives a narrowing under this. A correction of the Rice bias
# gives 0.5, and the ringing in real fluid has given 0.72.
LOWERED = 0.63
# Faintly uneven residuals count as denoising if the narrowing is above this, which interpolation
# alone does not reach.
BEYOND_INTERPOLATION = 2.4
# Below this b-value in s/mm², no raw real scan has had even faintly uneven residuals in its
# patches.
PULSE_SHOWS_FROM = 1500
# Smoothing also makes patches faintly uneven, by leaving few independent voxels in them. In
# simulations it did so from this correlation between next neighbours on.
SMOOTHED_CORRELATION = 0.5
# But it kept the unevenness of the whole scan under this, where denoising gave about 0.5.
SMOOTHED_OVERALL = 0.3
# A given σ and the one that the data show disagree if they differ by this factor. Pulsation and
# misfit can explain a smaller difference.
SIGMA_MISMATCH = 1.5


class NoiseChoice(NamedTuple):
    """The noise that a fit allows for. A saved fit and a run's record hold these fields."""

    # This is one of `NOISES`, and the clause that says why it was chosen.
    kind: str = "rice"
    reason: str = "as asked"
    # This tells whether the scan was denoised, as declared by the user or its files, or as
    # detected.
    denoised: bool = False
    # This tells whether the fit makes up for the denoising, by taking the raw scan's σ as known.
    raw_uncertainty: bool = False
    # This tells whether the scan was denoised as a whole, as by Patch2Self, and not in patches.
    regressed: bool = False
    # This is the σ that the floor shows. In a denoised scan, it is the part that was removed.
    sigma: float | None = None
    # The floor was measured here: in "fluid" or in the "background".
    source: str | None = None
    # This is the raw scan's σ, divided by the σ that the samplers use.
    narrowing: float = 1.0
    # This kind was called for, but could not be used because no floor showed the raw σ.
    unmet: str | None = None
    # This tells whether a denoised scan still scatters by more than `sigma`.
    beyond_sigma: bool = False
    # This is the given σ over the one that the data show, if they disagree.
    given_over_shown: float | None = None
    # The samplers use this number of coils, if the floor decided it.
    coils: float | None = None
    # So many voxels along each axis share a denoised scan's noise, as in the option `noise_extent`.
    extent: tuple[float, ...] = ()
    # A b=0 volume fluctuates over whole regions by this share of its signal.
    fluctuation: float = 0.0
    # If this is set, standard deviations and intervals are NaN.
    unknown_uncertainty: bool = False

    def __str__(self) -> str:
        text = f"{self.kind}, {self.reason}"
        if self.sigma:
            text += f"; the floor in the {self.source} is that of a sigma of {self.sigma:.3g}"
        if self.narrowing != 1:
            text += f"; the scatter is {1 / self.narrowing:.2f} of it"
        return text


class Evidence(NamedTuple):
    """What was measured of a scan's noise. Levels are in units of σ, if the user gave that."""

    noise_model: NoiseModel  # This is the noise model that is assumed for the raw scan.
    tissue: Tissue
    floors: list[Floor]
    # This floor lies under fluid that keeps some signal. A denoiser would upset its estimate.
    inferred: Floor | None
    neighbours: Neighbours
    unevenness: Unevenness
    fluctuation: float

    @property
    def floor(self) -> Floor | None:
        """The floor that the fit should follow, in a scan that was not denoised.

        Tissue in the fluid, or a filter on the background, can only make a floor look raised. So
        one that does not look raised overrules the other. An inferred floor is the last resort.
        """
        pure = [each for each in self.floors if not each.holds_tissue]
        return min(pure, key=self.is_raised, default=self.inferred)

    def narrowing(self, floor: Floor) -> float:
        """Return the σ that this floor's level implies, over the scatter of the tissue nearby.

        The result is capped by what the floor's own shape allows. It is at least 1, although
        pulsation and motion add to a real scan's scatter.
        """
        leeway = LEEWAY + MARGIN_OF_ERROR * floor.error
        most = floor.narrowing_by_shape(self.noise_model) * leeway
        return max(min(most, floor.sigma(self.noise_model) / floor.scatter), 1)

    def is_raised(self, floor: Floor) -> bool:
        """Tell whether both the shape and the level show a floor above that of the noise model."""
        by_shape = floor.narrowing_by_shape(self.noise_model) * (1 - MARGIN_AT_LIMIT * floor.error)
        return min(by_shape, self.narrowing(floor)) > RAISED

    @property
    def is_lowered(self) -> bool:
        """Whether the floor is lowered, as by a correction of the Rice bias.

        Only fluid can show that, since scanners cut off the background's lowest values. But
        pulsation gives dark voxels the same shape, so a background with its full floor overrules.
        """
        return any(floor.source == "fluid" for floor in self.floors) and all(
            floor.narrowing_by_shape(self.noise_model) * (1 + MARGIN_AT_LIMIT * floor.error)
            < LOWERED
            for floor in self.floors
        )

    @property
    def looks_denoised(self) -> bool:
        """Whether the residuals are as uneven as a denoiser leaves them; see patterns.py.

        Pulsation can make them faintly uneven too. So that counts only beside a floor that is far
        above the scatter or, if no floor shows, at low b-values.
        """
        if self.floors:
            narrowing = max(map(self.narrowing, self.floors))
            faintly = self.unevenness.is_faint and narrowing > BEYOND_INTERPOLATION
        else:
            scheme = self.tissue.scheme
            has_low_b = scheme.bvals.max() / scheme.unit < PULSE_SHOWS_FROM
            is_smoothed = (
                max(self.neighbours.correlation) > SMOOTHED_CORRELATION
                and self.unevenness.overall < SMOOTHED_OVERALL
            )
            faintly = has_low_b and self.unevenness.is_faint_in_patches and not is_smoothed
        return self.unevenness.is_plain or faintly


def _all_floors(scan: Scan, tissue: Tissue, higher_shells: bool) -> list[Floor]:
    """Return the floors that the fitted shells show, and if needed those of the higher ones."""
    if scan.signed:
        return []
    floors = find_floors(scan, tissue)
    if higher_shells and not any(each.is_bare_fluid for each in floors):
        return floors_in_higher_shells(scan, tissue) + floors
    return floors


def measure_noise(
    scan: Scan, noise_model: NoiseModel, higher_shells: bool = False
) -> Evidence | None:
    """Return the evidence on a scan's noise, or None if it is too small to show any, or has none.

    With `higher_shells`, the floor may be read from shells of the table that are not fitted.
    """
    if len(scan.voxels) < FEWEST_FOR_NOISE or not (tissue := sample_tissue(scan)).has_noise():
        return None
    with thread_pool(scan.n_threads) as (pool, _):
        shown = pool.submit(_all_floors, scan, tissue, higher_shells)
        shared = pool.submit(neighbours, scan, tissue.rows).result()
        uneven = pool.submit(unevenness, scan, tissue.rows, shared.upsampling)
        fluctuation = pool.submit(b0_fluctuation, scan, tissue, shared.upsampling)
        inferred = next((each for each in shown.result() if each.is_inferred), None)
        floors = [each for each in shown.result() if not each.is_inferred]
        return Evidence(
            noise_model, tissue, floors, inferred, shared, uneven.result(), fluctuation.result()
        )


def _with_raw_sigma(chosen: NoiseChoice, found: Evidence) -> NoiseChoice:
    """Estimate the σ that a denoiser removed, from the floor's level, which denoising keeps."""
    if not (floors := [each for each in found.floors if not each.is_plainly_tissue]):
        return _without_raw_sigma(chosen)
    floors = [each._replace(level=each.typical_level) for each in floors]
    # This share of σ is left. Fluid keeps its pulsation, so the floor that scatters least decides.
    left = 1 / max(1, *(each.narrowing_by_shape(found.noise_model) for each in floors))
    sigma = floors[0].sigma(found.noise_model) * math.sqrt(1 - left**2)
    beyond = found.tissue.scatter(found.noise_model) > sigma
    return chosen._replace(
        sigma=sigma, source=floors[0].source, raw_uncertainty=True, beyond_sigma=beyond
    )


def _as_averages(chosen: NoiseChoice, found: Evidence, sigma: float, ratio: float) -> NoiseChoice:
    """Choose noise that has the floor of `sigma`, and a scatter that is `ratio` times smaller."""
    # A larger ratio would need more coils than the samplers take. The cap only widens the
    # intervals.
    ratio = min(ratio, math.sqrt((2 * MAX_COILS - 1) / max(2 * found.noise_model.coils - 1, 1)))
    coils = coils_like_average(ratio, found.noise_model, sigma, found.tissue)
    return chosen._replace(kind="resampled", narrowing=ratio, coils=coils)


def _following_the_floor(
    chosen: NoiseChoice, found: Evidence, provenance: Provenance, auto: bool
) -> NoiseChoice:
    """Adapt the number of coils to the floor of a scan that was not denoised.

    A raised floor is explained by coils or by averages, or by a blend if the scan cannot tell.
    """
    if found.is_lowered:
        reason = "since the floor is lowered, as by a correction of the Rice bias"
        return chosen._replace(reason=reason, source="fluid", coils=FEWEST_COILS)
    if not (floor := found.floor):
        return chosen
    if not found.is_raised(floor):
        return chosen._replace(reason="since the floor is not raised", source=floor.source)
    ratio, sigma = found.narrowing(floor), floor.sigma(found.noise_model)
    # The likeness runs from 0 for averages to 1 for a sum of squares.
    if provenance.coils or not auto:
        likeness = 1.0
    else:
        is_averaged = found.neighbours.could_narrow_by(ratio) or provenance.averaged
        likeness = 0.0 if is_averaged else likeness_to_coils(floor, ratio)
    chosen = chosen._replace(source=floor.source)
    averaged = _as_averages(chosen, found, sigma, ratio)
    if_summed, if_averaged = coils_in_sum(ratio, found.noise_model), averaged.coils or 1
    coils = likeness * if_summed + (1 - likeness) * if_averaged
    if likeness > 0.5:
        return chosen._replace(reason="since the floor is that of a sum of squares", coils=coils)
    reason = "since the floor is that of averaged or interpolated magnitudes"
    return averaged._replace(reason=reason, coils=coils, sigma=sigma)


def _as_resampled(chosen: NoiseChoice, found: Evidence) -> NoiseChoice:
    """Read the raw σ and the narrowing of a resampled scan from its floor."""
    if not (floor := found.floor):
        return _without_raw_sigma(chosen)
    sigma = floor.sigma(found.noise_model)
    chosen = chosen._replace(sigma=sigma, source=floor.source)
    return _as_averages(chosen, found, sigma, found.narrowing(floor))


def _without_raw_sigma(chosen: NoiseChoice) -> NoiseChoice:
    """Fall back on Rice noise, because the kind that was called for needs the raw σ."""
    reason = f"since no floor shows the raw sigma of this {chosen.kind} scan"
    return chosen._replace(kind="rice", reason=reason, unmet=chosen.kind)


def _with_given_sigma(chosen: NoiseChoice, found: Evidence) -> NoiseChoice:
    """Compare the user's σ with the range of values that the data allow.

    All levels are in units of the given σ, so the range should lie near 1.
    """
    scatter = found.tissue.scatter(GAUSSIAN if chosen.kind == "gaussian" else found.noise_model)
    if chosen.kind == "resampled" and not chosen.source:
        chosen = _as_averages(chosen, found, 1, max(1 / scatter, 1))
    least = most = scatter
    if chosen.coils and chosen.kind == "rice":
        least = most = next(each for each in (*found.floors, found.inferred) if each).scatter
    elif chosen.denoised or chosen.kind == "resampled":
        # The scatter is only a lower bound here, and σ in the head can be well above that of the
        # background. Fluid gives σ if it is pure, and an upper bound if it holds tissue.
        most = math.inf
        fluid = next((each for each in found.floors if each.source == "fluid"), None)
        if fluid and found.noise_model.coils >= 1:
            most = fluid.typical_level / found.noise_model.at_floor.mean
            least = scatter if fluid.is_plainly_tissue else most
    shown = least if least > SIGMA_MISMATCH else most if most < 1 / SIGMA_MISMATCH else None
    return chosen._replace(sigma=None, given_over_shown=shown and 1 / shown)


def choose_noise(
    found: Evidence | None,
    asked: str,
    *,
    sigma_given: bool = False,
    follow_floor: bool = True,
    is_noise_free: bool = False,
    provenance: Provenance = UNTOLD,
) -> NoiseChoice:
    """Choose the noise from what the user `asked` for, the files' `provenance`, and the evidence.

    Without `follow_floor`, the number of coils is given, and only "resampled" changes the floor.
    A denoised scan that `is_noise_free` has no scatter at all, and so was rebuilt from a model.
    """
    auto = asked == "auto"
    chosen = (
        NoiseChoice(reason="for want of evidence of other noise") if auto else NoiseChoice(asked)
    )
    declared = provenance.denoised or provenance.regressed
    if asked == "denoised" or declared or (found and found.looks_denoised):
        regressed = bool(
            provenance.regressed or (found.unevenness.is_regressed if found else is_noise_free)
        )
        extent = found.neighbours.upsampling if found else ()
        chosen = chosen._replace(denoised=True, regressed=regressed, extent=extent)
        if auto:
            reason = f"as {declared} says" if declared else "since its residuals look denoised"
            chosen = chosen._replace(kind="denoised", reason=reason)

    if found and follow_floor and chosen.kind == "rice" and not chosen.denoised:
        chosen = _following_the_floor(chosen, found, provenance, auto)
    elif sigma_given:
        chosen = chosen._replace(raw_uncertainty=chosen.denoised and chosen.kind != "resampled")
    elif chosen.kind == "denoised":
        chosen = _with_raw_sigma(chosen, found) if found else _without_raw_sigma(chosen)
    elif chosen.kind == "resampled":
        chosen = _as_resampled(chosen, found) if found else _without_raw_sigma(chosen)
    if found and sigma_given:
        chosen = _with_given_sigma(chosen, found)
    # A user who asks for "rice" or "resampled" gets intervals, even if the scan looks denoised.
    unknown = chosen.denoised and not chosen.raw_uncertainty and asked not in ("rice", "resampled")
    return chosen._replace(
        unknown_uncertainty=unknown, fluctuation=found.fluctuation if found else 0.0
    )
