"""The `Anatomy`, which holds the images of a scan that an atlas is aligned with and judged by."""

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np
from nibabel.affines import voxel_sizes
from scipy import ndimage

from dipy_rician.workflows.files.images import affine_in_mm

# Outside the mask, a voxel counts as tissue if its signal at b=0 is above this share of the median
# inside. The brainstem, far from the coil, has more, and air has less down to an SNR of 7.
DIMMEST_TISSUE = 0.2
# Where a pipeline has set the image to 0, tissue may reach this many mm beyond what is left. That
# is the thickness of the cortex, which a tight brain mask may have cut off.
STRIPPED_MM = 4.0


@dataclass(frozen=True)
class Anatomy:
    """What a scan and its fit show of the head. All arrays are on the scan's grid."""

    # This is the scan's image, of which only the header is used.
    series: Any
    mask: np.ndarray
    # These voxels of the mask have a fitted S0 above the noise floor.
    has_signal: np.ndarray
    # This is 0 outside the mask, and wherever the FA rests on noise.
    fa: np.ndarray
    # This is the mean image at the lowest b-value, inside the mask and outside.
    unweighted: np.ndarray

    @property
    def affine(self) -> np.ndarray:
        """The affine from the scan's voxels to RAS coordinates in mm."""
        return affine_in_mm(self.series)

    @functools.cached_property
    def tissue(self) -> np.ndarray:
        """The voxels that hold tissue or fluid, however tight or generous the mask is."""
        image = np.nan_to_num(self.unweighted, posinf=0)
        usual = np.median(image[self.has_signal]) if self.has_signal.any() else np.inf
        tissue = np.where(self.mask, self.has_signal, image > DIMMEST_TISSUE * usual)
        if (is_stripped := image == 0).any() and tissue.any():
            distance = ndimage.distance_transform_edt(~tissue, voxel_sizes(self.affine))
            tissue |= is_stripped & (distance <= STRIPPED_MM)
        # A dark nucleus or a haemorrhage is enclosed by brighter tissue.
        return ndimage.binary_fill_holes(tissue)
