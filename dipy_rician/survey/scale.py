"""Chooses the diffusivity scale: the samplers' unit of diffusivity, on which priors are centred.

The scale is that of living tissue, unless the scan's signal decays far more slowly or quickly, as
in fixed tissue. The decay is read from the mean of each shell, without a fit. The background and
the noise floor do not decay with b, and would pass for slow tissue, so both are excluded first.

In this file, `members` holds booleans of shape (shells, volumes) that mark each shell's volumes.
"""

from typing import NamedTuple

import numpy as np

from dipy_rician.inputs.scan import Scan
from dipy_rician.noise.model import NoiseModel
from dipy_rician.noise.scatter import Smoothed, sigma_from_scatter, smoothed, without_floor
from dipy_rician.support.significance import MARGIN_AT_LIMIT, MARGIN_OF_ERROR, SAMPLE_VOXELS
from dipy_rician.survey.pilot import thinned

# The scale for living tissue, in mm²/s.
LIVING_TISSUE = 1e-3
# The MD of a living brain, in units of that scale.
USUAL_MD = 0.8
# A scale suits diffusivities between these multiples of it. The range is wide, so that living
# scans all get the same scale, and so the same prior.
SLOWEST = 0.35
FASTEST = 5.0
# The search for tissue does not narrow its sample below this many voxels. Fewer would find a
# smaller object in a wide background, and give a noisier median.
SMALLEST_SAMPLE = 16
# A voxel is not background if it loses this share of its magnitude by the highest shell. The share
# is low, because fixed tissue loses little at ordinary b-values.
LEAST_DECAY = 0.05
# A diffusivity is read only from a shell that has lost this share of the signal, since a smaller
# loss would magnify any error in the shell's mean.
LEAST_MEASURABLE_LOSS = 0.15
# This share of a shell's power is allowed for errors in the floor other than chance.
FLOOR_TOLERANCE = 0.05
# The margin for the floor is capped at this squared share of the power, so that a shell which is
# nearly all signal counts even if σ is hardly known.
LARGEST_MARGIN = 0.7
# A protocol is assumed to have its first shell at no higher b·MD than this, where 5% of the signal
# is left.
DEEPEST_FIRST_SHELL = 3.0


class _TissueSample(NamedTuple):
    """Bright voxels that decay, with a row for each, in units of its largest measurement."""

    magnitudes: np.ndarray  # These are the smoothed magnitudes in every volume.
    sigma: np.ndarray
    residual_dof: np.ndarray  # An estimate of σ rests on these degrees of freedom.


def _decays(smooth: Smoothed, members: np.ndarray) -> np.ndarray:
    """Mark the voxels that are darker in the highest shell than in the lowest."""
    first, last = (smooth.magnitudes[:, members[end]].mean(axis=1) for end in (0, -1))
    error = np.sqrt(smooth.variance * (1 / members[[0, -1]].sum(axis=1)).sum())
    return first - last > np.maximum(LEAST_DECAY * first, MARGIN_OF_ERROR * error)


def _find_tissue(scan: Scan, members: np.ndarray, noise_model: NoiseModel) -> _TissueSample:
    """Return a sample of voxels that hold neither background nor fluid. It may be empty."""
    candidates, used = np.argsort(scan.maxima, kind="stable"), members.any(axis=0)
    # Drop the fainter half of the voxels, again and again, until most of the rest decay.
    while True:
        rows = np.sort(thinned(candidates, SAMPLE_VOXELS))
        units = scan.maxima[rows]
        signal = np.where(used, scan.signal(rows, units).astype(float), np.nan)
        smooth = smoothed(signal, scan.scheme)
        decays = _decays(smooth, members)
        if decays.mean() >= 0.5 or len(candidates) <= SMALLEST_SAMPLE:
            break
        candidates = candidates[len(candidates) // 2 :]
    # Fluid is dark in the weighted volumes, so keep the quarter with the highest mean signal.
    seen = smooth._replace(magnitudes=smooth.magnitudes[:, used])
    by_brightness = np.argsort(units * seen.magnitudes.mean(axis=1))
    n_kept = max(SMALLEST_SAMPLE, decays.sum() // 4)
    bright = by_brightness[decays[by_brightness]][-n_kept:]
    if scan.sigma is None:
        sigma = sigma_from_scatter(Smoothed(*(values[bright] for values in seen)), noise_model)
    else:
        sigma = np.exp(scan.log_sigma(rows[bright], units[bright])[:, 0].astype(float))
    return _TissueSample(smooth.magnitudes[bright], sigma, smooth.residual_dof[bright])


def _above_floor(
    tissue: _TissueSample, members: np.ndarray, noise_model: NoiseModel, sigma_known: bool
) -> np.ndarray:
    """Mark the shells that are brighter than the noise floor can explain."""
    power = tissue.magnitudes**2 @ members.T / members.sum(axis=1)
    # Pure noise from L coils has a squared mean of about (2L − ½)σ².
    floor = (2 * noise_model.coils - 0.5) * tissue.sigma[:, None] ** 2
    signal_share = 1 - np.median(floor / np.maximum(power, floor), axis=0)
    if sigma_known:
        error = 1 / np.sqrt(noise_model.coils * len(power) * members.sum(axis=1))
        return signal_share > FLOOR_TOLERANCE + MARGIN_AT_LIMIT * error
    # Here σ comes from the scatter. Near the floor, the ratio of scatter to magnitude changes only
    # with the square of the signal's share.
    error = np.sqrt(2 / max(tissue.residual_dof.sum(), 1))
    return signal_share**2 > min(FLOOR_TOLERANCE + MARGIN_AT_LIMIT * error, LARGEST_MARGIN)


def _share_left(signals: np.ndarray, members: np.ndarray) -> np.ndarray:
    """Return each shell's mean as a share of the lowest shell's, in the median voxel."""
    means = signals @ members.T / members.sum(axis=1)
    return np.median(means / np.maximum(means[:, :1], 1e-12), axis=0).clip(1e-12)


def typical_diffusivity(
    scan: Scan, noise_model: NoiseModel, volumes: np.ndarray | bool = True
) -> float | None:
    """Return the tissue's apparent diffusivity in the marked volumes, or None if nothing decays.

    It is read at the first shell that has lost half of the signal, or else at the last one that is
    above the noise floor.
    """
    scheme = scan.scheme
    members = scheme.shell_members & volumes
    members = members[members.any(axis=1)]
    if not len(scan.voxels) or len(members) < 2:
        return None
    tissue = _find_tissue(scan, members, noise_model)
    if not len(tissue.sigma):
        return None
    b = members @ scheme.bvals / members.sum(axis=1)
    b -= b[0]
    left = _share_left(without_floor(tissue.magnitudes, tissue.sigma, noise_model), members)
    above_floor = _above_floor(tissue, members, noise_model, scan.sigma is not None)
    first_at_floor = next((i for i in range(1, len(b)) if not above_floor[i]), len(b))
    shell = next((i for i in range(first_at_floor) if left[i] < 0.5), first_at_floor - 1)
    if shell and left[shell] < 1 - LEAST_MEASURABLE_LOSS:
        return float(-np.log(left[shell]) / b[shell])
    if first_at_floor == len(b):
        return None
    # The signal reached the floor before its decay could be measured, which gives only a lower
    # bound. The tissue is taken to be living, as far as that bound and the protocol allow.
    b_at_floor = b[first_at_floor]
    lower_bound = -np.log(_share_left(tissue.magnitudes, members)[first_at_floor]) / b_at_floor
    living = USUAL_MD * LIVING_TISSUE / scheme.unit
    return float(max(lower_bound, min(living, DEEPEST_FIRST_SHELL / b_at_floor)))


def _is_one_living_voxel(scan: Scan) -> bool:
    """Tell whether the scan is a single voxel that decays like living tissue in every shell.

    This is a shortcut for callers that fit one voxel at a time. It ignores the noise floor, which
    slows the apparent decay, and so accepts only half of the fastest diffusivity.
    """
    if len(scan.voxels) != 1:
        return False
    scheme = scan.scheme
    weights = scheme.shell_members / scheme.shell_members.sum(axis=1, keepdims=True)
    b, means = weights @ scheme.bvals, weights @ scan.signal(slice(None), scan.maxima)[0]
    decay = (b[1:] - b[0]) * LIVING_TISSUE / scheme.unit
    brightest, darkest = (means[0] * np.exp(-bound * decay) for bound in (SLOWEST, FASTEST / 2))
    return bool(((darkest < means[1:]) & (means[1:] < brightest)).all())


def diffusivity_scale(scan: Scan, noise_model: NoiseModel) -> float:
    """Return the diffusivity scale, in the inverse of the unit of the table's b-values.

    A scan that the scale of living tissue does not suit gets that scale times a power of 2. With
    such coarse steps, a voxel's fit seldom depends on which other voxels are in the mask.
    """
    scale = LIVING_TISSUE / scan.scheme.unit
    if _is_one_living_voxel(scan):
        return scale
    typical = typical_diffusivity(scan, noise_model)
    if typical is None or SLOWEST < typical / scale < FASTEST:
        return scale
    return float(scale * 2.0 ** np.round(np.log2(typical / (USUAL_MD * scale))))
