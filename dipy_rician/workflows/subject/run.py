"""Fit one subject: read and survey its scan, sample the posterior, and write the outputs."""

import time
from collections.abc import Callable
from typing import NamedTuple

from dipy_rician.findings.announce import findings_ignored, findings_to
from dipy_rician.findings.finding import Finding, reworded
from dipy_rician.fit import BayesFit
from dipy_rician.inputs.protocols import Protocol
from dipy_rician.results.reducer import Keep
from dipy_rician.sampling.checkpoint import OtherRunError
from dipy_rician.sampling.learning import TrainingSet, choose_training_set
from dipy_rician.study import learning_options
from dipy_rician.support.blas import one_blas_thread
from dipy_rician.verdict.convergence import flagged_message
from dipy_rician.verdict.judge import Verdict
from dipy_rician.workflows.messages import logger
from dipy_rician.workflows.options.request import Request
from dipy_rician.workflows.subject.earlier import finished_fit
from dipy_rician.workflows.subject.fitted import FittedSubject
from dipy_rician.workflows.subject.identity import identify
from dipy_rician.workflows.subject.later_atlas import add_tabulations, tabulate_without_sampling
from dipy_rician.workflows.subject.paths import Subject
from dipy_rician.workflows.subject.reading import (
    Loaded,
    load_subject,
    nothing_to_fit,
)
from dipy_rician.workflows.subject.summaries import DrawSummariser
from dipy_rician.workflows.subject.tabulation import Tabulation
from dipy_rician.workflows.subject.writing import add_outputs, write_outputs


class Outcome(NamedTuple):
    """What a fitted subject reports back."""

    # This is one line for the log.
    summary: str
    verdict: Verdict
    # This has an error's text for each atlas that gave no table.
    refusals: list[str]


def training_set(subject: Subject, request: Request) -> TrainingSet:
    """Return the voxels that a subject contributes to learning a shared prior.

    Findings are ignored here, because they come again when the subject is fitted.
    """
    with findings_ignored():
        job = load_subject(subject, request, **learning_options(request.model["sigma"])).job
    return choose_training_set(job.options, job.scan, job.scale)


def _convergence_message(fit: BayesFit, subject: Subject) -> str:
    """Describe the flagged voxels, pointing to output files and not to attributes of a fit."""

    def place(diagnostic: str) -> str:
        in_file = "flags" in subject.outputs and diagnostic in ("converged", "unfitted")
        return subject.outputs["flags"].name if in_file else "the report"

    return flagged_message(fit._used, fit._signal, fit._estimates, fit._rows, place)


def _summary(result: FittedSubject) -> str:
    """Return the line that the log shows when a subject is finished."""
    counts, facts, left_out = result.inspection.counts, result.left_out.facts, ""
    n_files = len(result.written) + sum(len(each.outputs) for each in result.tabulations)
    if facts["left_out"] or result.request.writes_left_out:
        left_out = "Left out {left_out:,} of {measurements:,} measurements. ".format_map(facts)
    return (
        f"{counts['converged']:,} of {counts['mask']:,} voxels converged in {result.seconds:.1f} s "
        f"({counts['noise_limited']:,} noise-limited). {left_out}Verdict: {result.verdict.level}. "
        f"Wrote {n_files} files; start with {result.subject.outputs['report']}"
    )


def _sample(loaded: Loaded, subject: Subject, engine: str) -> BayesFit:
    """Sample the posterior. Under ``--force``, a checkpoint of another run is discarded."""
    task = loaded.options, loaded.job, engine, subject.checkpoint
    try:
        return loaded.model._sample(*task)
    except OtherRunError:
        if not (subject.force and subject.checkpoint):
            raise
    logger.info(f"Starting anew, as the checkpoint {subject.checkpoint} is of another run")
    subject.checkpoint.resolve().unlink()
    return loaded.model._sample(*task)


def _refusals(tabulations: list[Tabulation]) -> list[str]:
    return [each.refusal for each in tabulations if each.refusal]


def _add_atlases(subject: Subject, request: Request) -> Outcome:
    """Add a subject's atlases to its finished fit, without sampling."""
    tabulations = tabulate_without_sampling(subject, request)
    add_tabulations(subject, tabulations)
    earlier = finished_fit(subject.outputs["record"], subject.folder)
    assert earlier and earlier.verdict
    names = ", ".join(each.atlas.name for each in tabulations)
    summary = f"Laid {names} over the finished fit; look at {subject.outputs['report']}"
    return Outcome(summary, earlier.verdict, _refusals(tabulations))


@one_blas_thread()
def fit_subject(subject: Subject, request: Request, warn: Callable[[str], object]) -> Outcome:
    """Fit a subject and write its outputs.

    `warn` is called once with the text of each finding. Findings about the whole cohort are
    left out, since the caller has logged them.
    """
    if not subject.needs_sampling:
        return _add_atlases(subject, request)
    cautions = [*request.prior.cautions, *subject.cautions]
    # These messages go into the record and the report, and so must not name any folder.
    logged = [caution.message for caution in cautions]

    def log(message: str) -> None:
        logged.append(subject.without_folders(message))
        warn(message)

    def keep(found: Finding) -> None:
        """Log a finding about the files, and keep it for the verdict without their folders."""
        warn(found.message)
        texts = {
            name: subject.without_folders(value)
            for name, value in found.details.items()
            if isinstance(value, str)
        }
        cautions.append(reworded(found, subject.reader, **texts))
        logged.append(cautions[-1].message)

    with findings_to(keep):
        identity = identify(subject, request)
        loaded = load_subject(subject, request)
        model, job = loaded.model, loaded.job
        cautions += request.prior.cautions_for(Protocol.of(job.scheme))
        summariser = DrawSummariser.of(model._signal, subject.outputs, request.interval)
        model._keep = Keep("fit" in subject.outputs, summariser)
        start = time.perf_counter()
        fit = _sample(loaded, subject, request.engine)
        seconds = time.perf_counter() - start
        if message := _convergence_message(fit, subject):
            log(message)
        result = FittedSubject(subject, request, loaded, fit, seconds, logged, cautions, identity)
        if not result.fitted.any():
            raise nothing_to_fit(loaded.outlier_map is not None)
        result.summarise()
        about_inputs = [note for note in result.verdict.notes if note.kind == "input"]
        for found in (*result.verdict.findings, *about_inputs):
            if found.message not in logged:
                log(str(found))
        if subject.is_fitted:
            add_outputs(result)
            add_tabulations(subject, result.tabulations)
        else:
            write_outputs(result)
    return Outcome(_summary(result), result.verdict, _refusals(result.tabulations))
