"""Leaves out whole volumes that measure nothing new: trace images, copies, and noise alone."""

import numpy as np

from dipy_rician.findings.finding import Level, finding
from dipy_rician.inputs.gradients import Scheme, require_residual_dof
from dipy_rician.support.significance import SAMPLE_VOXELS
from dipy_rician.survey.copies import VOXELS_COMPARED, find_copies
from dipy_rician.survey.state import Survey

# A b=0 volume holds no signal if it has under this share of the first weighted shell's brightness.
# A true b=0 is brighter than that shell, so this leaves room for errors in the gain.
EMPTY_SHARE = 0.7
# A copy has its original's entry in the table if their rows of the design agree to within this, in
# units of the highest b-value. That allows for directions that were rotated to correct motion.
SAME_ROW = 0.1


def note_trace_images(survey: Survey, whole: Scheme) -> None:
    """Add a note on the weighted volumes that were dropped because they have no direction."""
    if len(whole.volumes) < whole.n_given:
        survey.findings.append(finding("input.trace", "ok", volumes=np.flatnonzero(~whole.kept)))


def leave_out_copies(survey: Survey) -> None:
    """Count each volume once, even if it was stored several times."""
    view, scheme = survey.view, survey.view.scheme
    if len(view.voxels) < 2:
        return
    originals = find_copies(view.read(view.sample(VOXELS_COMPARED)), scheme)
    if not (copied := originals != np.arange(len(originals))).any():
        return
    design = scheme.signal.design(scheme.bvals / scheme.bvals.max(), scheme.harmonics)
    mismatched = not np.allclose(design, design[originals], atol=SAME_ROW)
    found = finding(
        "input.copies",
        "ok" if survey.repairing and not mismatched else "caution",
        volumes=scheme.volumes[copied],
        originals=scheme.volumes[originals[copied]],
        mismatched=mismatched,
        left_out=survey.repairing,
    )
    survey.findings.append(found)
    if not scheme.suffices(~copied):
        if not survey.repairing:
            return
        raise ValueError(
            f"{found.message} The other {np.sum(~copied)} volumes do not determine "
            f"{scheme.signal.label}. Convert or merge the series again."
        )
    if view.sigma is None and survey.repairing:
        try:
            require_residual_dof(scheme.only(~copied))
        except ValueError as error:
            raise ValueError(f"{found.message} {error}") from None
    survey.change(
        lambda scan: scan.with_volumes(scheme.in_table(~copied)), applied=survey.repairing
    )


def _nearby_gains(brightness: np.ndarray, shell_levels: np.ndarray, scheme: Scheme) -> np.ndarray:
    """Return the lower gain of the two weighted volumes that are next in time to each volume.

    A weighted volume's gain is its brightness relative to the level of its shell.
    """
    weighted = np.flatnonzero(scheme.shells > 0)
    gains = (brightness / np.maximum(shell_levels[scheme.shells], 1e-30))[weighted]
    after = np.searchsorted(weighted, np.arange(len(brightness)))
    return np.minimum(gains[np.maximum(after - 1, 0)], gains[after.clip(max=len(gains) - 1)])


def leave_out_empty_b0(survey: Survey) -> None:
    """Leave out b=0 volumes that were acquired without excitation, as NORDIC wants some.

    They are compared with their neighbours in time, which belong to a run of the same gain.
    """
    view, scheme = survey.view, survey.view.scheme
    lowest = scheme.shells == 0
    if lowest.sum() < 2 or scheme.bvals[lowest].any():
        return
    rows = view.sample(SAMPLE_VOXELS)
    rows = rows[view.maxima[rows] >= np.median(view.maxima[rows])]
    signal = np.ma.masked_invalid(view.signal(rows, view.maxima[rows]))
    brightness = signal.mean(axis=0).filled(np.nan)
    shell_levels = np.array([np.median(brightness[each]) for each in scheme.shell_members])
    first_shell, brightest_b0 = shell_levels[1], brightness[lowest].max()
    nearby = _nearby_gains(brightness, shell_levels, scheme) * first_shell
    empty = lowest & (brightness < EMPTY_SHARE * np.minimum(nearby, brightest_b0 / 2))
    # If even the brightest b=0 is darker than the first shell, the fault is another one.
    if not empty.any() or brightest_b0 < first_shell or not scheme.suffices(~empty):
        return
    survey.leave_out_volumes(empty)
    level: Level = "ok" if survey.rejects else "unreliable"
    survey.findings.append(finding("dropout.noise", level, volumes=scheme.volumes[empty]))
