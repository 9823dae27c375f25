"""Volumes whose signal is out of line with the rest of their shell."""

import numpy as np

from dipy_rician.checks.evidence import Evidence
from dipy_rician.checks.finding import Finding
from dipy_rician.support.wording import list_volumes

ODD_VOLUME = 1.0  # standard deviations


def odd_volumes(evidence: Evidence) -> np.ndarray:
    by_volume = evidence.residuals.by_volume
    odd = np.zeros(len(by_volume), bool)
    for volumes in evidence.protocol.shell_members & np.isfinite(by_volume):
        if len(residuals := by_volume[volumes]):
            odd[volumes] = np.abs(residuals - np.median(residuals)) > ODD_VOLUME
    return odd


def dropout_findings(evidence: Evidence) -> list[Finding]:
    if not (odd := odd_volumes(evidence)).any():
        return []
    message = (
        f"The signal is out of line with its shell in {list_volumes(odd)}. No outliers are "
        f"rejected: look for motion or signal loss there, and remove what is spoilt."
    )
    return [Finding("dropout", "caution", message)]
