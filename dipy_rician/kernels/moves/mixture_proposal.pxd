"""The importance sampler's proposal under a mixture prior: a label, and then x given it.

Offsets come from proposal.pxd, in standard deviations, and the label's Gaussian turns them into a
point. Near the noise floor, some points are drawn on the plateau instead.
"""

from libc.math cimport exp

from dipy_rician.kernels.density.target cimport Point, Target
from dipy_rician.kernels.mixture.approximation cimport (
    Approximations, draw_labels, of_label, set_share,
)
from dipy_rician.kernels.mixture.plateau cimport (
    Plateau, draw_on_plateau, fit_plateau, log_plateau_density,
)
from dipy_rician.kernels.mixture.prior cimport select_components
from dipy_rician.kernels.moves.transform cimport skew_sigma, unskew_sigma
from dipy_rician.kernels.moves.proposal cimport Proposal, draw_offsets, log_mixture
from dipy_rician.kernels.numerics.lanes cimport (
    CHOICES, absolute, copy_where, exponential, indicator, lane, lane_sum, less, logarithm,
    maximum, new_lanes, pick, splat, to_indices, vfloat, vmask,
)
from dipy_rician.kernels.numerics.linalg cimport diagonal, triangle
from dipy_rician.kernels.numerics.rng cimport Generator, uniform


cdef extern from *:
    # The plateau is proposed unless its evidence is lower by this many nats than the Gaussians'.
    const float NEGLIGIBLE_PLATEAU "7.0f"
    # A component that lies wholly on the plateau is far from the mode, and its Gaussian does not
    # get there. So this share of the labels is drawn evenly, or less beyond this many nats.
    const double EVEN_SHARE "0.4"
    const double EVEN_WITHIN "3.0"
    # The plateau's share of each label's draws at first, and the bounds on refits of that.
    const float FIRST_PLATEAU_SHARE "0.25f"
    const double LEAST_PLATEAU_SHARE "0.1"
    const double MOST_PLATEAU_SHARE "0.9"
    # In a refit, the shares so far count as this many effective draws, and as at least this part.
    const double OLD_SHARE_DRAWS "30.0"
    const double LEAST_OLD_PART "0.3"


cdef struct MixtureProposal:
    Approximations* components
    bint has_plateau
    Plateau plateau
    float plateau_shares[CHOICES]
    vfloat* scratch


cdef struct Origin:
    vfloat labels
    vfloat off_plateau      # the probability that the point came from the label's Gaussian


cdef inline MixtureProposal new_mixture_proposal(list owner, const Target* t):
    cdef MixtureProposal m
    m.components, m.has_plateau = NULL, False
    m.scratch = new_lanes(owner, t.p + 1)
    return m


cdef inline void reset_mixture_proposal(
    Target* t, MixtureProposal* m, const vfloat* mode, Point* scratch
) noexcept nogil:
    cdef int k
    scratch.x[t.p] = mode[t.p]
    m.plateau = fit_plateau(t, scratch)
    cdef Approximations* a = m.components
    cdef double lag = a.log_evidence - lane(m.plateau.log_evidence, 0)
    cdef double even = EVEN_SHARE * exp(min(EVEN_WITHIN - lag, 0.0))
    m.has_plateau = lag < NEGLIGIBLE_PLATEAU
    for k in range(a.prior.n if m.has_plateau else 0):
        set_share(a, k, (1 - even) * a.shares[k] + even / a.prior.n)
    for k in range(CHOICES):
        m.plateau_shares[k] = FIRST_PLATEAU_SHARE


cdef inline vfloat widen(
    const Target* t, const Approximations* a, vmask which, vfloat by, vfloat* v
) noexcept nogil:
    """vⱼ ← exp(γⱼ by) vⱼ  for the entries of θ. Returns the log of the Jacobian.

    An entry widens only as far as the data, of share γⱼ, determine it.
    """
    cdef vfloat total = splat(0), power
    cdef int j
    for j in range(t.p):
        power = of_label(a, a.at.data_shares + j, which) * by
        v[j] *= exponential(power)
        total += power
    return total


cdef inline vfloat to_point(
    const Target* t, const Approximations* a, vmask which, const vfloat* offsets, vfloat* x,
    vfloat* straight,
) noexcept nogil:
    """From offsets u to a point. Returns the log of the Jacobian.

    Take L u for the label's factor L, and map it as transform.pxd does: log σ is skewed, and θ
    widens with σ. Then add the label's centre. `straight` gets the centre plus L u.
    """
    cdef vfloat log_jacobian = of_label(a, a.at.log_determinant, which), shift = splat(0), total
    cdef const float* factor = a.voxel + a.at.factor * CHOICES
    cdef int i, j, p = t.p
    for i in range(t.size):
        total = splat(0)
        for j in range(i + 1):
            total += pick(factor, which) * offsets[j]
            factor += CHOICES
        x[i] = total
        straight[i] = total + of_label(a, a.at.centre + i, which)
    if t.size > p:
        shift = skew_sigma(x[p], &total)
        log_jacobian += logarithm(total)
    x[p] = shift
    log_jacobian += widen(t, a, which, shift, x)
    for j in range(p + 1):
        x[j] += of_label(a, a.at.centre + j, which)
    return log_jacobian


cdef inline void mean_in_mixture(
    const Target* t, const Approximations* a, const vfloat* mean_offsets, vfloat* out
) noexcept nogil:
    """Of `to_point`'s `straight`, over the labels and the offsets."""
    cdef const float* factor = a.voxel + a.at.factor * CHOICES
    cdef float own[CHOICES]
    cdef double total
    cdef int i, j, k
    for i in range(t.size):
        for k in range(CHOICES):
            own[k] = a.voxel[(a.at.centre + i) * CHOICES + k]
        for j in range(i + 1):
            for k in range(CHOICES):
                own[k] += factor[k] * lane(mean_offsets[j], 0)
            factor += CHOICES
        # As in `draw_labels`, the last label takes what rounding has left of the shares.
        total = own[a.prior.n - 1]
        for k in range(a.prior.n - 1):
            total += a.shares[k] * (own[k] - own[a.prior.n - 1])
        out[i] = splat(total)


cdef inline vfloat to_offsets(
    const Target* t, const Approximations* a, vmask which, const vfloat* x, vfloat* offsets
) noexcept nogil:
    """The inverse of `to_point`. Returns the log of its own Jacobian."""
    cdef vfloat log_jacobian = -of_label(a, a.at.log_determinant, which), shift = splat(0), slope
    cdef int i, j
    for j in range(t.size):
        offsets[j] = x[j] - of_label(a, a.at.centre + j, which)
    if t.size > t.p:
        shift = offsets[t.p]
        offsets[t.p] = unskew_sigma(shift)
        skew_sigma(offsets[t.p], &slope)
        log_jacobian -= logarithm(slope)
    log_jacobian += widen(t, a, which, -shift, offsets)
    for i in range(t.size):
        for j in range(i):
            offsets[i] -= of_label(a, a.at.factor + triangle(i) + j, which) * offsets[j]
        offsets[i] /= of_label(a, a.at.factor + diagonal(i), which)
    return log_jacobian


cdef inline vfloat propose_in_mixture(
    Target* t, MixtureProposal* m, Proposal* standard, Generator* rng, vfloat* offsets, vfloat* x,
    vfloat* straight, Origin* origin,
) noexcept nogil:
    """Draw labels k and points x, and give each lane the prior of its label.

    Returns log(q(k, x) / heightₖ), up to a constant. For the plateau's share ρ,

        q(k, x) = shareₖ ((1 − ρₖ) q_Gaussian(x | k) + ρₖ q_plateau(x | k)).
    """
    cdef const Approximations* a = m.components
    origin.labels, origin.off_plateau = draw_labels(a, rng), splat(1)
    cdef vmask which = to_indices(origin.labels)
    cdef vfloat height = select_components(t, &a.prior, origin.labels)
    cdef vfloat of_labels = pick(a.log_shares, which) - height
    cdef vfloat gaussian = draw_offsets(standard, rng, offsets)
    gaussian -= to_point(t, a, which, offsets, x, straight)
    if not m.has_plateau:
        return of_labels + gaussian

    cdef vfloat share = pick(m.plateau_shares, which)
    draw_on_plateau(t, &m.plateau, rng, m.scratch)
    copy_where(less(uniform(rng), share), m.scratch, x, t.size)
    gaussian = to_offsets(t, a, which, x, offsets)
    gaussian += log_mixture(standard, offsets)
    cdef vfloat plateau = log_plateau_density(t, &m.plateau, x), top = maximum(gaussian, plateau)
    gaussian = (1.0 - share) * exponential(gaussian - top)
    cdef vfloat both = gaussian + share * exponential(plateau - top)
    origin.off_plateau = gaussian / both
    return of_labels + top + logarithm(both)


cdef inline float refit_shares(
    MixtureProposal* m, const Origin* origins, vfloat* weights, int rounds, float effective
) noexcept nogil:
    """Move the shares of the labels, and of the plateau, towards those of a pilot run's weights.

    Leaves in `weights` the part that belongs to the Gaussians, and returns its share of the whole.
    """
    cdef Approximations* a = m.components
    cdef vfloat of_label_k, off_plateau, own, total = splat(0)
    cdef double new = min(effective / (effective + OLD_SHARE_DRAWS), 1 - LEAST_OLD_PART)
    cdef double all_weight, found, share, on_plateau, gaussian_share = 0
    cdef int i, k
    for i in range(rounds):
        total += weights[i]
    all_weight = lane_sum(total)
    for k in range(a.prior.n):
        of_label_k = off_plateau = splat(0)
        for i in range(rounds):
            own = weights[i] * indicator(less(absolute(origins[i].labels - <float>k), splat(0.5)))
            of_label_k += own
            off_plateau += own * origins[i].off_plateau
        found = lane_sum(of_label_k) / all_weight
        gaussian_share += lane_sum(off_plateau) / all_weight
        share = (1 - new) * a.shares[k] + new * found
        on_plateau = (1 - new) * a.shares[k] * m.plateau_shares[k]
        on_plateau += new * (found - lane_sum(off_plateau) / all_weight)
        m.plateau_shares[k] = min(max(on_plateau / share, LEAST_PLATEAU_SHARE), MOST_PLATEAU_SHARE)
        set_share(a, k, share)
    for i in range(rounds):
        weights[i] *= origins[i].off_plateau
    return gaussian_share
