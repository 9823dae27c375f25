"""Noise that the fit could not allow for, or only by an estimate."""

from dipy_rician.checks.finding import Finding
from dipy_rician.checks.inspection import Inspection

NO_SIGMA = "Its raw sigma could not be found from a noise floor or a background"


def _about_processing(inspection: Inspection) -> list[Finding]:
    noise, option = inspection.estimates.noise, inspection.reader.option
    remedy = f"Give the raw scan's noise level as {option('sigma')}, such as a denoiser's noise map"
    if noise.known_sigma:
        message = (
            f"The scan was fitted as denoised, {noise.reason}. That needs the raw scan's sigma, "
            f"and {noise.sigma:.3g} is only an estimate, from the {noise.source}. It serves every "
            "voxel, in place of a sigma of its own or a pooled one, and the intervals and the "
            f"correction of the floor are as good as it is. {remedy}, if you have it. Without "
            "one, as after QSIPrep, go on: a test between groups does not use these intervals."
        )
        return [Finding("denoised", "caution", message)]
    if noise.beyond_sigma:
        message = (
            "The scan seems denoised, so the intervals are somewhat too narrow. No sigma mends "
            "that: most of the scatter is not thermal noise, but such as motion, and a noise map "
            "would leave it out. For intervals that hold, fit the scan from before denoising."
        )
        return [Finding("denoised", "caution", message)]
    if noise.denoised and not noise.raw_uncertainty:
        told = f", with {option('noise', 'denoised')}" if noise.kind == "resampled" else ""
        unknown = f"{NO_SIGMA}. " if noise.unmet else ""
        message = (
            "The scan seems denoised, so its scatter understates its uncertainty, and the "
            f"intervals are too narrow. {unknown}{remedy}{told}, or "
            "fit the scan from before denoising."
        )
        return [Finding("denoised", "caution", message)]
    if noise.unmet:
        message = (
            f"The resampled scan was fitted as a raw one. {NO_SIGMA}. Signals near the floor may "
            f"come out too high. Give the raw scan's noise level as {option('sigma')}."
        )
        return [Finding("noise", "caution", message)]
    return []


def _about_given_sigma(inspection: Inspection) -> list[Finding]:
    noise, option = inspection.estimates.noise, inspection.reader.option
    if (ratio := noise.given_over_shown) is None:
        return []
    message = (
        f"The given sigma is {ratio:.2g} times what the data show, so the intervals are too "
        f"{'wide' if ratio > 1 else 'narrow'} and the noise floor is misplaced. It must be the raw "
        f"scan's, in each real channel and in this image's unit. Check it and {option('n_coils')}, "
        "or give none."
    )
    if ratio > 1 and noise.kind == "rice":
        message += (
            f" If the scan was denoised since, give {option('noise', 'denoised')}, and if it was "
            f"only interpolated, {option('noise', 'resampled')}."
        )
    return [Finding("noise", "caution", message)]


def _about_regression(inspection: Inspection) -> list[Finding]:
    message = (
        "The volumes seem to have been predicted from each other, as by Patch2Self. That draws "
        "every voxel towards the scan's average, and biases FA and kurtosis in a way that no "
        "sigma mends. Fit the scan from before denoising."
    )
    return [Finding("denoised", "caution", message)] if inspection.estimates.noise.regressed else []


def noise_findings(inspection: Inspection) -> list[Finding]:
    checks = _about_processing, _about_regression, _about_given_sigma
    return [finding for check in checks for finding in check(inspection)]
