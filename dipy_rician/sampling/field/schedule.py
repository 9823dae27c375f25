"""A field fit from burn-in to its last sweep. Pooling σ makes a field too."""

import time
from dataclasses import asdict, dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from dipy_rician import kernels
from dipy_rician.inputs.scan import Scan
from dipy_rician.kernels.records import Move, RawDraws
from dipy_rician.priors.spatial import SpatialPrior
from dipy_rician.sampling.chunk import assess_chunk
from dipy_rician.sampling.engines import thread_pool
from dipy_rician.sampling.field import summary as field_summary
from dipy_rician.sampling.field.chain import FieldChain, Sweep
from dipy_rician.sampling.field.convergence import is_settled
from dipy_rician.sampling.field.hyperparameters import Hyperprior
from dipy_rician.sampling.field.lattice import Lattice
from dipy_rician.sampling.field.repeats import choose_repeats
from dipy_rician.sampling.field.state import BATCHES, SAVED, FieldState
from dipy_rician.sampling.problem import Problem
from dipy_rician.sampling.run import Run
from dipy_rician.sampling.settings import Settings
from dipy_rician.sampling.voxelwise import Sink
from dipy_rician.support.arrays import CHUNK_VALUES, chunks

# A link's precision on log σ, over the information in one voxel: σ is pooled over about
# the square root of this many voxels in each direction.
POOLING = 3.0
# All voxels share one unit of signal, and float32 must hold each of them in it.
WIDEST_RANGE = 1e6
# Sweeps between the first reviews of burn-in, each of which refits the proposals.
FIRST_REVIEW = 8
# The test for drift compares two quarters of the trace, and each needs some length.
SHORTEST_BURN_IN = 60
NEGLIGIBLE_DRIFT = 0.02  # in a log precision, and in the log posterior of one voxel
# A settled field ends its burn-in with a pilot run that finds the slow voxels. The pilot is left
# out if sampling may be over in a few times its length.
PILOT_BATCHES, PILOT_BATCH_LENGTH = 32, 4
PILOTS_IN_A_RUN = 4
# Once this share has converged, the other voxels get half as many sweeps again.
MOST_VOXELS = 0.95
# The first review of sampling comes after this many sweeps for each effective draw wanted, and
# the run grows by this factor between reviews. Less wastes fewer sweeps, and takes more reviews.
FIRST_SWEEPS_PER_ESS = 1.5
GROWTH = 1.25
SECONDS_BETWEEN_SAVES = 1.0
# The traces that are not hyperparameters.
LOG_DENSITIES = ("log_posterior", "log_likelihood", "log_prior")


class FieldExtras(NamedTuple):
    """What only a field adds to the estimates."""

    maps: dict[str, np.ndarray]
    traces: dict[str, np.ndarray]
    facts: dict[str, Any]


@dataclass
class Schedule:
    """Where a run stands. Sweeps count from the start, and then from the end of burn-in."""

    last_check: int = 0
    next_check: int = FIRST_REVIEW
    burn_in: int = 0  # 0 while it lasts
    settled: bool = False
    batch_length: int = 1
    deadline: int = 0
    finished: bool = False


def check_scan(scan: Scan, spatial: SpatialPrior | None) -> Scan:
    """Refuse data without a grid, and leave out voxels of an absurd magnitude."""
    ndim = scan.mask.ndim
    if ndim not in (2, 3):
        option = 'sigma="pooled"' if spatial is None else "regularization"
        raise ValueError(
            f"{option} needs each voxel's neighbours, but data of shape {scan.data.shape} has no "
            f"2-D or 3-D grid. Give the image itself, (x, y, z, volumes), and select voxels "
            f"with mask."
        )
    if spatial is not None and spatial.voxel_size and len(spatial.voxel_size) < ndim:
        raise ValueError(
            f"voxel_size has {len(spatial.voxel_size)} entries, but the image has {ndim} axes."
        )
    if not len(scan.voxels):
        return scan
    usable = np.abs(np.log(scan.maxima) - np.log(_signal_unit(scan))) < np.log(WIDEST_RANGE)
    return scan.only(usable)


def _signal_unit(scan: Scan) -> float:
    return float(np.quantile(scan.maxima, 0.5, method="higher"))


def _seed_of(scan: Scan, seed: int) -> int:
    for rows in chunks(len(scan.voxels), CHUNK_VALUES // scan.scheme.n_given):
        seed += int(scan.keys(rows, scan.signal(rows, scan.maxima[rows])).sum())
    return seed % 2**64


class FieldRun:
    """Decides when burn-in ends and when to stop. No decision depends on the clock."""

    def __init__(self, chain: FieldChain, problem: Problem, settings: Settings) -> None:
        self.chain, self.problem, self.settings = chain, problem, settings
        self.schedule = Schedule(deadline=max(settings.max_sweeps, 4))
        self.unknowns = problem.design.shape[1] + (not problem.sigma_known)
        self.converged = 0.0

    @property
    def sweeps(self) -> int:
        return len(self.chain.trace) - self.schedule.burn_in

    def advance(self) -> None:
        if self.schedule.burn_in:
            self._sample()
        elif self.schedule.settled:
            self._pilot()
        else:
            self.chain.sweep(0, burning_in=True)
            if self.sweeps >= self.schedule.next_check:
                self._review_burn_in()

    def _pilot(self) -> None:
        done = self.sweeps - self.schedule.last_check
        self.chain.sweep(done // PILOT_BATCH_LENGTH, burning_in=True)
        if done + 1 == PILOT_BATCHES * PILOT_BATCH_LENGTH:
            self._review_pilot()

    def _sample(self) -> None:
        schedule, state = self.schedule, self.chain.state
        if self.sweeps == BATCHES * schedule.batch_length:
            state.merge_batches()
            schedule.batch_length *= 2
        self.chain.sweep(self.sweeps // schedule.batch_length, burning_in=False)
        state.keep_draw(self.sweeps)
        whole_halves = self.sweeps % (2 * schedule.batch_length) == 0
        if whole_halves and self.sweeps >= min(schedule.next_check, schedule.deadline):
            self._review_sampling()

    def _review_burn_in(self) -> None:
        """Centre the proposals on the last stretch, and see if the traces have levelled off."""
        schedule, n = self.schedule, self.sweeps
        self.chain.state.recentre(n - schedule.last_check)
        self.chain.refresh()

        trace = self.chain.stacked_trace()
        watched = np.c_[
            trace.log_posterior / len(self.chain.lattice.slots),
            np.log(np.maximum(trace.precisions, 1e-300)),
        ]
        schedule.settled = n >= SHORTEST_BURN_IN and is_settled(watched, NEGLIGIBLE_DRIFT)
        schedule.last_check, schedule.next_check = n, n + max(n // 2, FIRST_REVIEW)
        if schedule.settled and self._wants_pilot():
            return
        if schedule.settled or 2 * n >= schedule.deadline:
            self._end_burn_in()

    def _first_review(self) -> int:
        return int(max(FIRST_SWEEPS_PER_ESS * self.settings.target_ess, self.settings.n_samples))

    def _wants_pilot(self) -> bool:
        shortest_run = min(self._first_review(), self.schedule.deadline)
        long_enough = shortest_run >= PILOTS_IN_A_RUN * PILOT_BATCHES * PILOT_BATCH_LENGTH
        return long_enough and not self.settings.block_radius

    def _review_pilot(self) -> None:
        chain = self.chain
        times = field_summary.mean_correlation_times(
            chain.state, chain.lattice, PILOT_BATCHES, PILOT_BATCH_LENGTH, self.unknowns
        )
        chain.state.recentre(PILOT_BATCHES * PILOT_BATCH_LENGTH, PILOT_BATCHES)
        chain.repeat(choose_repeats(times, chain.lattice))
        chain.refresh()
        self._end_burn_in()

    def _end_burn_in(self) -> None:
        self.schedule.burn_in = len(self.chain.trace)
        self.schedule.next_check = self._first_review()

    def mixing(self) -> field_summary.Mixing:
        chain, length = self.chain, self.schedule.batch_length
        return field_summary.worst_mixing(
            chain.state, chain.lattice, self.sweeps // length, length, self.unknowns
        )

    def _review_sampling(self) -> None:
        schedule, settings = self.schedule, self.settings
        ess, rhat = self.mixing()
        self.converged = float(np.mean((ess >= settings.target_ess) & (rhat < settings.max_rhat)))
        if self.converged >= MOST_VOXELS and not settings.wait_for_every_voxel:
            schedule.deadline = min(schedule.deadline, self.sweeps * 3 // 2)
        schedule.finished = bool(self.converged == 1 or self.sweeps >= schedule.deadline)
        schedule.next_check = int(GROWTH * self.sweeps) + 1

    def snapshot(self) -> dict[str, np.ndarray]:
        arrays = {name: getattr(self.chain.state, name) for name in SAVED}
        schedule = {name: np.array(value) for name, value in asdict(self.schedule).items()}
        arrays["repeats"] = self.chain.lattice.repeats
        return {**arrays, **schedule, **self.chain.stacked_trace()._asdict()}

    def restore(self, record: dict[str, np.ndarray]) -> None:
        self.chain.repeat(record["repeats"])
        for name in SAVED:
            getattr(self.chain.state, name)[...] = record[name]
        self.schedule = Schedule(**{name: record[name].item() for name in asdict(self.schedule)})
        self.chain.trace = list(map(Sweep, *(record[name] for name in Sweep._fields)))
        self.chain.precisions = self.chain.trace[-1].precisions


def _run_to_end(fit: FieldRun, run: Run) -> None:
    for record in run.checkpoint.records() if run.checkpoint else ():
        fit.restore(record)
    if not fit.chain.trace:
        fit.chain.start()
    next_save = time.monotonic() + SECONDS_BETWEEN_SAVES
    with run.progress(fit.schedule.deadline, "sweep") as bar:
        while not fit.schedule.finished:
            fit.advance()
            schedule = fit.schedule
            bar.total = (schedule.burn_in or schedule.next_check) + schedule.deadline
            status = f"{fit.converged:.0%} converged" if schedule.burn_in else "burn-in"
            bar.set_postfix_str(status, refresh=False)
            bar.update(len(fit.chain.trace) - bar.n)
            if run.checkpoint and (schedule.finished or time.monotonic() > next_save):
                now = time.monotonic()
                run.checkpoint.replace(fit.snapshot())
                # Spend at most a twentieth of the time on saving.
                next_save = now + max(SECONDS_BETWEEN_SAVES, 20 * (time.monotonic() - now))
        bar.total = bar.n


def _deliver(fit: FieldRun, scan: Scan, sink: Sink, unit: float) -> None:
    state, lattice, settings = fit.chain.state, fit.chain.lattice, fit.settings
    tries = state.tries[lattice.slots] if settings.block_radius else fit.sweeps
    acceptance = lattice.per_voxel(state.totals["moved"]) / np.maximum(tries, 1)
    mixing, passes = fit.mixing(), fit.chain.passes(fit.schedule.burn_in)
    for rows in chunks(len(acceptance), 2**17 // (settings.n_samples + BATCHES)):
        signal = np.ascontiguousarray(lattice.from_lanes(state.data, rows))
        n = len(signal)
        raw = RawDraws(
            means=field_summary.posterior_means(state, lattice, rows, fit.sweeps),
            draws=lattice.from_lanes(state.draws, rows)[:, np.argsort(state.draw_sweeps)],
            mean_log_likelihood=field_summary.mean_log_likelihood(state, lattice, rows, fit.sweeps),
            ess=mixing.ess[rows],
            rhat=mixing.rhat[rows],
            pareto_k=np.full(n, np.nan),
            acceptance=acceptance[rows],
            sweeps=np.full(n, float(fit.sweeps)),
            passes=passes[rows],
            move=np.full(n, Move.AUGMENTED if settings.augmented else Move.LAPLACE, np.uint8),
            divergences=np.zeros(n, np.intc),
        )
        to_apparent = fit.problem.to_apparent(scan.deviations_of(rows))
        chunk = assess_chunk(fit.problem, settings, signal, to_apparent, raw)
        numbers = np.arange(rows.start, rows.stop)
        sink.add(numbers, sink.reducer(numbers, unit)(chunk))


def sample_field(
    scan: Scan,
    problem: Problem,
    settings: Settings,
    run: Run,
    sink: Sink,
    spatial: SpatialPrior | None,
    pooled: bool,
    scale: float,
) -> FieldExtras:
    settings = replace(settings, seed=_seed_of(scan, settings.seed))
    lanes = kernels.load(settings.instruction_set).N_LANES
    lattice = Lattice(scan.mask.shape, scan.voxels, spatial.voxel_size if spatial else None, lanes)
    hyperprior = Hyperprior(spatial, problem.signal.degrees, lattice, scale)
    unit = _signal_unit(scan)
    state = FieldState(scan, unit, lattice, problem, settings, hyperprior.edge_exponent)
    state.coupling[-1] = pooled * POOLING * 2 * len(problem.design)
    with thread_pool(run.n_threads) as (pool, stop):
        chain = FieldChain(state, lattice, hyperprior, problem, settings, pool, stop, run.n_threads)
        fit = FieldRun(chain, problem, settings)
        _run_to_end(fit, run)
    _deliver(fit, scan, sink, unit)
    trace = chain.stacked_trace()
    return FieldExtras(
        maps=field_summary.edge_maps(state, lattice) if hyperprior.edge_exponent else {},
        traces={
            **{name: getattr(trace, name) for name in LOG_DENSITIES},
            **hyperprior.in_paper_terms(trace.precisions),
        },
        facts={"burn_in": fit.schedule.burn_in, "settled": fit.schedule.settled},
    )
