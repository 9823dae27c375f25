"""Make a mask from the b=0 image, when a command is given ``auto`` for the mask.

One threshold would lose the tissue far from a surface coil. So Otsu's threshold gives only a first
mask. A smooth brightness is then fitted to the masked voxels, the image is thresholded relative to
it, and the two steps alternate. This is not skull stripping.
"""

import numpy as np
from dipy.segment.threshold import otsu
from scipy import ndimage

# The shares below are judgements. tests/workflows/test_auto_mask.py has the cases they must serve.

# The mask keeps voxels with at least this share of the local brightness of tissue. A lower share
# lets in more scalp, and a higher one loses dark tissue.
DIMMEST_TISSUE = 0.38
# The local brightness is fitted to voxels with at least this share of it. Dimmer ones, such as
# muscle, would lower it.
DIMMEST_FITTED = 0.65
# At most about this many voxels enter that fit, which is ample for its ten coefficients.
FITTED_VOXELS = 20_000
# The fit is repeated this often. Each round lets the mask grow further from a surface coil.
ROUNDS = 8
# A separate part is kept if it has this share of the largest one's voxels. An eye has about 1%.
SMALLEST_PART = 0.05
# Otsu's threshold also splits an image that is all tissue. The dark class counts as background only
# if its median is at most this share of the bright class's.
BRIGHTEST_BACKGROUND = 0.25


def _local_level(image: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """Return the smooth brightness of the masked tissue, which follows the coil's sensitivity.

    Its log is a quadratic in the coordinates. A more flexible function would follow the mask into
    the dim face and neck.
    """
    x, y, z = np.ix_(*(np.linspace(-1, 1, n, dtype=np.float32) for n in image.shape))
    terms = (x**0, x, y, z, x * x, y * y, z * z, x * y, x * z, y * z)
    sample = tuple(np.argwhere(mask)[:: mask.sum() // FITTED_VOXELS + 1].T)
    design = np.transpose([np.broadcast_to(term, image.shape)[sample] for term in terms])
    weights = np.linalg.lstsq(design, np.log(image[sample]), rcond=1e-3)[0]
    logs = sum(weight * term for weight, term in zip(weights, terms, strict=True))
    # A quadratic runs off away from the tissue, so it is kept within the range that it has there.
    return np.exp(np.clip(logs, *np.quantile(design @ weights, [0, 1])))


def _large_parts(mask: np.ndarray) -> np.ndarray:
    """Cut thin bridges, such as those to the scalp, and drop the parts that are then small."""
    structure = ndimage.generate_binary_structure(3, 1)
    core = ndimage.binary_erosion(mask, structure, border_value=1)
    parts, _ = ndimage.label(core)
    sizes = np.bincount(parts.ravel())
    sizes[0] = 0
    kept = (sizes >= SMALLEST_PART * sizes.max())[parts] & core
    return ndimage.binary_dilation(kept, structure, 2, mask) if kept.any() else mask


def _fill_holes(mask: np.ndarray) -> np.ndarray:
    """Fill the holes of a mask, both in 3-D and within each slice across its shortest axis.

    The second is needed because a ventricle may open onto the face of a thin slab.
    """
    in_plane = ndimage.generate_binary_structure(3, 1)
    # This view lets the neighbours in the two adjacent slices be removed.
    by_slice = np.moveaxis(in_plane, int(np.argmin(mask.shape)), 0)
    by_slice[0] = by_slice[2] = False
    return ndimage.binary_fill_holes(mask, in_plane) | ndimage.binary_fill_holes(mask)


def auto_mask(unweighted: np.ndarray) -> np.ndarray:
    """Return a mask of the large bright parts of an image at the lowest b-value.

    An image that shows no background is kept whole.
    """
    everywhere = np.ones(unweighted.shape, bool)
    image = np.nan_to_num(unweighted, posinf=0, neginf=0).clip(0)
    if not np.ptp(image):
        return everywhere
    image = ndimage.median_filter((image / image.max()).astype(np.float32), 3)
    if not np.ptp(image):
        return everywhere
    bright = image > otsu(image)
    if np.median(image[~bright]) > BRIGHTEST_BACKGROUND * np.median(image[bright]):
        return everywhere
    for _ in range(ROUNDS):
        level = _local_level(image, bright)
        bright = _large_parts(image > DIMMEST_FITTED * level)
    mask = _large_parts(image > DIMMEST_TISSUE * level)
    return _fill_holes(mask)
