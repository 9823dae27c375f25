"""The records that the kernels return. Each array has a row for each voxel, unless noted."""

from enum import IntEnum
from typing import NamedTuple

import numpy as np


class Move(IntEnum):
    """The move that sampled a voxel. Saved fits hold these numbers, so they never change.

    Attributes
    ----------
    NONE
        The voxel was not sampled, or its move was not recorded.
    INDEPENDENCE
        Importance sampling, from independent proposals: the marginal sampler's first choice.
    HAMILTONIAN
        Hamiltonian Monte Carlo: the marginal sampler's choice where no such proposal fits.
    AUGMENTED
        The augmented sampler's sweep, given the Poisson counts.
    LAPLACE
        A Laplace proposal under the Rice likelihood: the marginal sampler in a field.
    """

    NONE = 0
    INDEPENDENCE = 1
    HAMILTONIAN = 2
    AUGMENTED = 3
    LAPLACE = 4


class RawDraws(NamedTuple):
    """The posterior of x = (θ, log σ) in the kernels' units, and how its sampler ran."""

    means: np.ndarray  # posterior means of x, but log E[S0] and log E[σ] in the two end entries
    draws: np.ndarray  # of x, with the shape (voxels, draws, entries)
    mean_log_likelihood: np.ndarray  # over the posterior
    ess: np.ndarray  # the least effective sample size of any parameter
    rhat: np.ndarray  # the largest R-hat of any parameter
    pareto_k: np.ndarray  # the tail shape k̂ of the importance weights; NaN for a Markov chain
    acceptance: np.ndarray  # the share of moves accepted, or else the mean of min(weight, 1)
    sweeps: np.ndarray  # proposals or Markov updates after warm-up
    passes: np.ndarray  # evaluations of the likelihood, warm-up included
    move: np.ndarray  # the `Move` that made the draws
    divergences: np.ndarray  # the number of divergent Hamiltonian paths after warm-up


class Assessment(NamedTuple):
    """Checks of each voxel at one given point x."""

    log_likelihood: np.ndarray
    positive: np.ndarray  # whether the point meets the positivity constraint
    above_floor: np.ndarray  # how many diffusion-weighted signals stand above the noise floor
    # The mean of the kurtosis term V at the unconstrained mode, in standard errors. Far below 0,
    # the data contradict the constraint. It is 0 for a model without kurtosis.
    clearance: np.ndarray


class Approximation(NamedTuple):
    """Gaussian approximations of each voxel's posterior under a mixture prior.

    A matrix is stored as its lower triangle, row by row.
    """

    mean: np.ndarray  # of x, over all components
    covariance: np.ndarray  # of θ, over all components
    # The rest describe the posterior given each component, as (voxels, components, ...).
    log_evidence: np.ndarray  # includes the component's weight; up to a constant for each voxel
    centres: np.ndarray  # the means of θ
    factors: np.ndarray  # the Cholesky factors of the covariances of θ


class ComponentFits(NamedTuple):
    """A Gaussian for the posterior given each component, as (components, voxels, ...).

    The coefficients are the entries of θ after log S0.
    """

    log_evidence: np.ndarray  # includes the component's weight; up to a constant for each voxel
    means: np.ndarray  # of the coefficients
    variances: np.ndarray  # of the coefficients
    covariances: np.ndarray  # of each coefficient with its partner in `SignalModel.partners`
    log_sigma: np.ndarray  # the mean of log σ
    log_sigma_variance: np.ndarray


class Judgement(NamedTuple):
    """How each measurement compares with what the others of its voxel predict."""

    odds: np.ndarray  # the posterior odds that it is an outlier; 0 if it is missing
    ratio: np.ndarray  # the measurement divided by that prediction


class DrawMoments(NamedTuple):
    """The moments of each voxel's kept draws."""

    # The parameters' means, as (voxels, parameters).
    means: np.ndarray
    # Their covariances, as (voxels, parameters, parameters).
    covariances: np.ndarray
    # The mean and the standard deviation of the tensor's maps by name, each as (voxels, 2, ...).
    of_maps: dict[str, np.ndarray]
