"""Flagged voxels, weighed by their share of the mask."""

from dipy_rician.checks.finding import Finding, level_of
from dipy_rician.checks.inspection import Inspection
from dipy_rician.support.wording import percent

# Shares of the mask from which a flag earns a caution, and from which it spoils the fit.
LIMITS = {
    "not_converged": (0.02, 0.2),
    "noise_limited": (0.1, 0.5),
    "unfitted": (0.02, 0.5),
    "nonpositive": (0.02, 0.5),
    "constrained": (0.005, 0.5),
}


def flag_findings(inspection: Inspection) -> list[Finding]:
    options, signal = inspection.options, inspection.scheme.signal
    option, either = inspection.reader.option, inspection.reader.either
    if not inspection.counts["mask"]:
        return [Finding("unfitted", "unreliable", "No voxel is in the mask. Check the mask.")]
    slow = [f"Raise {option('max_sweeps')}", "tighten the mask"]
    if options.prior == "flat":
        slow.append(f"use {option('prior', signal.default_prior)}")
    if signal.terms[0].order > 2:
        slow.append(f"lower {option('order')}")
    can_pool = not (options.has_mixture_prior or signal.why_no_fields)
    pooling = f", or {option('sigma', 'pooled')}," if can_pool else ""
    noisy = "" if options.sigma is not None else f" A known {option('sigma')}{pooling} helps."
    negative = "diffusivity in some direction"
    if signal.constraint.bounded:
        negative += ", or mean kurtosis"
    texts = {
        "not_converged": f"did not converge, so their values are imprecise. {', or '.join(slow)}.",
        "noise_limited": "are noise-limited: their weighted signal is lost in the noise, so the "
        "prior decides their diffusivity. That is usual in fluid and outside the head. Leave "
        f"them out of statistics.{noisy}",
        "unfitted": "had too little signal, too few measurements, or no usable sigma or grad_dev, "
        "and hold zeros. Tighten the mask.",
        "nonpositive": f"have a negative {negative}. Use {option('positive', True)}.",
        "constrained": "have data that call for a negative kurtosis, so the constraint decides "
        "it. In tissue the usual cause is ringing in the b=0 volumes: remove it before the fit, "
        f"with {either('dipy.denoise.gibbs.gibbs_removal', 'dipy_gibbs_ringing')}. In a phantom's "
        f"liquid or gel the constraint raises MK: give {option('positive', False)}.",
    }
    shares = {name: inspection.counts[name] / inspection.counts["mask"] for name in texts}
    return [
        Finding(
            name, level_of(share, LIMITS[name]), f"{percent(share)} of the voxels {texts[name]}"
        )
        for name, share in shares.items()
    ]
