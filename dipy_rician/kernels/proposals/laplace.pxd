"""The default proposal: the Laplace approximation, corrected by a change of variables.

The base density starts as a Gaussian with the posterior's precision at the mode, and transform.pxd
maps its offsets to points. The offsets themselves are the controls.
"""

from dipy_rician.kernels.density.target cimport Target
from dipy_rician.kernels.numerics.lanes cimport vfloat
from dipy_rician.kernels.numerics.rng cimport Generator
from dipy_rician.kernels.proposals.base_density cimport BaseDensity, draw_offsets, set_one_gaussian
from dipy_rician.kernels.proposals.contract cimport Proposal, Round, VoxelFit, new_proposal
from dipy_rician.kernels.proposals.transform cimport (
    Transform, apply_transform, new_transform, set_transform,
)


cdef extern from *:
    # The ESS per draw that counts as good. A higher goal takes more pilot runs, and a lower one
    # more draws after them.
    const double GOOD_LAPLACE_EFFICIENCY "0.9"


cdef inline bint start_laplace(
    Proposal* self, Target* t, const VoxelFit* fit, BaseDensity* base
) noexcept nogil:
    set_transform(t, <Transform*>self.state, fit.mode, fit.information)
    set_one_gaussian(base, fit.information, t.size > t.p)
    return True


cdef inline vfloat draw_laplace(
    Proposal* self, Target* t, BaseDensity* base, Generator* rng, const Round* out
) noexcept nogil:
    cdef vfloat log_density = draw_offsets(base, rng, out.offsets)
    cdef int j
    for j in range(t.size):
        out.controls[j] = out.offsets[j]
    return log_density - apply_transform(t, <Transform*>self.state, out.offsets, out.x)


cdef inline Proposal* new_laplace_proposal(list owner, const Target* t) except NULL:
    cdef Proposal* proposal = new_proposal(owner, sizeof(Transform))
    (<Transform*>proposal.state)[0] = new_transform(owner, t.p)
    proposal.start = start_laplace
    proposal.draw = draw_laplace
    proposal.good_efficiency = GOOD_LAPLACE_EFFICIENCY
    return proposal
