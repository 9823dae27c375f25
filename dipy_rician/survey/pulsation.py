"""Decides whether fluid pulsates so much that its b=0 values must be narrowed.

inputs/pulsation.py explains the harm, and makes the repair.
"""

from typing import NamedTuple

import numpy as np

from dipy_rician.findings.finding import finding
from dipy_rician.inputs.pulsation import centred, repeated_b0
from dipy_rician.inputs.scan import Scan
from dipy_rician.noise.model import NoiseModel
from dipy_rician.noise.scatter import NOISE_FREE, Smoothed, median_of_variance, sigma_from_scatter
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
# Fluid pulsates if its b=0 values scatter by this many times its noise. At this factor the repair
# moves simulated fluid's MD by 0.3% at most, so it does no harm if only some scans of a study are
# repaired. In three real heads the factor was 2 to 4.
LEAST_FACTOR = 1.4


class Pulsation(NamedTuple):
    """What a scan's fluid shows of pulsation."""

    sigma: float  # This is the fluid's noise, in the image's unit.
    factor: float  # Its b=0 values scatter by this many times that.
    is_plain: bool  # This tells whether the factor is clearly above `LEAST_FACTOR`.


def _scatter(fluid: Tissue, groups: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """Return each voxel's variance within these groups of volumes, and its degrees of freedom."""
    deviations, dof = centred(fluid.signal, groups)
    counted = dof[:, 0].clip(1)
    return np.nansum(deviations**2, axis=1) / (counted * median_of_variance(counted)), dof[:, 0]


def _measure(scan: Scan, noise_model: NoiseModel) -> Pulsation | None:
    """Compare fluid's scatter at b=0 with its noise, or return None if the scan shows neither.

    Fluid is isotropic, so its noise is its scatter over the directions of the fullest shell.
    """
    if not (runs := repeated_b0(scan.scheme)):
        return None
    tissue = sample_tissue(scan, 2 * SAMPLE_VOXELS)
    fastest = np.argsort(tissue.last / tissue.first)[: int(FLUID_SHARE * len(tissue.rows))]
    fluid, shell = tissue.some(fastest), max(scan.scheme.shell_members[1:], key=np.sum)
    at_b0, _ = _scatter(fluid, runs)
    in_shell, dof = _scatter(fluid, [np.flatnonzero(shell)])
    if (known := (at_b0 > 0) & (in_shell > NOISE_FREE**2)).sum() < FEWEST_FOR_MEAN:
        return None
    level = np.nanmean(fluid.signal[known][:, shell], axis=1, keepdims=True)
    sigma = sigma_from_scatter(Smoothed(level, in_shell[known], dof[known]), noise_model)
    log_factor, error = median_with_error(np.log(np.sqrt(at_b0[known]) / sigma))
    is_plain = log_factor - MARGIN_AT_LIMIT * error > np.log(LEAST_FACTOR)
    return Pulsation(float(np.median(sigma * fluid.units[known])), np.exp(log_factor), is_plain)


def without_pulsation(scan: Scan, noise_model: NoiseModel, removed_sigma: float = 0.0) -> Scan:
    """Return a version of the scan from which σ can be measured, with its b=0 values narrowed.

    This version is not fitted, so it needs no entry in the plan. `removed_sigma` is the noise that
    a denoiser took out, which still counts towards the floor.
    """
    found = _measure(scan, noise_model)
    return scan.repaired(pulsation_sigma=np.hypot(removed_sigma, found.sigma)) if found else scan


def decide_pulsation(survey: Survey) -> None:
    """Narrow the b=0 values if fluid pulsates, and the fit estimates σ under noise with a floor."""
    view, noise_model = survey.view, survey.options.noise_model
    if not (survey.repairing and noise_model.has_floor and view.sigma is None):
        return
    if not (found := _measure(view, noise_model)):
        return
    evidence = f"At b=0, fluid scatters by {found.factor:.1f} times its noise of {found.sigma:.5g}."
    if survey.decide("pulsation", found.sigma if found.is_plain else None, evidence):
        survey.change(lambda scan: scan.repaired(pulsation_sigma=found.sigma), applied=True)
        survey.findings.append(finding("pulsation.fluid", "ok", factor=found.factor))
