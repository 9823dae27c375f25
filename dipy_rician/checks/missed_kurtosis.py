"""Kurtosis in data that were fitted with tensors: their log signal is no straight line in b."""

import numpy as np

from dipy_rician.checks.finding import Finding
from dipy_rician.checks.inspection import Inspection
from dipy_rician.checks.lowest_shells import PAST_BLOOD
from dipy_rician.checks.shell_choice import keeping_from, keeping_up_to
from dipy_rician.inputs.gradients import can_fit
from dipy_rician.signals.catalogue import BENDING
from dipy_rician.signals.signal_model import count_b_values

FEWEST_VOXELS, MOST_VOXELS = 20, 1000
# The kurtosis must be this many standard errors, and take this share off the last slope.
SIGNIFICANT, LARGE = 6.0, 0.1
# A voxel counts if it gives K to within this.
LARGEST_ERROR = 3.0
STRAIGHT = 1.0  # the b·MD up to which tensors are customary
# In s/mm². Up to a lower b, perfusion would raise MD by more than kurtosis lowers it now.
LOWEST_RETREAT = 650.0


def residual_kurtosis(inspection: Inspection) -> tuple[np.ndarray, np.ndarray]:
    r"""Each voxel's mean kurtosis K by one step of least squares from its fit, and K's precision.

    The residuals are regressed on the slopes of the expected magnitude by the terms of

    .. math:: \log S = \log S_0 - b\, \mathrm{MD} + \tfrac16 (b\, \mathrm{MD})^2 K
    """
    (predicted, measured), scheme = inspection.some_voxels, inspection.scheme
    parameters, signal, sigma, _, measured = (each[:MOST_VOXELS] for each in (*predicted, measured))
    snr, law = signal / sigma, inspection.options.law
    mean, deviation = law.moments(snr)
    # Under the floor the prior holds the fit, and the residuals that it leaves look like kurtosis.
    present = np.isfinite(measured) & (snr > law.floor)
    residuals = (np.where(present, measured, 0) / sigma - mean) / deviation
    slopes = present * snr**2 / mean / deviation  # as the mean's square is r² and a constant
    attenuation = scheme.bvals * parameters[:, 1:2] / scheme.signal.units(1.0)[0]
    basis, triangle = np.linalg.qr(slopes[..., None] * attenuation[..., None] ** np.arange(3))
    length = triangle[:, 2, 2] / 6
    return np.vecdot(basis[..., 2], residuals) / np.where(length, length, 1), length**2


def _remedy(inspection: Inspection, md: float) -> str:
    """Shells so low that they may hold perfusion are no place to retreat to."""
    scheme, remedies = inspection.scheme, []
    if can_fit(scheme.gtab, BENDING, inspection.used):
        model = inspection.reader.either("RicianKurtosisModel", "dipy_fit_rician_dki")
        remedies.append(f"use {model}")
    lower = scheme.shell_bvals[inspection.shell_members[:-1].any(axis=0)]
    if len(past_blood := lower[lower > LOWEST_RETREAT * scheme.unit]):
        limit = max(past_blood.min(), min(STRAIGHT / md, past_blood.max()))
        if keeping := keeping_up_to(inspection, limit):
            remedies.append(f"keep only the low b-values, with {keeping}")
    elif keeping := keeping_from(inspection, min(PAST_BLOOD * scheme.unit, lower.max())):
        blood = "if the organ is rich in blood, which makes them too high instead"
        remedies.append(f"{blood}, leave out perfusion, with {keeping}")
    return f"To mend it, {'; or '.join(remedies)}. " if remedies else ""


def missed_kurtosis_findings(inspection: Inspection) -> list[Finding]:
    """Only a table with three b-values can show kurtosis."""
    scheme = inspection.scheme
    if len(inspection.estimates.parameters) < FEWEST_VOXELS or scheme.signal.powers.max() > 1:
        return []
    # Every tensor fit asks, so the table comes first: `used` reads voxels.
    if count_b_values(scheme.bvals) < 3 or count_b_values(scheme.bvals[inspection.used]) < 3:
        return []
    with np.errstate(all="ignore"):
        kurtosis, precision = residual_kurtosis(inspection)
    known = np.isfinite(kurtosis * precision) & (precision > LARGEST_ERROR**-2)
    if np.count_nonzero(known) < FEWEST_VOXELS:
        return []
    # Capped, so that a few bright voxels do not speak for the scan.
    weights = np.minimum(precision[known], np.quantile(precision[known], 0.75))
    typical = np.average(kurtosis[known], weights=weights)
    parameters = inspection.some_voxels[0].parameters[:MOST_VOXELS]
    md = np.median(parameters[known, 1]) / scheme.signal.units(1.0)[0]
    share = typical * md * scheme.bvals[inspection.used].max() / 6
    if typical * np.sqrt(weights.sum()) < SIGNIFICANT or share < LARGE:
        return []
    message = (
        "The log signal bends with b, as it does in tissue with kurtosis. Tensors cannot follow "
        "that, so their diffusivities come out too low, and their intervals do not allow for it. "
        f"{_remedy(inspection, md)}Too small an {inspection.reader.option('n_coils')} makes the "
        "signal seem to bend too."
    )
    return [Finding("misfit", "caution", message)]
