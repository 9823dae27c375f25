"""A signal that hardly falls with b, so that there is no diffusion to measure."""

import numpy as np

from dipy_rician.checks.finding import Finding, level_of
from dipy_rician.checks.inspection import Inspection
from dipy_rician.support.wording import percent

LEAST_LOSS = 0.1  # of the signal, by the highest shell
ALIKE = 0.7  # the median volume's brightness, over that of the brightest few
LIMITS = (0.02, 0.5)  # shares of the voxels with signal
# A volume's brightness is this quantile of its values: above background, and below fat or spikes.
BRIGHT = 0.95
FEWEST_VOXELS = 8
# Of a phase image's largest value: what its top shell reaches, and the least σ that it is given.
REACHED, WILD = 0.95, 0.1
RARE = 0.01  # a share of the top shell's values


def flat_scan_findings(inspection: Inspection) -> list[Finding]:
    """By the data and σ alone, as the tensors of a phase image are wild."""
    values = np.abs(inspection.measurements(inspection.pick(inspection.rows >= 0, 1000)))
    values[np.isinf(values)] = np.nan
    used = np.isfinite(values).any(axis=0)
    if len(values) < FEWEST_VOXELS:
        return []
    typical, bright = np.nanquantile(values[:, used], [0.5, BRIGHT], axis=0)
    shells = inspection.scheme.shells[used]
    lowest, highest = shells == shells.min(), shells == shells.max()
    alike = typical[highest].mean() > (1 - LEAST_LOSS) * typical[lowest].mean()
    # Under a table in another order the shells look alike too, but a few volumes stand out.
    alike &= np.median(bright) > ALIKE * np.median(np.sort(bright)[-lowest.sum() :])
    # Motion scatters the phase of weighted volumes over its whole range, wherever that of b=0 lies.
    top, weighted = np.nanmax(values), values[:, used][:, highest]
    scattered = np.mean(weighted > REACHED * top) > RARE
    scattered &= np.median(inspection.some_voxels[0].sigma) > WILD * top
    if not (alike or scattered) or np.mean(weighted == top) > RARE:  # those are clipped
        return []
    message = (
        "The signal hardly decays: it is as bright at the highest b-value as at the lowest, so "
        "these maps say nothing of diffusion. If this is a phase image, fit the magnitude image. "
        "Else the b-values are too low for this sample, as for oil, or the mask holds background."
    )
    return [Finding("no_decay", "unreliable", message)]


def flat_voxel_findings(inspection: Inspection) -> list[Finding]:
    expected, members = inspection.bright.expected, inspection.shell_members
    if not len(expected):
        return []
    lowest, highest = (expected[:, members[end]].mean(axis=1) for end in (0, -1))
    share = float(np.mean(highest > (1 - LEAST_LOSS) * lowest))
    message = (
        f"In {percent(share)} of the voxels the signal hardly decays, as in fat or oil. There FA "
        "and kurtosis mean nothing, whatever their intervals say. Mask those voxels out."
    )
    return [Finding("no_decay", level_of(share, LIMITS), message)]
