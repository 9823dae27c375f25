"""A field as the kernels see it: the arrays of sampling/field/state.py, and links between voxels.

Voxels are sorted by their colour on a chequerboard, and a group of LANES of one colour is
updated at once. Each array has the shape (groups, rows, LANES), and a slot is
`group * LANES + lane`.
"""

from dipy_rician.kernels.density.target cimport Point, Target, new_constants
from dipy_rician.kernels.numerics.lanes cimport (
    LANES, choose, copy, lane_sum, less, logarithm, new_lanes, reciprocal, splat, vfloat,
)
from dipy_rician.kernels.numerics.rng cimport Generator, gamma


cdef enum:
    LINKS = 6               # link 2a leads forwards along axis a, and link 2a + 1 backwards

cdef enum:
    # Rows of `voxel`.
    LIVE = 0                # 0 in the slots that only fill up a group
    LOG_MAXIMUM = 1
    DAMPING = 2
    SIGMA_DAMPING = 3
    APEX = 4
    STRETCH = 5
    MOVED = 6

cdef enum:
    # Rows of `totals`. The sums of squares of x follow.
    SUM_S0 = 0
    SUM_SIGMA = 1
    SUM_LIKELIHOOD = 2
    SUM_MOVED = 3
    SUM_WEIGHTS = 4
    SUM_SQUARES = 7


cdef struct Table:
    vfloat* values
    size_t rows


cdef struct Field:
    Table data
    Table points            # x, the score, the log likelihood and the log prior
    Table information       # of the Rice likelihood at `reference`; see `fit_sigma_line`
    Table reference         # x and the log likelihood near the posterior mean
    Table voxel
    Table conductance       # of each link; 0 where there is none
    Table weights           # conductance times the edge's latent weight
    Table totals
    Table batches           # sums of x − reference
    Table generators
    const int* neighbours   # the slot across each link; a voxel's own where there is none
    const float* coupling   # the precision of a difference in each entry of x
    double* sums            # for each group, what the hyperparameters' step needs
    int groups
    int first_black         # group
    float edge_exponent     # 0 for the Gaussian prior

    vfloat* local_precision
    vfloat* local_mean
    vfloat* around          # x across each link of the group at hand


cdef inline Table as_table(float[:, :, ::1] array):
    return Table(<vfloat*>&array[0, 0, 0], array.shape[1])


cdef inline vfloat* of_group(Table table, size_t group) noexcept nogil:
    return table.values + group * table.rows


cdef inline float* of_slot(Table table, size_t slot) noexcept nogil:
    """Row j is at `[j * LANES]`."""
    return <float*>of_group(table, slot // LANES) + slot % LANES


cdef inline Field new_field(list owner, object problem, object state):
    cdef Field f
    cdef const int[:, :, ::1] neighbours = state.neighbours
    cdef const float[::1] coupling = state.coupling
    cdef double[:, ::1] sums = state.sums
    f.data = as_table(state.data)
    f.points = as_table(state.points)
    f.information = as_table(state.information)
    f.reference = as_table(state.reference)
    f.voxel = as_table(state.voxel)
    f.conductance = as_table(state.conductance)
    f.weights = as_table(state.weights)
    f.totals = as_table(state.totals)
    f.batches = as_table(state.batches.reshape(-1, *state.batches.shape[2:]))
    f.generators = as_table(state.generators.view("float32"))
    f.neighbours = &neighbours[0, 0, 0]
    f.coupling = &coupling[0]
    f.sums = &sums[0, 0]
    f.groups = neighbours.shape[0]
    f.first_black = state.first_black
    f.edge_exponent = state.edge_exponent
    f.local_precision = new_constants(owner, problem.prior.precision)
    f.local_mean = new_constants(owner, problem.prior.mean)
    f.around = new_lanes(owner, LINKS * coupling.shape[0])
    return f


cdef inline Generator* generator_of(const Field* f, int group) noexcept nogil:
    return <Generator*>of_group(f.generators, group)


cdef inline void load_point(Table table, int group, int p, Point* point) noexcept nogil:
    cdef vfloat* rows = of_group(table, group)
    copy(rows, point.x, p + 1)
    copy(rows + p + 1, point.score, p + 1)
    point.log_likelihood = rows[2 * p + 2]
    point.log_prior = rows[2 * p + 3]


cdef inline void store_point(Table table, int group, int p, const Point* point) noexcept nogil:
    cdef vfloat* rows = of_group(table, group)
    copy(point.x, rows, p + 1)
    copy(point.score, rows + p + 1, p + 1)
    rows[2 * p + 2] = point.log_likelihood
    rows[2 * p + 3] = point.log_prior


cdef inline void gather_neighbours(Field* f, int group, int p) noexcept nogil:
    cdef const int* slots = f.neighbours + <size_t>group * LINKS * LANES
    cdef const float* source
    cdef float* out
    cdef int link, i, j
    for link in range(LINKS):
        out = <float*>(f.around + link * (p + 1))
        for i in range(LANES):
            source = of_slot(f.points, slots[link * LANES + i])
            for j in range(p + 1):
                out[j * LANES + i] = source[j * LANES]


cdef inline vfloat link_energy(
    const Field* f, int group, int link, int p, const vfloat* x
) noexcept nogil:
    """ΔᵀΩΔ across a link, times its conductance."""
    cdef const vfloat* other = f.around + link * (p + 1)
    cdef vfloat total = splat(0)
    cdef int j
    for j in range(p):
        total += f.coupling[j] * (x[j] - other[j]) * (x[j] - other[j])
    return total * of_group(f.conductance, group)[link]


cdef inline void draw_edge_weights(Field* f, int group, int p, const vfloat* x) noexcept nogil:
    """Gibbs step. A link's factor (1 + ΔᵀΩΔ)⁻ᵃ is exp(−w ΔᵀΩΔ) averaged over w ~ Gamma(a).

    Every link has an end of each colour, so each half of a sweep renews all weights, and
    those at the black ends are the latest.
    """
    cdef vfloat weight
    cdef int link
    for link in range(LINKS):
        weight = gamma(generator_of(f, group), splat(f.edge_exponent))
        weight /= 1.0 + link_energy(f, group, link, p, x)
        of_group(f.weights, group)[link] = 2.0 * weight * of_group(f.conductance, group)[link]


cdef inline void condition_on_neighbours(Field* f, int group, Target* t) noexcept nogil:
    """Make the target's Gaussian prior the local one times the neighbours' pull."""
    cdef const vfloat* weights
    cdef vfloat total, pull
    cdef int link, j
    f.local_mean[0] = of_group(f.voxel, group)[LOG_MAXIMUM]
    for j in range(t.size):
        # Edges in the tissue are none in the noise.
        weights = of_group(f.weights if j < t.p else f.conductance, group)
        total = pull = splat(0)
        for link in range(LINKS):
            total += weights[link]
            pull += weights[link] * f.around[link * (t.p + 1) + j]
        t.precision[j] = f.local_precision[j] + f.coupling[j] * total
        pull = f.local_precision[j] * f.local_mean[j] + f.coupling[j] * pull
        t.mean[j] = choose(less(splat(1e-30), t.precision[j]), pull / t.precision[j], splat(0))


cdef inline void add_up(Field* f, int group, int p, const Point* point) noexcept nogil:
    """Set the group's `sums`: Σ weight·Δ² for each entry of θ, Σ w, and the log posterior.

    A link is counted at its black end.
    """
    cdef double* sums = f.sums + <size_t>group * (p + 2)
    cdef const vfloat* weights = of_group(f.weights, group)
    cdef const vfloat* conductance = of_group(f.conductance, group)
    cdef vfloat density = point.log_likelihood + point.log_prior, total, step, energy
    cdef int link, j
    for j in range(p):
        step = point.x[j] - f.local_mean[j]
        density -= 0.5 * f.local_precision[j] * step * step
    if group >= f.first_black:
        for j in range(p):
            total = splat(0)
            for link in range(LINKS):
                step = point.x[j] - f.around[link * (p + 1) + j]
                total += weights[link] * step * step
            sums[j] = lane_sum(total)
        total = splat(0)
        for link in range(LINKS):
            energy = link_energy(f, group, link, p, point.x)
            if f.edge_exponent:
                density -= f.edge_exponent * logarithm(1.0 + energy)
            else:
                density -= 0.5 * energy
            step = point.x[p] - f.around[link * (p + 1) + p]
            density -= 0.5 * conductance[link] * f.coupling[p] * step * step
            total += 0.5 * weights[link] * reciprocal(conductance[link] + <float>1e-30)
        sums[p] = lane_sum(total)
    sums[p + 1] = lane_sum(density * of_group(f.voxel, group)[LIVE])
