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
    "constrained": (0.005, 0.5),
}


def flag_findings(evidence: Evidence) -> list[Finding]:
    options, signal = evidence.options, evidence.protocol.signal
    slow = ["Raise --max_sweeps", "tighten the mask"]
    slow += [f"use --prior {signal.default_prior}"] * (options.prior == "flat")
    slow += ["lower --order"] * (signal.terms[0].order > 2)
    pooling = "" if options.has_mixture_prior or signal.why_no_fields else ", or --sigma pooled,"
    noisy = "" if options.sigma is not None else f" A known --sigma{pooling} helps."
    negative = "diffusivity in some direction" + ", or mean kurtosis" * bool(
        signal.constraint.bounded
    )
    texts = {
        "not_converged": f"did not converge, so their values are imprecise. {', or '.join(slow)}.",
        "noise_limited": "are noise-limited: their weighted signal is lost in the noise, so the "
        "prior decides their diffusivity. That is usual in fluid and outside the head. Leave "
        f"them out of statistics.{noisy}",
        "unfitted": "had too little signal or too few measurements to fit, and hold zeros. "
        "Tighten the mask.",
        "nonpositive": f"have a negative {negative}. Use --positive true.",
        "constrained": "have data that call for a negative kurtosis, which no tissue has, so "
        "their kurtosis is too low. The usual cause is ringing in the b=0 volumes: remove it "
        "before the fit, with dipy_gibbs_ringing or dipy.denoise.gibbs.gibbs_removal.",
    }
    shares = {name: evidence.counts[name] / evidence.counts["mask"] for name in texts}
    return [
        Finding(
            name, level_of(share, LIMITS[name]), f"{percent(share)} of the voxels {texts[name]}"
        )
        for name, share in shares.items()
    ]
