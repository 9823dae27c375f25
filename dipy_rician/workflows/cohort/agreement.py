"""The decisions that change what is estimated, made once for all scans of a protocol.

A scan that lies near a limit could otherwise keep a shell that its peers drop, and the difference
in their maps would pass for one between the subjects.
"""

import contextlib
import itertools
import statistics
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from dipy_rician.findings.announce import findings_ignored
from dipy_rician.inputs.gradients import read_scheme
from dipy_rician.inputs.protocols import Protocol
from dipy_rician.plan import Decision, Plan
from dipy_rician.signals.tensor import TENSORS
from dipy_rician.survey.state import FALLBACKS
from dipy_rician.workflows.messages import logger
from dipy_rician.workflows.options.request import Request
from dipy_rician.workflows.subject.earlier import recorded_decisions
from dipy_rician.workflows.subject.paths import Subject
from dipy_rician.workflows.subject.reading import load_subject, open_scan, read_table

AGREED = ("bmin", "bmax", "positive")
# So many scans vote. Each is read for that, and more would seldom change the result.
MOST_VOTERS = 5


def has_choices(protocol: Protocol, request: Request) -> bool:
    """Tell whether the survey could decide anything. With two b-values, a model needs both."""
    return bool(request.model["survey"]) and len(protocol.shells) > 2


def _plans(subjects: Sequence[Subject], request: Request) -> Iterator[Plan]:
    """Survey the scans in a fixed random order. One that cannot be read fails in its own fit."""
    for i in np.random.default_rng(0).permutation(len(subjects)):
        with contextlib.suppress(ValueError, OSError):
            with findings_ignored():
                plan = load_subject(subjects[i], request).job.plan
            yield plan


def _tally(name: str, plans: list[Plan]) -> Decision:
    """Follow the scans that ask for a change, if they are at least half."""
    changed = [plan[name].value for plan in plans if plan[name].value != FALLBACKS[name]]
    wins = 2 * len(changed) >= len(plans)
    value = statistics.median_low(changed) if wins else FALLBACKS[name]
    votes = len(changed) if wins else len(plans) - len(changed)
    evidence = f"It was decided once for the protocol, as {votes} of {len(plans)} scans called for."
    return Decision(value, "measured", evidence)


def vote(
    subjects: Sequence[Subject], request: Request, protocol: Protocol
) -> dict[str, Decision] | None:
    """Decide the options that were left open, for these scans of one protocol.

    Return None if none of them can be read.
    """
    logger.info(f"Deciding how to fit the scans of {protocol}")
    readable = _plans(subjects, request)
    if (first := next(readable, None)) is None:
        return None
    surveyed = (plan for plan in itertools.chain([first], readable) if plan.surveyed)
    plans = list(itertools.islice(surveyed, MOST_VOTERS))
    open_names = [name for name in AGREED if plans and plans[0][name].source == "measured"]
    return {name: _tally(name, plans) for name in open_names}


def by_protocol(subjects: Sequence[Subject], request: Request) -> dict[Protocol, list[Subject]]:
    groups: dict[Protocol, list[Subject]] = {}
    for subject in subjects:
        with findings_ignored():
            gtab = read_table(subject.inputs, open_scan(subject.inputs), request)
        own = Protocol.of(read_scheme(gtab, TENSORS))
        groups.setdefault(next(filter(own.matches, groups), own), []).append(subject)
    return groups


def with_agreement(
    subjects: Sequence[Subject], kept: Sequence[Subject], request: Request
) -> list[Subject]:
    """Give each subject its protocol's decisions. Those whose outputs are `kept` have the say."""
    agreed: dict[Path, dict[str, Decision] | None] = {}
    for protocol, peers in by_protocol(subjects, request).items():
        if len(peers) > 1 and has_choices(protocol, request):
            earlier = (recorded_decisions(peer, AGREED) for peer in peers if peer in kept)
            decisions = next(filter(None, earlier), None) or vote(peers, request, protocol)
            agreed |= {peer.outputs["record"]: decisions for peer in peers}
    return [replace(each, agreed=agreed.get(each.outputs["record"])) for each in subjects]
