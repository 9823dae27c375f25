"""Tests of a field's convergence.

A field is too large to keep every draw. Its effective sample size (ESS) and R-hat therefore come
from the sums of the draws over *batches* of consecutive sweeps, by the method of batch means. The
end of burn-in is judged from the traces of a few numbers that describe the whole field.
"""

import numpy as np

# A chain is stuck if its variance is under this share of its squared mean. Its float32 sums then
# show nothing but rounding errors.
STUCK_VARIANCE = 1e-4
# A trace still drifts if the means of its last two quarters differ by more than this many standard
# deviations within a quarter. A straight ramp differs by 3.5 of them.
LARGEST_DRIFT = 1.5


def shared_correlation_time(sums: np.ndarray) -> np.ndarray:
    """Return each parameter's autocorrelation time in batches, as the voxels show it together.

    `sums` has the shape (batches, parameters, voxels). A field's slow, wide modes are too faint in
    one voxel's batches to tell from noise. They show once the autocorrelations are averaged over
    voxels, and Geyer's (1992) initial monotone sequence then adds those up.
    """
    n = len(sums)
    residuals = sums - sums.mean(axis=0)
    with np.errstate(all="ignore"):
        residuals = np.nan_to_num(residuals / np.linalg.norm(residuals, axis=0), posinf=0, neginf=0)
    lags = range(2 * max(n // 4, 1))
    correlations = np.array([(residuals[k:] * residuals[: n - k]).sum(0).mean(-1) for k in lags])
    pairs = np.minimum.accumulate(correlations[::2] + correlations[1::2]).clip(0)
    return np.maximum(2 * pairs.sum(axis=0) - 1, 1)


def batch_mixing(
    sums: np.ndarray, length: int, squares: np.ndarray, least_time: np.ndarray | float = 1
) -> tuple[np.ndarray, np.ndarray]:
    """Return the ESS and the split R-hat of each chain, or NaN for one that does not move.

    The first axis of `sums` holds an even number of batches, each the sum of `length` draws.
    `squares` is the sum of squares of all draws.

    The batches are taken to follow a first-order autoregression. With a correlation ρ between
    neighbouring ones, their autocorrelation time is (1 + ρ) / (1 − ρ) batches, or `least_time` if
    that is longer. Only the part of ρ that exceeds its own standard error counts.
    """
    n_batches, n_draws = len(sums), len(sums) * length
    with np.errstate(all="ignore"):
        mean = sums.sum(axis=0, dtype=float) / n_draws
        variance = squares / n_draws - mean**2
        variance = np.where(variance > STUCK_VARIANCE * mean**2, variance, np.nan)
        residuals = sums - (length * mean).astype(np.float32)
        scatter = np.einsum("b...,b...->...", residuals, residuals)
        correlation = np.einsum("b...,b...->...", residuals[1:], residuals[:-1]) / scatter
        correlation -= (1 - correlation**2) / np.sqrt(n_batches)
        time = np.maximum((1 + correlation) / (1 - correlation), least_time)
        variance_of_mean = scatter * time / n_draws**2 / (1 - 1 / n_batches)
        ess = np.minimum(variance / variance_of_mean, n_draws)

        # R-hat compares the variance between the means of the run's halves with that within them.
        half = n_draws / 2
        between = 2 * (residuals[: n_batches // 2].sum(axis=0) / half) ** 2
        within = (variance - between / 2) * half / (half - 1)
        return ess, np.sqrt((half - 1) / half + between / within)


def is_settled(trace: np.ndarray, negligible: float) -> bool:
    """Tell whether every column of a trace has stopped drifting over its later half.

    The rows are sweeps. A drift of up to `negligible` always passes.
    """
    quarter = len(trace) // 4
    third, fourth = trace[-2 * quarter : -quarter], trace[-quarter:]
    drift = np.abs(fourth.mean(axis=0) - third.mean(axis=0))
    spread = np.minimum(third.std(axis=0), fourth.std(axis=0))
    return bool((drift <= np.maximum(LARGEST_DRIFT * spread, negligible)).all())
