"""Registers a raw run to the processed scan, rigidly.

Only smooth maps of σ and of the gain are carried between the two, so a rough fit will do.
"""

import numpy as np
from nibabel.affines import apply_affine, from_matvec, voxel_sizes
from scipy import ndimage, optimize
from scipy.spatial.transform import Rotation

from dipy_rician.noise.tissue import BRIGHT_QUANTILE

# The registration compares this many points, which is ample for its six parameters.
POINTS = 1500
# It runs twice, on images that are blurred by these shares of the head's radius. The wide blur
# finds the head, and the narrow one refines the result.
WIDTHS = (0.12, 0.05)
# Its starts are shifted along each axis by this share of the head's radius, because the raw run may
# also hold the neck, which moves its centre of mass.
START_SHIFT = 0.4
# For `mismatch`, images are blurred to about this many voxels along their longest axis, so that
# noise and small distortions do not count.
COARSE = 32
# Two images whose `mismatch` is under this need no registration. Unrelated ones have 1.4.
ALIGNED = 0.3
# The contrast of the log image counts as at least this, so that a uniform phantom matches itself.
LEAST_CONTRAST = 0.1
# The raw run must cover this share of the mask, so that a small overlap cannot match by chance.
LEAST_COVERED = 0.5


def resampled(values: np.ndarray, to_source: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Interpolate an image on a grid of this `shape`, whose indices `to_source` maps to its own."""
    if values.shape == shape and np.allclose(to_source, np.eye(len(to_source))):
        return values
    return ndimage.affine_transform(values, to_source, output_shape=shape, order=1, mode="nearest")


def covered(source: tuple[int, ...], to_source: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Mark the voxels of a grid that lie inside an image of the shape `source`."""
    inside = np.ones(source, np.uint8)
    return ndimage.affine_transform(inside, to_source, 0, shape, order=0, mode="grid-constant") > 0


def _detail(image: np.ndarray, width: float) -> np.ndarray:
    """Return the log of the image with its noise, its unit and its bias field taken out."""
    # A faint offset keeps the background's noise from dominating the log.
    faint = 0.05 * np.quantile(image, BRIGHT_QUANTILE) + np.finfo(float).tiny
    near, far = (ndimage.gaussian_filter(image, each) + faint for each in (width, 3 * width))
    return np.log(near / far)


def mismatch(processed: np.ndarray, mask: np.ndarray, raw: np.ndarray, to_raw: np.ndarray) -> float:
    """Return how far the two images differ in the mask, as a share of their contrast.

    That is 0 for a perfect match, and about 1.4 for unrelated images.
    """
    inside = mask & covered(raw.shape, to_raw, mask.shape)
    if inside.sum() < LEAST_COVERED * mask.sum():
        return np.inf
    width = max(max(mask.shape) / COARSE / 2, 1)
    own, theirs = (
        _detail(e * inside, width) for e in (processed, resampled(raw, to_raw, mask.shape))
    )
    # The rim of the mask is the same in both, and is no evidence.
    contrast = own - _detail(inside * np.median(processed[inside]), width)
    return float((own - theirs)[inside].std() / max(contrast[inside].std(), LEAST_CONTRAST))


def _standardised(values: np.ndarray) -> np.ndarray:
    return (values - values.mean()) / (values.std() or 1)


def register(
    processed: np.ndarray,
    mask: np.ndarray,
    affine: np.ndarray,
    raw: np.ndarray,
    raw_affine: np.ndarray,
) -> np.ndarray:
    """Return the matrix from the processed scan's voxels to the raw run's, by their b=0 images.

    The two have the same contrast, so least squares on some points will do. DIPY's registration by
    mutual information takes fifty times as long, which leaves no time to try several starts.
    """
    by_headers = np.linalg.solve(raw_affine, affine)
    if mismatch(processed, mask, raw, by_headers) < ALIGNED:
        return by_headers
    points = np.argwhere(ndimage.binary_dilation(mask, iterations=2))
    points = np.random.default_rng(0).permutation(points)[:POINTS]
    centre = apply_affine(affine, points.mean(axis=0))
    radius = np.linalg.norm(apply_affine(affine, points) - centre, axis=1).mean()

    def in_voxels(motion: np.ndarray) -> np.ndarray:
        """Return the matrix of a `motion`: a rotation vector, then a shift in radii of the head."""
        rotation = Rotation.from_rotvec(motion[:3]).as_matrix()
        moved = from_matvec(rotation, centre - rotation @ centre + radius * motion[3:])
        return np.linalg.solve(raw_affine, moved @ affine)

    def best_from(starts: list[np.ndarray], width: float) -> np.ndarray:
        """Return the best motion that least squares finds from these starts, at this blur."""
        # The square root keeps bright fluid from outweighing the rest.
        own, theirs = (
            ndimage.gaussian_filter(np.sqrt(image), width * radius / voxel_sizes(matrix))
            for image, matrix in ((processed, affine), (raw, raw_affine))
        )
        target = _standardised(own[*points.T])

        def differences(motion: np.ndarray) -> np.ndarray:
            places = apply_affine(in_voxels(motion), points).T
            moved = ndimage.map_coordinates(theirs, places, order=1, mode="nearest")
            return _standardised(moved) - target

        fits = (optimize.least_squares(differences, each, max_nfev=20) for each in starts)
        return min(fits, key=lambda fit: fit.cost).x

    raw_centre = apply_affine(raw_affine, ndimage.center_of_mass(raw + np.finfo(float).tiny))
    shift = (raw_centre - centre) / radius
    # Start from the headers, and from the centres of mass with and without a further shift.
    offsets = np.zeros(3), *np.eye(3), *-np.eye(3)
    starts = [np.zeros(6), *(np.r_[0, 0, 0, shift + START_SHIFT * each] for each in offsets)]
    wide, narrow = WIDTHS
    found = in_voxels(best_from([best_from(starts, wide)], narrow))
    return min(by_headers, found, key=lambda matrix: mismatch(processed, mask, raw, matrix))
