"""The posterior covariance of θ, which is all that the scoring step takes from the draws."""

import numpy as np

from dipy_rician.results.estimates import Estimates
from dipy_rician.support.arrays import pack


def posterior_covariance(estimates: Estimates, rows: np.ndarray, units: np.ndarray) -> np.ndarray:
    """Return the covariance of θ for these rows, packed, with the coefficients in their `units`.

    It comes from the summaries if there are any, and otherwise from the draws. A fit that keeps
    neither gets 0, and the scoring step then lacks its terms of second order.
    """
    if estimates.summaries:
        return estimates.summaries["covariance"][rows].astype(float)
    if not estimates.draws.shape[1]:
        size = 1 + len(units) + estimates.log_gains(rows).shape[1]
        return pack(np.zeros((len(rows), size, size)))
    s0_and_coefficients, log_gains = estimates.draws[rows, :, :-1], estimates.drawn_log_gains(rows)
    n_draws, n_gains = estimates.draws.shape[1], log_gains.shape[2]
    # The draws are put along the last axis, where NumPy is quick.
    draws = np.empty((len(rows), 1 + len(units) + n_gains, n_draws))
    np.concatenate([s0_and_coefficients.mT, log_gains.mT], axis=1, out=draws)
    draws[:, 0] = np.log(draws[:, 0])  # θ holds the log of S0.
    draws -= draws.mean(axis=2, keepdims=True)
    scales = np.r_[1, units, np.ones(n_gains)]
    return pack(draws @ draws.mT) / (pack(np.outer(scales, scales)[None]) * max(n_draws - 1, 1))
