"""Whether to keep the kurtosis positive. In a liquid or a gel, that would raise it."""

import numpy as np

from dipy_rician.findings.finding import finding
from dipy_rician.survey.state import Survey

# No tissue has so low a mean kurtosis. A newborn's white matter has 0.2, and an adult's brain 0.7.
NO_KURTOSIS = 0.15
# No medium has a negative one, so a typical value under this shows a fault of the data.
NEGATIVE = -0.05
SIGNIFICANT = 3.0  # Standard errors.
FEWEST_VOXELS = 8


def decide_constraint(survey: Survey) -> None:
    """Lift the constraint if the typical voxel has next to no kurtosis."""
    signal = survey.view.scheme.signal
    if not signal.constraint.bounded:
        return
    pilot = survey.pilot(signal)
    coefficients = pilot.coefficients[pilot.md > 0]
    if len(coefficients) < FEWEST_VOXELS:
        survey.decide("positive", True, "Too few voxels show their kurtosis.")
        return
    kurtosis = signal.curvature(coefficients)
    low, mk, high = np.quantile(kurtosis, [0.25, 0.5, 0.75])
    # The median of a Gaussian sample has a standard error of about its quartiles' distance over √n.
    highest = mk + SIGNIFICANT * (high - low) / np.sqrt(len(kurtosis))
    is_liquid = bool(highest < NO_KURTOSIS)
    positive = survey.decide(
        "positive", not is_liquid, f"The typical voxel's kurtosis is {mk:.2f}."
    )
    if highest < NEGATIVE:
        survey.findings.append(finding("constrained.negative", "caution", mk=mk))
    elif positive and is_liquid:
        survey.findings.append(finding("constrained.liquid", "caution", mk=mk))
    elif not positive and survey.is_open("positive"):
        survey.findings.append(finding("constrained.liquid", "ok", mk=mk))
