"""Which noise the fit allows for."""

from dataclasses import replace

from dipy_rician.findings.finding import finding
from dipy_rician.inputs.image import check_sigma
from dipy_rician.noise.choice import choose_noise, looks_real_valued
from dipy_rician.noise.law import noise_model
from dipy_rician.survey.state import Survey

# Interpolation leaves a few negative values. Above this share, the data cannot be magnitudes.
MANY_NEGATIVE = 0.01


def allow_negative_values(survey: Survey) -> None:
    """Take negative values as data if the scan is real-valued, before they pass for outliers."""
    options = survey.options
    may_be = survey.is_open("noise") and options.sampler != "augmented"
    if may_be and looks_real_valued(survey.view, options.law):
        survey.options = replace(options, noise="gaussian")
        survey.change(lambda scan: replace(scan, signed=True), applied=True)
        survey.findings.append(finding("noise.real_valued", "ok", share=survey.view.negative_share))


def decide_noise(survey: Survey) -> None:
    """Choose the noise model, and put the survey's options and scans under it."""
    options, view = survey.options, survey.view
    asked = (
        "auto" if options.survey and survey.is_open("noise") else survey.decisions["noise"].value
    )
    noise = choose_noise(view, asked, noise_model(options.n_coils or 1), options.bmax is not None)
    if asked == "auto":
        survey.decide("noise", noise.kind, f"It was taken as {noise}.")
    survey.noise, survey.options = noise, options.under(noise)
    if (known := survey.options.known_sigma) is not options.known_sigma:
        sigma = None if known is None else check_sigma(known, view.mask)
        survey.change(lambda scan: replace(scan, sigma=sigma), applied=True)
    if (share := survey.scan.negative_share) > MANY_NEGATIVE and not view.signed:
        survey.findings.append(finding("input.negative", "caution", share=share))
