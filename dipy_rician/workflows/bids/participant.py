"""The participant level: the scans of each protocol are fitted as a cohort."""

import contextlib
import json
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from dipy_rician.findings.finding import Finding, finding
from dipy_rician.workflows.bids.derivative import start_folder
from dipy_rician.workflows.bids.study import Group, Recipe, Study
from dipy_rician.workflows.bids.study_plan import study_decisions
from dipy_rician.workflows.bids.study_prior import study_prior
from dipy_rician.workflows.cohort.run import Tally, conclude, connect, fit_subjects
from dipy_rician.workflows.cohort.subjects import check_distinct, checkpoint_of
from dipy_rician.workflows.messages import logger
from dipy_rician.workflows.options.request import Request
from dipy_rician.workflows.subject.earlier import recorded_prior, recorded_verdict
from dipy_rician.workflows.subject.folder import check_outputs
from dipy_rician.workflows.subject.paths import Subject
from dipy_rician.workflows.subject.reading import check_inputs


class Cohort(NamedTuple):
    group: Group
    recipe: Recipe
    subjects: list[Subject]  # those that this run was asked for


def _cautions(study: Study, group: Group, known: list[Group]) -> tuple[Finding, ...]:
    cautions = [finding("input.raw", "caution")] if study.source.pipeline is None else []
    alike = [other for other in known if other.matches(group.protocol)]
    if alike and 2 * sum(len(each.scans) for each in alike) <= sum(len(e.scans) for e in known):
        cautions.append(finding("prior.odd_one_in_study", "caution", own=str(group.protocol)))
    return tuple(cautions)


def _cohorts(
    study: Study, scans: list[Path], model: str, recipe: Callable[[str], Recipe]
) -> list[Cohort]:
    groups, cohorts = study.groups(model), []
    known = [group for group in groups if group.protocol]
    for group in groups:
        if chosen := [scan for scan in group.scans if scan in scans]:
            own, cautions = recipe(group.model), _cautions(study, group, known)
            subjects = [
                replace(
                    subject := study.subject(scan, own),
                    cautions=cautions,
                    checkpoint=checkpoint_of(subject, own.request.checkpoint, several=True),
                )
                for scan in chosen
            ]
            cohorts.append(Cohort(group, own, subjects))
    if len(known) > 1:
        logger.warning(
            f"The study has {len(known)} protocols, whose maps do not compare, and which share "
            f"no learned prior: {'; '.join(map(str, known))}."
        )
    if study.source.pipeline is None:
        logger.warning(finding("input.raw", "caution").message)
    return cohorts


def _is_finished(subject: Subject, tally: Tally) -> bool:
    """Not if an input has changed. A fit under other flags is neither kept silently nor lost."""
    if recorded_prior(subject) is None:
        return False
    assert subject.bids
    ours, theirs = subject.bids, json.loads(subject.outputs["record"].read_bytes()).get("bids", {})
    now, before = ours["flags"], theirs.get("flags", {})
    differing = [name for name in now | before if now.get(name) != before.get(name)]
    if ours["atlas"] and theirs.get("atlas") not in (None, ours["atlas"]):
        differing.append("atlas")
    if differing:
        raise ValueError(
            f"The scan was fitted with another --{differing[0]}. Give the same flags, or --force "
            f"to fit it again, or another output folder."
        )
    if not ours["checksums"].items() <= theirs.get("checksums", {}).items():
        return False
    verdict = tally.verdicts[subject.outputs["record"]] = recorded_verdict(subject)
    return verdict is not None


def _still_to_fit(cohort: Cohort, tally: Tally, force: bool) -> Cohort:
    subjects = []
    for subject in cohort.subjects:
        with tally.attempt(subject):
            if force or not _is_finished(subject, tally):
                check_inputs(subject, cohort.recipe.request)
                check_outputs(subject, force=True)
                subjects.append(subject)
    return cohort._replace(subjects=subjects)


def _as_agreed(study: Study, cohort: Cohort) -> tuple[list[Subject], Request]:
    """Give the subjects what all scans of their protocol share: the decisions, and the prior."""
    (group, recipe, subjects), peers = cohort, []
    for scan in group.scans:
        with contextlib.suppress(OSError):  # its own run says what it lacks
            peers.append(study.subject(scan, recipe, as_peer=True))
    prior = recipe.request.prior
    if protocol := group.protocol:
        agreed = study_decisions(study, recipe, protocol, peers) or {}
        subjects, peers = ([replace(s, agreed=agreed) for s in each] for each in (subjects, peers))
        limits = (agreed[name].value if name in agreed else None for name in ("bmin", "bmax"))
        if prior.for_model == "learned":
            prior = study_prior(study, recipe, protocol.between(*limits), peers)
    refitted = {subject.name for subject in subjects}
    earlier = [recorded_prior(peer) for peer in peers if peer.name not in refitted]
    return subjects, replace(recipe.request, prior=prior.beside(earlier))


def run_participants(
    study: Study, scans: list[Path], model: str, recipe: Callable[[str], Recipe], force: bool
) -> None:
    """A missing file stops the run before the first fit. After that, a scan fails alone."""
    cohorts = _cohorts(study, scans, model, recipe)
    everyone, request = [s for each in cohorts for s in each.subjects], cohorts[0].recipe.request
    check_distinct(everyone)
    start_folder(study.output, study.source)
    tally = Tally(len(everyone))
    cohorts = [_still_to_fit(cohort, tally, force) for cohort in cohorts]
    if finished := sum(map(bool, tally.verdicts.values())):
        logger.info(f"Skipping {finished} of {len(everyone)} scans, which are finished")
    with connect(request.scheduler) as client:
        for cohort in (each for each in cohorts if each.subjects):
            with tally.attempt(*cohort.subjects):
                fit_subjects(client, *_as_agreed(study, cohort), tally)
    conclude(everyone, tally, request.strict)
