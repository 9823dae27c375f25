"""Noise that the fit could not allow for, or only by an estimate."""

from dipy_rician.findings.finding import Finding, finding
from dipy_rician.noise.choice import NoiseChoice


def _about_processing(noise: NoiseChoice) -> Finding | None:
    if noise.known_sigma:
        details = {"reason": noise.reason, "sigma": noise.sigma, "source": noise.source}
        return finding("denoised.estimated", "caution", **details)
    if noise.beyond_sigma:
        return finding("denoised.beyond_sigma", "caution")
    if noise.denoised and not noise.raw_uncertainty:
        return finding("denoised.no_sigma", "caution", noise=noise.kind, searched=bool(noise.unmet))
    return finding("noise.resampled", "caution") if noise.unmet else None


def noise_findings(noise: NoiseChoice) -> list[Finding]:
    found = [each] if (each := _about_processing(noise)) else []
    if noise.regressed:
        found.append(finding("denoised.regressed", "caution"))
    if (ratio := noise.given_over_shown) is not None:
        found.append(finding("noise.wrong_sigma", "caution", ratio=ratio, noise=noise.kind))
    return found
