"""Runs the participant level of the BIDS App.

The scans of each model and protocol are fitted as a cohort, under the study's plan and prior. A run
can be repeated: it skips finished fits, adds outputs and atlases that they lack, and fits
unfinished ones again. Without --force it refuses to replace a fit whose inputs or flags differ.
"""

import functools
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from dipy_rician.findings.finding import Finding, finding
from dipy_rician.workflows.bids.atlas_reruns import atlases_to_add, entry_of, with_carried_atlases
from dipy_rician.workflows.bids.changes import ChangeFinder
from dipy_rician.workflows.bids.datasets import recorded_dataset
from dipy_rician.workflows.bids.derivative import start_folder
from dipy_rician.workflows.bids.names import entities
from dipy_rician.workflows.bids.study import Group, Recipe, Study
from dipy_rician.workflows.bids.study_plan import study_decisions
from dipy_rician.workflows.bids.study_prior import study_prior
from dipy_rician.workflows.cohort.run import Tally, conclude, connect, fit_subjects
from dipy_rician.workflows.cohort.subjects import check_distinct, checkpoint_of
from dipy_rician.workflows.cohort.tables import region_rows
from dipy_rician.workflows.messages import logger
from dipy_rician.workflows.options.request import Request
from dipy_rician.workflows.subject.compact_fit import COMPACT_FIT
from dipy_rician.workflows.subject.earlier import (
    finished_fit,
    listed_files,
    read_record,
)
from dipy_rician.workflows.subject.fitted import versions
from dipy_rician.workflows.subject.folder import check_outputs, clear_leftovers
from dipy_rician.workflows.subject.identity import (
    Record,
    changed_options,
    name_change,
    release_of,
    signal_of,
)
from dipy_rician.workflows.subject.output_names import ON_REQUEST
from dipy_rician.workflows.subject.paths import Subject
from dipy_rician.workflows.subject.reading import check_inputs


class Cohort(NamedTuple):
    """The scans of one group that this run was asked for, and how they are fitted."""

    group: Group
    recipe: Recipe
    # These are the group's scans as subjects. Finished ones are removed before the fitting.
    subjects: list[Subject]


def _cautions(study: Study, group: Group, known: list[Group]) -> tuple[Finding, ...]:
    """Return the cautions for a group's scans: for raw data, and for a minority's protocol.

    `known` has all groups whose protocol could be read.
    """
    cautions = [finding("input.raw", "caution")] if study.source.pipeline is None else []
    alike = [other for other in known if other.matches(group.protocol)]
    if alike and 2 * sum(len(each.scans) for each in alike) <= sum(len(e.scans) for e in known):
        cautions.append(finding("prior.odd_one_in_study", "caution", own=str(group.protocol)))
    return tuple(cautions)


def _cohorts(
    study: Study, scans: list[Path], model: str, recipe: Callable[[str], Recipe], force: bool
) -> list[Cohort]:
    """Group the scans by model and protocol, and find each one's inputs and outputs."""
    groups, cohorts = study.groups(scans, model), []
    known = [group for group in groups if group.protocol]
    # A run can tell that a protocol is in the minority only if it sees most participants. The group
    # level marks such scans in any case.
    sees_most = len({entities(scan)["sub"] for scan in scans}) > len(study.source.labels) / 2
    for group in groups:
        own, cautions = recipe(group.model), _cautions(study, group, known if sees_most else [])
        subjects = []
        for scan in group.scans:
            subject = study.subject(scan, own)
            checkpoint = checkpoint_of(subject, own.request.checkpoint, several=True)
            subjects.append(replace(subject, cautions=cautions, checkpoint=checkpoint, force=force))
        cohorts.append(Cohort(group, own, subjects))
    if len(known) > 1:
        logger.warning(
            f"The study has {len(known)} protocols, whose maps do not compare, and which share "
            f"no learned prior: {'; '.join(map(str, known))}."
        )
    if study.source.pipeline is None:
        logger.warning(finding("input.raw", "caution").message)
    return cohorts


def _refusal(subject: Subject, cause: str) -> FileExistsError:
    """Return the error for a fit that is not replaced without --force."""
    label = entities(subject.inputs["dwi"])["sub"]
    return FileExistsError(
        f"{cause}, so its files were left as they are. To replace them, give --force "
        f"--participant_label {label}; to keep them, give another output folder."
    )


def _require_maps_in_tables(subject: Subject, record: Record) -> None:
    """Raise an error if a table that was asked for exists, and lacks a map that was asked for."""
    wanted = [name for name in signal_of(record).scalars() if name in subject.outputs]
    for atlas in subject.atlases:
        if entry_of(record, atlas.name) and atlas.outputs["regions"].exists():
            maps = {row.map for row in region_rows(subject.name, atlas.outputs["regions"])}
            if lacking := [name for name in wanted if name not in maps]:
                raise _refusal(subject, f"The scan's table of regions lacks {lacking[0]}")


def _missing_outputs(subject: Subject, record: Record, chose_maps: bool) -> tuple[str, ...]:
    """Return the keys of the outputs that a finished fit lacks, or raise if they cannot be added.

    The subject has only the atlases that are still to be added. `chose_maps` says whether the user
    gave --save_metrics.
    """
    listed = {key: subject.folder / name for key, name in record["outputs"].items()}
    # Only a new atlas needs the compact fit, so a user who deletes it causes no sampling.
    needless = ("record",) if subject.atlases else ("record", COMPACT_FIT)
    missing = [
        key
        for key in subject.outputs
        if key not in needless and not (key in listed and listed[key].exists())
    ]
    if "identity" in record and release_of(record) == release_of({"versions": versions()}):
        return tuple(missing)
    # The fit is from another release, so a new fit would not match its files. A missing output is
    # then an error if the user asked for it, but not if this release merely writes it by default.
    asked = {*listed, *(key for keys in ON_REQUEST.values() for key in keys)}
    wanted = [f"the atlas {atlas.name}" for atlas in subject.atlases]
    if wanted := wanted + [key for key in missing if chose_maps or key in asked]:
        cause = f"The scan's fit lacks {wanted[0]}, which this release cannot add to another's fit"
        raise _refusal(subject, cause)
    return ()


def _work_left(
    study: Study, changes: ChangeFinder, subject: Subject, request: Request, tally: Tally
) -> Subject | None:
    """Return the subject if it has files to write, or None if its fit is finished.

    A finished fit's verdict goes to the `tally`. A fit of other inputs or under other flags is an
    error, so that it is neither kept in silence nor lost.
    """
    path = subject.outputs["record"]
    record = fit.content if (fit := finished_fit(path, subject.folder)) else None
    if subject.force:
        if record and "bids" in record:
            return with_carried_atlases(subject, record, tally)
        return subject
    if not (fit and record):
        if path.exists() and read_record(path, subject.folder) is None:
            raise _refusal(subject, f"The scan's record {path} is damaged")
        return subject
    if "bids" not in record:
        raise _refusal(subject, f"The scan's record {path} is not the BIDS App's")
    if differing := changed_options(record, subject, request):
        raise _refusal(subject, f"The scan was fitted with another --{differing[0]}")
    if changed := changes.for_a_run(record, subject, request):
        other = recorded_dataset(path, study.output)
        if "dwi" in changed and other and other.root != study.source.root:
            raise _refusal(
                subject,
                f"The dataset {other.root.name} has another scan of this name. Each participant "
                f"of a study needs a label of their own. The fit here is that dataset's",
            )
        raise _refusal(subject, f"The scan's fit is out of date: {name_change(changed[0])}")
    _require_maps_in_tables(subject, record)
    subject = replace(subject, atlases=atlases_to_add(subject, record, tally))
    missing = _missing_outputs(subject, record, "save_metrics" in study.flags)
    if missing or subject.atlases:
        return replace(subject, is_fitted=True, adds=missing, checkpoint=None)
    tally.verdicts[path] = fit.verdict
    return None


def _still_to_fit(study: Study, cohort: Cohort, tally: Tally) -> Cohort:
    """Return the cohort with only the subjects that have files to write and pass their checks."""
    subjects, request, changes = [], cohort.recipe.request, ChangeFinder(study)
    for asked in cohort.subjects:
        clear_leftovers(asked)
        with tally.attempt(asked):
            if subject := _work_left(study, changes, asked, request, tally):
                check_inputs(subject, request)
                # The files that an unfinished fit or table left may be overwritten without --force.
                ours = listed_files(subject)
                if not subject.is_fitted:
                    ours += [subject.marker, subject.outputs["record"]]
                check_outputs(subject, ours)
                subjects.append(subject)
    return cohort._replace(subjects=subjects)


def _with_plan_and_prior(study: Study, cohort: Cohort, model: str) -> tuple[list[Subject], Request]:
    """Return the subjects with their protocol's decisions, and the request with its prior."""
    group, recipe, subjects = cohort
    prior = recipe.request.prior
    if (protocol := group.protocol) and any(each.needs_sampling for each in subjects):
        peers = functools.cache(lambda: study.peers(group, model, recipe))
        agreed = study_decisions(study, recipe, protocol, peers) or {}
        subjects = [replace(each, agreed=agreed) for each in subjects]
        limits = (agreed[name].value if name in agreed else None for name in ("bmin", "bmax"))
        if prior.for_model == "learned":
            prior = study_prior(
                study,
                recipe,
                protocol.between(*limits),
                lambda: [replace(each, agreed=agreed) for each in peers()],
                subjects[0].force,
            )
    return subjects, replace(recipe.request, prior=prior)


def run_participants(
    study: Study, scans: list[Path], model: str, recipe: Callable[[str], Recipe], force: bool
) -> None:
    """Fit these scans. `recipe` returns how the scans of a given model are fitted.

    A missing file stops the run before the first fit. Any later error fails only the scans that it
    concerns.
    """
    study.atlases.require_an_atlas()
    cohorts = _cohorts(study, scans, model, recipe, force)
    everyone, request = [s for each in cohorts for s in each.subjects], cohorts[0].recipe.request
    check_distinct(everyone)
    start_folder(study.output, study.source, force)
    tally = Tally(len(everyone))
    cohorts = [_still_to_fit(study, cohort, tally) for cohort in cohorts]
    if finished := sum(map(bool, tally.verdicts.values())):
        logger.info(f"Skipping {finished} of {len(everyone)} scans, which are finished")
    with connect(request.scheduler) as client:
        for cohort in (each for each in cohorts if each.subjects):
            with tally.attempt(*cohort.subjects):
                fit_subjects(client, *_with_plan_and_prior(study, cohort, model), tally)
    conclude(everyone, tally, request.strict)
