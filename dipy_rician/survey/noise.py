"""Which noise the fit allows for."""

from dataclasses import replace

import numpy as np

from dipy_rician.findings.finding import Finding, finding
from dipy_rician.noise.choice import (
    FAR_FROM,
    FEWEST_VOXELS,
    Evidence,
    NoiseChoice,
    choose_noise,
    measure_noise,
)
from dipy_rician.noise.model import GAUSSIAN
from dipy_rician.noise.provenance import UNTOLD
from dipy_rician.noise.tissue import looks_real_valued, sample_tissue, scatter_by_voxel
from dipy_rician.survey.state import Survey

# Interpolation leaves a few negative values. Above this share, the data cannot be magnitudes.
MANY_NEGATIVE = 0.01
# A floor that is this many times too low moves MK by about 5% at an SNR of 15.
MATTERS = 1.25


def allow_negative_values(survey: Survey) -> None:
    """Take negative values as data if the scan is real-valued, before they pass for outliers."""
    options = survey.options
    may_be = survey.is_open("noise") and options.sampler != "augmented"
    if may_be and len(survey.view.voxels) >= FEWEST_VOXELS and looks_real_valued(survey.view):
        survey.options = replace(options, noise="gaussian")
        survey.change(lambda scan: replace(scan, signed=True), applied=True)
        survey.findings.append(finding("noise.real_valued", "ok", share=survey.view.negative_share))


def _findings(noise: NoiseChoice, found: Evidence | None, survey: Survey) -> list[Finding]:
    """Tell what became of a floor that is not that of the noise model which was asked for."""
    told, floor = survey.provenance, found and found.floor
    if noise.denoised or noise.kind == "gaussian" or survey.options.rice_corrected:
        return []
    if noise.coils and noise.source and survey.decisions["noise"].source != "given":
        cause = "lowered" if noise.coils < 1 else "coils" if noise.kind == "rice" else "averaged"
        details = {"coils": noise.coils, "narrowing": noise.narrowing, "source": noise.source}
        return [finding(f"noise.{cause}", "ok", **details)]
    if noise.coils or noise.unmet:
        return []
    if found and floor and found.is_raised(floor) and found.narrowing(floor) > MATTERS:
        ratio = found.narrowing(floor)
        return [finding("noise.overruled", "caution", ratio=ratio, source=floor.source)]
    if floor or not survey.is_open("n_coils"):
        return []
    if evidence := told.coils or told.averaged:
        return [finding("noise.unmeasured", "caution", evidence=evidence, coils=bool(told.coils))]
    if told.perhaps_denoised and survey.is_open("noise"):
        return [finding("noise.taken_for_raw", "caution")]
    return [finding("noise.interpolated", "ok", evidence=told.resampled)] if told.resampled else []


def _record(survey: Survey, noise: NoiseChoice, found: Evidence | None) -> None:
    if found or noise.denoised or noise.kind != "rice":
        survey.decide("noise", noise.kind, f"It was taken as {noise}.")
    if noise.source and noise.kind == "rice":
        evidence = f"The floor in the {noise.source} shows it."
        survey.decide("n_coils", round(max(noise.coils or 1.0, 1.0), 3), evidence)


def decide_noise(survey: Survey) -> None:
    """Choose the noise model, and put the survey's options and scans under it."""
    options, view, noise_model = survey.options, survey.view, survey.options.magnitude_model
    asked = options.noise if options.survey or options.noise != "auto" else "rice"
    found = measure_noise(view, noise_model, higher_shells=options.bmax is not None)
    told = survey.provenance if options.survey else UNTOLD
    # Denoising of complex data is declared as "gaussian" with the raw σ, which is far above the
    # scatter.
    is_declared = not survey.is_open("noise") and asked == "gaussian" and view.sigma is not None
    if is_declared and found and FAR_FROM * found.tissue.scatter(GAUSSIAN) < 1:
        told = told._replace(denoised="the given sigma")
    noise = choose_noise(
        found,
        asked,
        sigma_given=view.sigma is not None,
        follow_floor=options.survey and survey.is_open("n_coils") and not options.rice_corrected,
        flawless=not found
        and len(view.voxels) >= FEWEST_VOXELS
        and sample_tissue(view).is_flawless(),
        told=told,
    )
    if view.signed and survey.is_open("noise"):
        noise = noise._replace(reason=f"since {view.negative_share:.1%} of the values are negative")
    if options.noise_extent and noise.denoised:
        if np.size(options.noise_extent) not in (1, view.mask.ndim):
            raise ValueError(
                f"noise_extent takes one number, or {view.mask.ndim}: one for each axis."
            )
        extent = np.broadcast_to(options.noise_extent, view.mask.ndim)
        noise = noise._replace(extent=tuple(extent.tolist()))
    if options.survey:
        _record(survey, noise, found)
        survey.findings += _findings(noise, found, survey)
    survey.noise, survey.options = noise, options.under(noise)
    if noise.raw_uncertainty and noise.sigma is not None:
        # What the denoiser left is mostly pulsation and misfit, which a raw fit's σ takes in too.
        sigma = np.full(view.mask.shape, noise.sigma)
        sigma.flat[view.voxels] = np.hypot(noise.sigma, scatter_by_voxel(view))
        survey.change(lambda scan: replace(scan, sigma=sigma), applied=True)
    elif view.sigma is not None and noise.narrowing != 1:
        scatter = view.sigma / noise.narrowing
        survey.change(lambda scan: replace(scan, sigma=scatter), applied=True)
    if (share := survey.scan.negative_share) > MANY_NEGATIVE and not view.signed:
        survey.findings.append(finding("input.negative", "caution", share=share))
