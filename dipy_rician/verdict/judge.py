"""Gathers the findings of the survey and of the checks on a fit into its verdict."""

import textwrap
from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np
from nibabel.affines import voxel_sizes

from dipy_rician.findings.finding import LEVELS, Finding, Level, reworded
from dipy_rician.findings.text import Reader
from dipy_rician.inputs.scan import scan_of
from dipy_rician.plan import planned_repairs
from dipy_rician.support.arrays import spread
from dipy_rician.support.blas import one_blas_thread
from dipy_rician.support.threads import count_threads
from dipy_rician.survey.steps import diagnose
from dipy_rician.verdict.convergence import unsettled_findings
from dipy_rician.verdict.flags import flag_findings
from dipy_rician.verdict.inspection import Inspection
from dipy_rician.verdict.misfit import flat_voxel_findings, misfit_findings
from dipy_rician.verdict.noise import noise_findings
from dipy_rician.verdict.shrinkage import shrinkage_findings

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
        What may still make the maps wrong, the worst first.
    notes : list of Finding
        What was repaired, and what is worth knowing but asks for no action. A note has the level
        "ok", and does not change the verdict's.
    """

    findings: list[Finding]
    notes: list[Finding] = field(default_factory=list)

    @property
    def level(self) -> Level:
        """The worst finding's level, ``"caution"`` or ``"unreliable"``, or ``"ok"`` without any."""
        return self.findings[0].level if self.findings else "ok"

    def __repr__(self) -> str:
        items = (
            textwrap.fill(f"- {each}", 88, subsequent_indent="  ", break_on_hyphens=False)
            for each in (*self.findings, *self.notes)
        )
        return "\n".join([f"Verdict: {self.level}. {HEADLINES[self.level]}", *items])


def verdict_of(found: Iterable[Finding]) -> Verdict:
    """Sort findings by their level, and set the notes apart."""
    ranked = sorted(found, key=lambda each: -LEVELS.index(each.level))
    notes = [each for each in ranked if each.level == "ok"]
    return Verdict(ranked[: len(ranked) - len(notes)], notes)


def _diagnosis(inspection: Inspection, affine: np.ndarray | None) -> list[Finding]:
    """Survey the data of a fit that was made without a survey."""
    fit, options, estimates = inspection.fit, inspection.options, inspection.estimates
    fitted = np.asarray(inspection.rows >= 0)
    rows, sigma = inspection.rows[fitted], None
    # A given σ is read back from the estimates, since the given map would not suit an indexed fit.
    if options.known_sigma is not None and len(rows):
        sigma = spread(estimates.parameters[rows, -1] / estimates.noise.narrowing, fitted)
    known = {
        "left_out": estimates.left_out(rows),
        "repairs": planned_repairs(fit.plan),
        "signed": not options.noise_model.has_floor,
        "n_threads": count_threads(options.num_threads),
    }
    scan = scan_of(inspection.data, fitted, fit._scheme, sigma, **known)
    return diagnose(options, scan, (1, 1, 1) if affine is None else tuple(voxel_sizes(affine)))


def data_findings(inspection: Inspection, affine: np.ndarray | None) -> list[Finding]:
    """Return the survey's findings and notes. An affine tells whether FSL's frame is to blame."""
    plan = inspection.fit.plan
    found = [*plan.findings, *([] if plan.surveyed else _diagnosis(inspection, affine))]
    if affine is None:
        return found
    handedness = {"right_handed": np.linalg.det(affine[:3, :3]) > 0}
    return [
        reworded(each, Reader.LIBRARY, **handedness) if each.cause == "turned" else each
        for each in found
    ]


@one_blas_thread()
def posterior_findings(inspection: Inspection) -> list[Finding]:
    """Return the findings of the checks that need the posterior."""
    # This check needs the most memory, so it runs before the others cache their sample of voxels.
    shrinkage = shrinkage_findings(inspection)
    return [
        *misfit_findings(inspection),
        *flat_voxel_findings(inspection),
        *noise_findings(inspection.estimates.noise),
        *shrinkage,
        *flag_findings(inspection),
        *unsettled_findings(inspection.estimates),
    ]
