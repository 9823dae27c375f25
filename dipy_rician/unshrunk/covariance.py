"""The posterior covariance of θ, which is all that the scoring step takes from the draws."""

import numpy as np

from dipy_rician.results.estimates import Estimates


def _of_draws(estimates: Estimates, rows: np.ndarray, units: np.ndarray) -> np.ndarray:
    """The draws run along the last axis, where NumPy is quick."""
    parts = estimates.draws[rows, :, :-1].mT, estimates.drawn_log_gains(rows).mT
    draws = np.empty((len(rows), sum(each.shape[1] for each in parts), parts[0].shape[2]))
    np.concatenate(parts, axis=1, out=draws)
    draws[:, 0] = np.log(draws[:, 0])
    draws -= draws.mean(axis=2, keepdims=True)
    scales = np.r_[1, units, np.ones(parts[1].shape[1])]
    return draws @ draws.mT / (np.outer(scales, scales) * max(draws.shape[2] - 1, 1))


def packed_covariance(estimates: Estimates, rows: np.ndarray, units: np.ndarray) -> np.ndarray:
    """The summary ``covariance``: lower triangles, in the coefficients' `units`."""
    matrices = _of_draws(estimates, rows, units)
    return matrices[:, *np.tril_indices(matrices.shape[1])].astype(np.float32)


def posterior_covariance(estimates: Estimates, rows: np.ndarray, units: np.ndarray) -> np.ndarray:
    """From that summary if there is one, so that it does not matter whether draws were kept."""
    if "covariance" not in estimates.summaries:
        return _of_draws(estimates, rows, units)
    packed = estimates.summaries["covariance"][rows].astype(float)
    i, j = np.sort(np.indices([int(np.sqrt(2 * packed.shape[1]))] * 2), axis=0)
    return packed.take(j * (j + 1) // 2 + i, axis=1)
