"""Whole volumes that are no measurements of diffusion: trace images, copies, and noise alone."""

import numpy as np

from dipy_rician.findings.finding import Level, finding
from dipy_rician.inputs.gradients import Scheme, require_residual_dof
from dipy_rician.survey.copies import VOXELS_COMPARED, find_copies
from dipy_rician.survey.state import Survey

EXAMINED = 1000  # Voxels.
# A b=0 volume holds no signal if it has under this share of that of the weighted ones beside it.
DARKER = 0.7


def note_trace_images(survey: Survey, whole: Scheme) -> None:
    """Tell of the volumes that were dropped when the table was read, for want of a direction."""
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
    mismatched = not np.allclose(design, design[originals], atol=0.1)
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


def leave_out_empty_b0(survey: Survey) -> None:
    """Leave out b=0 volumes that were acquired without excitation, as NORDIC wants some.

    They are compared with their neighbours in time, which belong to a run of the same gain.
    """
    view, scheme = survey.view, survey.view.scheme
    lowest = scheme.shells == 0
    if lowest.sum() < 2 or scheme.bvals[lowest].any():
        return
    rows = view.sample(EXAMINED)
    rows = rows[view.maxima[rows] >= np.median(view.maxima[rows])]
    brightness = (
        np.ma.masked_invalid(view.signal(rows, view.maxima[rows])).mean(axis=0).filled(np.nan)
    )
    next_up, weighted = scheme.shells == 1, np.flatnonzero(~lowest)
    # Each weighted volume tells its run's gain by its brightness relative to its shell.
    usual = np.array([np.median(brightness[each]) for each in scheme.shell_members])[scheme.shells]
    gains = (brightness / np.maximum(usual, 1e-30))[weighted]
    after = np.searchsorted(weighted, np.arange(len(lowest)))
    nearby = np.minimum(gains[np.maximum(after - 1, 0)], gains[after.clip(max=len(gains) - 1)])
    least = np.minimum(nearby * usual[next_up][0], brightness[lowest].max() / 2)
    empty = lowest & (brightness < DARKER * least)
    if (
        not empty.any()
        or brightness[lowest].max() < usual[next_up][0]
        or not scheme.suffices(~empty)
    ):
        return
    survey.leave_out_volumes(empty)
    level: Level = "ok" if survey.rejects else "unreliable"
    survey.findings.append(finding("dropout.noise", level, volumes=scheme.volumes[empty]))
