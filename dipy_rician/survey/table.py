"""A gradient table whose rows do not belong to the volumes."""

import itertools

import numpy as np

from dipy_rician.findings.finding import Level, RefusalError, finding
from dipy_rician.inputs.gradients import Scheme
from dipy_rician.inputs.smooth import highest_order, smooth_columns
from dipy_rician.survey.pilot import Pilot, log_ratios
from dipy_rician.survey.state import Survey

FEWEST_VOXELS, FEWEST_VOLUMES, SPARE_VOLUMES = 40, 10, 4
FEWEST_FOR_MEANS = 8  # voxels
# A pattern over the volumes counts if its variance is this many times the most that noise gives.
ABOVE_NOISE = 1.5
FAINTEST = 0.04  # of the patterns together, relative to the signal
FEW_VOXELS = 100  # in fewer, noise that neighbours share makes patterns as strong as itself
# Of `_roughness`: the mean over a shell, and one volume's, also relative to the shell's median.
ROUGH_SHELL, ROUGH_VOLUME, STANDS_OUT = 0.67, 0.5, 5.0
CROSSINGS = 0.25  # the most that they leave at the best order
FAR_APART = 200.0  # s/mm²
# Up to this b, in s/mm², motion and flow can make more of a shell's contrast than anisotropy does.
WEAKLY_WEIGHTED = 600.0
EVEN = 0.2  # the scatter of the volumes' leverages, over their mean
# A shell is too bright if it has this many times the signal of the one below. Once steps in gain
# have been divided out, it is enough that it keeps `NO_DECAY` of that signal.
BRIGHTER = 1.1
NO_DECAY = 0.95


def _contrast(values: np.ndarray) -> np.ndarray:
    """Each voxel's departures from its mean. Dark voxels are mostly noise, and weigh less."""
    means = values.mean(axis=1, keepdims=True)
    return (values - means) / np.maximum(means, np.median(means))


def _patterns(contrast: np.ndarray) -> np.ndarray:
    """Columns over the volumes, which span the contrast that is not noise; none if it is faint."""
    n_voxels, n = contrast.shape
    variances, patterns = np.linalg.eigh(contrast.T @ contrast / n_voxels)
    # A tensor makes five patterns, and the mean has taken one.
    noise = variances[:-5].clip(1e-12).sum() / (n - 6) / (1 - 5 / n_voxels)
    clear = variances > ABOVE_NOISE * noise * (1 + np.sqrt(n / n_voxels)) ** 2
    strength = (variances[clear] - noise).sum() / (n - 1)
    if strength < max(FAINTEST**2, noise * FEW_VOXELS / n_voxels):
        return patterns[:, :0]
    return patterns[:, clear] * np.sqrt(variances[clear] - noise)


def _roughness(patterns: np.ndarray, smooth: np.ndarray) -> np.ndarray:
    """For each volume, the part of the `patterns` that no `smooth` function of direction explains.

    It is near 0 under the right table, and about 1 under a shuffled one, whatever the SNR and
    the anisotropy.
    """
    unexplained = ((patterns - smooth @ (smooth.T @ patterns)) ** 2).sum(axis=1)
    spare = np.maximum(1 - (smooth**2).sum(axis=1), 0.05)
    return unexplained / spare / ((patterns**2).sum() / (len(patterns) - 1))


def _is_anisotropy(patterns: np.ndarray) -> bool:
    """A tensor's five patterns weigh all volumes alike, in any order. Those of motion do not."""
    leverages = (np.linalg.qr(patterns[:, -5:])[0] ** 2).sum(axis=1)
    return bool(patterns.shape[1] >= 5 and leverages.std() < EVEN * leverages.mean())


def _exchanged(patterns: np.ndarray, smooth: np.ndarray, odd: np.ndarray) -> np.ndarray:
    """Those `odd` volumes that would suit the row of another. Motion makes none that do."""
    expected = smooth @ np.linalg.lstsq(smooth[~odd], patterns[~odd])[0]
    misses = ((patterns[:, None] - expected) ** 2).sum(axis=-1)
    return odd & (misses[:, odd].min(axis=1) < misses.diagonal() / 5)


def refuse_wrong_directions(survey: Survey) -> None:
    """Refuse a table under which volumes of like direction do not look alike."""
    pilot, scheme = survey.pilot().some(4000), survey.view.scheme
    present = ~np.isnan(pilot.measured)
    filled, shells = np.where(present, pilot.measured, pilot.expected), []
    exchanged = np.zeros(len(scheme.bvals), bool)
    if len(filled) < FEWEST_VOXELS:
        return
    for volumes in scheme.shell_members & (scheme.bvals > 0) & (present.mean(axis=0) > 0.5):
        values, n = filled[:, volumes], volumes.sum()
        # A voxel that is repeated, as by upsampling, would make its noise look like a pattern.
        values = values[np.unique(values @ np.arange(1, n + 1), return_index=True)[1]]
        values = values[values.any(axis=1)]
        if n < FEWEST_VOLUMES or len(values) < FEWEST_VOXELS:
            continue
        if not (patterns := _patterns(_contrast(values))).size:
            continue
        weak = scheme.bvals[volumes].mean() <= WEAKLY_WEIGHTED * scheme.unit
        if weak and not _is_anisotropy(patterns):
            continue
        # Crossing fibres are rough at order 2, and a high order leaves few volumes to judge by.
        orders = range(2, highest_order(n, SPARE_VOLUMES, 6) + 1, 2)
        smooth = [smooth_columns(scheme, volumes, order) for order in orders]
        rough = [_roughness(patterns, columns) for columns in smooth]
        means = [each.mean() for each in rough]
        if means[0] > ROUGH_SHELL and min(means) > CROSSINGS:
            shells.append(scheme.bvals[volumes].mean())
        own = rough[max(highest_order(n, n / 2, 4) // 2 - 1, 0)]
        if (odd := own > max(ROUGH_VOLUME, STANDS_OUT * np.median(own))).any():
            exchanged[volumes] = _exchanged(patterns, smooth[0], odd)
    if shells:
        raise RefusalError(finding("misfit.directions", "unreliable", shells=shells))
    if exchanged.sum() > 1 and scheme.suffices(~exchanged):
        survey.leave_out_volumes(exchanged)
        level: Level = "ok" if survey.rejects else "caution"
        survey.findings.append(
            finding("misfit.exchanged", level, volumes=scheme.volumes[exchanged])
        )


def _far_apart(scheme: Scheme, lower: np.ndarray, upper: np.ndarray) -> bool:
    low, high = scheme.bvals[lower].mean(), scheme.bvals[upper].mean()
    return bool(high > 1.4 * low + FAR_APART * scheme.unit)


def _too_bright(pilot: Pilot, levelled: bool) -> np.ndarray:
    """Mark the volumes, or whole shells, that have the signal of a lower b-value than their own."""
    scheme = pilot.scheme
    (log_ratio,), (error,) = log_ratios(pilot, np.ones((1, len(pilot.sigma))))
    means = np.exp(log_ratio) * pilot.expected.mean(axis=0)
    shells = [each for each in scheme.shell_members & np.isfinite(error) if each.any()]
    found = np.zeros(len(means), bool)
    for lower, upper in itertools.pairwise(shells):
        noise = 6 * np.median(error[lower])
        if far_apart := _far_apart(scheme, lower, upper):
            low, high = np.median(means[lower]), np.median(means[upper])
            stands_out = log_ratio - np.median(log_ratio[upper]) > np.log(BRIGHTER) + 6 * error
            bright = upper & stands_out & (BRIGHTER * means > low)
            # One bright volume alone may be an outlier. In a table that is out of order it has a
            # partner, or it outshines the lower shell.
            partners = bright.sum() + np.sum(lower & (means < BRIGHTER * high))
            if partners > 1 or (means[bright] > BRIGHTER * means[lower].max()).any():
                found |= bright
        # A few directions say little of the mean over all.
        if all(each.sum() >= 6 or not scheme.bvals[each].any() for each in (lower, upper)):
            noise /= np.sqrt(min(lower.sum(), upper.sum()))
            # Misplaced b-values can pass for a step in gain, but leave no decay once it is undone.
            limit = NO_DECAY if levelled and far_apart else BRIGHTER + noise
            found |= upper & (means[upper].mean() > limit * means[lower].mean())
    return found


def refuse_wrong_b_values(survey: Survey) -> None:
    """Refuse a table under which the signal rises with b."""
    pilot = survey.pilot()
    if len(pilot.sigma) < FEWEST_FOR_MEANS:
        return
    if (bright := _too_bright(pilot, survey.view.repairs.gains is not None)).any():
        volumes, dark_b0 = pilot.scheme.volumes[bright], bright[pilot.scheme.shells == 1].all()
        raise RefusalError(
            finding("misfit.b_values", "unreliable", volumes=volumes, dark_b0=dark_b0)
        )
