"""What the kernels give back. Each array has one row for each voxel."""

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
    """The posterior of x = (θ, log σ), and how its sampler ran."""

    means: np.ndarray  # of x, but with the logs of the means of S0 and σ
    draws: np.ndarray
    mean_log_likelihood: np.ndarray
    ess: np.ndarray  # this and R-hat are of the worst parameter
    rhat: np.ndarray
    pareto_k: np.ndarray  # NaN but under importance sampling
    acceptance: np.ndarray
    sweeps: np.ndarray
    passes: np.ndarray  # evaluations of the likelihood, warm-up included
    move: np.ndarray  # a `Move`
    divergences: np.ndarray  # of Hamiltonian paths, after warm-up


class Assessment(NamedTuple):
    """Checks at one point of each voxel."""

    log_likelihood: np.ndarray
    positive: np.ndarray  # whether the point meets the constraint
    above_floor: np.ndarray  # how many diffusion-weighted signals stand above the noise floor
    # The data's own estimate of the constraint's bounded entry, in standard errors; else 0.
    clearance: np.ndarray


class Approximation(NamedTuple):
    """Posteriors under a mixture prior, with a row for each voxel. Matrices are packed by rows."""

    mean: np.ndarray  # Of x.
    covariance: np.ndarray  # Of θ.
    # The rest describe one Gaussian for each component.
    log_evidence: np.ndarray
    centres: np.ndarray
    factors: np.ndarray  # Cholesky's, of the covariance.


class ComponentFits(NamedTuple):
    """Gaussians for the posteriors under a mixture, as (components, voxels, ...)."""

    log_evidence: np.ndarray  # with the component's weight, and up to a constant for each voxel
    means: np.ndarray  # of the coefficients
    variances: np.ndarray
    covariances: np.ndarray  # of each coefficient with its partner
    log_sigma: np.ndarray
    log_sigma_variance: np.ndarray


class Judgement(NamedTuple):
    """Of each measurement, by the others of its voxel."""

    odds: np.ndarray  # that it is an outlier; 0 if it is missing
    ratio: np.ndarray  # to what the others imply
