"""Decides whether fluid pulsates so much that its b=0 values must be narrowed.

inputs/pulsation.py explains the harm, and makes the repair.
"""

import numpy as np

from dipy_rician.findings.finding import finding
from dipy_rician.inputs.pulsation import b0_deviations, repeated_b0
from dipy_rician.inputs.scan import Scan
from dipy_rician.noise.model import NoiseModel
from dipy_rician.noise.scatter import median_of_variance, sigma_from_scatter
from dipy_rician.noise.tissue import Tissue, sample_tissue
from dipy_rician.support.significance import (
    FEWEST_FOR_MEAN,
    MARGIN_AT_LIMIT,
    SAMPLE_VOXELS,
    median_with_error,
)
from dipy_rician.survey.state import Survey

# This share of the tissue, in which the signal decays most, stands for the fluid.
FLUID_SHARE = 0.1
# Fluid pulsates if its b=0 values scatter by this many times its noise. Below that, the repair
# would change little. In two real heads the factor was 2.1 and 3.8.
LEAST_FACTOR = 1.4


def _weighted_only(tissue: Tissue) -> Tissue:
    """Return the tissue with one b=0 value for each run, so that none adds to its scatter."""
    signal = tissue.signal.copy()
    for volumes in repeated_b0(tissue.scheme):
        signal[:, volumes[1:]] = np.nan
    return tissue._replace(signal=signal)


def usual_scatter(scan: Scan) -> float:
    """Return the typical voxel's scatter in the weighted volumes, in the image's unit."""
    tissue = _weighted_only(sample_tissue(scan, SAMPLE_VOXELS))
    return float(np.median(np.sqrt(tissue.smoothed().variance) * tissue.units))


def _log_factors(scan: Scan, noise_model: NoiseModel) -> np.ndarray:
    """Return the log of the scatter at b=0 over the weighted volumes' σ, in a sample of fluid."""
    tissue = sample_tissue(scan, 2 * SAMPLE_VOXELS)
    fastest = np.argsort(tissue.last / tissue.first)[: int(FLUID_SHARE * len(tissue.rows))]
    weighted = _weighted_only(fluid := tissue.some(fastest))
    if not weighted.has_noise():
        return np.zeros(0)
    deviations, dof = b0_deviations(fluid.signal, repeated_b0(scan.scheme))
    smooth, squares = weighted.smoothed(), np.nansum(deviations**2, axis=1)
    known = (squares > 0) & (smooth.residual_dof > 0)
    variances = squares[known] / (dof[known, 0] * median_of_variance(dof[known, 0]))
    return np.log(np.sqrt(variances) / sigma_from_scatter(smooth, noise_model)[known])


def decide_pulsation(survey: Survey) -> None:
    """Narrow the b=0 values if fluid pulsates, and if that would raise the fit's noise floor."""
    view, noise_model = survey.view, survey.options.noise_model
    estimates_floor = noise_model.has_floor and view.sigma is None
    if not (survey.repairing and estimates_floor and repeated_b0(view.scheme)):
        return
    if len(log_factors := _log_factors(view, noise_model)) < FEWEST_FOR_MEAN:
        return
    log_factor, error = median_with_error(log_factors)
    if log_factor - MARGIN_AT_LIMIT * error < np.log(LEAST_FACTOR):
        return
    factor, sigma = np.exp(log_factor), usual_scatter(view)
    survey.change(lambda scan: scan.repaired(pulsation=sigma), applied=True)
    survey.decide("pulsation", sigma, f"At b=0, fluid scatters by {factor:.1f} times its noise.")
    survey.findings.append(finding("pulsation.fluid", "ok", factor=factor))
