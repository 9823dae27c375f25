"""Recognises scans that show no diffusion: phase images, and signals that hardly fall with b."""

import warnings

import numpy as np

from dipy_rician.findings.finding import RefusalError, finding
from dipy_rician.support.significance import SAMPLE_VOXELS
from dipy_rician.survey.state import Survey

# Tissue loses at least this share of its signal by the highest shell. Brain does so by b = 150.
LEAST_LOSS = 0.1
# A volume's brightness is this quantile of its values: above background, and below fat or spikes.
VOLUME_QUANTILE = 0.95
# The volumes look alike if the median one has this share of the brightest volumes' brightness. At
# b = 1000 s/mm², brain keeps only about half of its signal.
ALIKE = 0.7
# A value is near the top of the image's range if it is above this share of the largest value.
NEAR_TOP = 0.95
# A phase image has over this share of its highest shell near the top. A uniform phase would put
# 5% there, and magnitudes put next to none.
RARE = 0.01
# The highest shell of a phase image has a standard deviation within a voxel of over this share of
# the largest value. A uniform phase would give 0.29.
PHASE_SCATTER = 0.1


def _sample(survey: Survey) -> tuple[np.ndarray, np.ndarray]:
    """Return some voxels' absolute values, and the shell of each column. No column is all NaN."""
    values = np.abs(survey.view.read(survey.view.sample(SAMPLE_VOXELS)))
    seen = ~np.isnan(values).all(axis=0)
    return values[:, seen], survey.view.scheme.shells[seen]


def refuse_phase(survey: Survey) -> None:
    """Refuse a phase image. Motion scatters the phase of weighted volumes over its whole range."""
    values, shells = _sample(survey)
    top, weighted = np.nanmax(values), values[:, shells == shells.max()]
    if np.mean(weighted > NEAR_TOP * top) <= RARE or np.mean(weighted == top) > RARE:
        return  # The shell stays away from the top of the range, or is clipped there.
    with warnings.catch_warnings(action="ignore"):  # A voxel may lack the whole shell.
        if np.nanmedian(np.nanstd(weighted, axis=1)) > PHASE_SCATTER * top:
            raise RefusalError(finding("no_decay.phase", "unreliable"))


def decays(survey: Survey) -> bool:
    """Tell whether the signal falls with b, and add a finding if it does not."""
    values, shells = _sample(survey)
    quantile = np.nanquantile if np.isnan(values).any() else np.quantile
    typical, bright = quantile(values, [0.5, VOLUME_QUANTILE], axis=0)
    lowest, highest = shells == shells.min(), shells == shells.max()
    flat = typical[highest].mean() > (1 - LEAST_LOSS) * typical[lowest].mean()
    # Under a shuffled table the shells look alike too, but the true b=0 volumes stand out.
    brightest_volumes = np.sort(bright)[-lowest.sum() :]
    if flat and np.median(bright) > ALIKE * np.median(brightest_volumes):
        survey.findings.append(finding("no_decay.scan", "unreliable"))
        return False
    return True
