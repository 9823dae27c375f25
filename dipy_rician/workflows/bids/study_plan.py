"""A protocol's shared decisions, which one run makes and the output folder keeps for the others."""

import itertools
import json
from collections.abc import Callable, Iterator
from typing import Any

from dipy_rician.inputs.protocols import Protocol
from dipy_rician.plan import Decision
from dipy_rician.support.atomic import write_text
from dipy_rician.support.text_files import read_json
from dipy_rician.workflows.bids.derivative import PLANS
from dipy_rician.workflows.bids.study import Recipe, Study
from dipy_rician.workflows.cohort.agreement import AGREED, has_choices, vote
from dipy_rician.workflows.messages import taking_turns
from dipy_rician.workflows.subject.paths import Subject

NAME = "model-{}_protocol-{}_plan.json"
# The flags that change what is decided. Each combination of them gets its own file.
ASSUMPTIONS = (*AGREED, "n_coils", "noise")


def _assumptions(study: Study) -> dict[str, Any]:
    return {name: str(study.flags[name]) for name in ASSUMPTIONS if name in study.flags}


def _read(study: Study, model: str) -> Iterator[tuple[Protocol, Any, dict[str, Decision]]]:
    """Yield the protocol, the flags and the decisions of each plan for this model."""
    for path in sorted((study.output / PLANS).glob(NAME.format(model, "*"))):
        try:
            content = read_json(path)
            decisions = {name: Decision(**each) for name, each in content["decisions"].items()}
            yield Protocol(tuple(map(float, content["shells"]))), content["flags"], decisions
        except (KeyError, TypeError, ValueError, AttributeError):
            raise ValueError(
                f"{path} is damaged. Restore it, or delete it and fit all scans again with --force."
            ) from None


def kept_plans(study: Study, model: str) -> list[dict[str, Any]]:
    """Return the values that each of the study's plans has decided on."""
    return [{k: each.value for k, each in plan.items()} for *_, plan in _read(study, model)]


def _kept(study: Study, model: str, protocol: Protocol) -> dict[str, Decision] | None:
    for theirs, flags, decisions in _read(study, model):
        if theirs.matches(protocol) and flags == _assumptions(study):
            return decisions
    return None


def study_decisions(
    study: Study, recipe: Recipe, protocol: Protocol, peers: Callable[[], list[Subject]]
) -> dict[str, Decision] | None:
    """`peers` finds scans of that protocol in the whole dataset. Only the first run needs it."""
    folder, model = study.output / PLANS, recipe.model
    if not has_choices(protocol, recipe.request):
        return None
    if (kept := _kept(study, model, protocol)) is not None:
        return kept
    folder.mkdir(exist_ok=True)
    with taking_turns(folder / model, "survey the study"):
        if (kept := _kept(study, model, protocol)) is not None:
            return kept
        decisions = vote(peers(), recipe.request, protocol)
        # On a disk without locks, another run may have been quicker.
        if decisions is not None and _kept(study, model, protocol) is None:
            content = {
                "shells": protocol.shells,
                "flags": _assumptions(study),
                "decisions": {name: each._asdict() for name, each in decisions.items()},
            }
            paths = (folder / NAME.format(model, n) for n in itertools.count(1))
            text = json.dumps(content, indent=1) + "\n"
            write_text(next(path for path in paths if not path.exists()), text)
    return _kept(study, model, protocol)
