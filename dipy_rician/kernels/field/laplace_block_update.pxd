"""The paper's block update (section 3.5): a joint Laplace step for θ of a ball of voxels.

The voxels' Laplace approximations and the spatial prior combine into one Gaussian, whose sparse
precision matrix is the paper's Ψ. The block is proposed from that Gaussian. The same construction
at the proposal gives the reverse move, and so the exact Hastings ratio.

No two blocks touch, so a neighbour that is in any block is in the same one.
"""

from libc.math cimport log
from libc.stdlib cimport free, malloc

from dipy_rician.kernels.field.state cimport LINKS, Field, Points, Table, copy_slot, of_slot
from dipy_rician.kernels.numerics.lanes cimport LANES, lane, vfloat
from dipy_rician.kernels.numerics.linalg cimport triangle
from dipy_rician.kernels.numerics.rng cimport Generator, normals, uniform
from dipy_rician.kernels.numerics.skyline cimport (
    Skyline, factor_skyline, lay_out, skyline_solve_lower, skyline_solve_upper, skyline_times_upper,
)


cdef struct Block:
    const Field* field
    int p                   # entries of θ
    const int* slots        # its voxels, in an order that keeps neighbours close, and so Ψ narrow
    int count               # the number of its voxels
    const int* places       # for every slot of the field, its index in its block, or −1
    Skyline precision       # Ψ, and then its Cholesky factor L
    float* to_centre        # L⁻¹ score: the way to the centre, in standard deviations
    float* move             # scratch for the step


cdef inline int neighbour_of(const Field* f, int slot, int link) noexcept nogil:
    """Return the slot across a link, or `slot` itself if there is no neighbour."""
    return f.neighbours[(<size_t>(slot // LANES) * LINKS + link) * LANES + slot % LANES]


cdef inline float link_weight(const Field* f, int slot, int link) noexcept nogil:
    """Return a link's latest weight, which is the copy at its black end, or 0 for no link."""
    if neighbour_of(f, slot, link) == slot:
        return 0
    if slot // LANES >= f.first_black:
        return of_slot(f.weights, slot)[link * LANES]
    return of_slot(f.weights, neighbour_of(f, slot, link))[(link ^ 1) * LANES]


cdef inline float local_mean(const Field* f, int slot, int j) noexcept nogil:
    """Return the mean of θⱼ under the voxel's own prior."""
    return lane(f.local_mean[j], 0) if j else of_slot(f.voxel.log_maximum, slot)[0]


cdef inline bint is_held(const Field* f, int slot, int j) noexcept nogil:
    """Return whether θⱼ is an S0 that the block holds fixed, and leaves to a Gamma draw."""
    return j == 0 and of_slot(f.voxel.s0_fixed, slot)[0] > 0


cdef inline bint open_block(Block* b) noexcept nogil:
    """Allocate the block's arrays, and lay out Ψ. Return False if memory ran out.

    Call `close_block` afterwards in either case.
    """
    cdef int i, j, link, place, earliest, n = b.count * b.p
    b.precision.n = n
    b.precision.values = NULL
    b.precision.first = <int*>malloc(n * sizeof(int))
    b.precision.rows = <float**>malloc(n * sizeof(float*))
    b.to_centre = <float*>malloc(n * sizeof(float))
    b.move = <float*>malloc((n + LANES) * sizeof(float))
    if not (b.precision.first and b.precision.rows and b.to_centre and b.move):
        return False
    for i in range(b.count):
        earliest = i
        for link in range(LINKS):
            place = b.places[neighbour_of(b.field, b.slots[i], link)]
            if 0 <= place < earliest:
                earliest = place
        for j in range(b.p):
            b.precision.first[i * b.p + j] = earliest * b.p + (j if earliest < i else 0)
    return lay_out(&b.precision)


cdef inline void close_block(Block* b) noexcept nogil:
    free(b.precision.values)
    free(b.precision.first)
    free(b.precision.rows)
    free(b.to_centre)
    free(b.move)


cdef inline double approximate(
    Block* b, const Points* points, Table information, const bint* stop
) noexcept nogil:
    """Factor Ψ = LLᵀ at these points, and set `b.to_centre` to L⁻¹ times the posterior's score.

    For voxels v and u of the block, with Iᵥ the information plus the local prior's precision,

        Ψᵥᵥ = Iᵥ + Ω Σₖ weightᵥₖ  over all neighbours k,    Ψᵥᵤ = −Ω weightᵥᵤ.

    A held entry has the row and column of the identity, and no score. Returns log det L.
    """
    cdef const Field* f = b.field
    cdef const float* x
    cdef const float* score
    cdef float* row
    cdef float term, slope
    cdef int i, j, k, link, slot, other, at, p = b.p
    for i in range(b.count):
        slot = b.slots[i]
        x, score = of_slot(points.x, slot), of_slot(points.score, slot)
        for j in range(p):
            at = i * p + j
            row = b.precision.rows[at]
            if is_held(f, slot, j):
                row[at], b.to_centre[at] = 1, 0
                continue
            for k in range(is_held(f, slot, 0), j + 1):
                row[i * p + k] = of_slot(information, slot)[(triangle(j) + k) * LANES]
            term = lane(f.local_precision[j], 0)
            row[at] += term
            slope = score[j * LANES] + term * (local_mean(f, slot, j) - x[j * LANES])
            for link in range(LINKS):
                other = neighbour_of(f, slot, link)
                term = f.coupling[j] * link_weight(f, slot, link)
                row[at] += term
                slope += term * (of_slot(points.x, other)[j * LANES] - x[j * LANES])
                if 0 <= b.places[other] < i and not is_held(f, other, j):
                    row[b.places[other] * p + j] = -term
            b.to_centre[at] = slope
    cdef double log_determinant = factor_skyline(&b.precision, stop)
    skyline_solve_lower(&b.precision, b.to_centre)
    return log_determinant


cdef inline double propose_block(
    Block* b, Generator* rng, const Points* trials, Table information, const bint* stop
) noexcept nogil:
    """Write θ′ = θ + L⁻ᵀ (L⁻¹ score + ε), for ε ~ N(0, I), into `trials`, which must hold θ.

    Returns the log density of the proposal, up to a constant.
    """
    cdef double density = approximate(b, &b.field.points, information, stop)
    cdef int i, j, n = b.precision.n
    normals(rng, <vfloat*>b.move, (n + LANES - 1) // LANES)
    for i in range(b.count):
        if is_held(b.field, b.slots[i], 0):
            b.move[i * b.p] = 0
    for i in range(n):
        density -= 0.5 * b.move[i] * b.move[i]
        b.move[i] += b.to_centre[i]
    skyline_solve_upper(&b.precision, b.move)
    for i in range(b.count):
        for j in range(b.p):
            of_slot(trials.x, b.slots[i])[j * LANES] += b.move[i * b.p + j]
    return density


cdef inline double change(Table new, Table old, int slot) noexcept nogil:
    """Return one voxel's value in `new` less that in `old`, in double precision."""
    return <double>of_slot(new, slot)[0] - of_slot(old, slot)[0]


cdef inline double block_posterior_ratio(const Block* b, const Points* trials) noexcept nogil:
    """Return log π(θ′) − log π(θ), given the voxels around the block and the links' weights."""
    cdef const Field* f = b.field
    cdef const float* new
    cdef const float* old
    cdef double total = 0, after, before, share
    cdef int i, j, link, slot, other, p = b.p
    for i in range(b.count):
        slot = b.slots[i]
        new, old = of_slot(trials.x, slot), of_slot(f.points.x, slot)
        total += change(trials.log_likelihood, f.points.log_likelihood, slot)
        total += change(trials.log_prior, f.points.log_prior, slot)
        for j in range(p):
            after = <double>new[j * LANES] - local_mean(f, slot, j)
            before = <double>old[j * LANES] - local_mean(f, slot, j)
            total -= 0.5 * lane(f.local_precision[j], 0) * (after * after - before * before)
        for link in range(LINKS):
            other = neighbour_of(f, slot, link)
            # A link inside the block is met from both ends.
            share = (0.25 if b.places[other] >= 0 else 0.5) * link_weight(f, slot, link)
            for j in range(p):
                after = <double>new[j * LANES] - of_slot(trials.x, other)[j * LANES]
                before = <double>old[j * LANES] - of_slot(f.points.x, other)[j * LANES]
                total -= share * f.coupling[j] * (after * after - before * before)
    return total


cdef inline void decide_block(
    Block* b, Generator* rng, const Points* trials, Table information, double forward,
    const bint* stop,
) noexcept nogil:
    """Accept the block's trials with probability  π(θ′) q(θ | θ′) / (π(θ) q(θ′ | θ)).

    `forward` is log q(θ′ | θ). A trial that breaks the constraint has a log prior of −∞.
    """
    cdef double back = approximate(b, trials, information, stop)
    cdef const Points* points = &b.field.points
    cdef int i, j
    for i in range(b.count):
        for j in range(b.p):
            b.move[i * b.p + j] = (
                of_slot(points.x, b.slots[i])[j * LANES]
                - of_slot(trials.x, b.slots[i])[j * LANES]
            )
    skyline_times_upper(&b.precision, b.move)
    for i in range(b.precision.n):
        back -= 0.5 * (b.move[i] - b.to_centre[i]) * (b.move[i] - b.to_centre[i])
    cdef double block_hastings = back - forward
    if log(lane(uniform(rng), 0)) < block_posterior_ratio(b, trials) + block_hastings:
        for i in range(b.count):
            of_slot(b.field.voxel.moved, b.slots[i])[0] = 1
            copy_slot(trials, points, b.slots[i])
