"""What any tissue can do to the signal: a smooth function of the b-value and the direction.

It is wider than the model being fitted, so that a crossing or kurtosis is not taken for outliers.
"""

import functools
from typing import NamedTuple

import numpy as np
from scipy.special import eval_legendre

from dipy_rician.inputs.gradients import Scheme
from dipy_rician.noise.model import NoiseModel, chi_noise

# Standard deviations of the log signal's isotropic part: its level, its slope in log(1 + bD), and
# its curve about that line, which is correlated over a distance in log(1 + bD).
LEVEL_SD, SLOPE_SD, CURVE_SD, CURVE_LENGTH = 10.0, 3.0, 1.0, 0.6
# For each degree l, the part of the log signal has an sd of about a·(bD)^(l/2), until it levels
# off: (a, level). These are generous for white matter.
ANISOTROPY = {2: (0.3, 1.2), 4: (0.04, 0.3), 6: (0.004, 0.12)}
ANISOTROPY_LENGTH = 2.0
RUN_SD = 1.0  # of a later run's log gain
# Pulsation, drift and small movements change a sound signal by about this share.
UNREST = 0.035
# Before its own measurements are seen, a voxel counts as having had this many dark and this many
# bright outliers in this many measurements.
RATES = (0.1, 0.02, 2.0)


class Detail(NamedTuple):
    """Which of the prior's principal components are fitted. The rest count as scatter."""

    least_variance: float  # summed over the volumes
    most: int
    rounds: int  # of fitting and judging


OF_A_VOXEL, OF_A_PLACE = Detail(0.05, 24, 5), Detail(0.005, 40, 7)


class Reference(NamedTuple):
    """The log of the mean magnitude is `design` times Gaussian coefficients of mean 0."""

    design: np.ndarray
    precision: np.ndarray
    misfit: np.ndarray  # the variance of each volume's log signal that the design leaves out
    products: np.ndarray  # row i is zᵢzᵢᵀ, packed by rows
    forms: np.ndarray  # the same, with the entries off the diagonal doubled
    noise: NoiseModel
    rounds: int
    rates: tuple[float, float, float] = RATES


def anisotropy_sd(weighting: np.ndarray, degree: int) -> np.ndarray:
    rise, level = ANISOTROPY[degree]
    unbounded = rise * weighting ** (degree // 2)
    return unbounded / (1 + unbounded / level)


def _covariance(scheme: Scheme, scale: float, anisotropy: float) -> np.ndarray:
    """Of the log signal between volumes. No rotation of the table changes it."""
    weighting = scheme.bvals * scale
    depth = np.log1p(weighting)
    apart = np.subtract.outer(depth, depth) ** 2 / 2
    total = LEVEL_SD**2 + SLOPE_SD**2 * np.outer(depth, depth)
    total += CURVE_SD**2 * np.exp(-apart / CURVE_LENGTH**2)
    total += RUN_SD**2 * scheme.later_runs @ scheme.later_runs.T
    # By the addition theorem, the harmonics of degree 2 give the angles between directions.
    second = scheme.harmonics[:, 1:6]
    cosines = np.sqrt(np.clip((2 * (second @ second.T) / 5 + 1) / 3, 0, 1))
    directed = np.vecdot(second, second) > 1
    between_shells = np.exp(-apart / ANISOTROPY_LENGTH**2)
    for degree in ANISOTROPY:
        sd = anisotropy * directed * anisotropy_sd(weighting, degree)
        total += np.outer(sd, sd) * between_shells * eval_legendre(degree, cosines)
    return total


@functools.lru_cache(maxsize=8)  # for callers that fit one voxel at a time
def smooth_reference(
    scheme: Scheme, scale: float, n_coils: float, detail: Detail, anisotropy: float
) -> Reference:
    """`anisotropy` is a share of white matter's."""
    variances, components = np.linalg.eigh(_covariance(scheme, scale, anisotropy))
    fitted = variances > detail.least_variance
    fitted[: -detail.most] = False
    design = np.ascontiguousarray(components[:, fitted])
    rows, columns = np.tril_indices(design.shape[1])
    products = design[:, rows] * design[:, columns]
    return Reference(
        design=design,
        precision=1 / variances[fitted],
        misfit=UNREST**2 + components[:, ~fitted] ** 2 @ variances[~fitted].clip(0),
        products=products,
        forms=products * np.where(rows == columns, 1, 2),
        noise=chi_noise(n_coils),
        rounds=detail.rounds,
    )
