"""What the record of an earlier run tells. A damaged one tells nothing."""

import contextlib
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from dipy_rician.findings.finding import LEVELS, Finding
from dipy_rician.inputs.protocols import Protocol
from dipy_rician.plan import Decision
from dipy_rician.priors.learned import LearnedPrior, load_prior
from dipy_rician.support.text_files import read_json
from dipy_rician.verdict.judge import Verdict
from dipy_rician.workflows.options.prior_choice import fingerprint
from dipy_rician.workflows.subject.identity import Record, kind_of
from dipy_rician.workflows.subject.paths import Subject, marker_of


class Earlier(NamedTuple):
    files: list[Path]
    prior: str | None = None  # as `PriorChoice.identity` names it
    verdict: Verdict | None = None
    decisions: dict[str, Decision] | None = None
    content: Record | None = None  # The whole record, if the fit was finished.


def _text(value: object) -> str:
    if not isinstance(value, str) or "\0" in value:
        raise ValueError
    return value


def _verdict(content: dict) -> Verdict:
    rows = (
        [_text(each[key]) for key in ("kind", "level", "message")] for each in content["findings"]
    )
    return Verdict([Finding(kind, LEVELS[LEVELS.index(level)], text) for kind, level, text in rows])


def _check(content: Record) -> None:
    """Raise an error unless a finished fit's record holds all that other runs read of it."""
    kind_of(content)
    protocol_of(content)
    if identity := content.get("identity"):
        for key in "inputs", "options", "agreed", "stamps":
            identity[key].keys()
    if "bids" in content:
        origin = content["bids"]
        origin["flags"].keys(), origin["checksums"].keys(), origin["atlas"], origin["pipeline"]


def protocol_of(record: Record) -> Protocol:
    """Return the shells that were fitted. Records before version 0.3 name none."""
    return Protocol(tuple(float(each["b"]) for each in record.get("shells", [{"b": 0}])))


def read_record(path: Path, folder: Path) -> Earlier | None:
    """Finished or not. The first release recorded neither a prior nor a verdict."""
    try:
        content = read_json(path)
        content.setdefault("signal_model", "tensor")  # Early releases had no other.
        names = content["unfinished"] if "unfinished" in content else [*content["outputs"].values()]
        _text(content["versions"]["dipy_rician"])  # another program's file lists nothing of ours
        prior, verdict = content.get("prior"), content.get("verdict")
        if verdict:
            _check(content)
        return Earlier(
            [folder / _text(name) for name in names],
            _text(prior.get("fingerprint", prior["source"])) if prior else None,
            _verdict(verdict) if verdict else None,
            {name: Decision(**each) for name, each in content.get("plan", {}).items()},
            content if verdict else None,
        )
    except (OSError, ValueError, LookupError, TypeError, AttributeError, RecursionError):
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


def finished_fit(path: Path, folder: Path) -> Earlier | None:
    """Read the record at `path`, if it is that of a fit which was written whole."""
    earlier = read_record(path, folder)
    return earlier if earlier and earlier.content and not marker_of(path).exists() else None


def recorded_learned_prior(subject: Subject) -> tuple[LearnedPrior, Record] | None:
    """Return the prior that lies among a finished fit's files, with that fit's record."""
    earlier = finished_fit(subject.outputs["record"], subject.folder)
    if earlier and earlier.content and "prior" in earlier.content["outputs"]:
        with contextlib.suppress(OSError, ValueError):
            prior = load_prior(subject.folder / earlier.content["outputs"]["prior"])
            if fingerprint(prior) == earlier.prior:
                return prior, earlier.content
    return None
