"""The lowest b-values, where the signal may be more or less than diffusion explains.

The log signal of any mixture of diffusing water is convex in b, and in tissue it bends gently.
So the shells above bound what the lowest one can hold.
"""

import numpy as np

from dipy_rician.checks.finding import Finding, level_of
from dipy_rician.checks.inspection import Inspection
from dipy_rician.checks.shell_choice import keeping_from

# In s/mm²: blood's signal is gone by about the first, and a table that has no shell up to the
# second cannot tell it from kurtosis.
PAST_BLOOD, HIGHEST_START = 180.0, 450.0
# In s/mm². The slope of the log signal would reach 0 no sooner, however high the kurtosis.
SOONEST_FLAT = 2000.0
LEAST_BLOOD, TOO_DARK = 0.03, 0.025  # shares of the signal
GRAVE = 2.0  # the first slope, over that of tissue
LEAST_SNR, FEWEST_VOXELS, SIGNIFICANT = 2.0, 8, 5.0


def _decay(inspection: Inspection, log_gain: np.ndarray) -> np.ndarray:
    """b, the typical voxel's log signal and its error, for the shells clear of the noise floor."""
    scheme, bright = inspection.scheme, inspection.bright
    parameters = inspection.some_voxels[0].parameters
    isotropic = np.median(parameters, axis=0) * np.r_[1, scheme.signal.degrees == 0, 1]
    fitted = np.log(scheme.predict(isotropic[None])[0].clip(1e-300)) - log_gain
    rows = []
    for volumes in scheme.shell_members:
        present = np.isfinite(bright.measured[:, volumes])
        measured, expected = (
            each[:, volumes].sum(axis=1, where=present)[present.any(axis=1)] for each in bright[1:3]
        )
        snr = np.median(bright.expected[:, volumes].mean(axis=1) / bright.sigma)
        if len(measured) >= FEWEST_VOXELS and snr > LEAST_SNR * inspection.options.law.coils**0.5:
            ratios = np.log((measured / expected).clip(1e-3))
            error = 1 / (snr * np.sqrt(present.sum()))
            level = fitted[volumes].mean() + np.median(ratios)
            rows.append((scheme.shell_bvals[volumes][0], level, error))
    return np.reshape(rows, (-1, 3)).T


def _too_dark(inspection: Inspection, b: np.ndarray, deficit: float) -> Finding:
    message = (
        f"At b = {b[0]:.4g} the signal is at least {-np.expm1(-deficit):.0%} darker than the "
        "higher shells imply, which makes diffusivities and kurtosis too low. Imaging gradients "
        "may weight those volumes more than the table says, or they were scaled apart."
    )
    if keeping := keeping_from(inspection, b[1]):
        message += f" Leave them out, with {keeping}."
    return Finding("misfit", "caution", message)


def _perfusion(inspection: Inspection, b: float, factor: float) -> Finding:
    message = (
        f"Below b = {b:.4g} the signal falls up to {factor:.1f} times as fast as above. That is "
        "perfusion, the flow of blood, and it makes diffusivities and kurtosis too high."
    )
    if keeping := keeping_from(inspection, b):
        message += f" Leave out the lowest b-values, with {keeping}."
    return Finding("perfusion", level_of(factor, (0, GRAVE)), message)


def lowest_shell_findings(inspection: Inspection, log_gain: np.ndarray) -> list[Finding]:
    unit = inspection.scheme.unit
    if inspection.scheme.shells.max() < 2 or len(inspection.bright.sigma) < FEWEST_VOXELS:
        return []
    b, level, error = _decay(inspection, log_gain)
    if len(b) < 3 or b[0] > PAST_BLOOD * unit:
        return []
    # The straight line goes through two shells that are as low as can be, and well apart.
    start = min(int(np.searchsorted(b, PAST_BLOOD * unit)), len(b) - 2)
    end = min(int(np.searchsorted(b, 1.9 * b[start])), len(b) - 1)
    # The loss from the lowest shell to each one up to `start`: as measured, and on that line.
    lows = slice(1, start + 1)
    reach, loss = (b[lows] - b[0]) / (b[end] - b[start]), level[0] - level[lows]
    straight = reach * (level[start] - level[end])
    doubt = np.hypot(error[0], error[lows]) + reach * np.hypot(error[start], error[end])
    doubt *= SIGNIFICANT
    if (deficit := straight[-1] - loss[-1]) > max(TOO_DARK, doubt[-1]):
        return [_too_dark(inspection, b, deficit)]
    flattened = 1 - (b[start] + b[end]) / 2 / (SOONEST_FLAT * unit)
    steep = flattened * (loss - np.maximum(LEAST_BLOOD, doubt)) > straight
    steep &= (straight > 0) & (flattened > 0) & (b[lows] <= HIGHEST_START * unit)
    if not steep.any():
        return []
    return [_perfusion(inspection, b[start], (loss / straight)[steep].max())]
