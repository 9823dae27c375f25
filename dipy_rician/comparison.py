"""Choosing the order or the signal model, voxel by voxel, by the deviance information criterion."""

import itertools
import warnings
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from dipy_rician.fit import BayesFit
from dipy_rician.models.tensor import RicianBayesFit


class OrderComparison(NamedTuple):
    """What `compare_orders` returns.

    Attributes
    ----------
    preferred : ndarray of int
        The order with the lowest DIC in each voxel; 0 where the fits cannot be compared.
    differences : dict of int to ndarray
        For each order, its DIC minus the lowest. Differences under about 2 mean little.
    totals : dict of int to float
        For each order, its DIC summed over the compared voxels.
    """

    preferred: np.ndarray
    differences: dict[int, np.ndarray]
    totals: dict[int, float]


class ModelComparison(NamedTuple):
    """What `compare_models` returns. Models go by labels such as "order 2" and "kurtosis".

    Attributes
    ----------
    preferred : ndarray of str
        The model with the lowest DIC in each voxel; empty where the fits cannot be compared.
    differences : dict of str to ndarray
        For each model, its DIC minus the lowest. Differences under about 2 mean little.
    totals : dict of str to float
        For each model, its DIC summed over the compared voxels.
    """

    preferred: np.ndarray
    differences: dict[str, np.ndarray]
    totals: dict[str, float]


def _fall_short(fits: Sequence[BayesFit]) -> np.ndarray:
    """Mark the fits whose survey left out shells that another fit describes, and warn of them."""
    volumes = np.any([fit._scheme.kept for fit in fits], axis=0)
    short = np.array([(fit._scheme.kept != volumes).any() for fit in fits])
    remedy = "Give all models the same bmin and bmax, such as 0 and np.inf."
    for fit in itertools.compress(fits, short):
        beyond = [e.details["volumes"] for e in fit.plan.findings if e.cause == "high_shells"]
        if short.all() or not np.isin(np.flatnonzero(fit._scheme.kept != volumes), beyond).all():
            raise ValueError(
                f"DIC compares only fits of the same volumes; see their plans. {remedy}"
            )
        warnings.warn(
            f"The fit of {fit._signal.label} left out the highest shells, as it cannot describe "
            f"them. So its DIC counts as infinite, which says nothing of single voxels. {remedy}",
            stacklevel=4,
        )
    return short


def _compare(fits: Sequence[BayesFit], names: list, nothing: object) -> tuple:
    first = fits[0]
    for fit in fits[1:]:
        if fit.shape != first.shape:
            raise ValueError(
                f"The fits must be of the same data, but have shapes {first.shape} and {fit.shape}."
            )
        same_table = np.array_equal(fit._scheme.gtab.gradients, first._scheme.gtab.gradients)
        if not same_table or fit._used.noise_model != first._used.noise_model:
            raise ValueError(
                "DIC compares only fits with the same gradient table, noise and n_coils."
            )
    compared = np.all([fit.mask & ~fit.diagnostics.unfitted for fit in fits], axis=0)
    alike = np.all([(fit.outliers == first.outliers).all(axis=-1) for fit in fits[1:]], axis=0)
    if unlike := np.count_nonzero(compared & ~alike):
        warnings.warn(
            f"In {unlike} voxels the fits left out different measurements, so they are not "
            f"compared there. Give each fit the same exclude, such as one fit's outliers.",
            stacklevel=3,
        )
    compared = compared & alike
    pairs = zip(fits, _fall_short(fits), strict=True)
    dic = np.array([np.where(compared, np.inf if short else fit.dic, 0) for fit, short in pairs])
    return (
        np.array([nothing, *names])[(1 + dic.argmin(axis=0)) * compared],
        dict(zip(names, dic - dic.min(axis=0), strict=True)),
        {name: float(values.sum()) for name, values in zip(names, dic, strict=True)},
    )


def compare_models(fits: Iterable[BayesFit]) -> ModelComparison:
    """Find the signal model that the data prefer: tensors of some order, or kurtosis.

    Parameters
    ----------
    fits : iterable of RicianBayesFit or RicianKurtosisFit
        Two or more fits of the same data, each of another model.

    Returns
    -------
    ModelComparison
    """
    fits = list(fits)
    labels = [fit._signal.label for fit in fits]
    if len(fits) < 2 or len(set(labels)) < len(labels):
        raise ValueError(f"Give two or more fits, each of another model, not {labels}.")
    return ModelComparison(*_compare(fits, labels, ""))


def compare_orders(fits: Iterable[RicianBayesFit]) -> OrderComparison:
    """Find the order that the data prefer.

    Parameters
    ----------
    fits : iterable of RicianBayesFit
        Two or more fits of the same data, each of another order.

    Returns
    -------
    OrderComparison
    """
    fits = sorted(fits, key=lambda fit: fit.model.order)
    orders = [fit.model.order for fit in fits]
    if not all(isinstance(fit, RicianBayesFit) for fit in fits):
        raise ValueError("Only tensors have orders. To compare with kurtosis, use compare_models.")
    if len(fits) < 2 or len(set(orders)) < len(orders):
        raise ValueError(f"Give two or more fits, each of another order, not orders {orders}.")
    return OrderComparison(*_compare(fits, orders, 0))
