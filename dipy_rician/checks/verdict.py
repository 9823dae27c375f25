"""All findings on a fit, and the worst of them."""

from collections.abc import Iterable
from typing import NamedTuple

from dipy_rician.checks.bend import bend_findings
from dipy_rician.checks.convergence import drift_findings, prior_findings
from dipy_rician.checks.dropout import dropout_findings
from dipy_rician.checks.evidence import Evidence
from dipy_rician.checks.finding import LEVELS, Finding, Level
from dipy_rician.checks.flags import flag_findings
from dipy_rician.checks.misfit import misfit_findings

CHECKS = (
    flag_findings,
    misfit_findings,
    bend_findings,
    dropout_findings,
    drift_findings,
    prior_findings,
)
HEADLINES = {
    "ok": "The fit converged, and no check found a problem.",
    "caution": "The fit is usable, with the cautions below.",
    "unreliable": "Do not rely on these maps yet.",
}


class Verdict(NamedTuple):
    findings: list[Finding]  # the worst first

    @property
    def level(self) -> Level:
        return self.findings[0].level if self.findings else "ok"


def judge(evidence: Evidence, known: Iterable[Finding] = ()) -> Verdict:
    """`known` are findings from elsewhere, such as on the input files."""
    found = [*(finding for check in CHECKS for finding in check(evidence)), *known]
    found = [finding for finding in found if finding.level != "ok"]
    return Verdict(sorted(found, key=lambda finding: -LEVELS.index(finding.level)))
