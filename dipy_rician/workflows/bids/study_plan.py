"""Keeps the decisions that all scans of a protocol share, in the output folder's plans/.

The first run that needs them holds the vote of cohort/agreement.py and writes the result, while
other runs wait. All later runs read that file, so participants may be fitted in separate jobs.
"""

import json
from collections.abc import Callable, Iterator
from typing import Any

from dipy_rician.inputs.protocols import Protocol
from dipy_rician.plan import Decision
from dipy_rician.support.atomic import write_text
from dipy_rician.support.text_files import read_json
from dipy_rician.workflows.bids.derivative import PLANS, unused_path
from dipy_rician.workflows.bids.study import Recipe, Study
from dipy_rician.workflows.cohort.agreement import AGREED, has_choices, vote
from dipy_rician.workflows.messages import taking_turns
from dipy_rician.workflows.subject.paths import Subject

PLAN_FILE = "model-{}_protocol-{}_plan.json"
# These flags change what is decided, so each combination of their values gets its own file.
PLAN_FLAGS = (*AGREED, "n_coils", "noise")


def _given_flags(study: Study) -> dict[str, Any]:
    """Return those of `PLAN_FLAGS` that the user gave, with their values as text."""
    return {name: str(study.flags[name]) for name in PLAN_FLAGS if name in study.flags}


def _read(study: Study, model: str) -> Iterator[tuple[Protocol, Any, dict[str, Decision]]]:
    """Yield the protocol, the flags and the decisions of each plan for this model."""
    for path in sorted((study.output / PLANS).glob(PLAN_FILE.format(model, "*"))):
        try:
            content = read_json(path)
            decisions = {name: Decision(**each) for name, each in content["decisions"].items()}
            yield Protocol(tuple(map(float, content["shells"]))), content["flags"], decisions
        except (KeyError, TypeError, ValueError, AttributeError):
            raise ValueError(
                f"{path} is damaged. Restore it, or delete it and fit all scans again with --force."
            ) from None


def kept_plans(study: Study, model: str) -> list[dict[str, Any]]:
    """Return the options and values that each of the study's plans for this model has decided."""
    return [{k: each.value for k, each in plan.items()} for *_, plan in _read(study, model)]


def _kept_decisions(study: Study, model: str, protocol: Protocol) -> dict[str, Decision] | None:
    """Return the decisions on file for this model, protocol and run's flags, if there are any."""
    for theirs, flags, decisions in _read(study, model):
        if theirs.matches(protocol) and flags == _given_flags(study):
            return decisions
    return None


def study_decisions(
    study: Study, recipe: Recipe, protocol: Protocol, peers: Callable[[], list[Subject]]
) -> dict[str, Decision] | None:
    """Return a protocol's shared decisions, and make and store them if no run has yet.

    The result is None if there is nothing to decide, or no scan can be read. `peers` returns the
    scans that may vote. It is a function because it searches the dataset, which only the first run
    needs to do.
    """
    folder, model = study.output / PLANS, recipe.model
    if not has_choices(protocol, recipe.request):
        return None
    if (kept := _kept_decisions(study, model, protocol)) is not None:
        return kept
    folder.mkdir(exist_ok=True)
    with taking_turns(folder / model, "survey the study"):
        # Another run may have written the plan while this one waited for the lock.
        if (kept := _kept_decisions(study, model, protocol)) is not None:
            return kept
        decisions = vote(peers(), recipe.request, protocol)
        # On a disk without locks, another run may have been quicker.
        if decisions is not None and _kept_decisions(study, model, protocol) is None:
            content = {
                "shells": protocol.shells,
                "flags": _given_flags(study),
                "decisions": {name: each._asdict() for name, each in decisions.items()},
            }
            text = json.dumps(content, indent=1) + "\n"
            write_text(unused_path(folder, PLAN_FILE, model), text)
    return _kept_decisions(study, model, protocol)
