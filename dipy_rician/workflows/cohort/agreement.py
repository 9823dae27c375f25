"""Decides the fitted shells and the positivity constraint once for all scans of a protocol.

These decisions change what a map means. If each scan's survey made them, a scan near a threshold
could keep a shell that the others drop, and the difference in their maps would pass for one between
the subjects. So a few scans are surveyed first, and all follow the majority.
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

# These are the options that are decided once for a protocol.
AGREED = ("bmin", "bmax", "positive")
# At most this many scans vote. Each must be read and surveyed for that, and more would seldom
# change the result.
MOST_VOTERS = 5


def has_choices(protocol: Protocol, request: Request) -> bool:
    """Tell whether the survey is on, and the protocol has a shell that it could drop.

    b=0 counts as a shell here, and every model needs at least two.
    """
    return bool(request.model["survey"]) and len(protocol.shells) > 2


def _survey_plans(subjects: Sequence[Subject], request: Request) -> Iterator[Plan]:
    """Survey the scans one at a time, in a fixed random order, and yield their plans.

    A scan that cannot be read is skipped, since its own fit will report the error.
    """
    for i in np.random.default_rng(0).permutation(len(subjects)):
        with contextlib.suppress(ValueError, OSError):
            with findings_ignored():
                plan = load_subject(subjects[i], request).job.plan
            yield plan


def _majority(name: str, plans: list[Plan]) -> Decision:
    """Return the decision on one option: its default, unless at least half of the plans differ.

    If they do, it is the median of the values that differ from the default.
    """
    changed = [plan[name].value for plan in plans if plan[name].value != FALLBACKS[name]]
    wins = 2 * len(changed) >= len(plans)
    value = statistics.median_low(changed) if wins else FALLBACKS[name]
    votes = len(changed) if wins else len(plans) - len(changed)
    evidence = f"It was decided once for the protocol, as {votes} of {len(plans)} scans called for."
    return Decision(value, "measured", evidence)


def vote(
    subjects: Sequence[Subject], request: Request, protocol: Protocol
) -> dict[str, Decision] | None:
    """Survey some scans of one protocol, and decide the `AGREED` options that the user left open.

    Return None if none of the scans can be read.
    """
    logger.info(f"Deciding how to fit the scans of {protocol}")
    readable = _survey_plans(subjects, request)
    if (first := next(readable, None)) is None:
        return None
    # A scan's survey may not have run, and then that scan has no vote.
    surveyed = (plan for plan in itertools.chain([first], readable) if plan.surveyed)
    plans = list(itertools.islice(surveyed, MOST_VOTERS))
    # An option whose value the user gave has another source than "measured".
    open_names = [name for name in AGREED if plans and plans[0][name].source == "measured"]
    return {name: _majority(name, plans) for name in open_names}


def by_protocol(subjects: Sequence[Subject], request: Request) -> dict[Protocol, list[Subject]]:
    """Group the subjects whose shells match, under the protocol of each group's first subject."""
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
    """Return the subjects, each with the decisions that it shares with the others of its protocol.

    `kept` are the subjects that will not be fitted again. If one of them has recorded decisions,
    the others follow those, so that old and new fits can be compared. Otherwise there is a vote.
    """
    # The path of its record identifies a subject.
    agreed: dict[Path, dict[str, Decision] | None] = {}
    for protocol, peers in by_protocol(subjects, request).items():
        if len(peers) > 1 and has_choices(protocol, request):
            earlier = (recorded_decisions(peer, AGREED) for peer in peers if peer in kept)
            decisions = next(filter(None, earlier), None) or vote(peers, request, protocol)
            agreed |= {peer.outputs["record"]: decisions for peer in peers}
    return [replace(each, agreed=agreed.get(each.outputs["record"])) for each in subjects]
