"""What the record of an earlier run tells. A damaged one tells nothing."""

import json
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from dipy_rician.findings.finding import LEVELS, Finding
from dipy_rician.plan import Decision
from dipy_rician.verdict.judge import Verdict
from dipy_rician.workflows.subject.paths import Subject


class Earlier(NamedTuple):
    files: list[Path]
    prior: str | None = None  # as `PriorChoice.identity` names it
    verdict: Verdict | None = None
    decisions: dict[str, Decision] | None = None


def _text(value: object) -> str:
    if not isinstance(value, str) or "\0" in value:
        raise ValueError
    return value


def _verdict(content: dict) -> Verdict:
    rows = (
        [_text(each[key]) for key in ("kind", "level", "message")] for each in content["findings"]
    )
    return Verdict([Finding(kind, LEVELS[LEVELS.index(level)], text) for kind, level, text in rows])


def read_record(path: Path, folder: Path) -> Earlier | None:
    """Finished or not. The first release recorded neither a prior nor a verdict."""
    try:
        content = json.loads(path.read_bytes())
        names = content["unfinished"] if "unfinished" in content else [*content["outputs"].values()]
        _text(content["versions"]["dipy_rician"])  # another program's file lists nothing of ours
        prior, verdict = content.get("prior"), content.get("verdict")
        return Earlier(
            [folder / _text(name) for name in names],
            _text(prior.get("fingerprint", prior["source"])) if prior else None,
            _verdict(verdict) if verdict else None,
            {name: Decision(**each) for name, each in content.get("plan", {}).items()},
        )
    except (OSError, ValueError, KeyError, TypeError, AttributeError, RecursionError):
        return None


def listed_files(subject: Subject) -> list[Path]:
    """All that earlier runs wrote for this subject, or were about to."""
    found = (read_record(p, subject.folder) for p in (subject.outputs["record"], subject.marker))
    return [path for each in found if each for path in each.files]


def recorded_prior(subject: Subject) -> str | None:
    earlier = read_record(subject.outputs["record"], subject.folder)
    return earlier.prior if earlier else None


def recorded_decisions(subject: Subject, names: Sequence[str]) -> dict[str, Decision]:
    """Return those of these decisions that the survey of an earlier run made."""
    earlier = read_record(subject.outputs["record"], subject.folder)
    decisions = (earlier and earlier.decisions) or {}
    return {k: each for k, each in decisions.items() if k in names and each.source == "measured"}


def recorded_verdict(subject: Subject) -> Verdict | None:
    """Only of a whole fit, which has all the files that this run would write."""
    earlier = read_record(subject.outputs["record"], subject.folder)
    if earlier is None or subject.marker.exists():
        return None
    listed = {path.resolve() for path in (*earlier.files, subject.outputs["record"])}
    whole = all(path.resolve() in listed and path.exists() for path in subject.outputs.values())
    return earlier.verdict if whole else None
