"""The prior that ties a voxel to its neighbours (section 3.5 of the paper).

A link across which θ differs by Δ has the *energy* c ΔᵀΩΔ. Its *conductance* c falls with the
voxels' distance, and Ω is the diagonal matrix `f.coupling`. The link multiplies the Gaussian prior
by exp(−energy/2), or the edge prior by (1 + energy)⁻ᵃ. A pooled log σ always has Gaussian links.
"""

from dipy_rician.kernels.density.target cimport Point, Target
from dipy_rician.kernels.field.state cimport LINKS, Field, generator_of, of_group, of_slot
from dipy_rician.kernels.numerics.lanes cimport (
    LANES, choose, lane_sum, less, logarithm, reciprocal, set_lane, splat, vfloat,
)
from dipy_rician.kernels.numerics.rng cimport gammas


cdef inline void gather_neighbours(Field* f, int group, int p) noexcept nogil:
    """Copy the neighbours' x from across each link of the group.

    Writes: f.neighbour_x.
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
            f.neighbour_x[link * (p + 1) + j] = values


cdef inline vfloat link_energy(
    const Field* f, int group, int link, int p, const vfloat* x
) noexcept nogil:
    """Return the energy c ΔᵀΩΔ of one link, with x at this end.

    Reads: f.neighbour_x.
    """
    cdef const vfloat* other = f.neighbour_x + link * (p + 1)
    cdef vfloat total = splat(0)
    cdef int j
    for j in range(p):
        total += f.coupling[j] * (x[j] - other[j]) * (x[j] - other[j])
    return total * of_group(f.conductance, group)[link]


cdef inline void draw_edge_weights(Field* f, int group, int p, const vfloat* x) noexcept nogil:
    """Draw each link's latent weight under the edge prior, and store 2wc in `f.weights`.

    The edge prior's factor is the mean of exp(−w · energy) over w ~ Gamma(a, 1). So the prior is
    Gaussian given w, and w given θ is Gamma with the shape a and the rate 1 + energy.

    Every link has an end of each colour, so each colour's turn renews all weights. Black goes
    second, so the copies at the black ends are the latest.

    Reads: f.neighbour_x.
    """
    cdef vfloat* weights = of_group(f.weights, group)
    cdef const vfloat* conductance = of_group(f.conductance, group)
    cdef int link
    gammas(generator_of(f, group), splat(f.edge_exponent), weights, LINKS)
    for link in range(LINKS):
        weights[link] *= 2.0 * conductance[link] / (1.0 + link_energy(f, group, link, p, x))


cdef inline void condition_on_neighbours(Field* f, int group, Target* t) noexcept nogil:
    """Set the target's Gaussian prior to the voxel's own, times the factors of its links.

    For entry j of x, with the links' weights wₖ and the neighbours' values xₖ,

        precision = local precision + Ωⱼ Σₖ wₖ,
        precision · mean = local precision · local mean + Ωⱼ Σₖ wₖxₖ.

    Reads: f.neighbour_x. Writes: t.precision, t.mean, f.local_mean.
    """
    cdef const vfloat* weights
    cdef vfloat total, weighted_sum
    cdef int link, j
    f.local_mean[0] = of_group(f.voxel.log_maximum, group)[0]
    for j in range(t.size):
        # An edge in the tissue is no edge in the noise level, so log σ ignores the latent weights.
        weights = of_group(f.weights if j < t.p else f.conductance, group)
        total = weighted_sum = splat(0)
        for link in range(LINKS):
            total += weights[link]
            weighted_sum += weights[link] * f.neighbour_x[link * (t.p + 1) + j]
        t.precision[j] = f.local_precision[j] + f.coupling[j] * total
        weighted_sum = f.local_precision[j] * f.local_mean[j] + f.coupling[j] * weighted_sum
        t.mean[j] = choose(
            less(splat(1e-30), t.precision[j]), weighted_sum / t.precision[j], splat(0)
        )


cdef inline void set_group_sums(Field* f, int group, int p, const Point* point) noexcept nogil:
    """Set the group's entries of `f.sums`. Each link is counted once, at its black end.

    Reads: f.neighbour_x, f.local_mean.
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
                step = point.x[j] - f.neighbour_x[link * (p + 1) + j]
                total += weights[link] * step * step
            f.sums.squared_differences[<size_t>group * p + j] = lane_sum(total)
        total = splat(0)
        for link in range(LINKS):
            energy = link_energy(f, group, link, p, point.x)
            if f.edge_exponent:
                log_prior -= f.edge_exponent * logarithm(1.0 + energy)
            else:
                log_prior -= 0.5 * energy
            step = point.x[p] - f.neighbour_x[link * (p + 1) + p]
            log_prior -= 0.5 * conductance[link] * f.coupling[p] * step * step
            total += 0.5 * weights[link] * reciprocal(conductance[link] + <float>1e-30)
        f.sums.edge_weights[group] = lane_sum(total)
    cdef vfloat live = of_group(f.voxel.live, group)[0]
    f.sums.log_likelihood[group] = lane_sum(point.log_likelihood * live)
    f.sums.log_prior[group] = lane_sum(log_prior * live)
