"""Measures how much a b=0 volume fluctuates over whole regions, as with breathing and the pulse.

That is small beside a voxel's noise, but it does not average out in a region's mean. Every
diffusivity there rests on the few b=0 volumes, whose residuals are too few to show it. It is
measured as the covariance of the residuals between neighbouring blocks of voxels.
"""

import numpy as np
from scipy import ndimage

from dipy_rician.inputs.scan import Scan
from dipy_rician.inputs.smooth import noise_contrasts
from dipy_rician.noise.neighbours import residuals
from dipy_rician.noise.tissue import Tissue
from dipy_rician.support.significance import MARGIN_OF_ERROR

# Neighbouring blocks of this many acquired voxels a side share no noise through interpolation.
REGION_SIDE = 5
# A shell must leave this many residual degrees of freedom, as three b=0 volumes do.
FEWEST_DOF = 2


def b0_fluctuation(scan: Scan, tissue: Tissue, upsampling: tuple[float, ...]) -> float:
    """Return the fluctuation's standard deviation, as a share of the signal.

    With too few b=0 volumes, the next shell stands in. That errs on the wide side: in two real
    scans, b=0 fluctuated 0.46 and 0.85 times as much as that shell.
    """
    scheme = scan.scheme
    for shell in scheme.shell_members[:2]:
        if (contrasts := noise_contrasts(scheme, shell, 4)).shape[1] >= FEWEST_DOF:
            break
    else:
        return 0.0
    # Leave out fluid, which keeps far less of its signal than the median voxel.
    left = tissue.last / tissue.first
    solid = tissue.some(
        (left > np.median(left) / 2) & ~np.isnan(tissue.signal[:, shell]).all(axis=1)
    )
    places = np.transpose(np.unravel_index(scan.voxels[solid.rows], scan.mask.shape))
    blocks = (places / (REGION_SIDE * np.array(upsampling))).astype(int)
    level = np.nanmean(solid.signal[:, shell], axis=1)
    # For each block, the last axis holds the sum of the signal, and then those of the residuals.
    sums = np.zeros((*blocks.max(axis=0, initial=0) + 1, 1 + contrasts.shape[1]))
    np.add.at(sums, tuple(blocks.T), np.c_[level, residuals(scan, solid.rows, contrasts)])
    # A block's own noise drops out of its product with the blocks around it.
    around = ndimage.convolve(sums, np.ones((3,) * scan.mask.ndim + (1,)), mode="constant") - sums
    products = (sums * around).reshape(-1, sums.shape[-1])
    levels, noise = products[:, 0].sum(), products[:, 1:] / contrasts.shape[1]
    error = np.sqrt(2 * (noise**2).sum())  # The sum holds each pair of blocks twice.
    shared = noise.sum() - MARGIN_OF_ERROR * error  # With this margin, chance widens no interval.
    return float(np.sqrt(shared / levels)) if min(shared, levels) > 0 else 0.0
