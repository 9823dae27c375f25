"""Noise that the fit could not allow for, or only by an estimate."""

from dipy_rician.findings.finding import Finding, Level, finding
from dipy_rician.noise.choice import NoiseChoice


def processing_finding(noise: NoiseChoice) -> Finding | None:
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
    found = [each] if (each := processing_finding(noise)) else []
    if noise.regressed:
        found.append(finding("denoised.regressed", "caution"))
    if (ratio := noise.given_over_shown) is not None:
        found.append(finding("noise.wrong_sigma", "caution", ratio=ratio, noise=noise.kind))
    return found
