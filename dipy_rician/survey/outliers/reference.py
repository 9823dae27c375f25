"""The reference that outliers are judged by: a smooth model of the signal of any tissue.

The log signal is a Gaussian process over the b-value and the direction. That is more flexible than
any model that is fitted, so that crossings and kurtosis are not taken for outliers. The leading
principal components of its covariance form the design of a linear model, which a kernel fits.

Below, D is the diffusivity scale, and standard deviations are those of the log signal. They are
generous judgements: smaller ones would reject unusual tissue, and larger ones would follow
outliers.
"""

import functools
from typing import NamedTuple

import numpy as np
from scipy.special import eval_legendre

from dipy_rician.inputs.gradients import Scheme
from dipy_rician.noise.model import NoiseModel, chi_noise

# The standard deviation of log S0, which leaves it all but free.
LEVEL_SD = 10.0
# The standard deviation of the slope in log(1 + bD).
SLOPE_SD = 3.0
# The standard deviation of the isotropic departures from that straight line.
CURVE_SD = 1.0
# Those departures are correlated over this distance in log(1 + bD).
CURVE_LENGTH = 0.6
# The harmonics of degree l have a standard deviation that starts as rise·(bD)^(l/2), and levels off
# at a plateau. This maps l to (rise, plateau), at values that cover white matter.
ANISOTROPY = {2: (0.3, 1.2), 4: (0.04, 0.3), 6: (0.004, 0.12)}
# The anisotropy is correlated over this distance in log(1 + bD), so shells share most of it.
ANISOTROPY_LENGTH = 2.0
# The standard deviation of a later run's log gain.
RUN_SD = 1.0
# Pulsation, drift and small movements change a sound signal by about this share.
PHYSIOLOGICAL_SD = 0.035
# The prior of a voxel's rates of outliers, as imaginary counts of (dark outliers, bright outliers,
# measurements). It expects 5% to be dark and 1% bright, and the data soon outweigh it.
PRIOR_COUNTS = (0.1, 0.02, 2.0)


class Detail(NamedTuple):
    """How closely the reference is fitted. Components that are not fitted count as scatter."""

    least_variance: float  # A fitted component has more variance, summed over the volumes.
    most_components: int
    rounds: int  # Each round fits the reference, and then judges the measurements.


# Voxels are many and noisy, so they get a quicker and coarser fit than the means of regions do.
VOXEL_DETAIL = Detail(least_variance=0.05, most_components=24, rounds=5)
REGION_DETAIL = Detail(least_variance=0.005, most_components=40, rounds=7)


class Reference(NamedTuple):
    """The reference as the kernel takes it.

    The log of the mean magnitude is `design` times independent Gaussian coefficients of mean 0.
    """

    design: np.ndarray  # Row i is zᵢ, for volume i.
    precision: np.ndarray  # This is the prior precision of each coefficient.
    misfit: np.ndarray  # The design leaves this variance in each volume's log signal.
    products: np.ndarray  # Row i is the lower triangle of zᵢzᵢᵀ, packed by rows.
    forms: np.ndarray  # These are the `products`, with the entries off the diagonal doubled.
    noise: NoiseModel
    rounds: int
    rates: tuple[float, float, float] = PRIOR_COUNTS


def anisotropy_sd(weighting: np.ndarray, degree: int) -> np.ndarray:
    """Return the standard deviation of white matter's harmonics of a degree, at these bD."""
    rise, plateau = ANISOTROPY[degree]
    unbounded = rise * weighting ** (degree // 2)
    return unbounded / (1 + unbounded / plateau)


def _covariance(scheme: Scheme, scale: float, anisotropy: float) -> np.ndarray:
    """Return the covariance of the log signal between volumes, which no rotation changes."""
    weighting = scheme.bvals * scale
    log_weighting = np.log1p(weighting)
    half_squares = np.subtract.outer(log_weighting, log_weighting) ** 2 / 2
    total = LEVEL_SD**2 + SLOPE_SD**2 * np.outer(log_weighting, log_weighting)
    total += CURVE_SD**2 * np.exp(-half_squares / CURVE_LENGTH**2)
    total += RUN_SD**2 * scheme.later_runs @ scheme.later_runs.T
    # By the addition theorem, the harmonics of degree 2 give the angles between directions.
    degree_2 = scheme.harmonics[:, 1:6]
    squared_cosines = (2 * (degree_2 @ degree_2.T) / 5 + 1) / 3
    cosines = np.sqrt(np.clip(squared_cosines, 0, 1))
    has_direction = np.vecdot(degree_2, degree_2) > 1
    between_shells = np.exp(-half_squares / ANISOTROPY_LENGTH**2)
    for degree in ANISOTROPY:
        sd = anisotropy * has_direction * anisotropy_sd(weighting, degree)
        total += np.outer(sd, sd) * between_shells * eval_legendre(degree, cosines)
    return total


@functools.lru_cache(maxsize=8)  # The cache serves callers that fit one voxel at a time.
def smooth_reference(
    scheme: Scheme, scale: float, n_coils: float, detail: Detail, anisotropy: float
) -> Reference:
    """Return the reference for tissue that has this share of white matter's `anisotropy`."""
    variances, components = np.linalg.eigh(_covariance(scheme, scale, anisotropy))
    fitted = variances > detail.least_variance
    fitted[: -detail.most_components] = False
    design = np.ascontiguousarray(components[:, fitted])
    rows, columns = np.tril_indices(design.shape[1])
    products = design[:, rows] * design[:, columns]
    return Reference(
        design=design,
        precision=1 / variances[fitted],
        misfit=PHYSIOLOGICAL_SD**2 + components[:, ~fitted] ** 2 @ variances[~fitted].clip(0),
        products=products,
        forms=products * np.where(rows == columns, 1, 2),
        noise=chi_noise(n_coils),
        rounds=detail.rounds,
    )
