# The entry point for fields. Each method but `sweep` works on groups or blocks `first` to `end`.

from libc.math cimport INFINITY

from dipy_rician.kernels.density.poisson cimport poisson_posterior
from dipy_rician.kernels.density.positivity cimport allowed
from dipy_rician.kernels.density.posterior cimport evaluate
from dipy_rician.kernels.density.rice cimport predict
from dipy_rician.kernels.field.laplace_block_update cimport (
    Block, close_block, decide_block, open_block, propose_block,
)
from dipy_rician.kernels.field.state cimport (
    Points, Table, as_points, as_table, generator_of, load_group, load_point, of_group, store_point,
)
from dipy_rician.kernels.field.sweep cimport (
    Sweeper, begin, finish, information_at_sigma, is_untied, new_sweeper, record, refresh,
    single_site_step, visit, weigh_neighbours,
)
from dipy_rician.kernels.field.tasks cimport Progress, Task, claim_task, report_done
from dipy_rician.kernels.moves.augmented cimport Counts, gamma_s0_step
from dipy_rician.kernels.numerics.lanes cimport any_lane, choose, copy, every_lane, splat, vmask
from dipy_rician.kernels.numerics.rng cimport Generator, seed_generator
from dipy_rician.kernels.voxel.start cimport Start, find_mode, new_start


cdef class FieldWorker:
    """One thread's working memory, and its view of a field's arrays, which must stay in place."""

    cdef list owner
    cdef Sweeper s
    cdef Start start
    cdef uint64_t seed
    cdef const bint* stop
    # For block updates, whose steps are parted by other threads' work.
    cdef Points trials
    cdef Table counts, forward_information, reverse_information

    def __init__(self, problem, settings, state, const int[::1] stop):
        self.owner = [state, stop]
        self.s = new_sweeper(self.owner, problem, settings, state)
        self.start = new_start(self.owner, problem)
        self.seed = settings.seed
        self.stop = <const bint*>&stop[0]
        if settings.block_radius:
            self.trials = as_points(state.trials)
            self.counts = as_table(state.counts)
            self.forward_information = as_table(state.forward_information)
            self.reverse_information = as_table(state.reverse_information)

    @property
    def passes_per_sweep(self):
        """How often a sweep evaluates each voxel's likelihood."""
        cdef Sweeper* s = &self.s
        sigma_step = s.target.size > s.target.p and not s.joint
        return (3 if s.use_augmented else 1) + sigma_step + 2 * is_untied(s)

    def find_modes(self, int first, int end):
        """Put each voxel at its own mode. A known log σ must be in its point already."""
        cdef Sweeper* s = &self.s
        cdef int group, p = s.target.p
        with nogil:
            for group in range(first, end):
                if self.stop[0]:
                    break
                seed_generator(generator_of(&s.field, group), self.seed, group)
                load_group(&s.field, group, &s.target)
                self.start.mode.x[p] = of_group(s.field.points.x, group)[p]
                find_mode(&s.target, &self.start)
                copy(self.start.mode.x, of_group(s.field.points.x, group), p + 1)
                copy(self.start.mode.x, of_group(s.field.reference.x, group), p + 1)

    def refresh(self, int first, int end):
        cdef int group
        with nogil:
            for group in range(first, end):
                if self.stop[0]:
                    break
                refresh(&self.s, group)

    def sweep(self, const int[:, ::1] tasks, int[::1] counters, int batch, bint tuning):
        """Update single voxels. Threads share the two `counters`, which start at 0."""
        cdef Progress* progress = <Progress*>&counters[0]
        cdef const Task* task
        cdef int group
        with nogil:
            while True:
                task = claim_task(progress, <const Task*>&tasks[0, 0], tasks.shape[0], self.stop)
                if not task:
                    break
                for group in range(task.first, task.end):
                    visit(&self.s, group)
                    begin(&self.s, group)
                    single_site_step(&self.s, group, tuning)
                    finish(&self.s, group, tuning)
                    if task.recording:
                        record(&self.s, group, batch)
                report_done(progress)

    cdef void keep_information(self, Table table, int group) noexcept nogil:
        copy(self.s.laplace.information, of_group(table, group), table.rows)

    cdef void load_counts(self, int group) noexcept nogil:
        cdef Counts* counts = &self.s.counts
        cdef int i
        copy(of_group(self.counts, group), counts.values, self.s.target.m)
        counts.total = splat(0)
        for i in range(self.s.target.m):
            counts.total += counts.values[i]

    def begin_blocks(self, int first, int end):
        """For one colour: what comes before θ, and each voxel's Laplace approximation."""
        cdef Sweeper* s = &self.s
        cdef int group
        with nogil:
            for group in range(first, end):
                if self.stop[0]:
                    break
                visit(s, group)
                begin(s, group)
                if s.use_augmented:
                    poisson_posterior(&s.target, s.counts.values, &s.point, s.laplace.information)
                    copy(s.counts.values, of_group(self.counts, group), s.target.m)
                else:
                    information_at_sigma(s, group)
                self.keep_information(self.forward_information, group)
                store_point(&s.field.points, group, &s.point)
                store_point(&self.trials, group, &s.point)
                of_group(s.field.voxel.moved, group)[0] = splat(0)

    def evaluate_trials(self, int first, int end):
        """Each voxel's Laplace approximation at the proposal."""
        cdef Sweeper* s = &self.s
        cdef vmask valid
        cdef int group
        with nogil:
            for group in range(first, end):
                if self.stop[0]:
                    break
                load_group(&s.field, group, &s.target)
                load_point(&self.trials, group, &s.point)
                if s.use_augmented:
                    self.load_counts(group)
                    predict(&s.target, s.point.x)
                    poisson_posterior(&s.target, s.counts.values, &s.point, s.laplace.information)
                else:
                    evaluate(&s.target, &s.point, True)
                    information_at_sigma(s, group)
                valid = allowed(&s.constraint, s.point.x, every_lane(True), s.constrained)
                s.point.log_prior = choose(valid, s.point.log_prior, splat(-INFINITY))
                self.keep_information(self.reverse_information, group)
                store_point(&self.trials, group, &s.point)

    def update_blocks(
        self, int first, int end, blocks, double[::1] forward, uint64_t sweep, bint deciding
    ):
        """Propose blocks, noting their densities in `forward`; or accept or reject them."""
        cdef const int[::1] slots = blocks.slots, starts = blocks.starts, places = blocks.places
        cdef Generator rng
        cdef Block b
        cdef bint opened = True
        cdef int i
        b.field, b.p, b.places = &self.s.field, self.s.target.p, &places[0]
        with nogil:
            for i in range(first, end):
                b.slots, b.count = &slots[starts[i]], starts[i + 1] - starts[i]
                seed_generator(&rng, self.seed, (2 * sweep + 1 + deciding) << 32 | i)
                opened = open_block(&b)
                if opened and deciding:
                    decide_block(
                        &b, &rng, &self.trials, self.reverse_information, forward[i], self.stop
                    )
                elif opened:
                    forward[i] = propose_block(
                        &b, &rng, &self.trials, self.forward_information, self.stop
                    )
                close_block(&b)
                if self.stop[0] or not opened:
                    break
        if not opened:
            raise MemoryError(f"A block of {b.count} voxels is too large. Lower block_radius.")

    def finish_blocks(self, int first, int end, int batch):
        """For one colour: what comes after θ."""
        cdef Sweeper* s = &self.s
        cdef int group
        with nogil:
            for group in range(first, end):
                if self.stop[0]:
                    break
                visit(s, group)
                # The weights at the white ends are those of before the blocks moved.
                weigh_neighbours(s, group)
                if any_lane(s.laplace.s0_fixed):
                    self.load_counts(group)
                    gamma_s0_step(
                        &s.target, &s.counts, generator_of(&s.field, group), s.laplace.s0_fixed,
                        &s.point, &s.laplace.trial,
                    )
                finish(s, group, False)
                record(s, group, batch)
