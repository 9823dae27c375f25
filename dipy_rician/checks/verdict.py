"""All findings on a fit, and the worst of them."""

import textwrap
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from dipy_rician.checks.clipping import clipping_findings
from dipy_rician.checks.convergence import drift_findings, learning_findings
from dipy_rician.checks.dropout import Spoilt, dropout_findings, find_spoilt, rejection_findings
from dipy_rician.checks.finding import LEVELS, Finding, Level
from dipy_rician.checks.flags import flag_findings
from dipy_rician.checks.gain import Change, gain_changes, gain_findings, log_gains
from dipy_rician.checks.gradient_axes import gradient_axes_findings
from dipy_rician.checks.inspection import Inspection
from dipy_rician.checks.lowest_shells import lowest_shell_findings
from dipy_rician.checks.misfit import misfit_findings
from dipy_rician.checks.missed_kurtosis import missed_kurtosis_findings
from dipy_rician.checks.no_decay import flat_scan_findings, flat_voxel_findings
from dipy_rician.checks.noise import noise_findings
from dipy_rician.checks.pull import Pull, is_unsuited, lacks_kurtosis, pull_findings, pulls
from dipy_rician.checks.table import table_findings

HEADLINES = {
    "ok": "The fit converged, and no check found a problem.",
    "caution": "The fit is usable, with the cautions below.",
    "unreliable": "Do not rely on these maps yet.",
}


@dataclass(frozen=True, repr=False)
class Verdict:
    """Whether to trust a fit, as ``fit.check`` tells. Print it to read it.

    Attributes
    ----------
    findings : list of Finding
        All that the checks found, the worst first.
    """

    findings: list[Finding]

    @property
    def level(self) -> Level:
        """``"ok"`` without findings; else the worst one's ``"caution"`` or ``"unreliable"``."""
        return self.findings[0].level if self.findings else "ok"

    def __repr__(self) -> str:
        items = (
            textwrap.fill(f"- {each}", 88, subsequent_indent="  ", break_on_hyphens=False)
            for each in self.findings
        )
        return "\n".join([f"Verdict: {self.level}. {HEADLINES[self.level]}", *items])


def _gain_and_spoilt(inspection: Inspection) -> tuple[list[Change], Spoilt]:
    n_volumes, changes = len(inspection.scheme.bvals), gain_changes(inspection)
    spoilt = find_spoilt(inspection, log_gains(changes, n_volumes))
    # Spoilt slices can feign a change in gain, or hide one.
    if spoilt.axis is not None and not any(change.is_local for change in changes):
        before, changes = changes, gain_changes(inspection, spoilt)
        if before or changes:
            spoilt = find_spoilt(inspection, log_gains(changes, n_volumes))
    return changes, spoilt


def gain_and_spoilt(inspection: Inspection) -> tuple[list[Change], Spoilt]:
    """Changes in gain, and the slices and volumes that are out of line once those are undone.

    Rejection would hide a step, by removing the b=0 volumes that show it. It mends one only by
    removing all the volumes on one side.
    """
    if "gain" not in inspection.found:
        changes, spoilt = _gain_and_spoilt(inspection.before_rejection)
        if inspection.options.outliers is not None:
            kept = ~inspection.rejected_volumes
            changes = [each for each in changes if kept.any() and np.ptp(each.shape[kept])]
            spoilt = find_spoilt(inspection, log_gains(changes, len(kept)))
        inspection.found["gain"] = changes, spoilt
    return inspection.found["gain"]


def _is_grave(findings: list[Finding]) -> bool:
    return any(finding.level == "unreliable" for finding in findings)


def _has(findings: list[Finding], kind: str) -> bool:
    return any(finding.kind == kind and finding.level != "ok" for finding in findings)


def _about_the_data(inspection: Inspection, pulled: dict[str, Pull]) -> list[Finding]:
    """One fault sets off several checks, so each allows for what those before it found."""
    if flat := flat_scan_findings(inspection):
        return flat
    changes, spoilt = gain_and_spoilt(inspection)
    # A step that changes from place to place would pass for motion, or for a wrong table.
    local = any(change.is_local for change in changes)
    log_gain = log_gains(changes, len(inspection.scheme.bvals))
    table = [] if local else table_findings(inspection, log_gain, spoilt)
    table_matches = not _is_grave(table)
    clipping = clipping_findings(inspection, log_gain, spoilt, table_matches=table_matches)
    if _is_grave(clipping):
        return clipping
    if not table_matches:
        return [*table, *clipping]
    dropout = [] if local else dropout_findings(inspection, spoilt)
    faults = [*clipping, *gain_findings(inspection, changes), *dropout, *table]
    faults += lowest_shell_findings(inspection, log_gain)
    misfit = []
    if not _has(faults, "perfusion"):
        misfit = missed_kurtosis_findings(inspection)
        explained = bool(faults) or is_unsuited(inspection, pulled)
        misfit += misfit_findings(inspection, has_kurtosis=bool(misfit), explained=explained)
    rejected, axes = rejection_findings(inspection), gradient_axes_findings(inspection)
    return [*faults, *rejected, *misfit, *flat_voxel_findings(inspection), *axes]


def judge(inspection: Inspection, known: Iterable[Finding] = ()) -> Verdict:
    """`known` are findings from elsewhere, such as on the input files."""
    pulled = pulls(inspection)
    found = _about_the_data(inspection, pulled) if (inspection.rows >= 0).any() else []
    # A change in gain explains a negative kurtosis, unless that is the graver of the two.
    explained = max((LEVELS.index(each.level) for each in found if each.kind == "gain"), default=0)
    # What the prior does to data that are spoilt says nothing of the prior.
    pulled = {} if _is_grave(found) or _has(found, "perfusion") else pulled
    flags = flag_findings(inspection)
    hopeless = any(each.is_hopeless for each in pulled.values())
    if hopeless or lacks_kurtosis(pulled) or _has(found, "no_decay"):
        flags = [each for each in flags if each.kind not in ("constrained", "nonpositive")]
    flags = [
        each
        for each in (*pull_findings(inspection, pulled), *flags)
        if each.kind != "constrained" or LEVELS.index(each.level) > explained
    ]
    found += [*noise_findings(inspection), *flags]
    found += [*drift_findings(inspection), *learning_findings(inspection)]
    found = [finding for finding in (*found, *known) if finding.level != "ok"]
    return Verdict(sorted(found, key=lambda finding: -LEVELS.index(finding.level)))


def bend_findings(inspection: Inspection) -> list[Finding]:
    """Why tensors do not follow the log signal, without the slow checks. Often there is nothing."""
    if not (kurtosis := missed_kurtosis_findings(inspection)):
        return []
    lowest = lowest_shell_findings(inspection, np.zeros(len(inspection.scheme.bvals)))
    return lowest if _has(lowest, "perfusion") else kurtosis
