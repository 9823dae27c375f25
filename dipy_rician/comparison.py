"""Choosing the order, voxel by voxel, by the deviance information criterion."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from dipy_rician.fit import RicianBayesFit


class OrderComparison(NamedTuple):
    """What `compare_orders` returns.

    Attributes
    ----------
    preferred : ndarray of int
        The order with the lowest DIC in each voxel; 0 where some fit has no result.
    differences : dict of int to ndarray
        For each order, its DIC minus the lowest. Differences under about 2 mean little.
    totals : dict of int to float
        For each order, its DIC summed over the compared voxels.
    """

    preferred: np.ndarray
    differences: dict[int, np.ndarray]
    totals: dict[int, float]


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
    if len(fits) < 2 or len(set(orders)) < len(orders):
        raise ValueError(f"Give two or more fits, each of another order, not orders {orders}.")
    first = fits[0]
    for fit in fits[1:]:
        if fit.shape != first.shape:
            raise ValueError(
                f"The fits must be of the same data, but have shapes {first.shape} and {fit.shape}."
            )
        same_table = np.array_equal(fit.model.gtab.gradients, first.model.gtab.gradients)
        if not same_table or fit.model._options.n_coils != first.model._options.n_coils:
            raise ValueError("DIC compares only fits with the same gradient table and n_coils.")
    compared = np.all([fit.mask & ~fit.diagnostics.unfitted for fit in fits], axis=0)
    dic = np.array([fit.dic * compared for fit in fits])
    return OrderComparison(
        preferred=np.array(orders)[dic.argmin(axis=0)] * compared,
        differences=dict(zip(orders, dic - dic.min(axis=0), strict=True)),
        totals={order: float(values.sum()) for order, values in zip(orders, dic, strict=True)},
    )
