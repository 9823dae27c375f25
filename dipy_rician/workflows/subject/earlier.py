"""Read the record.json that an earlier run left, of this release or of an older one.

`read_record` upgrades an old record in memory, and treats a damaged one as if it were absent.
"""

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
from dipy_rician.workflows.atlases.entries import BLANK, entries_before_version_0_4, origin_of
from dipy_rician.workflows.options.prior_choice import fingerprint
from dipy_rician.workflows.subject.identity import Record, kind_of
from dipy_rician.workflows.subject.paths import Subject, marker_of

# Readers rely on these keys, which records before version 0.4 lack. They are listed by section,
# each with the value that describes what the earlier releases did.
ADDED_KEYS: dict[str, Record] = {
    "options": {"rice_corrected": False, "local_prior": False},
    "noise": {"coils": None},
    "verdict": {"notes": []},
}


class Earlier(NamedTuple):
    """What a record says about the run that wrote it."""

    # The run wrote these files, or was about to.
    files: list[Path]
    # This is the `PriorChoice.identity` of its prior.
    prior: str | None
    verdict: Verdict | None
    # These are the decisions of the fit's plan, by name.
    decisions: dict[str, Decision]
    # This is the whole record, upgraded. It is None if the record has no verdict, as for an
    # unfinished fit or one of the first release.
    content: Record | None


def _upgraded(record: Record) -> Record:
    """Return a record with the keys filled in that its release did not yet write.

    Two keys stay absent, as no value could stand for them: "shells" before version 0.3, and
    "identity" before version 0.4. Without an identity, inputs and flags are compared in another
    way; see identity.py.
    """
    # The first release fitted only tensors, and before version 0.4 no survey made a plan.
    record = {"signal_model": "tensor", "plan": {}} | record
    for section, added in ADDED_KEYS.items():
        if isinstance(record.get(section), dict):
            record[section] = added | record[section]
    if "atlases" not in record:
        record["atlases"] = entries_before_version_0_4(record)
    return record


def _text(value: object) -> str:
    """Return a value if it is a string that a path could hold, and else raise a ValueError."""
    if not isinstance(value, str) or "\0" in value:
        raise ValueError
    return value


def _finding(stored: dict) -> Finding:
    """Rebuild a finding from its kind, level and message. An unknown level raises a ValueError."""
    level = LEVELS[LEVELS.index(stored["level"])]
    return Finding(_text(stored["kind"]), level, _text(stored["message"]))


def _require_fields(content: Record) -> None:
    """Raise an error unless a finished fit's record holds all that other runs read of it."""
    kind_of(content)
    protocol_of(content)
    tables = []
    if identity := content.get("identity"):
        tables += [identity[key] for key in ("inputs", "options", "agreed", "stamps")]
    for entry in content["atlases"].values():
        tables += [entry[key] for key, blank in BLANK.items() if isinstance(blank, dict)]
        if not entry.keys() >= BLANK.keys():
            raise ValueError
        for text in (*origin_of(entry), *entry["inputs"].values(), *entry["outputs"].values()):
            _text(text)
    if "bids" in content:
        origin = content["bids"]
        tables += [origin["flags"], origin["checksums"]]
        if "atlas" not in origin or "pipeline" not in origin:
            raise ValueError
    if not all(isinstance(each, dict) for each in tables):
        raise ValueError


def protocol_of(record: Record) -> Protocol:
    """Return the shells that were fitted. Records before version 0.3 name none, and get b = 0."""
    return Protocol(tuple(float(each["b"]) for each in record.get("shells", [{"b": 0}])))


def read_record(path: Path, folder: Path) -> Earlier | None:
    """Read the record of a finished or unfinished fit, or return None if it is missing or damaged.

    The record names its files relative to `folder`. The first release recorded neither a prior nor
    a verdict.
    """
    try:
        content = _upgraded(read_json(path))
        names = content["unfinished"] if "unfinished" in content else [*content["outputs"].values()]
        # Another program's record.json must not be taken for a list of our files.
        _text(content["versions"]["dipy_rician"])
        prior, verdict = content.get("prior"), content.get("verdict")
        if verdict:
            _require_fields(content)
        return Earlier(
            [folder / _text(name) for name in names],
            _text(prior.get("fingerprint", prior["source"])) if prior else None,
            Verdict([_finding(each) for each in verdict["findings"]]) if verdict else None,
            {name: Decision(**each) for name, each in content["plan"].items()},
            content if verdict else None,
        )
    except (OSError, ValueError, LookupError, TypeError, AttributeError, RecursionError):
        return None


def listed_files(subject: Subject) -> list[Path]:
    """Return all files that earlier runs wrote for this subject, or were about to write."""
    found = (read_record(p, subject.folder) for p in (subject.outputs["record"], subject.marker))
    return [path for each in found if each for path in each.files]


def recorded_prior(subject: Subject) -> str | None:
    """Return the `PriorChoice.identity` of the prior in a subject's record, if it has one."""
    earlier = read_record(subject.outputs["record"], subject.folder)
    return earlier.prior if earlier else None


def recorded_decisions(subject: Subject, names: Sequence[str]) -> dict[str, Decision]:
    """Return those of the named decisions that an earlier run's survey made from the data."""
    earlier = read_record(subject.outputs["record"], subject.folder)
    decisions = earlier.decisions if earlier else {}
    return {k: each for k, each in decisions.items() if k in names and each.source == "measured"}


def finished_fit(path: Path, folder: Path) -> Earlier | None:
    """Read the record at `path`, or return None unless its fit was written completely."""
    earlier = read_record(path, folder)
    return earlier if earlier and earlier.content and not marker_of(path).exists() else None


def recorded_learned_prior(subject: Subject) -> tuple[LearnedPrior, Record] | None:
    """Return the learned prior among a finished fit's files, and that fit's record.

    Return None if there is no such file, or if it no longer has the recorded fingerprint.
    """
    earlier = finished_fit(subject.outputs["record"], subject.folder)
    if earlier and earlier.content and "prior" in earlier.content["outputs"]:
        with contextlib.suppress(OSError, ValueError):
            prior = load_prior(subject.folder / earlier.content["outputs"]["prior"])
            if fingerprint(prior) == earlier.prior:
                return prior, earlier.content
    return None
