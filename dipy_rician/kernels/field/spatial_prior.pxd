"""The prior that ties a voxel to its neighbours (Gasbarra, Liu and Railavo, section 3.5).

A link of conductance c, across which θ differs by Δ, has the factor exp(−½ c ΔᵀΩΔ) in the
Gaussian prior, and (1 + c ΔᵀΩΔ)⁻ᵃ in the edge prior. Ω is the diagonal matrix `f.coupling`.
"""

from dipy_rician.kernels.density.target cimport Point, Target
from dipy_rician.kernels.field.state cimport LINKS, Field, generator_of, of_group, of_slot
from dipy_rician.kernels.numerics.lanes cimport (
    LANES, choose, lane_sum, less, logarithm, reciprocal, set_lane, splat, vfloat,
)
from dipy_rician.kernels.numerics.rng cimport gammas


cdef inline void gather_neighbours(Field* f, int group, int p) noexcept nogil:
    """Fetch x from across each link.

    Writes: f.around.
    """
    cdef const int* slots = f.neighbours + <size_t>group * LINKS * LANES
    cdef const float* sources[LANES]
    cdef vfloat values = splat(0)
    cdef int link, i, j
    for link in range(LINKS):
        for i in range(LANES):
            sources[i] = of_slot(f.points.x, slots[link * LANES + i])
        for j in range(p + 1):
            for i in range(LANES):
                set_lane(&values, i, sources[i][j * LANES])
            f.around[link * (p + 1) + j] = values


cdef inline vfloat link_energy(
    const Field* f, int group, int link, int p, const vfloat* x
) noexcept nogil:
    """c ΔᵀΩΔ across a link.

    Reads: f.around.
    """
    cdef const vfloat* other = f.around + link * (p + 1)
    cdef vfloat total = splat(0)
    cdef int j
    for j in range(p):
        total += f.coupling[j] * (x[j] - other[j]) * (x[j] - other[j])
    return total * of_group(f.conductance, group)[link]


cdef inline void draw_edge_weights(Field* f, int group, int p, const vfloat* x) noexcept nogil:
    """Gibbs step:  w ~ Gamma(a, 1 + c ΔᵀΩΔ),  after which the link's factor is exp(−w c ΔᵀΩΔ).

    Averaged over w ~ Gamma(a, 1), that is the edge prior's factor. Every link has an end of each
    colour, so each half of a sweep renews all weights, and those at the black ends are the latest.

    Reads: f.around.
    """
    cdef vfloat* weights = of_group(f.weights, group)
    cdef const vfloat* conductance = of_group(f.conductance, group)
    cdef int link
    gammas(generator_of(f, group), splat(f.edge_exponent), weights, LINKS)
    for link in range(LINKS):
        weights[link] *= 2.0 * conductance[link] / (1.0 + link_energy(f, group, link, p, x))


cdef inline void condition_on_neighbours(Field* f, int group, Target* t) noexcept nogil:
    """Make the target's Gaussian prior the local one times the links' factors.

    For entry j of x, with the links' weights wₖ and the neighbours' values xₖ,

        precision = local precision + Ωⱼ Σₖ wₖ,
        precision · mean = local precision · local mean + Ωⱼ Σₖ wₖxₖ.

    Reads: f.around. Writes: t.precision, t.mean, f.local_mean.
    """
    cdef const vfloat* weights
    cdef vfloat total, pull
    cdef int link, j
    f.local_mean[0] = of_group(f.voxel.log_maximum, group)[0]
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
    """Set the group's `f.sums`. A link is counted at its black end.

    Reads: f.around, f.local_mean.
    """
    cdef const vfloat* weights = of_group(f.weights, group)
    cdef const vfloat* conductance = of_group(f.conductance, group)
    cdef vfloat log_prior = point.log_prior, total, step, energy
    cdef int link, j
    for j in range(p):
        step = point.x[j] - f.local_mean[j]
        log_prior -= 0.5 * f.local_precision[j] * step * step
    if group >= f.first_black:
        for j in range(p):
            total = splat(0)
            for link in range(LINKS):
                step = point.x[j] - f.around[link * (p + 1) + j]
                total += weights[link] * step * step
            f.sums.squared_differences[<size_t>group * p + j] = lane_sum(total)
        total = splat(0)
        for link in range(LINKS):
            energy = link_energy(f, group, link, p, point.x)
            if f.edge_exponent:
                log_prior -= f.edge_exponent * logarithm(1.0 + energy)
            else:
                log_prior -= 0.5 * energy
            step = point.x[p] - f.around[link * (p + 1) + p]
            log_prior -= 0.5 * conductance[link] * f.coupling[p] * step * step
            total += 0.5 * weights[link] * reciprocal(conductance[link] + <float>1e-30)
        f.sums.edge_weights[group] = lane_sum(total)
    cdef vfloat live = of_group(f.voxel.live, group)[0]
    f.sums.log_likelihood[group] = lane_sum(point.log_likelihood * live)
    f.sums.log_prior[group] = lane_sum(log_prior * live)
