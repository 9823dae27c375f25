"""A scan whose signal hardly falls with b, so that there is no diffusion to measure."""

import warnings

import numpy as np

from dipy_rician.findings.finding import RefusalError, finding
from dipy_rician.survey.state import Survey

EXAMINED = 1000  # Voxels.
# Tissue loses at least this share of its signal by the highest shell.
LEAST_LOSS = 0.1
# A volume's brightness is this quantile of its values: above background, and below fat or spikes.
BRIGHT = 0.95
# The volumes look alike if the median one has this share of the brightness of the brightest few.
ALIKE = 0.7
# The highest shell of a phase image reaches this share of the image's largest value, in more than
# `RARE` of its values, and scatters within a voxel by more than `WILD` of that largest value.
REACHED = 0.95
RARE = 0.01
WILD = 0.1


def _examined(survey: Survey) -> tuple[np.ndarray, np.ndarray]:
    """Return the sizes of some voxels' values, and the shell of each volume that they have."""
    values = np.abs(survey.view.read(survey.view.sample(EXAMINED)))
    seen = ~np.isnan(values).all(axis=0)
    return values[:, seen], survey.view.scheme.shells[seen]


def refuse_phase(survey: Survey) -> None:
    """Refuse a phase image. Motion scatters the phase of weighted volumes over its whole range."""
    values, shells = _examined(survey)
    top, weighted = np.nanmax(values), values[:, shells == shells.max()]
    if np.mean(weighted > REACHED * top) <= RARE or np.mean(weighted == top) > RARE:
        return  # It stays away from the top of its range, or is clipped there.
    with warnings.catch_warnings(action="ignore"):  # A voxel may lack the whole shell.
        if np.nanmedian(np.nanstd(weighted, axis=1)) > WILD * top:
            raise RefusalError(finding("no_decay.phase", "unreliable"))


def decays(survey: Survey) -> bool:
    """Tell whether the signal falls with b, and add a finding if it does not."""
    values, shells = _examined(survey)
    quantile = np.nanquantile if np.isnan(values).any() else np.quantile
    typical, bright = quantile(values, [0.5, BRIGHT], axis=0)
    lowest, highest = shells == shells.min(), shells == shells.max()
    flat = typical[highest].mean() > (1 - LEAST_LOSS) * typical[lowest].mean()
    # Under a table in another order the shells look alike too, but a few volumes stand out.
    if flat and np.median(bright) > ALIKE * np.median(np.sort(bright)[-lowest.sum() :]):
        survey.findings.append(finding("no_decay.scan", "unreliable"))
        return False
    return True
