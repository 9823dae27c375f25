"""Tracts, and means over regions and along tracts, that carry the fit's uncertainty.

A posterior draw is a whole image of tensors. Tracking or averaging on each draw in turn gives
draws of the tract or of the mean.
"""

from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
from dipy.tracking.stopping_criterion import StoppingCriterion
from dipy.tracking.streamline import set_number_of_points
from dipy.tracking.tracker import deterministic_tracking, eudx_tracking
from nibabel.affines import apply_affine
from numpy.typing import ArrayLike
from scipy import sparse

from dipy_rician.fit import BayesFit
from dipy_rician.inputs.scan import on_grid
from dipy_rician.posterior import Quantity
from dipy_rician.results.summaries import central_interval, check_probability, require_draws
from dipy_rician.support import arguments as checked
from dipy_rician.support.arrays import CHUNK_VALUES, chunks

__all__ = [
    "PosteriorSummary",
    "connection_probability",
    "posterior_tracking",
    "region_mean",
    "tract_profile",
]


class PosteriorSummary(NamedTuple):
    """What `region_mean` and `tract_profile` return.

    Attributes
    ----------
    mean : ndarray
        The posterior mean.
    low, high : ndarray
        The ends of the central credible interval.
    draws : ndarray
        The draws, along the first axis. Subtract those of two regions to compare them.
    """

    mean: np.ndarray
    low: np.ndarray
    high: np.ndarray
    draws: np.ndarray


def _check_image(fit: BayesFit) -> None:
    if len(fit.shape) != 3:
        raise ValueError(f"Streamlines need the fit of a 3-D image, not one of shape {fit.shape}.")
    require_draws(fit.posterior.n_samples)


def _tractograms(
    seeds: ArrayLike,
    stopping_criterion: StoppingCriterion | Callable,
    affine: ArrayLike,
    fit: BayesFit,
    n_draws: int | None,
    tracker: Callable,
    tracker_options: dict[str, Any],
) -> Iterator[Iterable]:
    """Check at once, and then track on one draw at a time."""
    _check_image(fit)
    affine = checked.affine_matrix(affine)
    seeds = np.array(seeds, float, ndmin=2)
    if seeds.ndim != 2 or seeds.shape[1] != 3 or not seeds.size or not np.isfinite(seeds).all():
        raise ValueError(
            f"seeds must be finite points of shape (n, 3), but have shape {seeds.shape}. Make "
            f"them from a mask with dipy.tracking.utils.seeds_from_mask."
        )
    if outside := np.count_nonzero(~_nearest_voxels(seeds, affine, fit.shape)[1]):
        raise ValueError(
            f"{outside} of the {len(seeds)} seeds lie outside the image of shape {fit.shape}. "
            f"Give them in world coordinates, with the image's affine."
        )
    kept = fit.posterior.n_samples
    n_draws = kept if n_draws is None else checked.whole_number("n_draws", n_draws, 1, kept)

    def track(i: int) -> Iterable:
        draw, given = fit.posterior.sample(i * kept // n_draws), dict(tracker_options)
        if tracker is eudx_tracking:
            given["pam"] = draw.peaks(sphere=given.get("sphere"))
        else:
            given["sh"] = draw.shm_coeff
        if given.get("random_seed"):  # else every draw would take the same random turns
            given["random_seed"] += i
        stop = stopping_criterion(draw) if callable(stopping_criterion) else stopping_criterion
        return tracker(seeds, stop, affine, **given)

    return map(track, range(n_draws))


def _nearest_voxels(
    points: np.ndarray, affine: np.ndarray, shape: tuple[int, ...]
) -> tuple[np.ndarray, np.ndarray]:
    """The index of each point's voxel, and whether that is in the image."""
    voxels = np.floor(apply_affine(np.linalg.inv(affine), points) + 0.5).astype(int)
    return voxels, ((voxels >= 0) & (voxels < shape)).all(axis=1)


def posterior_tracking(
    seeds: ArrayLike,
    stopping_criterion: StoppingCriterion | Callable,
    affine: ArrayLike,
    *,
    fit: BayesFit,
    n_draws: int | None = None,
    tracker: Callable = deterministic_tracking,
    **tracker_options: Any,
) -> Iterator[np.ndarray]:
    """Run one of DIPY's trackers on each posterior draw of the image.

    Parameters
    ----------
    seeds : array_like (n, 3)
        The starting points, in world coordinates.
    stopping_criterion : StoppingCriterion or callable
        Where streamlines end, or a function that makes this from each draw, such as
        ``lambda draw: ThresholdStoppingCriterion(draw.fa, 0.2)``.
    affine : array_like (4, 4)
        From voxel indices to world coordinates.
    fit : RicianBayesFit or RicianKurtosisFit
        The fit of a 3-D image, with draws.
    n_draws : int, optional
        How many of the kept draws to track on. By default all.
    tracker : callable, optional
        A function of ``dipy.tracking.tracker``. ``eudx_tracking`` is given each draw's peaks,
        and any other its ODF. With a deterministic one, all the spread is the posterior's.
    **tracker_options
        Passed on, such as ``step_size``, ``max_angle`` or ``sphere``.

    Returns
    -------
    iterator of ndarray (points, 3)
        The streamlines of the first draw, then those of the second, and so on.
    """
    tractograms = _tractograms(
        seeds, stopping_criterion, affine, fit, n_draws, tracker, tracker_options
    )
    return (streamline for tractogram in tractograms for streamline in tractogram)


def connection_probability(
    seeds: ArrayLike,
    stopping_criterion: StoppingCriterion | Callable,
    affine: ArrayLike,
    *,
    fit: BayesFit,
    n_draws: int | None = None,
    tracker: Callable = deterministic_tracking,
    **tracker_options: Any,
) -> np.ndarray:
    """Map the posterior probability that a streamline from the seeds reaches each voxel.

    Parameters
    ----------
    seeds, stopping_criterion, affine, fit, n_draws, tracker, **tracker_options
        As in `posterior_tracking`.

    Returns
    -------
    ndarray of ``fit.shape``
        The share of the draws in which at least one streamline has a point in the voxel.
    """
    tracker_options["save_seeds"] = False
    affine = checked.affine_matrix(affine)
    counts, n_tracked = np.zeros(fit.shape), 0
    for tractogram in _tractograms(
        seeds, stopping_criterion, affine, fit, n_draws, tracker, tracker_options
    ):
        reached = np.zeros(fit.shape, bool)
        for streamline in tractogram:
            voxels, in_image = _nearest_voxels(streamline, affine, fit.shape)
            reached[tuple(voxels[in_image].T)] = True
        counts += reached
        n_tracked += 1
    return counts / n_tracked


def _weighted_means(fit: BayesFit, name: Quantity, weights: sparse.csc_array) -> np.ndarray:
    """Draws of one mean for each row of `weights`, whose columns are the flattened voxels."""
    require_draws(fit.posterior.n_samples)
    fitted = np.ravel(fit.mask & ~fit.diagnostics.unfitted)
    voxels = np.flatnonzero(fitted & (weights.sum(axis=0) > 0))
    if not len(voxels):
        raise ValueError("There is no fitted voxel to average over. Check the mask and affine.")
    sums: Any = 0
    for part in chunks(len(voxels), CHUNK_VALUES // fit.posterior.n_samples):
        some = fit[None][np.unravel_index(voxels[part], (1, *fit.shape))]
        draws = some.posterior.draws(name)
        if draws.shape[:2] != (*some.shape, fit.posterior.n_samples):
            raise ValueError("The function must return a map, with a value for each voxel.")
        sums += weights[:, voxels[part]] @ draws.reshape(len(draws), -1)
    totals = weights[:, voxels].sum(axis=1)[:, None]
    means = sums / np.where(totals > 0, totals, np.nan)
    return means.reshape(-1, *draws.shape[1:]).swapaxes(0, 1)


def _summary(draws: np.ndarray, prob: float) -> PosteriorSummary:
    low, high = central_interval(draws, prob, 0)
    return PosteriorSummary(draws.mean(axis=0), low, high, draws)


def region_mean(
    name: Quantity, region: ArrayLike, *, fit: BayesFit, prob: float = 0.9
) -> PosteriorSummary:
    """Average a map over a region, with a credible interval.

    Parameters
    ----------
    name : str or callable
        A map, such as ``"fa"``, or a function that computes one from a fit voxel by voxel.
    region : array_like of ``fit.shape``
        A mask, or weights such as those of `connection_probability`. Voxels that were not
        fitted are left out.
    fit : RicianBayesFit or RicianKurtosisFit
        A fit with draws.
    prob : float, optional
        The posterior probability inside the interval.

    Returns
    -------
    PosteriorSummary
    """
    check_probability(prob)
    weights = on_grid("region", region, fit.shape).astype(float)
    if not (np.isfinite(weights) & (weights >= 0)).all():
        raise ValueError("The region must be a mask, or finite weights that are not negative.")
    draws = _weighted_means(fit, name, sparse.csc_array(weights.reshape(1, -1)))
    return _summary(draws[:, 0], prob)


def _nodes(streamlines: Iterable[ArrayLike], n_points: int) -> np.ndarray:
    """Evenly spaced points as (streamlines, n_points, 3), all running the way of the first."""
    lines = [np.asarray(streamline, float) for streamline in streamlines]
    if not all(line.ndim == 2 and line.shape[1] == 3 and np.isfinite(line).all() for line in lines):
        raise ValueError("Give a sequence of streamlines, each of finite points of shape (n, 3).")
    lines = [line for line in lines if np.diff(line, axis=0).any()]
    if not lines:
        raise ValueError("There is no streamline of two or more distinct points.")
    nodes = np.array(set_number_of_points(lines, nb_points=n_points))
    along, against = (
        np.linalg.norm(way - nodes[0], axis=2).sum(axis=1) for way in (nodes, nodes[:, ::-1])
    )
    nodes[against < along] = nodes[against < along, ::-1]
    return nodes


def _trilinear_weights(nodes: np.ndarray, shape: tuple[int, ...]) -> sparse.csc_array:
    """What each voxel adds to each position along the tract; `nodes` are in voxels."""
    size = (nodes.shape[1], int(np.prod(shape)))
    total = sparse.csc_array(size)
    for corner in np.ndindex(2, 2, 2):
        voxels = np.floor(nodes).astype(int) + corner
        in_image = ((voxels >= 0) & (voxels < shape)).all(axis=2)
        weights = (1 - np.abs(nodes - voxels)).prod(axis=2)[in_image]
        cells = np.nonzero(in_image)[1], np.ravel_multi_index(tuple(voxels[in_image].T), shape)
        total += sparse.csc_array((weights, cells), size)
    return total


def tract_profile(
    name: Quantity,
    streamlines: Iterable[ArrayLike],
    affine: ArrayLike,
    *,
    fit: BayesFit,
    n_points: int = 100,
    prob: float = 0.9,
) -> PosteriorSummary:
    """Average a map across a bundle at points along it, with credible intervals.

    Parameters
    ----------
    name : str or callable
        A map, such as ``"fa"``, or a function that computes one from a fit voxel by voxel.
    streamlines : iterable of array_like (points, 3)
        The bundle, in world coordinates. Its place is taken as known. The profile runs the way
        of the first streamline, and the others are turned to match.
    affine : array_like (4, 4)
        From voxel indices to world coordinates.
    fit : RicianBayesFit or RicianKurtosisFit
        The fit of a 3-D image, with draws.
    n_points : int, optional
        The number of evenly spaced points on each streamline.
    prob : float, optional
        The posterior probability inside each point's interval.

    Returns
    -------
    PosteriorSummary
        With one value a point, interpolated among the fitted voxels; NaN where none is near.
    """
    _check_image(fit)
    check_probability(prob)
    nodes = _nodes(streamlines, checked.whole_number("n_points", n_points, 2))
    nodes = apply_affine(np.linalg.inv(checked.affine_matrix(affine)), nodes)
    return _summary(_weighted_means(fit, name, _trilinear_weights(nodes, fit.shape)), prob)
