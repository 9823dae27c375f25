"""Letting a learned prior follow the scan, so that what a neighbourhood shares is not shrunk.

A prior pulls each voxel towards what is usual. Where the pull is towards the truth, it is against
the voxel's noise, and averages out over its neighbours. What is left is a difference that they
share. The prior is tilted by just enough to undo that. Only the tilt is smooth, so no anatomy is
blurred.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import ndimage, optimize

from dipy_rician.priors.tilt import Tilts, bounded_scales
from dipy_rician.results.collector import facts_of
from dipy_rician.sampling.engines import count_threads, run_tasks
from dipy_rician.sampling.pipeline import Job
from dipy_rician.sampling.voxelwise import kernel_inputs
from dipy_rician.support.arrays import chunks, matvec
from dipy_rician.unshrunk.predicted_shrinkage import PredictedShrinkage, predict_shrinkage

# A neighbourhood holds about this many independent voxels. In 3-D that is a Gaussian whose standard
# deviation is 1.5 voxels.
NEIGHBOURHOOD = 150
# With fewer voxels in all, their own noise would be much of what they share.
FEWEST_VOXELS = 50
# This many voxels that are not pulled join each neighbourhood, so that a lone voxel is left alone.
PSEUDO_VOXELS = 3
# A voxel counts for less once its standard error is this many times the median.
NOISY = 2
# This share of the maps' usual variances is added to each voxel's, which may be nearly singular.
RIDGE = 0.02
# A component with less of a voxel's posterior is not tilted, as its approximation may be
# unfinished.
LEAST_SHARE = 1e-4
# The chunks have this size on any number of threads, so that the sums in them round alike.
CHUNK_VOXELS = 512


def _measure(job: Job, engine: str) -> PredictedShrinkage:
    scan, facts = job.scan, facts_of(job)
    # A map of σ would be sent with every task, and only whether it is known counts here.
    options = replace(job.options, sigma=1.0 if job.problem.sigma_known else None, prior="learned")
    shared = job.scheme, options, job.problem, facts
    tasks = (
        (rows, (*shared, *kernel_inputs(scan, job.problem, rows), rows.start))
        for rows in chunks(len(scan.voxels), CHUNK_VOXELS)
    )
    shrinkage = None
    with run_tasks(predict_shrinkage, tasks, engine, count_threads(options.num_threads)) as results:
        for rows, found in results:
            shrinkage = shrinkage or PredictedShrinkage(
                *(np.zeros((len(scan.voxels), *e.shape[1:]), e.dtype) for e in found)
            )
            for whole, part in zip(shrinkage, found, strict=True):
                whole[rows] = part
    assert shrinkage is not None
    return shrinkage


def neighbourhood_widths(
    shape: np.ndarray, voxel_size: np.ndarray, extent: np.ndarray
) -> np.ndarray:
    """Return the Gaussian's standard deviation along each axis, in voxels. It is round in space.

    In a thin image it is wider, so that it still holds a neighbourhood.
    """

    def voxels_along(width: float) -> np.ndarray:
        spanned = np.hypot(2 * np.sqrt(np.pi) * width / voxel_size, 1)
        return (np.minimum(spanned, shape) / extent).clip(1)

    widest = float((shape * voxel_size).max())
    if voxels_along(widest).prod() <= NEIGHBOURHOOD:
        return widest / voxel_size
    return optimize.brentq(lambda w: voxels_along(w).prod() - NEIGHBOURHOOD, 0, widest) / voxel_size


def _neighbourhood_sums(job: Job) -> Callable[[np.ndarray], np.ndarray]:
    """Return a function that takes a value for each row, and sums them over each neighbourhood."""
    scan = job.scan
    if scan.mask.ndim < 2:  # A list of voxels has no geometry, and so is one neighbourhood.
        return lambda values: np.full(len(values), values.sum())
    places = np.array(np.unravel_index(scan.voxels, scan.mask.shape))
    places -= places.min(axis=1, keepdims=True)
    shape = places.max(axis=1) + 1
    # Axes before the last three hold separate scans.
    n = min(len(shape), 3)
    # Only their ratios count, so that cubes of any size give the bits of a call from Python.
    voxel_size = np.divide(job.voxel_size[:n], min(job.voxel_size[:n]))
    widths = neighbourhood_widths(
        shape[-n:], voxel_size, np.array(job.noise.extent[-n:] or [1.0] * n)
    )

    def sums(values: np.ndarray) -> np.ndarray:
        image = np.zeros(shape)
        image[*places] = values
        blurred = ndimage.gaussian_filter(image, widths, mode="constant", axes=range(-n, 0))
        return blurred[*places] * np.prod(np.hypot(2 * np.sqrt(np.pi) * widths, 1))

    return sums


def with_local_prior(job: Job, engine: str) -> Job:
    """Tilt the job's learned prior in each voxel, unless it has none or too few voxels."""
    if (
        job.problem.mixture is None
        or not job.options.local_prior
        or len(job.scan.voxels) < FEWEST_VOXELS
    ):
        return job
    shrinkage = _measure(job, engine)
    if not (usable := np.isfinite(shrinkage.errors).all(axis=1)).any():
        return job
    # Weights that followed each voxel's own error would follow its noise, and bias the maps.
    ratios = (
        NOISY * np.median(shrinkage.errors[usable], axis=0) / shrinkage.errors.clip(1e-9)
    ).min(axis=1)
    weights = ratios.clip(max=1).astype(float) ** 2
    missing, gradients, shares, levels, covariances = (
        np.nan_to_num(each, copy=False) for each in (shrinkage.missing, *shrinkage[2:])
    )
    covariance = np.einsum("vk,vkij->vij", shares, covariances)
    sums = _neighbourhood_sums(job)
    # A neighbourhood's move in each map is shared out by how uncertain each voxel is of that map.
    variances = np.einsum("vii->vi", covariance)
    usual, parts = np.median(variances[usable], axis=0) + 1e-12, weights[:, None] * variances
    wanted, given = (np.apply_along_axis(sums, 0, weights[:, None] * e) for e in (missing, parts))
    moves = parts * wanted / (given + PSEUDO_VOXELS * usual)
    covariance += np.diag(RIDGE * usual)
    # The pseudo-inverse also serves a voxel whose variances are so large that they round that away.
    inverse = np.linalg.pinv(covariance[usable], hermitian=True)
    strengths = np.zeros(moves.shape, np.float32)
    strengths[usable] = matvec(inverse, moves[usable])
    slopes, tables = matvec(gradients.mT, strengths), job.problem.mixture
    pieces, partners = chunks(len(slopes), CHUNK_VOXELS), job.problem.signal.partners
    scales = np.concatenate([bounded_scales(tables, partners, slopes[part]) for part in pieces])
    scales *= shares > LEAST_SHARE
    variances = np.einsum("vi,vkij,vj->vk", strengths, covariances, strengths)
    gains = scales * matvec(levels, strengths) + scales**2 * variances / 2
    return replace(job, tilts=Tilts(slopes, scales, gains))
