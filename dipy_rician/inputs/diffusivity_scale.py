"""The diffusivity that the kernels count in, and that priors are centred on."""

import numpy as np
from dipy.segment.threshold import otsu

from dipy_rician.inputs.gradients import Protocol
from dipy_rician.inputs.scan import Scan

LIVING_TISSUE = 1e-3  # mm²/s
FEWEST_BRIGHT = 16


def _median(values: np.ndarray) -> np.ndarray:
    return np.sort(values, axis=0)[len(values) // 2]


def _brightest(level: np.ndarray) -> np.ndarray:
    """A quarter of the voxels, or fewer if the rest of that quarter would be background."""
    rising = level.argsort()
    if len(level) <= FEWEST_BRIGHT:
        return rising
    relative = np.minimum(level / level[rising[-FEWEST_BRIGHT]], 1)
    upper = int(np.count_nonzero(relative > otsu(relative)))
    return rising[-max(FEWEST_BRIGHT, min(upper, len(level) // 4)) :]


def typical_diffusivity(scan: Scan, protocol: Protocol) -> float | None:
    """From the decay of the brighter voxels, until half is gone. None if they hardly decay."""
    if not len(scan.voxels):
        return None
    rows = slice(None, None, -(-len(scan.voxels) // 2000))
    signal = scan.signal(rows, scan.maxima[rows])
    present = ~np.isnan(signal)
    signal[~present] = 0
    level = scan.maxima[rows] * signal.sum(axis=1) / present.sum(axis=1)
    bright = _brightest(level)
    member = protocol.shell_members.T.astype(float)
    b = protocol.bvals @ member / member.sum(axis=0)
    means = signal[bright] @ member / np.maximum(present[bright] @ member, 1)
    means = means[means[:, 0] > 0]
    if not len(means):
        return None
    left = _median(means / means[:, :1])
    shell = np.argmax(left < 0.5) if left.min() < 0.5 else len(left) - 1
    return float(-np.log(left[shell]) / (b[shell] - b[0])) if 0 < left[shell] < 0.85 else None


def diffusivity_scale(scan: Scan, protocol: Protocol) -> float:
    """That of living tissue in the table's unit, unless the data are far from it.

    It then moves by a power of 2. The coarse steps keep one voxel from affecting another.
    """
    scale = LIVING_TISSUE / protocol.unit
    typical = typical_diffusivity(scan, protocol)
    if typical is None or 0.35 < typical / scale < 5:
        return scale
    return float(scale * 2.0 ** np.round(np.log2(typical / (0.8 * scale))))
