"""Learning a mixture prior from a sample of each scan's voxels, by empirical Bayes.

The method is expectation maximisation. In each round, the kernels approximate every voxel's
posterior under every component of the mixture by a Gaussian, and priors/empirical_bayes.py refits
the mixture to those. Rounds go on until the voxels' evidence, their marginal likelihood under the
mixture, stops changing.
"""

from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from statistics import median_high
from types import ModuleType
from typing import NamedTuple

import numpy as np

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
from dipy_rician.sampling.problem import Problem, pose_problem, scaled_bvals, weighted_volumes
from dipy_rician.support.arrays import chunks
from dipy_rician.support.threads import thread_pool

# A prior is learned from this many voxels of a scan, which give each component's widths to a few
# percent.
TRAINING_VOXELS = 4096
# The search for tissue reads at most this many voxels, to bound its time in a mask of background.
MOST_TRIED = 32 * TRAINING_VOXELS
# A voxel is taken for background unless its S0 is above this multiple of the noise floor. A higher
# limit would also leave out dark tissue.
LEAST_S0 = 1.5
# A voxel is also taken for background, whose signal does not decay, unless its MD is above this
# share of the diffusivity scale.
LEAST_MD = 0.1
# The first rounds move far and need little precision, so they use only one voxel in this many.
COARSE_STRIDE = 4
# A training set with fewer voxels than this is used whole from the first round on.
COARSE_FROM = 2048
# Learning has converged when a round changes the mean log evidence of a voxel by less than this, in
# nats. A lower limit takes more rounds.
NEGLIGIBLE_GAIN = 2e-3
# That change is averaged over this many rounds, so that one small step does not end the learning.
ROUNDS_AVERAGED = 3
# One voxel's change in log evidence counts up to this many nats, so that no odd voxel decides.
LARGEST_GAIN = 1
# Learning that has not converged after this many rounds stops, and the prior records that.
MOST_ROUNDS = 100
# The first round takes this many steps from a voxel's mode to its Gaussians. Afterwards one step in
# each round keeps up with the changing prior.
FIRST_STEPS = 4
# Data can only narrow a Gaussian prior. So a posterior variance of this many times the prior's
# largest shows that the fit broke down in float32.
BREAKDOWN_RATIO = 10.0
# This log evidence stands for an evidence of 0. Unlike −∞, it gives no NaN in a difference.
NO_EVIDENCE = -1e30
# From this b times the diffusivity scale on, free water keeps under 2% of its signal. If the lowest
# shell lies there, the data bound its MD from below alone, and learning would drift down to that
# bound.
FLUID_SEEN_UP_TO = 1.35
# The number of voxels in one task for a thread. It is fixed, so that threads change no result.
TASK_VOXELS = 256
# The prior on σ is learned from this many voxels, which give a scan's usual log σ to about 0.02.
NOISE_VOXELS = 512


@dataclass(frozen=True)
class TrainingSet:
    """A sample of one scan's tissue voxels, in random order, to learn a prior from.

    Each voxel's signal and σ are in units of its largest measurement.
    """

    options: Options
    scheme: Scheme
    # The scan's diffusivity scale, in mm²/s.
    scale: float
    # The measurements, as (voxels, volumes).
    signal: np.ndarray
    # A column of log σ, which is 0 if σ is unknown.
    log_sigma: np.ndarray
    # The log of each voxel's largest measurement, in the image's unit.
    log_units: np.ndarray
    # Each voxel's matrix of gradient deviations, if the scan has any.
    deviations: np.ndarray | None

    def first(self, n: int) -> "TrainingSet":
        """Return a set of at most `n` voxels, copied so that the others can be freed."""
        if len(self.signal) <= n:
            return self
        by_row = {
            name: getattr(self, name) for name in ("signal", "log_sigma", "log_units", "deviations")
        }
        return replace(
            self, **{k: rows[:n].copy() for k, rows in by_row.items() if rows is not None}
        )

    def problem(self, scale: float) -> Problem:
        """Return the scan's problem for a diffusivity `scale` in mm²/s, which scans may share."""
        return pose_problem(self.options, self.scheme, scale / self.scheme.unit)


def choose_training_set(
    options: Options, scan: Scan, scale: float, size: int = TRAINING_VOXELS
) -> TrainingSet:
    """Pick up to `size` voxels of the scan at random, passing over the background.

    `scale` is the diffusivity scale in the inverse unit of the scan's b-values. The seed is fixed,
    so that the prior follows from the data and not from `random_seed`.
    """
    scheme = scan.scheme
    problem, samplers = pose_problem(options, scheme, scale), kernels.load(kernels.preferred())
    order = np.random.default_rng(0).permutation(len(scan.voxels))[:MOST_TRIED]
    rows = order[:0]

    def read(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return scan.signal(rows, scan.maxima[rows]), scan.log_sigma(rows, scan.maxima[rows])

    for part in chunks(len(order), TRAINING_VOXELS // 4):
        to_apparent = problem.to_apparent(scan.deviations_of(order[part]))
        modes = samplers.find_modes(problem, *read(order[part]), to_apparent)
        log_s0, md, log_sigma = modes[:, 0], modes[:, 1], modes[:, -1]
        is_bright = log_s0 - log_sigma > np.log(LEAST_S0 * problem.noise.floor)
        rows = np.r_[rows, order[part][is_bright & (md > LEAST_MD)]]
        if len(rows) >= size:
            break
    rows = rows[:size]
    signal, log_sigma = read(rows)
    return TrainingSet(
        # A map of σ would keep a whole image in memory, so the options only say whether σ is known.
        options=replace(options, sigma=1.0 if problem.sigma_known else None),
        scheme=scheme,
        scale=scale * scheme.unit,
        signal=signal,
        log_sigma=log_sigma,
        log_units=np.log(scan.maxima[rows]),
        deviations=scan.deviations_of(rows),
    )


class _Task:
    """Some voxels of one scan, with the Gaussians that the rounds so far have fitted to them."""

    def __init__(
        self, samplers: ModuleType, problem: Problem, training: TrainingSet, rows: slice
    ) -> None:
        self.problem, self._samplers = problem, samplers
        self._signal, self._log_sigma = training.signal[rows], training.log_sigma[rows]
        self._to_apparent = problem.to_apparent(
            None if training.deviations is None else training.deviations[rows]
        )
        # The Gaussians' means of x, and their standard deviations of the log signals, both as
        # (components, voxels, ...). The kernels advance them in place.
        self._state: tuple[np.ndarray, np.ndarray] | None = None

    def fit(self, problem: Problem) -> ComponentFits:
        """Improve each voxel's Gaussian under each component of the problem's mixture."""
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
        # Drop the gains of runs, which follow the coefficients and say nothing of the tissue.
        n = len(problem.signal.degrees)
        return ComponentFits(*(each[..., :n] if each.ndim == 3 else each for each in fits))


def _tasks(training: TrainingSet, scale: float) -> list[_Task]:
    """Split a training set into tasks, under a diffusivity `scale` in mm²/s."""
    samplers, problem = kernels.load(kernels.preferred()), training.problem(scale)
    parts = chunks(len(training.signal), TASK_VOXELS)
    return [_Task(samplers, problem, training, rows) for rows in parts]


class _Outcome(NamedTuple):
    mixture: Mixture
    converged: bool


def _fit_all(tasks: list[_Task], mixture: Mixture, pool: Executor) -> ComponentFits:
    """Return the Gaussians of all voxels under `mixture`, which is the expectation step.

    Where a Gaussian's fit broke down, its component gets no evidence from that voxel. A voxel whose
    fits all broke down is given to the last component, the broad one, which is never learned.
    """
    # The tasks of one scan share a problem, which is put under the mixture only once.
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
    broken |= fits.variances.max(axis=-1) > BREAKDOWN_RATIO * widest
    for values in fits:
        values[broken] = 0
    fits.log_evidence[broken] = NO_EVIDENCE
    fits.log_evidence[-1, broken.all(axis=0)] = 0
    return fits


def _converge(tasks: list[_Task], mixture: Mixture, pool: Executor) -> _Outcome:
    """Improve the mixture round by round, until it has converged or `MOST_ROUNDS` are done."""
    gains: list[float] = []
    before, designs = None, (task.problem.design for task in tasks)
    sees_fluid = any(scaled_bvals(z)[weighted_volumes(z)].min() < FLUID_SEEN_UP_TO for z in designs)
    signal = tasks[0].problem.signal
    for _ in range(MOST_ROUNDS):
        fits = _fit_all(tasks, mixture, pool)
        # Under a model with free water, what fluid's components describe is a trace of tissue.
        mixture = improved_mixture(mixture, signal, fits, sees_fluid and not signal.fractions)
        evidence = np.logaddexp.reduce(fits.log_evidence.astype(float))
        if before is not None:
            gains.append(np.clip(evidence - before, -LARGEST_GAIN, LARGEST_GAIN).mean())
        before = evidence
        recent = gains[-ROUNDS_AVERAGED:]
        if len(recent) == ROUNDS_AVERAGED and abs(np.mean(recent)) < NEGLIGIBLE_GAIN:
            return _Outcome(mixture, True)
    return _Outcome(mixture, False)


def learn(sets: Sequence[TrainingSet], n_threads: int) -> LearnedPrior:
    """Learn one prior from the training sets of one or more scans.

    Its diffusivity scale is the median of theirs. Voxels are fitted apart and summed in one order,
    so the number of threads does not change the result.
    """
    signal = sets[0].scheme.signal
    scale = float(np.quantile([training.scale for training in sets], 0.5, method="higher"))
    largest_b = median_high(float(each.scheme.bvals.max() / each.scheme.unit) for each in sets)
    n_voxels = sum(len(training.signal) for training in sets)
    mixture, converged = built_in_mixture(signal), True
    if n_voxels < 2:  # A voxel must not be its own prior, so the built-in one stays.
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
    """Learn the scan's prior on σ, from its voxels' posteriors under the learned `prior`.

    Returns None if σ is known, or if the scan has fewer than two voxels of tissue.
    """
    if options.known_sigma is not None or len(scan.voxels) < 2:
        return None
    training = choose_training_set(options, scan, prior._scale / scan.scheme.unit, NOISE_VOXELS)
    if len(training.signal) < 2:
        return None
    with thread_pool(n_threads) as (pool, _):
        fits = _fit_all(_tasks(training, prior._scale), prior._mixture, pool)
    return noise_level(fits, training.log_units)
