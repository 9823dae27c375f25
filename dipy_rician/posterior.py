"""Draws and summaries of any quantity of a fit."""

import operator
from collections.abc import Callable
from dataclasses import replace
from typing import Any, Final

import numpy as np

from dipy_rician.results.estimates import Estimates, point_estimates
from dipy_rician.support.arrays import chunks, spread

Quantity = str | Callable[[Any], Any]
# What a fit with n_samples=0 keeps the mean and standard deviation of.
MOMENT_NAMES = (
    *("fa", "md", "ad", "rd", "trace", "ga", "mode", "linearity", "planarity", "sphericity"),
    *("evals", "quadratic_form", "coefficients", "diffusivity_sh", "S0_hat", "sigma"),
)
DRAW_NAMES = (
    *MOMENT_NAMES,
    *("evecs", "directions", "color_fa", "model_params", "model_S0", "lower_triangular"),
    *("shm_coeff", "matrix_form", "matrix_evals"),
)
SIGNED_NAMES = ("evecs", "directions", "model_params")
CHUNK_DRAWS = 20_000
# The k-th of n draws has on average k/(n + 1) of the posterior below it. NumPy's default method
# would make a 90% interval from 100 draws hold 88%.
QUANTILE_METHOD: Final = "weibull"


class Posterior:
    """What ``fit.posterior`` holds: the kept draws, and summaries of them.

    A quantity is the name of a map of the fit, such as ``"fa"``, ``"quadratic_form"`` or
    ``"sigma"``, or a function of a fit. A function is called on each `sample`, and may return
    a map or anything else of a fixed shape, such as the mean over a region. Before named
    eigenvectors are summarised, their signs are matched to the fit's own; see also `cone`.
    """

    def __init__(
        self,
        make_fit: Callable[[Estimates, np.ndarray], Any],
        estimates: Estimates,
        rows: np.ndarray,
    ) -> None:
        self._make_fit = make_fit
        self._estimates = estimates
        self._rows = rows

    @property
    def n_samples(self) -> int:
        """The number of draws kept for each voxel."""
        return self._estimates.draws.shape[1]

    def sample(self, i: int) -> Any:
        """Take one draw of the whole image.

        Parameters
        ----------
        i : int
            Which of the `n_samples` draws.

        Returns
        -------
        RicianBayesFit
            Its maps are those of the draw. It has no draws of its own.
        """
        require_draws(self.n_samples)
        if not -self.n_samples <= operator.index(i) < self.n_samples:
            raise IndexError(f"There is no draw {i}: the fit keeps {self.n_samples}.")
        i %= self.n_samples
        inside = self._rows >= 0
        used = self._rows[inside]
        point = point_estimates(self._estimates.drawn_parameters(used, slice(i, i + 1))[:, 0])
        maps = {name: values[used] for name, values in self._estimates.maps.items()}
        rows = self._rows.copy()
        rows[inside] = np.arange(len(used))
        traces, facts = self._estimates.traces, self._estimates.facts
        return self._make_fit(replace(point, maps=maps, traces=traces, facts=facts), rows)

    def draws(self, name: Quantity) -> np.ndarray:
        """Get the draws of a quantity.

        Parameters
        ----------
        name : str or callable
            The quantity.

        Returns
        -------
        ndarray
            Of shape ``fit.shape + (n_samples,)`` and then the quantity's own. For a function
            that returns no map, the draws are along the first axis.
        """
        return self._reduce(name, lambda values, axis: [values], match_signs=False)[0]

    def mean(self, name: Quantity) -> np.ndarray:
        """Average a quantity over the kept draws.

        Parameters
        ----------
        name : str or callable
            The quantity.

        Returns
        -------
        ndarray
            The posterior mean. For FA it differs from ``fit.fa``, the FA of the mean tensor.
        """
        if self._estimates.moments:
            return self._moment(name, 0)
        if callable(name):
            return self._running_moments(name)[0]
        return self._reduce(name, lambda values, axis: [values.mean(axis)])[0]

    def std(self, name: Quantity) -> np.ndarray:
        """Find the posterior standard deviation of a quantity.

        Parameters
        ----------
        name : str or callable
            The quantity.

        Returns
        -------
        ndarray
        """
        if self._estimates.moments:
            return self._moment(name, 1)
        if callable(name):
            return self._running_moments(name)[1]
        return self._reduce(name, lambda values, axis: [standard_deviation(values, axis)])[0]

    def interval(self, name: Quantity, prob: float = 0.9) -> tuple[np.ndarray, np.ndarray]:
        """Find the central credible interval of a quantity.

        Parameters
        ----------
        name : str or callable
            The quantity.
        prob : float, optional
            The posterior probability inside the interval.

        Returns
        -------
        low, high : ndarray
        """
        check_probability(prob)
        low, high = self._reduce(name, lambda values, axis: central_interval(values, prob, axis))
        return low, high

    def cone(self, prob: float = 0.9) -> np.ndarray:
        """Find the cone of uncertainty of the main direction.

        The main direction is the principal eigenvector, whose sign means nothing. Above order
        2 it is that of the projection on order 2.

        Parameters
        ----------
        prob : float, optional
            The posterior probability inside the cone.

        Returns
        -------
        ndarray
            The angle from the fit's own main direction to the cone's side, in degrees. With no
            direction at all in the data it nears arccos(1 − prob), 84° by default.
        """
        check_probability(prob)
        require_draws(self.n_samples)

        def half_angle(rows: np.ndarray) -> list[np.ndarray]:
            axis, drawn = self._own_evecs(rows)[..., 0], self._fit_of_draws(rows).evecs[..., 0]
            sine = np.linalg.norm(np.cross(axis, drawn), axis=-1)
            angles = np.degrees(np.arctan2(sine, np.abs(np.vecdot(axis, drawn))))
            return [np.quantile(angles, prob, axis=1, method=QUANTILE_METHOD)]

        return self._by_chunks(half_angle)[0]

    def _moment(self, name: Quantity, which: int) -> np.ndarray:
        if name not in self._estimates.moments:
            raise ValueError(
                f"With n_samples=0 the fit keeps the mean and standard deviation of "
                f"{', '.join(MOMENT_NAMES)} alone. For anything else, fit with n_samples above 0."
            )
        inside = self._rows >= 0
        return spread(self._estimates.moments[str(name)][self._rows[inside], which], inside)

    def _running_moments(self, function: Callable) -> tuple[np.ndarray, np.ndarray]:
        """Welford's mean and standard deviation, since all draws of an ODF can fill the memory."""
        require_draws(self.n_samples)
        mean = np.array(function(self.sample(0)), float)
        root_of_squares = np.zeros_like(mean)
        for i in range(1, self.n_samples):
            step = function(self.sample(i)) - mean
            mean += step / (i + 1)
            np.hypot(root_of_squares, step * np.sqrt(i / (i + 1)), out=root_of_squares)
        return mean[()], root_of_squares / np.sqrt(max(self.n_samples - 1, 1))

    def _reduce(
        self, name: Quantity, summarise: Callable, match_signs: bool = True
    ) -> list[np.ndarray]:
        """Maps of `summarise(draws, axis)`. A named quantity takes little memory on the way."""
        require_draws(self.n_samples)
        shape = self._rows.shape
        if callable(name):
            values = [np.asarray(name(self.sample(i))) for i in range(self.n_samples)]
            axis = len(shape) if values[0].shape[: len(shape)] == shape else 0
            return list(summarise(np.stack(values, axis), axis))
        if name not in DRAW_NAMES:
            raise ValueError(
                f"There are no draws of {name!r}. Give one of {', '.join(DRAW_NAMES)}, or a "
                f"function of a fit, such as lambda fit: fit.odf(sphere)."
            )

        def of_rows(rows: np.ndarray) -> list[np.ndarray]:
            fit = self._fit_of_draws(rows)
            if match_signs and name in SIGNED_NAMES:
                opposed = (fit.evecs * self._own_evecs(rows)).sum(axis=-2) < 0
                fit.model_params[..., 3:] *= np.tile(np.where(opposed, -1, 1), 3)
            value = getattr(fit, name)
            return summarise(value() if callable(value) else value, 1)

        return self._by_chunks(of_rows)

    def _fit_of_draws(self, rows: np.ndarray) -> Any:
        return fit_of_draws(self._make_fit, self._estimates.drawn_parameters(rows, slice(None)))

    def _own_evecs(self, rows: np.ndarray) -> np.ndarray:
        """Those of the posterior-mean tensors, with an axis to broadcast against draws."""
        return fit_of_draws(self._make_fit, self._estimates.parameters[rows, None]).evecs

    def _by_chunks(self, of_rows: Callable[[np.ndarray], list[np.ndarray]]) -> list[np.ndarray]:
        """Maps of a function of rows of the estimates, called on a few at a time."""
        rows = self._rows.ravel()
        voxels = np.flatnonzero(rows >= 0)
        maps: list[np.ndarray] = []
        for part in list(chunks(len(voxels), CHUNK_DRAWS // self.n_samples)) or [slice(0)]:
            results = of_rows(rows[voxels[part]])
            maps = maps or [np.zeros((rows.size, *result.shape[1:])) for result in results]
            for out, result in zip(maps, results, strict=True):
                out[voxels[part]] = result
        return [out.reshape(self._rows.shape + out.shape[1:]) for out in maps]


def fit_of_draws(make_fit: Callable, drawn: np.ndarray) -> Any:
    """A fit of shape (voxels, draws)."""
    rows = np.arange(drawn.shape[0] * drawn.shape[1]).reshape(drawn.shape[:2])
    return make_fit(point_estimates(drawn.reshape(-1, drawn.shape[2])), rows)


def standard_deviation(values: np.ndarray, axis: int) -> np.ndarray:
    """Scaled first, because the square of a signal in an odd unit can overflow."""
    size = np.abs(values).max(axis, keepdims=True).astype(float)
    size[size == 0] = 1
    return (values / size).std(axis, ddof=min(1, values.shape[axis] - 1)) * size.squeeze(axis)


def require_draws(n_samples: int) -> None:
    if n_samples == 0:
        raise ValueError(
            "This fit keeps no draws: it is a single draw, or was made with n_samples=0. "
            "Fit with n_samples above 0."
        )


def check_probability(prob: float) -> None:
    if not 0 < prob < 1:
        raise ValueError(f"prob must lie between 0 and 1, such as 0.9, but it is {prob}.")


def central_interval(values: np.ndarray, prob: float, axis: int) -> np.ndarray:
    values = values.astype(float, copy=False)  # a function may return booleans
    return np.quantile(values, [(1 - prob) / 2, (1 + prob) / 2], axis, method=QUANTILE_METHOD)
