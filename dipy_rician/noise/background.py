"""Estimates the noise level and the number of coils from the background of an image.

Where there is no signal, the squared magnitude y² has a Gamma distribution with the shape n_coils
and the mean 2 n_coils σ². A voxel's mean of y², its *power*, picks out the background and gives
that product. The relative variance of y² gives the shape, however σ varies from voxel to voxel.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from dipy.core.gradients import GradientTable
from numpy.typing import ArrayLike
from scipy.special import gammaincinv

from dipy_rician.inputs.b_values import check_bvals
from dipy_rician.inputs.excerpt import Data
from dipy_rician.inputs.gradients import check_table
from dipy_rician.inputs.image import check_data, check_mask, read_voxels
from dipy_rician.noise.model import MAX_COILS
from dipy_rician.noise.tissue import LOWEST_B_SHARE
from dipy_rician.signals.directions import weightings
from dipy_rician.support.arrays import CHUNK_VALUES, chunks
from dipy_rician.support.significance import FEWEST_FOR_NOISE, FEWEST_TO_SURVEY

# The variance within a voxel is taken from at least this many strongly weighted volumes. It is few,
# because it is averaged over many voxels.
FEWEST_VOLUMES = 4
# A volume is strongly weighted from this share of the median weighted b-value on. The share is
# under 1, so that a shell whose b-values vary a little stays whole.
STRONG_B_SHARE = 0.9
# Tissue has over this many times as much power at the lowest b as at the highest, and noise has the
# same at both. This only picks the voxels from which the search starts.
TISSUE_DECAY = 2.0
# Each cut on the power loses this share of the pure noise. Wider cuts would let in more ghosts.
TAIL = 0.01
# The choice of the voxels and the estimate from them alternate this many times, to let them settle.
PASSES = 20
REMEDY = 'Use the scan as it was before masking, or let the fit estimate sigma (None or "pooled").'


class NoiseEstimate(NamedTuple):
    """What `estimate_noise` returns.

    Attributes
    ----------
    sigma : float
        The noise's standard deviation in each real channel.
    n_coils : float
        The effective number of coils, within the 1 to 128 that the model takes.
    background : ndarray of bool
        The voxels that were taken for pure noise.
    """

    sigma: float
    n_coils: float
    background: np.ndarray


class _Powers(NamedTuple):
    """Statistics of y², for each voxel that has no missing value and is not all zero."""

    voxels: np.ndarray  # These are flat indices into the image.
    weighted: np.ndarray  # This is the log of the power in the strongly weighted volumes.
    unweighted: np.ndarray  # This is the same at the lowest b, where ghosts and tissue show.
    dispersion: np.ndarray  # This is the variance over the squared mean, in the former volumes.


def _split_volumes(bvals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Mark the least weighted volumes, and at least the more weighted half of the others."""
    check_bvals(bvals)
    low = bvals <= bvals.min() + LOWEST_B_SHARE * bvals.max()
    high = ~low & (bvals >= STRONG_B_SHARE * np.median(bvals[~low])) if not low.all() else ~low
    if high.sum() < FEWEST_VOLUMES:
        raise ValueError(
            f"Telling noise from tissue needs a b=0 volume and {FEWEST_VOLUMES} strongly weighted "
            f"ones, but the table has {high.sum()} that are well above its lowest b-value."
        )
    return low, high


def _measure(
    data: Data, voxels: np.ndarray, low: np.ndarray, high: np.ndarray
) -> tuple[_Powers, int]:
    """Return these voxels' powers, and how many have no signal in any strongly weighted volume."""
    table = np.full((3, len(voxels)), np.nan)
    n_zeroed = 0
    for rows in chunks(len(voxels), CHUNK_VALUES // len(low)):
        values = np.maximum(read_voxels(data, data.shape[:-1], voxels[rows]), 0)
        n_zeroed += int(np.count_nonzero(~(values[:, high] > 0).any(axis=1)))
        # Voxels with gaps, or with nothing but zeros, come out as NaN and are dropped.
        with np.errstate(all="ignore"):
            unit = values[:, high].max(axis=1)
            squares = (values / unit[:, None]) ** 2
            means = np.array([squares[:, high].mean(axis=1), squares[:, low].mean(axis=1)])
            table[:2, rows] = np.log(means) + 2 * np.log(unit)
            table[2, rows] = squares[:, high].var(axis=1, ddof=1) / means[0] ** 2
    usable = ~np.isnan(table).any(axis=0)
    return _Powers(voxels[usable], *table[:, usable]), n_zeroed


def _log_quantile(shape: float, prob: ArrayLike) -> np.ndarray:
    """Return the log of a quantile of the Gamma distribution with this shape and a mean of 1."""
    return np.log(gammaincinv(shape, prob) / shape)


def _find_noise(powers: _Powers, n_low: int, n_high: int) -> tuple[np.ndarray, float, float]:
    """Mark the voxels of pure noise, and return the log of their power and the number of coils."""
    flat = np.sort(powers.weighted[powers.unweighted < powers.weighted + np.log(TISSUE_DECAY)])
    nothing = np.zeros(len(powers.voxels), bool), np.nan, np.nan
    if len(flat) < FEWEST_TO_SURVEY:
        return nothing
    # Start from the commonest power among the voxels that do not decay.
    reach = 1 / np.sqrt(n_high)
    crowd = np.searchsorted(flat, flat + reach) - np.searchsorted(flat, flat - reach)
    level, coils = flat[crowd.argmax()], 1.0
    for _ in range(PASSES):
        least, middle, most = _log_quantile(n_high * coils, [TAIL, 0.5, 1 - TAIL])
        noise = (powers.weighted > level + least) & (powers.weighted < level + most)
        noise &= powers.unweighted < level + _log_quantile(n_low * coils, 1 - TAIL)
        if not noise.any():
            return nothing
        level = np.median(powers.weighted[noise]) - middle
        # The dispersion's expectation is exactly n / (n coils + 1).
        shape = 1 / max(powers.dispersion[noise].mean(), 1e-12) - 1 / n_high
        coils = float(np.clip(shape, 1, MAX_COILS))
    return noise, level, coils


def estimate_noise(
    gtab: GradientTable, data: ArrayLike, *, mask: ArrayLike | None = None
) -> NoiseEstimate:
    """Estimate σ and the effective number of coils from the background of a scan.

    Tissue and ghosts are told from noise by their decay with b, and left out. With parallel
    imaging, σ in the head can be well above that of the background: then pass `n_coils` alone
    to the model, and let it estimate σ.

    Parameters
    ----------
    gtab : GradientTable
        The b-values of the volumes.
    data : array_like (..., volumes)
        Magnitude images, with their background as the scanner made it.
    mask : array_like, optional
        The brain, or any voxels that are known not to be background.

    Returns
    -------
    NoiseEstimate

    Raises
    ------
    ValueError
        If the background was set to zero, or too little of it is in view.

    Examples
    --------
    >>> noise = estimate_noise(gtab, data, mask=mask)  # doctest: +SKIP
    >>> model = RicianBayesModel(gtab, n_coils=noise.n_coils)  # doctest: +SKIP
    """
    check_table(gtab)
    low, high = _split_volumes(weightings(gtab.bvals, gtab.bvecs))
    image = check_data(data, len(low))
    shape = image.shape[:-1]
    voxels = np.flatnonzero(np.ones(shape, bool) if mask is None else ~check_mask(mask, shape))
    powers, n_zeroed = _measure(image, voxels, low, high)
    noise, level, coils = _find_noise(powers, int(low.sum()), int(high.sum()))
    n_noise = np.count_nonzero(noise)
    searched = f"{len(voxels)} voxels" + ("" if mask is None else " outside the mask")
    # A few blank rows at the image's edge are usual. More, and what is left is no fair sample.
    if n_zeroed > n_noise:
        raise ValueError(
            f"The background was zeroed, by the scanner or in preprocessing: {n_zeroed} of the "
            f"{searched} hold no signal at all. {REMEDY}"
        )
    if n_noise < FEWEST_FOR_NOISE:
        raise ValueError(
            f"There is too little background: {n_noise} of the {searched} look like pure noise, "
            f"and {FEWEST_FOR_NOISE} are needed. {REMEDY}"
        )
    background = np.zeros(shape, bool)
    background.flat[powers.voxels[noise]] = True
    return NoiseEstimate(float(np.exp(level / 2) / np.sqrt(2 * coils)), coils, background)
