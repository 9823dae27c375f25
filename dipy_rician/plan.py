"""The plan of a fit: what was decided about a scan before it was sampled, and why."""

import dataclasses
import textwrap
from collections.abc import Iterator, Mapping
from typing import Any, Literal, NamedTuple

import numpy as np

from dipy_rician.findings.finding import Finding
from dipy_rician.inputs.gradients import Scheme
from dipy_rician.inputs.scan import Repairs
from dipy_rician.support.wording import plural

Source = Literal["given", "measured", "default"]


class Decision(NamedTuple):
    """One entry of a `Plan`.

    Attributes
    ----------
    value : object
        What the fit used, as a plain value. For an option, it is one that the option takes.
    source : {"given", "measured", "default"}
        Whether the user gave it, the survey measured it, or neither did.
    evidence : str
        The reason for the value, for people to read. Its wording may change.
    """

    value: Any
    source: Source
    evidence: str = ""


@dataclasses.dataclass(frozen=True, repr=False)
class Plan(Mapping[str, Decision]):
    """What a fit left out, rescaled and assumed, and on what evidence. Print it to read it.

    It maps a name to its `Decision`, as in ``fit.plan["bmax"].value``. The manual's page on the
    survey lists the names.

    Attributes
    ----------
    decisions : dict of str to Decision
        The decisions by their names. Indexing the plan looks them up here.
    findings : tuple of Finding
        What the survey found in the data, with a note for each repair. The verdict holds them too.
    surveyed : bool
        False if the survey was off, or the fit had too few voxels for it.
    """

    decisions: dict[str, Decision]
    findings: tuple[Finding, ...] = ()
    surveyed: bool = False

    def __getitem__(self, name: str) -> Decision:
        return self.decisions[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self.decisions)

    def __len__(self) -> int:
        return len(self.decisions)

    def __repr__(self) -> str:
        lines = ["Plan:" if self.surveyed else "Plan, without a survey of the data:"]
        for name, value, source, evidence in as_rows(self):
            text = f"- {name}: {value} ({source}). {evidence}"
            lines.append(textwrap.fill(text, 88, subsequent_indent="  ", break_on_hyphens=False))
        return "\n".join(lines)


def planned_scheme(plan: Plan, whole: Scheme) -> Scheme:
    """Return the scheme that was fitted: the `whole` table's, with the plan's volumes and runs."""
    fitted = whole.only(np.isin(whole.volumes, plan["volumes"].value))
    return fitted.with_runs(plan["runs"].value)


def planned_repairs(plan: Plan) -> Repairs:
    """Return the repairs that the fit applied to the stored values."""
    gains = plan["gain"].value
    # The plan of a saved fit may lack this entry.
    pulsation = plan["pulsation"].value if "pulsation" in plan else None
    return Repairs(plan["overflow"].value, None if gains is None else np.array(gains), pulsation)


def _briefly(name: str, value: Any) -> str:
    """Return a decision's value as short text, which only summarises a list over the volumes."""
    if not isinstance(value, list):
        return f"{value:.5g}" if isinstance(value, float) else str(value)
    if name == "gain":
        return f"factors from {min(value):.3f} to {max(value):.3f}"
    count = len(set(value))  # The other lists are "volumes" and "runs".
    return f"{count} {plural(name.removesuffix('s'), count)}"


def as_rows(plan: Plan) -> list[tuple[str, str, str, str]]:
    """Return the name, the value, the source and the evidence of each decision, as text."""
    return [
        (name, _briefly(name, each.value), each.source, each.evidence)
        for name, each in plan.items()
    ]


def plan_as_plain(plan: Plan) -> dict[str, Any]:
    """Return the plan as JSON can hold it."""
    return {
        "decisions": {name: decision._asdict() for name, decision in plan.items()},
        "findings": [dataclasses.asdict(each) for each in plan.findings],
        "surveyed": plan.surveyed,
    }


def plan_from_plain(content: dict[str, Any]) -> Plan:
    """Rebuild a plan from what `plan_as_plain` returned."""
    decisions = {name: Decision(**each) for name, each in content["decisions"].items()}
    findings = tuple(Finding(**each) for each in content["findings"])
    return Plan(decisions, findings, content["surveyed"])
