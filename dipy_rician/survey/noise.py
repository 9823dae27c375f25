"""The survey's steps that choose the noise model, and report the choice.

The measurements and the rules of the choice are in the package `noise`; see its choice.py.
"""

from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from dipy_rician.findings.finding import Finding, finding
from dipy_rician.noise.choice import (
    SIGMA_MISMATCH,
    Evidence,
    NoiseChoice,
    choose_noise,
    measure_noise,
)
from dipy_rician.noise.model import GAUSSIAN
from dipy_rician.noise.provenance import UNTOLD
from dipy_rician.noise.tissue import looks_real_valued, sample_tissue, scatter_by_voxel
from dipy_rician.support.significance import FEWEST_FOR_NOISE
from dipy_rician.survey.pulsation import without_pulsation
from dipy_rician.survey.state import Survey

# Interpolation leaves a few negative values. Above this share, the data cannot be magnitudes.
MANY_NEGATIVE = 0.01
# A given number of coils earns a caution if the floor is this many times as high as it implies.
# That moves MK by about 5% at an SNR of 15.
NOTABLE_NARROWING = 1.25
# Dropout in this share of a denoised scan earns a caution. In simulations, twice as much lowered MK
# by 3% on average, and by up to 6%.
DROPOUT_BEFORE_DENOISING = 0.05


def allow_negative_values(survey: Survey) -> None:
    """Take negative values as data if the scan is real-valued, before they pass for outliers."""
    options = survey.options
    may_be = survey.is_open("noise") and options.sampler != "augmented"
    if may_be and len(survey.view.voxels) >= FEWEST_FOR_NOISE and looks_real_valued(survey.view):
        survey.options = replace(options, noise="gaussian")
        survey.change(lambda scan: replace(scan, signed=True), applied=True)
        survey.findings.append(finding("noise.real_valued", "ok", share=survey.view.negative_share))


def _findings(noise: NoiseChoice, found: Evidence | None, survey: Survey) -> list[Finding]:
    """Return a note if the fit follows an unusual floor, or a finding if it should and cannot."""
    provenance, floor = survey.provenance, found and found.floor
    if noise.denoised or noise.kind == "gaussian" or survey.options.rice_corrected:
        return []
    if noise.coils and noise.source and survey.decisions["noise"].source != "given":
        cause = "lowered" if noise.coils < 1 else "coils" if noise.kind == "rice" else "averaged"
        details = {"coils": noise.coils, "narrowing": noise.narrowing, "source": noise.source}
        return [finding(f"noise.{cause}", "ok", **details)]
    if noise.coils or noise.unmet:  # The verdict reports an unmet request.
        return []
    if found and floor and found.is_raised(floor) and found.narrowing(floor) > NOTABLE_NARROWING:
        ratio = found.narrowing(floor)
        return [finding("noise.overruled", "caution", ratio=ratio, source=floor.source)]
    if floor or not survey.is_open("n_coils"):
        return []
    # No floor was seen, so only the scan's files can tell that it is raised.
    if evidence := provenance.coils or provenance.averaged:
        return [
            finding("noise.unmeasured", "caution", evidence=evidence, coils=bool(provenance.coils))
        ]
    if provenance.perhaps_denoised and survey.is_open("noise"):
        return [finding("noise.taken_for_raw", "caution")]
    return (
        [finding("noise.interpolated", "ok", evidence=provenance.resampled)]
        if provenance.resampled
        else []
    )


def _dropout_findings(noise: NoiseChoice, survey: Survey) -> list[Finding]:
    """Report much dropout in a denoised scan, whose harm stays when those slices are left out."""
    dropout = (each for each in survey.findings if (each.kind, each.cause) == ("dropout", "slices"))
    share = max((each.details["share"] for each in dropout), default=0)
    if noise.denoised and share >= DROPOUT_BEFORE_DENOISING:
        return [finding("denoised.dropout", "caution", share=share)]
    return []


def _record(survey: Survey, noise: NoiseChoice, found: Evidence | None) -> None:
    """Enter the noise model and the number of coils in the plan, as far as evidence set them."""
    if found or noise.denoised or noise.kind != "rice":
        survey.decide("noise", noise.kind, f"It was taken as {noise}.")
    if noise.source and noise.kind == "rice":
        evidence = f"The floor in the {noise.source} shows it."
        survey.decide("n_coils", round(max(noise.coils or 1.0, 1.0), 3), evidence)


def _extent_by_axis(extent: ArrayLike, n_axes: int) -> tuple[float, ...]:
    """Return the option `noise_extent` with one entry for each axis of the image."""
    if np.size(extent) not in (1, n_axes):
        raise ValueError(f"noise_extent takes one number, or {n_axes}: one for each axis.")
    return tuple(np.broadcast_to(extent, n_axes).tolist())


def _set_sigma(survey: Survey, noise: NoiseChoice) -> None:
    """Give the scan the known σ that the samplers need under this choice, if that differs."""
    view, options = survey.view, survey.options
    if noise.raw_uncertainty and noise.sigma is not None:
        # What the denoiser left is mostly pulsation and misfit, which a raw fit's σ takes in too.
        # Pulsation is narrowed first, since it would otherwise raise the floor in fluid.
        steady = (
            without_pulsation(view, options.noise_model, noise.sigma) if options.survey else view
        )
        sigma = np.full(view.mask.shape, noise.sigma)
        sigma.flat[steady.voxels] = np.hypot(noise.sigma, scatter_by_voxel(steady))
        survey.change(lambda scan: replace(scan, sigma=sigma), applied=True)
    elif view.sigma is not None and noise.narrowing != 1:
        scatter = view.sigma / noise.narrowing
        survey.change(lambda scan: replace(scan, sigma=scatter), applied=True)


def decide_noise(survey: Survey) -> None:
    """Choose the noise model, and adapt the survey's options and the scan's σ to it."""
    options, view, noise_model = survey.options, survey.view, survey.options.magnitude_model
    asked = options.noise if options.survey or options.noise != "auto" else "rice"
    found = measure_noise(view, noise_model, options.bmax is not None)
    provenance = survey.provenance if options.survey else UNTOLD
    # A user declares denoised complex data by giving "gaussian" with the raw σ, which is then far
    # above the scatter.
    is_declared = not survey.is_open("noise") and asked == "gaussian" and view.sigma is not None
    if is_declared and found and SIGMA_MISMATCH * found.tissue.scatter(GAUSSIAN) < 1:
        provenance = provenance._replace(denoised="the given sigma")
    is_noise_free = (
        not found and len(view.voxels) >= FEWEST_FOR_NOISE and sample_tissue(view).is_noise_free()
    )
    noise = choose_noise(
        found,
        asked,
        sigma_given=view.sigma is not None,
        follow_floor=options.survey and survey.is_open("n_coils") and not options.rice_corrected,
        is_noise_free=is_noise_free,
        provenance=provenance,
    )
    if view.signed and survey.is_open("noise"):
        noise = noise._replace(reason=f"since {view.negative_share:.1%} of the values are negative")
    if options.noise_extent and noise.denoised:
        noise = noise._replace(extent=_extent_by_axis(options.noise_extent, view.mask.ndim))
    if options.survey:
        _record(survey, noise, found)
        survey.findings += _findings(noise, found, survey) + _dropout_findings(noise, survey)
    survey.noise, survey.options = noise, options.under(noise)
    _set_sigma(survey, noise)
    if (share := survey.scan.negative_share) > MANY_NEGATIVE and not view.signed:
        survey.findings.append(finding("input.negative", "caution", share=share))
