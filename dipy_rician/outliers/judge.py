"""One judge for slices, tiles, patches and voxels: each is a row of measurements."""

import numpy as np

from dipy_rician import kernels
from dipy_rician.kernels.records import Judgement
from dipy_rician.outliers.reference import OF_A_PATCH, OF_A_VOXEL, smooth_reference
from dipy_rician.sampling.pipeline import Job

# The chance of an outlier before a measurement is seen, by how many of the ever larger places
# round it were found bad. Such a count is a *streak*, and is negative if they were dark.
SUSPICION = np.array([0, 0.6, 0.9, 0.98, -0.98, -0.9, -0.6], np.float32)


class Judge:
    def __init__(self, job: Job) -> None:
        self._kernel = kernels.load(job.settings.instruction_set).judge_measurements
        self._table = job.protocol, job.scale, job.options.n_coils

    def voxels(self, signal: np.ndarray, streaks: np.ndarray, sigma: np.ndarray) -> Judgement:
        reference = smooth_reference(*self._table, OF_A_VOXEL)
        return self._kernel(reference, signal, SUSPICION.take(streaks), sigma)

    def places(
        self, signal: np.ndarray, streaks: np.ndarray, large: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """From the streaks round each place to its own, and the share by which a bad one is off.

        One that is not `large`, or not measured, keeps the streak that it was given.
        """
        signal, around = signal[large], streaks[large]
        reference = smooth_reference(*self._table, OF_A_PATCH)
        unknown = np.zeros((len(signal), 1), np.float32)
        odds, ratio = self._kernel(reference, signal, SUSPICION.take(around), unknown)
        sign = (odds > 1) * np.where(ratio < 1, np.int8(-1), np.int8(1))
        own, departure = streaks.copy(), np.zeros(streaks.shape, np.float32)
        own[large] = np.where(np.isnan(signal), around, sign + around * (sign * around > 0))
        departure[large] = (odds > 1) * np.minimum(np.abs(ratio - 1), 1)
        return own, departure
