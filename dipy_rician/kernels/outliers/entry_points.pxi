# The entry point for finding outliers. samplers.pyx includes this file.

from dipy_rician.kernels.density.target cimport load_rows, store_rows
from dipy_rician.kernels.numerics.lanes cimport LANES
from dipy_rician.kernels.outliers.robust_fit cimport RobustFit, fit_robustly, new_robust_fit


def judge_measurements(
    reference, const float[:, ::1] signal, const float[:, ::1] suspicion,
    const float[:, ::1] trust, const float[:, ::1] sigma,
):
    """Return the `Judgement` of each row of `signal`, in which NaN marks a missing measurement.

    `reference` is the smooth model that is fitted. `suspicion` is each measurement's prior
    probability of being an outlier, from its surroundings, with a minus sign if it would be a dark
    one. `trust` is its weight in the first fit. `sigma` is a column of known noise levels, with 0
    for unknown.
    """
    cdef list owner = []
    cdef RobustFit f = new_robust_fit(owner, reference)
    cdef float[:, ::1] odds, ratio
    odds, ratio = np.empty((2, signal.shape[0], f.m), np.float32)
    cdef int group
    with nogil:
        for group in range((signal.shape[0] + LANES - 1) // LANES):
            load_rows(signal, group * LANES, f.y)
            load_rows(suspicion, group * LANES, f.prior_outlier)
            load_rows(trust, group * LANES, f.p_valid)
            load_rows(sigma, group * LANES, &f.known_sigma)
            fit_robustly(&f)
            store_rows(f.odds, group * LANES, odds)
            store_rows(f.ratio, group * LANES, ratio)
    return records.Judgement(np.asarray(odds), np.asarray(ratio))
