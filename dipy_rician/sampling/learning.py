"""Learning a mixture prior from a sample of each scan's voxels, by empirical Bayes."""

from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from statistics import median_high
from types import ModuleType
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from dipy_rician import kernels
from dipy_rician.inputs.gradients import Scheme
from dipy_rician.inputs.scan import Scan
from dipy_rician.kernels.records import ComponentFits
from dipy_rician.options import Options
from dipy_rician.priors.built_in import built_in_mixture
from dipy_rician.priors.empirical_bayes import improved_mixture
from dipy_rician.priors.learned import LearnedPrior
from dipy_rician.priors.mixture import Mixture
from dipy_rician.priors.noise_level import NoiseLevel, noise_level
from dipy_rician.sampling.engines import thread_pool
from dipy_rician.sampling.problem import Problem, pose_problem, weighted_volumes
from dipy_rician.support.arrays import chunks

# Enough to know each component's widths to a few percent.
TRAINING_VOXELS = 4096
# A mask that holds less tissue than one voxel in this many is not searched to its end.
MOST_TRIED = 32 * TRAINING_VOXELS
# Background is told from tissue by S0, in units of the noise floor, and by MD, in the scale's.
LEAST_S0, LEAST_MD = 1.5, 0.1
# The first rounds move far, and need only one voxel in this many.
COARSE_STRIDE, COARSE_FROM = 4, 2048
# Learning has converged when a round raises the mean log evidence by less than this, on average
# over the last few. A voxel's own change counts up to 1, so that no odd one decides.
NEGLIGIBLE_GAIN, ROUNDS_AVERAGED = 2e-3, 3
MOST_ROUNDS = 100
# Steps from a voxel's mode to its Gaussians. Afterwards one per round keeps up with the prior.
FIRST_STEPS = 4
# Data only narrow a prior. A variance this many times its widest is float32's failure.
BREAKDOWN = 10.0
# From this b times the diffusivity scale on, free water keeps under 2% of its signal. If the lowest
# shell lies there, the data bound its MD from below alone, and learning would drift down to that
# bound.
FLUID_SEEN_UP_TO = 1.35
TASK_VOXELS = 256
# Enough to know a scan's usual log σ to about 0.02.
NOISE_VOXELS = 512


@dataclass(frozen=True)
class TrainingSet:
    """Voxels of one scan, in random order and each in units of its largest measurement."""

    options: Options
    scheme: Scheme
    scale: float  # the scan's diffusivity scale, in mm²/s
    signal: np.ndarray
    log_sigma: np.ndarray
    log_units: np.ndarray
    deviations: np.ndarray | None

    def first(self, n: int) -> "TrainingSet":
        if len(self.signal) <= n:
            return self
        by_row = {
            name: getattr(self, name) for name in ("signal", "log_sigma", "log_units", "deviations")
        }
        return replace(
            self, **{k: rows[:n].copy() for k, rows in by_row.items() if rows is not None}
        )

    def problem(self, scale: float) -> Problem:
        return pose_problem(self.options, self.scheme, scale / self.scheme.unit)


def choose_training_set(
    options: Options, scan: Scan, scale: float, size: int = TRAINING_VOXELS
) -> TrainingSet:
    """The seed is fixed, so that the prior follows from the data and not from `random_seed`."""
    scheme = scan.scheme
    problem, samplers = pose_problem(options, scheme, scale), kernels.load(kernels.preferred())
    order = np.random.default_rng(0).permutation(len(scan.voxels))[:MOST_TRIED]
    rows = order[:0]

    def read(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return scan.signal(rows, scan.maxima[rows]), scan.log_sigma(rows, scan.maxima[rows])

    for part in chunks(len(order), TRAINING_VOXELS // 4):
        to_apparent = problem.to_apparent(scan.deviations_of(order[part]))
        modes = samplers.find_modes(problem, *read(order[part]), to_apparent)
        bright = modes[:, 0] - modes[:, -1] > np.log(LEAST_S0 * problem.noise.floor)
        rows = np.r_[rows, order[part][bright & (modes[:, 1] > LEAST_MD)]]
        if len(rows) >= size:
            break
    # A σ map would keep a whole image alive, and its values are in the set.
    small = replace(options, sigma=1.0 if problem.sigma_known else None)
    rows = rows[:size]
    voxels = *read(rows), np.log(scan.maxima[rows]), scan.deviations_of(rows)
    return TrainingSet(small, scheme, scale * scheme.unit, *voxels)


class _Voxels:
    """Some voxels of one scan, and their Gaussians under each component so far."""

    def __init__(
        self, samplers: ModuleType, problem: Problem, training: TrainingSet, rows: slice
    ) -> None:
        self.problem, self._samplers = problem, samplers
        self._signal, self._log_sigma = training.signal[rows], training.log_sigma[rows]
        self._to_apparent = problem.to_apparent(
            None if training.deviations is None else training.deviations[rows]
        )
        self._state: tuple[np.ndarray, np.ndarray] | None = None

    def fit(self, problem: Problem) -> ComponentFits:
        assert problem.mixture is not None
        steps = 1 if self._state else FIRST_STEPS
        if self._state is None:
            modes = self._samplers.find_modes(
                problem, self._signal, self._log_sigma, self._to_apparent
            )
            centres = np.tile(modes, (len(problem.mixture.mean), 1, 1))
            self._state = centres, np.zeros((len(centres), *self._signal.shape), np.float32)
        fits = self._samplers.fit_components(
            problem, self._signal, *self._state, steps, self._to_apparent
        )
        n = len(problem.signal.degrees)  # the gains of runs are no tissue
        return ComponentFits(*(each[..., :n] if each.ndim == 3 else each for each in fits))


def _tasks(training: TrainingSet, scale: float) -> list[_Voxels]:
    samplers, problem = kernels.load(kernels.preferred()), training.problem(scale)
    parts = chunks(len(training.signal), TASK_VOXELS)
    return [_Voxels(samplers, problem, training, rows) for rows in parts]


class _Outcome(NamedTuple):
    mixture: Mixture
    converged: bool


def _fit_all(tasks: list[_Voxels], mixture: Mixture, pool: Executor) -> ComponentFits:
    """A voxel whose fit broke down gets no evidence under any learned component."""
    posed = {id(task.problem): task.problem for task in tasks}
    posed = {key: problem.under(mixture) for key, problem in posed.items()}
    parts = pool.map(lambda task: task.fit(posed[id(task.problem)]), tasks)
    fits = ComponentFits(*(np.concatenate(each, axis=1) for each in zip(*parts, strict=True)))
    broken = ~np.isfinite(
        fits.log_evidence
        + (fits.means + fits.variances + fits.covariances).sum(-1)
        + fits.log_sigma
        + fits.log_sigma_variance
    )
    widest = max(covariance.max() for covariance in mixture.covariances)
    broken |= fits.variances.max(axis=-1) > BREAKDOWN * widest
    for values in fits:
        values[broken] = 0
    fits.log_evidence[broken] = -1e30
    fits.log_evidence[-1, broken.all(axis=0)] = 0
    return fits


def _converge(tasks: list[_Voxels], mixture: Mixture, pool: Executor) -> _Outcome:
    gains: list[float] = []
    before, design = None, tasks[0].problem.design
    sees_fluid = -design[weighted_volumes(design), 1].max() < FLUID_SEEN_UP_TO
    for _ in range(MOST_ROUNDS):
        fits = _fit_all(tasks, mixture, pool)
        mixture = improved_mixture(mixture, tasks[0].problem.signal, fits, sees_fluid)
        evidence = logsumexp(fits.log_evidence.astype(float), axis=0)
        if before is not None:
            gains.append(np.clip(evidence - before, -1, 1).mean())
        before = evidence
        recent = gains[-ROUNDS_AVERAGED:]
        if len(recent) == ROUNDS_AVERAGED and abs(np.mean(recent)) < NEGLIGIBLE_GAIN:
            return _Outcome(mixture, True)
    return _Outcome(mixture, False)


def learn(sets: Sequence[TrainingSet], n_threads: int) -> LearnedPrior:
    """Voxels are fitted apart and summed in one order, so threads do not change the result."""
    signal = sets[0].scheme.signal
    scale = float(np.quantile([training.scale for training in sets], 0.5, method="higher"))
    largest_b = median_high(float(each.scheme.bvals.max() / each.scheme.unit) for each in sets)
    n_voxels = sum(len(training.signal) for training in sets)
    mixture, converged = built_in_mixture(signal), True
    if n_voxels < 2:  # a voxel must not be its own prior
        return LearnedPrior(signal, mixture, scale, largest_b, n_voxels=0, converged=True)

    tasks = [task for training in sets for task in _tasks(training, scale)]
    with thread_pool(n_threads) as (pool, _):
        if n_voxels >= COARSE_FROM:
            mixture = _converge(tasks[::COARSE_STRIDE], mixture, pool).mixture
        mixture, converged = _converge(tasks, mixture, pool)
    return LearnedPrior(signal, mixture, scale, largest_b, n_voxels=n_voxels, converged=converged)


def learn_noise_level(
    options: Options, scan: Scan, prior: LearnedPrior, n_threads: int
) -> NoiseLevel | None:
    """None if σ is known, or if no voxel has another to learn from."""
    if options.known_sigma is not None or len(scan.voxels) < 2:
        return None
    training = choose_training_set(options, scan, prior._scale / scan.scheme.unit, NOISE_VOXELS)
    if len(training.signal) < 2:
        return None
    with thread_pool(n_threads) as (pool, _):
        fits = _fit_all(_tasks(training, prior._scale), prior._mixture, pool)
    return noise_level(fits, training.log_units)
