"""The diffusivity that the kernels count in, and that priors are centred on.

Background and the noise floor do not decay with b, so both would pass for slow tissue.
"""

from typing import NamedTuple

import numpy as np

from dipy_rician.inputs.scan import Scan
from dipy_rician.noise.model import NoiseModel
from dipy_rician.noise.scatter import Smoothed, sigma_from_scatter, smoothed, without_floor

LIVING_TISSUE = 1e-3  # mm²/s
SLOWEST, USUAL_MD, FASTEST = 0.35, 0.8, 5.0  # of tissue that a scale suits, in units of it
FEWEST_VOXELS, MOST_VOXELS = 16, 1000
# Tissue loses this share of its magnitude, and this many standard errors, by the highest shell.
LEAST_DECAY, SIGNIFICANT = 0.05, 2.0
# Diffusivity is read off where half of the signal is gone, and not before this much is.
LEAST_LOSS = 0.15
# Allowed for in the floor's power: this many standard errors, and this share for other faults.
FLOOR_ERRORS, FLOOR_DOUBT = 3.0, 0.05
# Nobody chooses a first shell whose b·MD is far above this.
DEEPEST_FIRST_SHELL = 3.0


class _Decaying(NamedTuple):
    """Rows are voxels, each in units of its largest measurement."""

    magnitudes: np.ndarray  # expected, in every volume
    sigma: np.ndarray
    spare: np.ndarray  # the degrees of freedom behind an estimate of σ


def _find_tissue(scan: Scan, members: np.ndarray, noise_model: NoiseModel) -> _Decaying:
    """Drop the fainter half of the voxels until most of the rest decay. It may find none.

    Of those that decay, the quarter with the most signal over all volumes leaves out fluid.
    """
    candidates, used = np.argsort(scan.maxima, kind="stable"), members.any(axis=0)
    while True:
        rows = np.sort(candidates[:: -(-len(candidates) // MOST_VOXELS)])
        units = scan.maxima[rows]
        smooth = smoothed(
            np.where(used, scan.signal(rows, units).astype(float), np.nan), scan.scheme
        )
        first, last = (smooth.magnitudes[:, members[end]].mean(axis=1) for end in (0, -1))
        error = np.sqrt(smooth.variance * (1 / members[[0, -1]].sum(axis=1)).sum())
        decays = first - last > np.maximum(LEAST_DECAY * first, SIGNIFICANT * error)
        if decays.mean() >= 0.5 or len(candidates) <= FEWEST_VOXELS:
            break
        candidates = candidates[len(candidates) // 2 :]
    seen = smooth._replace(magnitudes=smooth.magnitudes[:, used])
    rising = np.argsort(units * seen.magnitudes.mean(axis=1))
    bright = rising[decays[rising]][-max(FEWEST_VOXELS, decays.sum() // 4) :]
    if scan.sigma is None:
        sigma = sigma_from_scatter(Smoothed(*(values[bright] for values in seen)), noise_model)
    else:
        sigma = np.exp(scan.log_sigma(rows[bright], units[bright])[:, 0].astype(float))
    return _Decaying(smooth.magnitudes[bright], sigma, smooth.spare[bright])


def _above_floor(
    tissue: _Decaying, members: np.ndarray, noise_model: NoiseModel, sigma_known: bool
) -> np.ndarray:
    """Which shells hold a signal that the floor could not account for."""
    power = tissue.magnitudes**2 @ members.T / members.sum(axis=1)
    floor = (2 * noise_model.coils - 0.5) * tissue.sigma[:, None] ** 2
    excess = 1 - np.median(floor / np.maximum(power, floor), axis=0)
    if sigma_known:
        error = 1 / np.sqrt(noise_model.coils * len(power) * members.sum(axis=1))
        return excess > FLOOR_DOUBT + FLOOR_ERRORS * error
    # Near the floor, the ratio of scatter to magnitude tells only the square of the excess.
    error = np.sqrt(2 / max(tissue.spare.sum(), 1))
    return excess**2 > min(FLOOR_DOUBT + FLOOR_ERRORS * error, 0.7)


def _share_left(signals: np.ndarray, members: np.ndarray) -> np.ndarray:
    """The median voxel's mean over each shell, as a share of that over the first."""
    means = signals @ members.T / members.sum(axis=1)
    return np.median(means / np.maximum(means[:, :1], 1e-12), axis=0).clip(1e-12)


def typical_diffusivity(
    scan: Scan, noise_model: NoiseModel, volumes: np.ndarray | bool = True
) -> float | None:
    """From the tissue's decay in these `volumes`, until half is gone. None if nothing decays."""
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
    visible = _above_floor(tissue, members, noise_model, scan.sigma is not None)
    hidden = int(np.argmin(np.r_[True, visible[1:], False]))  # the first shell that is
    shell = int(np.argmax(np.r_[left[: hidden - 1] < 0.5, True]))
    if shell and left[shell] < 1 - LEAST_LOSS:
        return float(-np.log(left[shell]) / b[shell])
    if hidden == len(b):
        return None
    # The floor only says how fast the tissue is at least, so it counts as living if it can be.
    slowest = -np.log(_share_left(tissue.magnitudes, members)[hidden]) / b[hidden]
    living = USUAL_MD * LIVING_TISSUE / scheme.unit
    return float(max(slowest, min(living, DEEPEST_FIRST_SHELL / b[hidden])))


def _plainly_living(scan: Scan) -> bool:
    """A quick answer for callers that fit one voxel at a time. The floor only slows a decay."""
    if len(scan.voxels) != 1:
        return False
    scheme = scan.scheme
    members = scheme.shell_members / scheme.shell_members.sum(axis=1, keepdims=True)
    b, means = members @ scheme.bvals, members @ scan.signal(slice(None), scan.maxima)[0]
    decay = (b[1:] - b[0]) * LIVING_TISSUE / scheme.unit
    slowest, fastest = (means[0] * np.exp(-bound * decay) for bound in (SLOWEST, FASTEST / 2))
    return bool(((fastest < means[1:]) & (means[1:] < slowest)).all())


def diffusivity_scale(scan: Scan, noise_model: NoiseModel) -> float:
    """That of living tissue in the table's unit, unless the data are far from it.

    It then moves by a power of 2. The coarse steps keep one voxel from affecting another.
    """
    scale = LIVING_TISSUE / scan.scheme.unit
    if _plainly_living(scan):
        return scale
    typical = typical_diffusivity(scan, noise_model)
    if typical is None or SLOWEST < typical / scale < FASTEST:
        return scale
    return float(scale * 2.0 ** np.round(np.log2(typical / (USUAL_MD * scale))))
