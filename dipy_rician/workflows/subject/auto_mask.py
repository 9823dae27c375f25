"""The mask ``auto``."""

import numpy as np
from dipy.segment.threshold import otsu
from scipy import ndimage

# Tissue has at least this share of the brightness that is usual in the tissue around it.
DIMMEST = 0.38
# The coil's sensitivity is fitted to about this many voxels, of those that have this share of the
# usual brightness. Dimmer ones, such as muscle, would draw it down.
FITTED_VOXELS = 20_000
TYPICAL = 0.65
# Each round lets the mask grow further into tissue that a coil hardly reaches.
ROUNDS = 8
# A separate part is kept if it has this share of the largest one's voxels. An eye has about 1%.
SMALLEST_PART = 0.05
# Otsu's threshold also splits an image that is all tissue. True background is dimmer than this
# share of the rest.
BRIGHTEST_BACKGROUND = 0.25


def _local_level(image: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """Return the brightness that the masked tissue has at each place, which follows the coil.

    Its log is a quadratic. A more flexible one would follow the mask into the dim face and neck.
    """
    x, y, z = np.ix_(*(np.linspace(-1, 1, n, dtype=np.float32) for n in image.shape))
    terms = (x**0, x, y, z, x * x, y * y, z * z, x * y, x * z, y * z)
    some = tuple(np.argwhere(mask)[:: mask.sum() // FITTED_VOXELS + 1].T)
    design = np.transpose([np.broadcast_to(term, image.shape)[some] for term in terms])
    weights = np.linalg.lstsq(design, np.log(image[some]), rcond=1e-3)[0]
    logs = sum(weight * term for weight, term in zip(weights, terms, strict=True))
    return np.exp(np.clip(logs, *np.quantile(design @ weights, [0, 1])))


def _large_parts(mask: np.ndarray) -> np.ndarray:
    """Cut thin bridges, as to the scalp, and keep the parts that are not much smaller than any."""
    structure = ndimage.generate_binary_structure(3, 1)
    core = ndimage.binary_erosion(mask, structure, border_value=1)
    parts, _ = ndimage.label(core)
    sizes = np.bincount(parts.ravel())
    sizes[0] = 0
    kept = (sizes >= SMALLEST_PART * sizes.max())[parts] & core
    return ndimage.binary_dilation(kept, structure, 2, mask) if kept.any() else mask


def auto_mask(unweighted: np.ndarray) -> np.ndarray:
    """Find the large bright parts of an image at the lowest b-value, and fill their holes.

    The threshold follows the brightness of the tissue nearby, so that it holds under a surface
    coil.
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
        bright = _large_parts(image > TYPICAL * level)
    mask = _large_parts(image > DIMMEST * level)
    # Slice by slice too, since a ventricle may open onto the edge of a thin slab.
    in_plane = ndimage.generate_binary_structure(3, 1)
    in_plane[
        tuple(slice(None, None, 2) if i == np.argmin(image.shape) else 1 for i in range(3))
    ] = 0
    return ndimage.binary_fill_holes(mask, in_plane) | ndimage.binary_fill_holes(mask)
