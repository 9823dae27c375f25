"""The priors of one voxel that are not learned: the flat, the Gaussian and the weak prior.

They are densities of x = (θ, log σ), where θ is log S0 followed by a `SignalModel`'s coefficients.

Under the noise floor, all large diffusivities fit the data equally well. A flat prior then gives an
improper posterior, and a Gaussian alone biases MD upwards. So the weak prior multiplies a Gaussian
by a *volume term* like Jeffreys's prior, which falls as the signal is lost in the noise. The name
refers to volume in the space of parameters, and not to an image. This module sets up the terms, and
kernels/density/prior.pxd evaluates them.
"""

from typing import NamedTuple

import numpy as np

from dipy_rician.signals.signal_model import SignalModel
from dipy_rician.signals.tensor import FROBENIUS

# To save time, the volume term sums over this many directions of a large shell. Against the full
# sum, that shifts posterior means by up to 0.05 standard deviations at b = 1000, and 0.16 at 2500.
VOLUME_DIRECTIONS = 16
# A shell of up to this many directions is summed in full, since little time would be saved.
LARGEST_FULL_SHELL = 24
# The volume term stops falling where the data's information on D, in units of the diffusivity
# scale, is under this weight times |D|².
RIDGE_WEIGHT = 0.35
# With this `floor_power`, the sum in the volume term approximates the Fisher information.
FLOOR_POWER = 1.0
# The volume term biases each voxel's σ a little, and pooling σ adds those biases up. A floor power
# of 2 cancels the bias to first order. These two values also offset the Gaussian part, which raises
# σ. They are not used otherwise, because they make the intervals in fluid miss too often.
POOLED_RIDGE_WEIGHT = 0.05
POOLED_FLOOR_POWER = 3.0
# The prior standard deviation of log S0, about the log of the voxel's largest measurement. It is
# only a loose bound.
LOG_S0_SD = 2.0
# The prior standard deviation of the log of a later run's S0 over the first run's. It is as loose,
# and holds under every prior.
LOG_GAIN_SD = 2.0


class VolumeTerm(NamedTuple):
    """The settings of the volume term of `weak_prior`. The defaults leave the term out."""

    # The diagonal of the matrix R.
    ridge: np.ndarray = np.zeros(0)
    # The indices of the measurements that the term sums over.
    rows: np.ndarray = np.zeros(0, int)
    # For each measurement, the position in `rows` of the one that represents it in the sum.
    stand_ins: np.ndarray = np.zeros(0, int)
    # The (S/σ)² at which a measurement from one coil has lost half of its information.
    floor_power: float = FLOOR_POWER


class VoxelPrior(NamedTuple):
    """A prior on one voxel's x: a Gaussian with a diagonal precision, times any volume term.

    It is flat in the entries whose precision is 0.
    """

    precision: np.ndarray
    mean: np.ndarray
    volume: VolumeTerm = VolumeTerm()


def _spread_subset(
    bvals: np.ndarray, shells: np.ndarray, quadratics: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Choose a few well-spread directions of each large shell, for the volume term to sum over.

    The term is smooth in the direction, and in full would cost as much as the likelihood.
    `quadratics` holds each direction's five harmonics of degree 2, whose dot product is largest for
    parallel or opposite directions. The results are the `rows` and `stand_ins` of a `VolumeTerm`.
    """
    nearest = np.arange(len(shells))
    for members in (np.flatnonzero(shells == i) for i in np.unique(shells[bvals > 0])):
        if len(members) <= LARGEST_FULL_SHELL:
            continue
        # Rounding makes ties fall the same way however the table is rotated.
        closeness = np.round(quadratics[members] @ quadratics[members].T, 4)
        # Keep adding the direction that is furthest from all those chosen so far.
        chosen = [0]
        while len(chosen) < VOLUME_DIRECTIONS:
            chosen.append(int(closeness[chosen].max(axis=0).argmin()))
        nearest[members] = members[chosen][closeness[chosen].argmax(axis=0)]
    return np.unique(nearest, return_inverse=True)


def with_gains(prior: VoxelPrior, n_gains: int) -> VoxelPrior:
    """Extend a prior by the log gains of `n_gains` later runs, which go just before log σ."""
    return prior._replace(
        precision=np.insert(prior.precision, -1, np.full(n_gains, LOG_GAIN_SD**-2)),
        mean=np.insert(prior.mean, -1, np.zeros(n_gains)),
    )


def flat_prior(signal: SignalModel) -> VoxelPrior:
    """Return the prior of Gasbarra, Liu and Railavo, which is flat in θ and in log σ."""
    size = len(signal.degrees) + 2
    return VoxelPrior(np.zeros(size), np.zeros(size))


def gaussian_prior(signal: SignalModel, in_a_field: bool = False) -> VoxelPrior:
    """Return the weak prior's Gaussian part, with a loose bound on log S0 added.

    The bound is needed because there is no volume term to keep S0 from 0. A spatially regularized
    fit uses this prior. There a tensor rests on the data of many voxels, while the volume term
    would count once for each of them, and so bias it.
    """
    mean, spread = signal.plausible(in_a_field)
    return VoxelPrior(np.r_[LOG_S0_SD**-2, spread**-2, 0], np.r_[0, mean, 0])


def weak_prior(
    signal: SignalModel, bvals: np.ndarray, shells: np.ndarray, harmonics: np.ndarray, pooled: bool
) -> VoxelPrior:
    r"""Return the weak prior: a Gaussian on the coefficients, times the volume term.

    .. math:: \log \pi = -\tfrac12 \sum_j \frac{(\theta_j - m_j)^2}{s_j^2}
        + \tfrac12 \log \det \Big( \sum_i \frac{r_i^4}{L + r_i^2} z_i z_i^T + R \Big)
        + 7 \log \sigma

    Here m and s come from `SignalModel.plausible`, r = S/σ, and L is the number of coils times the
    floor power. z holds the first seven columns of the design matrix, those of log S0 and of the
    diffusivity up to degree 2, and R is a ridge. The prior is improper in S0 and σ.

    The arrays have a row for each measurement, as in a `Scheme`. `pooled` says whether σ is pooled.
    """
    gaussian = gaussian_prior(signal)
    floor_power = POOLED_FLOOR_POWER if pooled else FLOOR_POWER
    ridge_weight = POOLED_RIDGE_WEIGHT if pooled else RIDGE_WEIGHT
    # |D|² is 3 MD² plus the part of the five coefficients of degree 2. log S0 gets no ridge.
    ridge = ridge_weight * np.array([0, 3, *5 * [FROBENIUS]])
    rows, stand_ins = _spread_subset(bvals, shells, quadratics=harmonics[:, 1:6])
    volume = VolumeTerm(ridge, rows, stand_ins, floor_power)
    return VoxelPrior(np.r_[0, gaussian.precision[1:]], gaussian.mean, volume)
