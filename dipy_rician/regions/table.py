"""Means over all the regions of an atlas."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from dipy_rician.fit import BayesFit
from dipy_rician.inputs.image import on_grid
from dipy_rician.posterior import Quantity, check_name
from dipy_rician.regions.means import no_data
from dipy_rician.regions.sums import Means, unshrunk_means
from dipy_rician.results.summaries import check_probability, require_draws

COLUMNS = ("index", "name", "map", "mean", "std", "low", "high", "voxels", "covered")
# A file's scale factor can leave a whole number this far off.
ROUNDING = 1e-3


def whole_labels(labels: np.ndarray) -> np.ndarray:
    """With 0, the background, for NaN."""
    if labels.dtype.kind in "iub":
        return labels.astype(np.int64)
    if labels.dtype.kind == "f":
        labels = np.where(np.isnan(labels), 0, labels)
        if (np.abs(labels) < 2**53).all() and (np.abs(labels - np.rint(labels)) < ROUNDING).all():
            return np.rint(labels).astype(np.int64)
    raise ValueError(
        "The labels must be whole numbers, with 0 for the background. If the atlas was resampled, "
        "do that again with nearest neighbours."
    )


def atlas_weights(labels: np.ndarray) -> tuple[np.ndarray, sparse.csc_array]:
    """The labels that occur, and a row of ones for each."""
    voxels = np.flatnonzero(labels)
    indices, rows = np.unique(labels.flat[voxels], return_inverse=True)
    cells = np.ones(len(voxels)), (rows, voxels)
    return indices, sparse.csc_array(cells, (len(indices), labels.size))


def table_rows(
    names: Sequence[str],
    means: Sequence[Means],
    indices: np.ndarray,
    sizes: np.ndarray,
    label_names: Mapping[int, str],
    prob: float,
) -> list[dict[str, Any]]:
    """Lay out the table. `sizes` counts each whole region's voxels, whether fitted or not."""
    cells = [np.c_[each.mean, each.std, *each.interval(prob)].tolist() for each in means]
    rows = [
        (index, label_names.get(index, str(index)), name, *own[i], n, float(min(n / sizes[i], 1)))
        for i, index in enumerate(indices.tolist())
        for name, each, own in zip(names, means, cells, strict=True)
        for n in [int(each.voxels[i])]
    ]
    return [dict(zip(COLUMNS, row, strict=True)) for row in rows]


def region_table(
    names: Quantity | Iterable[Quantity],
    labels: ArrayLike,
    *,
    fit: BayesFit,
    data: ArrayLike | None = None,
    label_names: Mapping[int, str] | None = None,
    prob: float = 0.9,
) -> list[dict[str, Any]]:
    """Average unshrunk maps over every region of an atlas, in one pass.

    Parameters
    ----------
    names : str, callable or iterable of them
        Scalar maps, such as ``["fa", "md"]``, or functions that compute one from a fit.
    labels : array_like of ``fit.shape``
        Each voxel's region as a whole number, with 0 for none.
    fit : RicianBayesFit or RicianKurtosisFit
        A fit with draws.
    data : array_like (..., volumes)
        The data that were fitted. They must be given.
    label_names : mapping of int to str, optional
        The regions' names. One that is not listed is named by its number.
    prob : float, optional
        The probability inside each interval.

    Returns
    -------
    list of dict
        For ``pandas.DataFrame``, one for each region and map: the region's ``index`` and ``name``,
        the ``map``, and as from `region_mean` its ``mean``, ``std``, ``low`` and ``high``.
        ``voxels`` counts those that were averaged, and ``covered`` is their share of the region. If
        none was, the numbers are NaN.

    Examples
    --------
    >>> rows = region_table(["fa", "md"], atlas, fit=fit, data=data)  # doctest: +SKIP
    """
    check_probability(prob)
    names = [names] if isinstance(names, str) or callable(names) else list(names)
    if not names:
        raise ValueError('Give the names of one or more maps, such as ["fa", "md"].')
    label_names = {} if label_names is None else label_names
    if not isinstance(label_names, Mapping) or any(isinstance(key, str) for key in label_names):
        raise ValueError('label_names must map numbers to names, such as {1: "thalamus"}.')
    for name in names:
        check_name(name, fit._signal)
    if data is None:
        raise no_data("each map")
    require_draws(fit.posterior.n_samples)
    indices, weights = atlas_weights(whole_labels(on_grid("map of labels", labels, fit.shape)))
    means = unshrunk_means(fit, names, weights, data)
    titles = [name if isinstance(name, str) else getattr(name, "__name__", "map") for name in names]
    if several := [title for title, each in zip(titles, means, strict=True) if each.mean.ndim > 1]:
        raise ValueError(f"{several[0]} has several values in a voxel. Give it to region_mean.")
    return table_rows(titles, means, indices, weights.sum(axis=1), label_names, prob)
