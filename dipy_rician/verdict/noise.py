"""Reports noise that the fit could not allow for, or could only estimate."""

from dipy_rician.findings.finding import Finding, Level, finding
from dipy_rician.noise.choice import NoiseChoice


def processing_finding(noise: NoiseChoice) -> Finding | None:
    """Report how the raw σ of a denoised scan was estimated, or that a needed one is unknown."""
    if noise.raw_uncertainty and noise.sigma is not None:
        # With parallel imaging, σ in the head can be twice that of the background.
        level: Level = "caution" if noise.source == "background" else "ok"
        details = {"reason": noise.reason, "sigma": noise.sigma, "source": noise.source}
        return finding("denoised.estimated", level, **details)
    if noise.denoised and not noise.raw_uncertainty:
        return finding(
            "denoised.no_sigma", "caution", noise=noise.kind, withheld=noise.unknown_uncertainty
        )
    return finding("noise.resampled", "caution") if noise.unmet else None


def noise_findings(noise: NoiseChoice) -> list[Finding]:
    """Report what processing did to the noise, and a given σ that the data contradict."""
    found = [each] if (each := processing_finding(noise)) else []
    if noise.regressed:
        found.append(finding("denoised.regressed", "caution"))
    if (ratio := noise.given_over_shown) is not None:
        found.append(finding("noise.wrong_sigma", "caution", ratio=ratio, noise=noise.kind))
    return found
