"""The components of a mixture prior, and how each lane of a target takes one as its prior.

They are stored in *tables*. A table's row holds CHOICES numbers, one for each component, from which
each lane can `pick` by its label.
"""

from libc.string cimport memset

from dipy_rician.kernels.density.target cimport Target
from dipy_rician.kernels.numerics.lanes cimport CHOICES, allocate, pick, to_indices, vfloat, vmask


cdef struct Mixture:
    int n                   # components; 0 if the prior is no mixture
    # A table of one row. A component's *height* is its weight times √det(precision): its term of
    # the prior density at its own mean, up to a constant.
    float* log_height
    # Tables with a row for each entry of θ after log S0. See the same fields of `Target`.
    float* mean
    float* precision
    float* coupling


cdef inline float* new_table(list owner, size_t rows) except NULL:
    cdef size_t size = rows * CHOICES * sizeof(float)
    return <float*>memset(allocate(owner, size), 0, size)


cdef inline float* as_choices(list owner, const double[:, :] by_component) except NULL:
    """Return an array of the shape (components, rows) as a table."""
    cdef float* table = new_table(owner, by_component.shape[1])
    cdef int j, k
    if by_component.shape[0] > CHOICES:
        raise ValueError(f"The kernels take a mixture of at most {CHOICES} components.")
    for k in range(by_component.shape[0]):
        for j in range(by_component.shape[1]):
            table[j * CHOICES + k] = by_component[k, j]
    return table


cdef inline Mixture new_mixture(list owner, object mixture):
    """Return the tables of a Python `MixtureTables`, or no components for None."""
    if mixture is None:
        return Mixture(0, NULL, NULL, NULL, NULL)
    return Mixture(
        n=len(mixture.log_height),
        log_height=as_choices(owner, mixture.log_height[:, None]),
        mean=as_choices(owner, mixture.mean),
        precision=as_choices(owner, mixture.precision),
        coupling=as_choices(owner, mixture.coupling),
    )


cdef inline vfloat select_components(
    Target* t, const Mixture* mixture, vfloat labels
) noexcept nogil:
    """Set each lane's Gaussian prior to the component of its label. Return their log heights."""
    cdef vmask which = to_indices(labels)
    cdef int j
    for j in range(t.p - 1):
        t.mean[j + 1] = pick(mixture.mean + j * CHOICES, which)
        t.precision[j + 1] = pick(mixture.precision + j * CHOICES, which)
        if t.coupled:
            t.coupling[j + 1] = pick(mixture.coupling + j * CHOICES, which)
    return pick(mixture.log_height, which)
