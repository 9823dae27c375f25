"""A gradient table whose rows do not belong to the volumes."""

import itertools

import numpy as np

from dipy_rician.checks.dropout import Spoilt
from dipy_rician.checks.finding import Finding
from dipy_rician.checks.inspection import MOST_VOXELS, Inspection
from dipy_rician.inputs.gradients import Scheme
from dipy_rician.inputs.smooth import highest_order, smooth_columns
from dipy_rician.support.wording import list_volumes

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
INFLATED = 1.5  # σ, over the scatter of the b=0 volumes
BRIGHTER, NO_DECAY = 1.1, 0.95  # of the signal at the b-value below
REMEDY = (
    "Check that the b-values and the directions belong to this image, in the order of its "
    "volumes, and that none was added, dropped or sorted in one alone."
)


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


def _sigma_over_scatter(inspection: Inspection) -> float:
    """Repeats of b=0 show the noise, whatever the table says of the rest. 1 if there are none."""
    bright = inspection.bright
    repeats = bright.measured[:MOST_VOXELS, inspection.scheme.bvals == 0]
    repeats = repeats[:, np.isfinite(repeats).any(axis=0)]
    whole = np.isfinite(repeats).all(axis=1)
    if repeats.shape[1] < 2 or not whole.any():
        return 1.0
    relative = repeats[whole].var(axis=1, ddof=1) / bright.sigma[:MOST_VOXELS][whole] ** 2
    return float((relative.mean() or 1) ** -0.5)


def _rough_volumes(
    inspection: Inspection, log_gain: np.ndarray, spoilt: Spoilt
) -> tuple[list[float], np.ndarray]:
    """The b-values of the shells that are rough throughout, and the volumes that are alone."""
    scheme, bright = inspection.scheme, inspection.bright
    measured = bright.measured[:MOST_VOXELS] / np.exp(log_gain)
    sound = np.isfinite(measured) & ~spoilt.marks(bright.places[:, :MOST_VOXELS])
    # Motion can make a small region rough, but it then scatters the b=0 volumes too.
    limit = CROSSINGS if _sigma_over_scatter(inspection) > INFLATED else ROUGH_SHELL
    shells, alone = [], np.zeros(len(log_gain), bool)
    for volumes in scheme.shell_members & (scheme.bvals > 0) & (sound.mean(axis=0) > 0.8):
        values = measured[sound[:, volumes].all(axis=1)][:, volumes]
        values, n = values[values.any(axis=1)], volumes.sum()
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
        if means[0] > (ROUGH_SHELL if weak else limit) and min(means) > CROSSINGS:
            shells.append(float(scheme.bvals[volumes].mean()))
        own = rough[max(highest_order(n, n / 2, 4) // 2 - 1, 0)]
        if (odd := own > max(ROUGH_VOLUME, STANDS_OUT * np.median(own))).any():
            alone[volumes] = _exchanged(patterns, smooth[0], odd)
    return shells, alone


def _far_apart(scheme: Scheme, lower: np.ndarray, upper: np.ndarray) -> bool:
    low, high = scheme.bvals[lower].mean(), scheme.bvals[upper].mean()
    return bool(high > 1.4 * low + FAR_APART * scheme.unit)


def _too_bright(inspection: Inspection, log_gain: np.ndarray, spoilt: Spoilt) -> np.ndarray:
    """Volumes, or whole shells, with the signal of a lower b-value than their own."""
    scheme, whole = inspection.scheme, inspection.by_volume
    means = whole.measured[0] / np.exp(log_gain)
    shells = [each for each in scheme.shell_members & np.isfinite(means) if each.any()]
    found = np.zeros(len(means), bool)
    for lower, upper in itertools.pairwise(shells):
        if far_apart := _far_apart(scheme, lower, upper):
            found |= upper & (spoilt.volumes > 0) & (BRIGHTER * means > np.median(means[lower]))
        # A few directions say little of the mean over all.
        if all(each.sum() >= 6 or not scheme.bvals[each].any() for each in (lower, upper)):
            noise = 6 * np.median(whole.error[0, lower]) / np.sqrt(min(lower.sum(), upper.sum()))
            # Misplaced b-values can pass for a step in gain, but leave no decay once it is undone.
            limit = NO_DECAY if log_gain.any() and far_apart else BRIGHTER + noise
            found |= upper & (means[upper].mean() > limit * means[lower].mean())
    return found


def table_findings(inspection: Inspection, log_gain: np.ndarray, spoilt: Spoilt) -> list[Finding]:
    if len(inspection.bright.measured) < FEWEST_FOR_MEANS:
        return []
    shells, alone = _rough_volumes(inspection, log_gain, spoilt)
    if (bright := _too_bright(inspection, log_gain, spoilt)).any():
        named = list_volumes(inspection.in_file(bright))
        symptom = f"the signal of {named} is that of a lower b-value."
        if bright[inspection.scheme.shells == 1].all():
            symptom += " Or the b=0 volumes overflowed their number type, or were scaled apart."
    elif shells:
        listed = ", ".join(f"{b:.4g}" for b in shells)
        symptom = f"at b = {listed}, volumes of like direction do not look alike."
    elif alone.sum() > 1:
        message = (
            f"The gradient table does not match {list_volumes(inspection.in_file(alone))}, whose "
            "directions seem to have changed places. Check those rows of the table."
        )
        return [Finding("misfit", "caution", message)]
    else:
        return []
    if (ratio := _sigma_over_scatter(inspection)) > INFLATED:
        symptom += f" The fit's sigma is {ratio:.1f} times the scatter of the b=0 volumes."
    message = f"The gradient table does not match the volumes: {symptom} {REMEDY}"
    return [Finding("misfit", "unreliable", message)]
