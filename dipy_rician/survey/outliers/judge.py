"""Tells which measurements of a voxel, or of a region's mean signal, are outliers.

A region is a slice, a tile of a slice, or a patch of a tile. Its mean signal is judged like a
voxel's: a kernel fits the smooth model of reference.py robustly, and returns the odds that each
measurement is an outlier. All signals here have the shape (voxels or regions, volumes).

Evidence passes from a region to the smaller ones inside it as a *streak*. For each volume, that
counts how many nested regions in a row were found corrupted, with a minus sign if they were too
dark. So a dark patch in a dark tile of a dark slice has the streak −3, and a sound patch has 0.
"""

import functools

import numpy as np

from dipy_rician import kernels
from dipy_rician.inputs.gradients import Scheme
from dipy_rician.kernels.records import Judgement
from dipy_rician.noise.model import NoiseModel
from dipy_rician.survey.outliers.b0 import keep_bright_b0, mark_dark_b0
from dipy_rician.survey.outliers.reference import (
    REGION_DETAIL,
    VOXEL_DETAIL,
    Reference,
    anisotropy_sd,
    smooth_reference,
)

# The prior probability of an outlier, after a streak of 0, 1, 2 or 3. It rises steeply, so that a
# dark slice is rejected whole even where noise hides the loss in single voxels.
PRIOR_BY_STREAK = np.array([0, 0.6, 0.9, 0.98], np.float32)
# A region's reference allows one of these shares of white matter's anisotropy. Fibres of many
# directions cancel in a mean signal, and a reference that allowed too much would follow dropout.
# There are only three shares, because each needs a reference of its own.
ANISOTROPY_SHARES = (0.15, 0.45, 1.0)
# A region gets the least share that covers this many times its spread, in every shell. A lower
# factor would take more anisotropy for outliers, and a higher one would miss more dropout.
SPREADS_COVERED = 1.5
# A shell's spread is measured only from this many values on, so that its upper half has several.
FEWEST_FOR_SPREAD = 8
# A shell's level and its spread are read at these quantiles, which dropout leaves nearly alone.
UPPER_QUANTILES = (0.6, 0.9)
# A value whose log lies this many spreads below its shell's level is probably dropout. That only
# sets where the robust fit starts, and the fit may take the value back.
FAR_BELOW = 3.0
# The spread counts as at least this share of the level, so such a value has lost at least 19%.
LEAST_SPREAD = 0.07
# Such a value starts with this weight instead of 1, so that it cannot drag the first fit down.
LOW_WEIGHT = 0.003
# A slice's signal is divided by no less than this, in case a whole volume is empty.
LEAST_DIVISOR = 1e-3


def _level_and_spread(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each row's level, and roughly its relative standard deviation, ignoring dark values.

    The spread is infinite in a row with too few values.
    """
    rising = np.sort(values, axis=1)  # Missing values are NaN, and come last.
    count = np.count_nonzero(~np.isnan(values), axis=1, keepdims=True)
    level, high = np.take_along_axis(rising, (count * UPPER_QUANTILES).astype(int), axis=1).T
    spread = 1 - level / np.fmax(high, 1e-30)
    return level, np.where(count[:, 0] >= FEWEST_FOR_SPREAD, spread, np.inf)


class Judge:
    """Judges the measurements of one scan, whose diffusivity scale is `scale`."""

    def __init__(self, scheme: Scheme, scale: float, noise_model: NoiseModel) -> None:
        self._kernel = kernels.load(kernels.preferred()).judge_measurements
        self._scheme = scheme
        # Real-valued data are judged by their absolute values, which have the chi distribution of
        # half a coil. That is also the `coils` of the Gaussian noise model.
        reference = functools.partial(smooth_reference, scheme, scale, noise_model.coils)
        self._voxel_reference = reference(VOXEL_DETAIL, 1.0)
        self._region_reference = functools.partial(reference, REGION_DETAIL)
        # This pairs the volumes of each large weighted shell with white matter's spread in it.
        self._shells = [
            (shell, anisotropy_sd(scheme.bvals[shell].mean() * scale, 2))
            for shell in scheme.shell_members[1:]
            if shell.sum() >= FEWEST_FOR_SPREAD
        ]

    def _judge(
        self,
        reference: Reference,
        signal: np.ndarray,
        streaks: np.ndarray,
        first_weights: np.ndarray,
        sigma: np.ndarray,
    ) -> Judgement:
        """Run the kernel, and then apply the rules for b=0 volumes."""
        # The kernel takes the prior probability of a dark outlier with a minus sign.
        prior = np.sign(streaks) * PRIOR_BY_STREAK.take(np.abs(streaks))
        judgement = self._kernel(reference, signal, prior, first_weights, sigma)
        keep_bright_b0(signal, judgement, self._scheme)
        mark_dark_b0(signal, judgement, self._scheme)
        return judgement

    def _starting_point(self, signal: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return each region's share of anisotropy, and the weights that its fit starts with."""
        needed = np.full(len(signal), 0 if self._shells else np.inf)
        weights = np.ones_like(signal)
        for shell, white_matter_spread in self._shells:
            level, spread = _level_and_spread(signal[:, shell])
            needed = np.maximum(needed, SPREADS_COVERED * spread / white_matter_spread)
            least = level * np.exp(-FAR_BELOW * np.maximum(spread, LEAST_SPREAD))
            weights[:, shell] = np.where(signal[:, shell] < least[:, None], LOW_WEIGHT, 1)
        return np.take(ANISOTROPY_SHARES, np.searchsorted(ANISOTROPY_SHARES[:-1], needed)), weights

    def without_shared_anisotropy(self, signal: np.ndarray, large: np.ndarray) -> np.ndarray:
        """Divide the slices' signals by the pattern over the directions that the large ones share.

        If fibres run one way through all slices, as in the spinal cord, their anisotropy would
        otherwise hide dropout.
        """
        signal = signal.copy()
        for shell, _ in self._shells:
            levels, _ = _level_and_spread(signal[:, shell])
            patterns = (signal[:, shell] / np.fmax(levels, 1e-20)[:, None])[large]
            shared, _ = _level_and_spread(patterns.T)
            signal[:, shell] /= np.maximum(shared, LEAST_DIVISOR)
        return signal

    def voxels(self, signal: np.ndarray, streaks: np.ndarray, sigma: np.ndarray) -> Judgement:
        """Judge voxels, given their patches' streaks and a column of σ that is 0 if unknown."""
        return self._judge(self._voxel_reference, signal, streaks, np.ones_like(signal), sigma)

    def regions(
        self, signal: np.ndarray, outer_streaks: np.ndarray, large: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Judge regions, given the streaks of the larger regions that hold them.

        Return their own streaks, and the share (at most 1) by which each outlier departs from its
        prediction. A region that is not marked as `large`, or that lacks a volume, keeps the outer
        streak there.
        """
        odds, ratio = np.zeros((2, *signal.shape), np.float32)
        shares, weights = self._starting_point(signal)
        for share in np.unique(shares[large]):
            rows = np.flatnonzero(large & (shares == share))
            reference = self._region_reference(share)
            unknown_sigma = np.zeros((len(rows), 1), np.float32)
            odds[rows], ratio[rows] = self._judge(
                reference, signal[rows], outer_streaks[rows], weights[rows], unknown_sigma
            )
        is_outlier = odds > 1
        sign = is_outlier * np.where(ratio < 1, np.int8(-1), np.int8(1))
        continues = sign * outer_streaks > 0
        judged = large[:, None] & ~np.isnan(signal)
        streaks = np.where(judged, sign + outer_streaks * continues, outer_streaks)
        return streaks, is_outlier * np.minimum(np.abs(ratio - 1), 1)
