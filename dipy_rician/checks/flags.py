"""Flagged voxels, weighed by their share of the mask."""

from dipy_rician.checks.evidence import Evidence
from dipy_rician.checks.finding import Finding, level_of
from dipy_rician.support.wording import percent

# Shares of the mask from which a flag earns a caution, and from which it spoils the fit.
LIMITS = {
    "not_converged": (0.02, 0.2),
    "noise_limited": (0.1, 0.5),
    "unfitted": (0.02, 0.5),
    "nonpositive": (0.02, 0.5),
}


def flag_findings(evidence: Evidence) -> list[Finding]:
    options, signal = evidence.options, evidence.protocol.signal
    slow = ["Raise --max_sweeps", "tighten the mask"]
    slow += [f"use --prior {signal.default_prior}"] * (options.prior == "flat")
    slow += ["lower --order"] * (signal.terms[0].order > 2)
    noisy = "" if options.sigma is not None else " A known --sigma, or --sigma pooled, helps."
    texts = {
        "not_converged": f"did not converge, so their values are imprecise. {', or '.join(slow)}.",
        "noise_limited": "are noise-limited: their weighted signal is lost in the noise, so the "
        "prior decides their diffusivity. That is usual in fluid and outside the head. Leave "
        f"them out of statistics.{noisy}",
        "unfitted": "had too little signal or too few measurements to fit, and hold zeros. "
        "Tighten the mask.",
        "nonpositive": "have a negative diffusivity in some direction. Use --positive true.",
    }
    shares = {name: evidence.counts[name] / evidence.counts["mask"] for name in texts}
    return [
        Finding(
            name, level_of(share, LIMITS[name]), f"{percent(share)} of the voxels {texts[name]}"
        )
        for name, share in shares.items()
    ]
