"""The posterior that the kernels are asked to sample."""

import functools
from dataclasses import dataclass, replace
from enum import IntEnum

import numpy as np

from dipy_rician.inputs.gradients import Scheme
from dipy_rician.noise.model import NoiseModel
from dipy_rician.options import Options
from dipy_rician.priors import weak
from dipy_rician.priors.mixture import Mixture, MixtureTables, mixture_tables
from dipy_rician.priors.noise_level import NoiseLevel
from dipy_rician.priors.weak import VoxelPrior
from dipy_rician.signals.constraint import Constraint
from dipy_rician.signals.signal_model import SignalModel

# Least squares on log signals is sound below b = 5000 s/mm² in living tissue.
START_BELOW = 5.0
# Up to b = 200 s/mm², or a quarter of the largest, a volume stays bright and serves as b=0.
BRIGHT_UP_TO = 0.2
# The mode overrates the brightest directions, so they must exceed the noise floor by this factor.
CLEAR_OF_FLOOR = 1.25


class Positivity(IntEnum):
    """As in kernels/density/positivity.pxd."""

    UNCONSTRAINED = 0
    REJECT = 1
    FILTER = 2


POSITIVITY = {"filter": Positivity.FILTER, False: Positivity.UNCONSTRAINED}


def weighted_volumes(design: np.ndarray) -> np.ndarray:
    """Marks those whose signal diffusion can take under the noise floor."""
    weightings = -design[:, 1]
    return weightings > min(BRIGHT_UP_TO, weightings.max() / 4)


@dataclass(frozen=True)
class Problem:
    """The posterior of one voxel, but for its data."""

    signal: SignalModel
    design: np.ndarray
    noise: NoiseModel
    prior: VoxelPrior
    start_prior: VoxelPrior
    positivity: Positivity
    sigma_known: bool
    mixture: MixtureTables | None = None  # takes the place of `prior` for all of θ but log S0
    noise_level: NoiseLevel | None = None
    if_dim: "Problem | None" = (
        None  # It takes the place of this one in the voxels that `is_dim` marks.
    )

    @property
    def n_gains(self) -> int:
        """Of later runs, with which θ ends."""
        return self.design.shape[1] - 1 - len(self.signal.degrees)

    def under(self, mixture: Mixture, noise_level: NoiseLevel | None = None) -> "Problem":
        """The same likelihood with a mixture prior, and a loose bound on log S0."""
        tables = mixture_tables(mixture, self.signal, self.n_gains)
        posed = replace(self, prior=self.start_prior, mixture=tables, noise_level=noise_level)
        vars(posed).update(products=self.products, start_weights=self.start_weights)  # the caches
        return posed

    def is_dim(self, modes: np.ndarray) -> np.ndarray:
        """Mark the voxels that have a signal, but too few weighted ones clear of the floor."""
        log_snr = (modes[:, None, :-1] * self.design[weighted_volumes(self.design)]).sum(
            axis=-1
        ) - modes[:, -1:]
        clear = np.log(CLEAR_OF_FLOOR * self.noise.floor)
        is_lost = (log_snr > clear).sum(axis=1) < self.signal.fewest_above_floor
        return is_lost & (modes[:, 0] - modes[:, -1] > clear)

    def to_apparent(self, deviations: np.ndarray | None) -> np.ndarray | None:
        """The signal model's, one to a row, as the kernels take them."""
        if deviations is None:
            return None
        to_apparent = self.signal.to_apparent(deviations, self.n_gains).astype(np.float32)
        return to_apparent.reshape(-1, self.design.shape[1] ** 2)

    @property
    def partners(self) -> np.ndarray:
        """As the signal model's, but for x."""
        partners = np.arange(self.design.shape[1] + 1)
        partners[1 : -1 - self.n_gains] = 1 + self.signal.partners
        return partners

    @property
    def constraint(self) -> Constraint:
        return self.signal.constraint

    @property
    def weighted(self) -> np.ndarray:
        return weighted_volumes(self.design).astype(np.intp)

    @functools.cached_property
    def products(self) -> np.ndarray:
        """Column i is zᵢzᵢᵀ, packed by rows."""
        rows, columns = np.nonzero(np.tri(self.design.shape[1], dtype=bool))
        return (self.design[:, rows] * self.design[:, columns]).T

    @functools.cached_property
    def volume_products(self) -> np.ndarray:
        ridge, rows, _, _ = self.prior.volume
        return self.products[: len(ridge) * (len(ridge) + 1) // 2, rows]

    @functools.cached_property
    def start_weights(self) -> np.ndarray:
        """The low b-values, or all of them if those do not determine θ."""
        low = -self.design[:, 1] < START_BELOW
        if low.all() or np.linalg.matrix_rank(self.design[low], rtol=1e-4) < self.design.shape[1]:
            return np.ones(len(low))
        return np.where(low, 1.0, 1e-6)  # not 0, for a voxel that lacks the low ones


def pose_problem(options: Options, scheme: Scheme, scale: float) -> Problem:
    return _pose(
        scheme,
        scale,
        flat=options.prior == "flat",
        regularized=options.regularization is not None,
        pooled=options.pooled,
        sigma_known=options.known_sigma is not None,
        noise=options.noise_model,
        positivity=POSITIVITY.get(options.positive, Positivity.REJECT),
    )


def pilot_problem(scheme: Scheme, scale: float, noise: NoiseModel, *, sigma_known: bool) -> Problem:
    """Pose a problem for `find_modes` alone, which needs no constraint and no volume term."""
    prior = weak.with_gains(weak.gaussian_prior(scheme.signal), scheme.n_gains)
    free = Positivity.UNCONSTRAINED
    return Problem(scheme.signal, scheme.design(scale), noise, prior, prior, free, sigma_known)


@functools.lru_cache(maxsize=4)  # for callers that fit one voxel at a time
def _pose(
    scheme: Scheme,
    scale: float,
    *,
    flat: bool,
    regularized: bool,
    pooled: bool,
    sigma_known: bool,
    noise: NoiseModel,
    positivity: Positivity,
) -> Problem:
    signal = scheme.signal
    if flat:
        local = weak.flat_prior(signal)
    elif regularized:
        local = weak.gaussian_prior(signal, in_a_field=True)
    else:
        local = weak.weak_prior(signal, scheme.bvals, scheme.shells, scheme.harmonics, pooled)
    return Problem(
        signal=signal,
        design=scheme.design(scale),
        noise=noise,
        prior=weak.with_gains(local, scheme.n_gains),
        start_prior=weak.with_gains(weak.gaussian_prior(signal), scheme.n_gains),
        positivity=positivity,
        sigma_known=sigma_known,
    )
