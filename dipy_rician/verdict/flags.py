"""Flagged voxels, weighed by their share of the mask."""

import numpy as np

from dipy_rician.findings.finding import Finding, finding, graded
from dipy_rician.verdict.inspection import Inspection

# The shares of the mask from which a flag earns a caution, and from which the fit is unreliable.
LIMITS = {
    "not_converged": (0.02, 0.2),
    "noise_limited": (0.1, 0.5),
    "unfitted": (0.02, 0.5),
    "nonpositive": (0.02, 0.5),
    "constrained": (0.005, 0.5),
}
# In a sample whose typical kurtosis is under this, noise alone puts many voxels below 0.
NEAR_ZERO = 0.22


def _kurtosis_is_near_zero(inspection: Inspection) -> bool:
    signal, parameters = inspection.fit._signal, inspection.some_voxels[0].parameters
    if not (signal.constraint.bounded and len(parameters)):
        return False
    md, variance = parameters[:, [1, signal.constraint.bounded]].T / signal.units(1.0)[0]
    return bool(np.mean(variance < NEAR_ZERO * md**2) > 0.5)


def flag_findings(inspection: Inspection) -> list[Finding]:
    """Report each flag that enough voxels have."""
    options, signal, counts = inspection.options, inspection.fit._signal, inspection.counts
    if not counts["mask"]:
        return [finding("unfitted.empty", "unreliable")]
    details: dict[str, dict] = {
        "not_converged": {
            "other_prior": signal.default_prior if options.prior == "flat" else None,
            "order": signal.terms[0].order,
        },
        "noise_limited": {
            "sigma_given": options.sigma is not None,
            "can_pool": not (options.has_mixture_prior or signal.why_no_fields),
        },
        "unfitted": {},
    }
    if not _kurtosis_is_near_zero(inspection):
        details |= {
            "nonpositive": {"has_kurtosis": bool(signal.constraint.bounded)},
            "constrained": {},
        }
    found = []
    for name, more in details.items():
        share = counts[name] / counts["mask"]
        found += graded(f"{name}.voxels", share, LIMITS[name], share=share, **more)
    return found
