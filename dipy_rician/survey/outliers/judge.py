"""One judge for slices, tiles, patches and voxels: each is a row of measurements."""

import functools

import numpy as np

from dipy_rician import kernels
from dipy_rician.inputs.gradients import Scheme
from dipy_rician.kernels.records import Judgement
from dipy_rician.noise.model import NoiseModel
from dipy_rician.survey.outliers.b0 import mark_dark_b0, spare_bright_b0
from dipy_rician.survey.outliers.reference import (
    OF_A_PLACE,
    OF_A_VOXEL,
    Reference,
    anisotropy_sd,
    smooth_reference,
)

# The chance of an outlier before a measurement is seen, by how many of the ever larger places
# round it were found bad. Such a count is a *streak*, and is negative if they were dark.
SUSPICION = np.array([0, 0.6, 0.9, 0.98, -0.98, -0.9, -0.6], np.float32)
# Fibres of many directions cancel in a pooled signal, and a reference that knows this cannot follow
# dropout. A place gets the least of these shares of white matter's anisotropy that covers a
# multiple of its spread in every shell of enough directions.
ANISOTROPIES, SPREADS_COVERED, FEWEST_DIRECTIONS = (0.15, 0.45, 1.0), 1.5, 8
# A place's fit starts with little trust in what lies this many spreads below its shell's middle.
FAR_BELOW, LEAST_SPREAD, LITTLE_TRUST = 3.0, 0.07, 0.003


def _upper_half(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The middle of each row and about its relative sd, from the values that dropout spares."""
    rising = np.sort(values, axis=1)
    count = np.count_nonzero(values > -1, axis=1, keepdims=True)
    middle, high = np.take_along_axis(rising, (count * [0.6, 0.9]).astype(int), axis=1).T
    spread = 1 - middle / np.fmax(high, 1e-30)
    return middle, np.where(count[:, 0] >= FEWEST_DIRECTIONS, spread, np.inf)


class Judge:
    def __init__(self, scheme: Scheme, scale: float, noise_model: NoiseModel) -> None:
        self._kernel = kernels.load(kernels.preferred()).judge_measurements
        self._scheme = scheme
        # The sizes of real values have the chi law of half a coil.
        reference = functools.partial(smooth_reference, scheme, scale, noise_model.coils)
        self._of_a_voxel = reference(OF_A_VOXEL, 1.0)
        self._of_a_place = functools.partial(reference, OF_A_PLACE)
        self._usual_spreads = [
            (shell, anisotropy_sd(scheme.bvals[shell].mean() * scale, 2))
            for shell in scheme.shell_members[1:]
            if shell.sum() >= FEWEST_DIRECTIONS
        ]

    def _rows(
        self,
        reference: Reference,
        signal: np.ndarray,
        streaks: np.ndarray,
        trust: np.ndarray,
        sigma: np.ndarray,
    ) -> Judgement:
        judgement = self._kernel(reference, signal, SUSPICION.take(streaks), trust, sigma)
        spare_bright_b0(signal, judgement, self._scheme)
        mark_dark_b0(signal, judgement, self._scheme)
        return judgement

    def _first_look(self, signal: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each place's share of anisotropy, and the trust that its fit starts with."""
        needed = np.full(len(signal), 0 if self._usual_spreads else np.inf)
        trust = np.ones_like(signal)
        for shell, usual in self._usual_spreads:
            middle, spread = _upper_half(signal[:, shell])
            needed = np.maximum(needed, SPREADS_COVERED * spread / usual)
            least = middle * np.exp(-FAR_BELOW * np.maximum(spread, LEAST_SPREAD))
            trust[:, shell] = np.where(signal[:, shell] < least[:, None], LITTLE_TRUST, 1)
        return np.take(ANISOTROPIES, np.searchsorted(ANISOTROPIES[:-1], needed)), trust

    def levelled(self, signal: np.ndarray, large: np.ndarray) -> np.ndarray:
        """Slices, without the anisotropy that the `large` ones share, as in the spinal cord."""
        signal = signal.copy()
        for shell, _ in self._usual_spreads:
            middle = _upper_half(signal[:, shell])[0]
            shapes = (signal[:, shell] / np.fmax(middle, 1e-20)[:, None])[large]
            signal[:, shell] /= np.maximum(_upper_half(shapes.T)[0], 1e-3)
        return signal

    def voxels(self, signal: np.ndarray, streaks: np.ndarray, sigma: np.ndarray) -> Judgement:
        """`sigma` is a column, with 0 for unknown."""
        return self._rows(self._of_a_voxel, signal, streaks, np.ones_like(signal), sigma)

    def places(
        self, signal: np.ndarray, around: np.ndarray, large: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """From the streaks `around` each place to its own, and the share by which a bad one is off.

        One that is not `large`, or not measured, keeps the streak that it was given.
        """
        odds, ratio = np.zeros((2, *signal.shape), np.float32)
        anisotropies, trust = self._first_look(signal)
        for anisotropy in np.unique(anisotropies[large]):
            rows = np.flatnonzero(large & (anisotropies == anisotropy))
            unknown = np.zeros((len(rows), 1), np.float32)
            reference = self._of_a_place(anisotropy)
            odds[rows], ratio[rows] = self._rows(
                reference, signal[rows], around[rows], trust[rows], unknown
            )
        bad = odds > 1
        sign = bad * np.where(ratio < 1, np.int8(-1), np.int8(1))
        judged = large[:, None] & ~np.isnan(signal)
        streaks = np.where(judged, sign + around * (sign * around > 0), around)
        return streaks, bad * np.minimum(np.abs(ratio - 1), 1)
