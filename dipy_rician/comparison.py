"""Compares fits of one scan, voxel by voxel, by the deviance information criterion (DIC).

The fits differ in their order or their signal model, and the one with the lowest DIC is preferred.
That means something only if all of them used the same measurements and the same noise model.
"""

import itertools
import warnings
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from dipy_rician.fit import BayesFit
from dipy_rician.models.tensor import RicianBayesFit
from dipy_rician.plan import planned_repairs


class OrderComparison(NamedTuple):
    """The result of `compare_orders`.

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
    """The result of `compare_models`. Models go by labels such as "order 2" and "kurtosis".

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


def _lack_high_shells(fits: Sequence[BayesFit]) -> np.ndarray:
    """Tell for each fit whether its survey dropped high shells that another fit used, and warn.

    Such a model cannot describe those shells, and so loses the comparison. Any other difference in
    the fitted volumes is an error.
    """
    used_by_any = np.any([fit._scheme.kept for fit in fits], axis=0)
    lacks_some = np.array([(fit._scheme.kept != used_by_any).any() for fit in fits])
    remedy = "Give all models the same bmin and bmax, such as 0 and np.inf."
    for fit in itertools.compress(fits, lacks_some):
        missing = np.flatnonzero(fit._scheme.kept != used_by_any)
        too_high = [e.details["volumes"] for e in fit.plan.findings if e.cause == "high_shells"]
        if lacks_some.all() or not np.isin(missing, too_high).all():
            raise ValueError(
                f"DIC compares only fits of the same volumes; see their plans. {remedy}"
            )
        warnings.warn(
            f"The fit of {fit._signal.label} left out the highest shells, as it cannot describe "
            f"them. So its DIC counts as infinite, which says nothing of single voxels. {remedy}",
            stacklevel=4,
        )
    return lacks_some


def _compare(fits: Sequence[BayesFit], names: list, no_name: object) -> tuple:
    """Return the three fields of a comparison, in which the fits go by their `names`.

    `no_name` fills the map of the preferred fit wherever the fits cannot be compared.
    """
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
    same_outliers = np.all(
        [(fit.outliers == first.outliers).all(axis=-1) for fit in fits[1:]], axis=0
    )
    if n_differing := np.count_nonzero(compared & ~same_outliers):
        warnings.warn(
            f"In {n_differing} voxels the fits left out different measurements, so they are not "
            f"compared there. Give each fit the same exclude, such as one fit's outliers.",
            stacklevel=3,
        )
    compared = compared & same_outliers
    pairs = list(zip(fits, _lack_high_shells(fits), strict=True))
    repairs = [planned_repairs(fit.plan) for fit, lacks in pairs if not lacks]
    if len({each.pulsation_sigma is None for each in repairs}) > 1:
        raise ValueError(
            "DIC compares only fits of the same values, but only some of these narrowed the "
            "pulsation at b=0; see their plans. Give all models the same survey and sigma."
        )
    dic = np.array([np.where(compared, np.inf if lacks else fit.dic, 0) for fit, lacks in pairs])
    preferred = np.array([no_name, *names])[np.where(compared, 1 + dic.argmin(axis=0), 0)]
    differences = dict(zip(names, dic - dic.min(axis=0), strict=True))
    totals = {name: float(values.sum()) for name, values in zip(names, dic, strict=True)}
    return preferred, differences, totals


def compare_models(fits: Iterable[BayesFit]) -> ModelComparison:
    """Find the signal model that the data prefer: tensors of some order, or kurtosis.

    Parameters
    ----------
    fits : iterable of BayesFit
        Two or more fits of the same data, each with a different model.

    Returns
    -------
    ModelComparison
        The preferred model in each voxel, and the differences in DIC.
    """
    fits = list(fits)
    labels = [fit._signal.label for fit in fits]
    if len(fits) < 2 or len(set(labels)) < len(labels):
        raise ValueError(f"Give two or more fits, each of another model, not {labels}.")
    return ModelComparison(*_compare(fits, labels, ""))


def compare_orders(fits: Iterable[RicianBayesFit]) -> OrderComparison:
    """Find the order of tensor that the data prefer.

    Parameters
    ----------
    fits : iterable of RicianBayesFit
        Two or more fits of the same data, each with a different order.

    Returns
    -------
    OrderComparison
        The preferred order in each voxel, and the differences in DIC.
    """
    fits = sorted(fits, key=lambda fit: fit.model.order)
    orders = [fit.model.order for fit in fits]
    if not all(isinstance(fit, RicianBayesFit) for fit in fits):
        raise ValueError("Only tensors have orders. To compare with kurtosis, use compare_models.")
    if len(fits) < 2 or len(set(orders)) < len(orders):
        raise ValueError(f"Give two or more fits, each of another order, not orders {orders}.")
    return OrderComparison(*_compare(fits, orders, 0))
