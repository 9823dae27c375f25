"""How much the brightness of a b=0 volume fluctuates over whole regions, as with breath and pulse.

That is small beside a voxel's noise, but it does not average out in a region's mean. Every
diffusivity there rests on the few b=0 volumes, whose residuals are too few to show it.
"""

import numpy as np
from scipy import ndimage

from dipy_rician.inputs.scan import Scan
from dipy_rician.inputs.smooth import noise_contrasts
from dipy_rician.noise.neighbours import residuals
from dipy_rician.noise.tissue import Tissue

# Neighbouring blocks of this many acquired voxels a side share no noise through interpolation.
BLOCK = 5
# A shell must leave this many degrees of freedom to show its fluctuation.
FEWEST_CONTRASTS = 2


def b0_fluctuation(scan: Scan, tissue: Tissue, upsampling: tuple[float, ...]) -> float:
    """Return it as a share of the signal. Without repeats at b=0, the next shell stands in.

    That errs on the wide side. In two real scans, b=0 fluctuated 0.46 and 0.85 times as much.
    """
    scheme = scan.scheme
    for shell in scheme.shell_members[:2]:
        if (contrasts := noise_contrasts(scheme, shell, 4)).shape[1] >= FEWEST_CONTRASTS:
            break
    else:
        return 0.0
    left = tissue.last / tissue.first
    solid = tissue.some(
        (left > np.median(left) / 2) & ~np.isnan(tissue.signal[:, shell]).all(axis=1)
    )
    places = np.transpose(np.unravel_index(scan.voxels[solid.rows], scan.mask.shape))
    blocks = (places / (BLOCK * np.array(upsampling))).astype(int)
    level = np.nanmean(solid.signal[:, shell], axis=1)
    sums = np.zeros((*blocks.max(axis=0, initial=0) + 1, 1 + contrasts.shape[1]))
    np.add.at(sums, tuple(blocks.T), np.c_[level, residuals(scan, solid.rows, contrasts)])
    # A block's own noise drops out of its product with the blocks around it.
    around = ndimage.convolve(sums, np.ones((3,) * scan.mask.ndim + (1,)), mode="constant") - sums
    products = (sums * around).reshape(-1, sums.shape[-1])
    levels, noise = products[:, 0].sum(), products[:, 1:] / contrasts.shape[1]
    # Two standard errors are taken off, so that chance widens no interval. Each pair counts twice.
    shared = noise.sum() - 2 * np.sqrt(2 * (noise**2).sum())
    return float(np.sqrt(shared / levels)) if min(shared, levels) > 0 else 0.0
