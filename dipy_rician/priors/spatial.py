"""The user's settings of the spatial prior, which couples neighbouring voxels, and their checks.

The prior penalises the difference between neighbours' spherical harmonics, with one precision for
each degree. At orders 2 and 4, Gasbarra, Liu and Railavo ("the paper") write those precisions as
linear combinations of the hyperparameters η, λ and γ. Values of these are valid if they make every
precision positive. doc/method.md has the formulas, and sampling/field/ the sampler.
"""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from numbers import Real

import numpy as np
from scipy.optimize import linprog

SPATIAL_KINDS = ("gaussian", "edge")
# For each order, this gives the names of the paper's hyperparameters, and the matrix that maps them
# to the precisions 1 / `spectrum`, with a row for each even degree.
PAPER_TERMS = {
    2: (("eta", "lam"), np.array([[1, 3], [1, 0]]) / (np.pi * np.array([[4 / 3], [8 / 15]]))),
    4: (
        ("eta", "lam", "gamma"),
        np.array([[3, 15, 8], [3, 0, -4], [1, 0, 1]])
        / (np.pi * np.array([[12 / 5], [48 / 35], [32 / 315]])),
    ),
}
# Error messages quote these conditions, under which all precisions are positive.
RANGES = {
    2: "eta > 0 and lam > -eta/3",
    4: "eta > 0, -eta < gamma < 3 eta/4 and lam > -(eta/5 + 8 gamma/15)",
}


def _number(name: str, value: object) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not np.isfinite(float(value)):
        raise ValueError(f"{name} must be a finite number, not {value!r}.")
    return float(value)


def _positive(name: str, value: object) -> float:
    if (number := _number(name, value)) <= 0:
        raise ValueError(f"{name} must be above 0, but it is {value}.")
    return number


@dataclass(frozen=True, repr=False)
class SpatialPrior:
    """The details of spatial regularisation, for ``RicianBayesModel(regularization=...)``.

    A hyperparameter left at None is learned from the data. Units follow the b-values: with
    s/mm², `eta`, `lam` and `gamma` are in (mm²/s)⁻², and `spectrum` is in (mm²/s)².

    Parameters
    ----------
    kind : {"gaussian", "edge"}, optional
        "gaussian" is the paper's prior on the differences between neighbours. "edge" has heavy
        tails, which preserve edges.
    eta, lam : float, optional
        The paper's η and λ, at orders 2 and 4.
    gamma : float, optional
        The paper's γ, at order 4.
    spectrum : sequence of float or None, optional
        The angular power spectrum of the differences, at any order: the variance of a harmonic
        coefficient of degree 0, 2, ..., order. Give either this, or `eta`, `lam` and `gamma`.
    rho : float, optional
        The precision of differences in log S0. 0 leaves S0 unsmoothed.
    smooth_s0 : bool, optional
        Whether log S0 is smoothed too. By default it is for "edge", and if `rho` is above 0.
    voxel_size : sequence of float, optional
        The spacing along each axis of the image. The precision between two neighbours falls with
        the square of their distance, and the hyperparameters are those of the nearest ones.

    Examples
    --------
    >>> prior = SpatialPrior("edge", voxel_size=(2, 2, 5))
    >>> prior = SpatialPrior("gaussian", eta=1e8, lam=0)
    """

    kind: str = "gaussian"
    _: KW_ONLY
    eta: float | None = None
    lam: float | None = None
    gamma: float | None = None
    spectrum: Sequence[float | None] | None = None
    rho: float | None = None
    smooth_s0: bool | None = None
    voxel_size: Sequence[float] | None = None

    def __repr__(self) -> str:
        given = "".join(
            f", {name}={value!r}"
            for name, value in vars(self).items()
            if name != "kind" and value is not None
        )
        return f"SpatialPrior({self.kind!r}{given})"

    def __post_init__(self) -> None:
        if self.kind not in SPATIAL_KINDS:
            raise ValueError(f'The spatial prior must be "gaussian" or "edge", not {self.kind!r}.')
        for name, check in (
            ("eta", _positive),
            ("lam", _number),
            ("gamma", _number),
            ("rho", _number),
        ):
            if getattr(self, name) is not None:
                object.__setattr__(self, name, check(name, getattr(self, name)))
        if self.smooth_s0 not in (None, True, False):
            raise ValueError(f"smooth_s0 must be True, False or None, not {self.smooth_s0!r}.")
        if self.rho is not None and (self.rho < 0 or self.smooth_s0 == (self.rho == 0)):
            raise ValueError(
                f"rho must be above 0 to smooth S0 and 0 not to, but rho={self.rho} and "
                f"smooth_s0={self.smooth_s0}."
            )
        if self.spectrum is not None:
            if fixed_terms(self):
                raise ValueError("Give either spectrum, or eta, lam and gamma, but not both.")
            powers = np.atleast_1d(np.array(self.spectrum, object))
            spectrum = tuple(None if a is None else _positive("spectrum", a) for a in powers)
            object.__setattr__(self, "spectrum", spectrum)
        if self.voxel_size is not None:
            sizes = tuple(_positive("voxel_size", h) for h in np.atleast_1d(self.voxel_size))
            object.__setattr__(self, "voxel_size", sizes)
        # The model's order is not known yet, so refuse only values that no order allows.
        orders = (4,) if self.gamma is not None else (2, 4)
        if fixed_terms(self) and all(feasible_terms(self, order) is None for order in orders):
            raise _out_of_range(self, orders)


def fixed_terms(prior: SpatialPrior) -> dict[str, float]:
    """Return those of η, λ and γ that the user has fixed, by their names."""
    values = {"eta": prior.eta, "lam": prior.lam, "gamma": prior.gamma}
    return {name: value for name, value in values.items() if value is not None}


def smooths_s0(prior: SpatialPrior) -> bool:
    """Tell whether log S0 is smoothed as well as the tensor."""
    if prior.rho is not None:
        return prior.rho > 0
    return prior.kind == "edge" if prior.smooth_s0 is None else bool(prior.smooth_s0)


def feasible_terms(prior: SpatialPrior, order: int) -> np.ndarray | None:
    """Return valid values of all the paper's hyperparameters, or None if there are none.

    Those that the user has fixed keep their values, and there must be at least one. The others are
    put well inside their range.
    """
    names, to_precision = PAPER_TERMS[order]
    fixed = fixed_terms(prior)
    size = max(map(abs, fixed.values())) or 1.0
    bounds = [(fixed[n] / size,) * 2 if n in fixed else (None, None) for n in names]
    # The unknowns are the hyperparameters in units of `size`, and a lower bound on all precisions.
    # The linear programme raises that bound as far as it can, up to 1.
    best = linprog(
        [*np.zeros(len(names)), -1],
        A_ub=np.c_[-to_precision, np.ones(len(names))],
        b_ub=np.zeros(len(names)),
        bounds=[*bounds, (None, 1)],
    ).x
    terms = np.array([fixed.get(name, size * x) for name, x in zip(names, best[:-1], strict=True)])
    return terms if (to_precision @ terms > 1e-12 * size).all() else None


def _out_of_range(prior: SpatialPrior, orders: Sequence[int]) -> ValueError:
    given = ", ".join(f"{name}={value:g}" for name, value in fixed_terms(prior).items())
    ranges = "; ".join(f"order {order} needs {RANGES[order]}" for order in orders)
    return ValueError(f"The hyperparameters {given} are out of range: {ranges}.")


def check_for_order(prior: SpatialPrior, order: int) -> None:
    """Raise a ValueError if the prior's fixed values do not suit tensors of this order."""
    if prior.spectrum is not None and len(prior.spectrum) != order // 2 + 1:
        raise ValueError(
            f"At order {order} the spectrum has {order // 2 + 1} entries, one for each even "
            f"degree, but {len(prior.spectrum)} were given."
        )
    fixed = fixed_terms(prior)
    names = PAPER_TERMS[order][0] if order in PAPER_TERMS else ()
    if foreign := [name for name in fixed if name not in names]:
        raise ValueError(f"Order {order} has no {' or '.join(foreign)}. Give spectrum instead.")
    if fixed and feasible_terms(prior, order) is None:
        raise _out_of_range(prior, (order,))
