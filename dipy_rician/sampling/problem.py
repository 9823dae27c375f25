"""A voxel's posterior as the kernels are told it: a design, a noise model and a prior."""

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

# The next two constants are b-values times the diffusivity scale, so that 1 is about 1000 s/mm² in
# living tissue.
# The search for a mode starts with least squares on the log signals below this b-value. Higher ones
# are too near the noise floor for that.
START_BELOW = 5.0
# Up to this b-value a volume stays bright in any tissue, and serves as b=0.
BRIGHT_UP_TO = 0.2
# A signal at the mode is clear of the noise floor if it exceeds the floor by this factor. The
# margin is there because the mode overrates the brightest directions.
CLEAR_OF_FLOOR = 1.25


class Positivity(IntEnum):
    """How the constraint is enforced. The numbers match kernels/density/positivity.pxd."""

    UNCONSTRAINED = 0
    REJECT = 1  # A proposal that breaks the constraint is rejected.
    FILTER = 2  # Sampling ignores the constraint, and only the draws that meet it are kept.


# The values of the option `positive` that do not mean REJECT.
POSITIVITY = {"filter": Positivity.FILTER, False: Positivity.UNCONSTRAINED}


def scaled_bvals(design: np.ndarray) -> np.ndarray:
    """Return each volume's b-value times the diffusivity scale, which is minus column 1 of Z."""
    return -design[:, 1]


def weighted_volumes(design: np.ndarray) -> np.ndarray:
    """Mark the diffusion-weighted volumes, whose signal may fall under the noise floor.

    If all b-values are low, those above a quarter of the largest count as weighted.
    """
    bvals = scaled_bvals(design)
    return bvals > min(BRIGHT_UP_TO, bvals.max() / 4)


@dataclass(frozen=True)
class Problem:
    """All that defines a voxel's posterior, except its measurements. Voxels share one of these.

    The kernels read the fields and properties by name.
    """

    signal: SignalModel
    # The design matrix Z, as (measurements, entries of θ).
    design: np.ndarray
    # The diffusivity of each fluid, in the unit of θ.
    fluids: np.ndarray
    noise: NoiseModel
    prior: VoxelPrior
    # A broad Gaussian that replaces `prior` in the search for the mode, to keep the mode finite.
    start_prior: VoxelPrior
    positivity: Positivity
    sigma_known: bool
    # A learned prior, which takes the place of `prior` for all of θ but log S0.
    mixture: MixtureTables | None = None
    # The prior on an unknown log σ that goes with `mixture`.
    noise_level: NoiseLevel | None = None
    # The problem that replaces this one in the voxels that `is_dim` marks. It has a learned prior.
    if_dim: "Problem | None" = None

    @property
    def n_gains(self) -> int:
        """The number of runs after the first. θ ends with the log gain of each."""
        return self.design.shape[1] - 1 - len(self.signal.degrees)

    def under(self, mixture: Mixture, noise_level: NoiseLevel | None = None) -> "Problem":
        """Return this problem under a mixture prior. Log S0 keeps the loose prior of the start."""
        tables = mixture_tables(mixture, self.signal, self.n_gains)
        posed = replace(self, prior=self.start_prior, mixture=tables, noise_level=noise_level)
        # These cached properties depend on the design alone, and need not be computed again.
        vars(posed).update(products=self.products, start_weights=self.start_weights)
        return posed

    def is_dim(self, modes: np.ndarray) -> np.ndarray:
        """Mark the voxels whose S0 is clear of the noise floor, but too few weighted signals are.

        `modes` holds each voxel's posterior mode x as a row.
        """
        theta, log_s0, log_sigma = modes[:, :-1], modes[:, 0], modes[:, -1]
        log_signals = np.vecdot(theta[:, None], self.design[weighted_volumes(self.design)])
        least_log_snr = np.log(CLEAR_OF_FLOOR * self.noise.floor)
        n_clear = (log_signals - log_sigma[:, None] > least_log_snr).sum(axis=1)
        return (n_clear < self.signal.fewest_above_floor) & (log_s0 - log_sigma > least_log_snr)

    def to_apparent(self, deviations: np.ndarray | None) -> np.ndarray | None:
        """Return each voxel's `SignalModel.to_apparent` matrix, flattened for the kernels.

        `deviations` describe the voxels' gradient nonlinearity. Without any, the result is None.
        """
        if deviations is None:
            return None
        to_apparent = self.signal.to_apparent(deviations, self.n_gains).astype(np.float32)
        return to_apparent.reshape(-1, self.design.shape[1] ** 2)

    @property
    def partners(self) -> np.ndarray:
        """The index in x with which a mixture prior couples each entry of x, or else its own."""
        partners = np.arange(self.design.shape[1] + 1)
        partners[1 : -1 - self.n_gains] = 1 + self.signal.partners
        return partners

    @property
    def constraint(self) -> Constraint:
        return self.signal.constraint

    @functools.cached_property
    def weighted(self) -> np.ndarray:
        """A 1 for each diffusion-weighted volume, and a 0 for each other one."""
        return weighted_volumes(self.design).astype(np.intp)

    @functools.cached_property
    def products(self) -> np.ndarray:
        """The matrix whose column i is the lower triangle of zᵢzᵢᵀ, row by row."""
        rows, columns = np.nonzero(np.tri(self.design.shape[1], dtype=bool))
        return (self.design[:, rows] * self.design[:, columns]).T

    @functools.cached_property
    def volume_products(self) -> np.ndarray:
        """The part of `products` that the weak prior's volume term sums over."""
        size = len(self.prior.volume.ridge)
        return self.products[: size * (size + 1) // 2, self.prior.volume.rows]

    @functools.cached_property
    def start_weights(self) -> np.ndarray:
        """Each volume's weight in the least-squares fit that starts the search for the mode.

        Only the low b-values count, unless they do not determine θ.
        """
        low = scaled_bvals(self.design) < START_BELOW
        if low.all() or np.linalg.matrix_rank(self.design[low], rtol=1e-4) < self.design.shape[1]:
            return np.ones(len(low))
        # The high b-values keep a trace of weight, for a voxel whose low ones are missing.
        return np.where(low, 1.0, 1e-6)


def pose_problem(options: Options, scheme: Scheme, scale: float) -> Problem:
    """Return the problem for these options, with θ in units of the diffusivity `scale`.

    Its prior is a fixed one. `Problem.under` puts a learned prior in its place.
    """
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
    design, fluids, free = scheme.design(scale), scheme.fluids(scale), Positivity.UNCONSTRAINED
    return Problem(scheme.signal, design, fluids, noise, prior, prior, free, sigma_known)


@functools.lru_cache(maxsize=4)  # Some of DIPY's functions fit one voxel at a time.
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
    """Do the work of `pose_problem`, from arguments that a cache can hash."""
    signal = scheme.signal
    if flat:
        local = weak.flat_prior(signal)
    elif regularized or signal.fractions:  # The volume term is that of a single compartment.
        local = weak.gaussian_prior(signal, in_a_field=regularized)
    else:
        local = weak.weak_prior(signal, scheme.bvals, scheme.shells, scheme.harmonics, pooled)
    return Problem(
        signal=signal,
        design=scheme.design(scale),
        fluids=scheme.fluids(scale),
        noise=noise,
        prior=weak.with_gains(local, scheme.n_gains),
        start_prior=weak.with_gains(weak.gaussian_prior(signal), scheme.n_gains),
        positivity=positivity,
        sigma_known=sigma_known,
    )
