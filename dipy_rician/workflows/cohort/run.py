"""All subjects, here or on Dask workers, with no failure stopping the rest."""

import contextlib
import functools
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

from dipy_rician.inputs.protocols import Protocol
from dipy_rician.sampling.engines import import_distributed
from dipy_rician.sampling.learning import TrainingSet
from dipy_rician.study import learn_from
from dipy_rician.support.wording import list_some, plural
from dipy_rician.verdict.judge import Verdict
from dipy_rician.workflows.cohort.agreement import by_protocol, with_agreement
from dipy_rician.workflows.cohort.cancellation import stop_when_cancelled
from dipy_rician.workflows.cohort.tables import write_tables
from dipy_rician.workflows.messages import describe, logger, warnings_to
from dipy_rician.workflows.options.prior_choice import PriorChoice
from dipy_rician.workflows.options.request import Request
from dipy_rician.workflows.subject.earlier import recorded_prior, recorded_verdict
from dipy_rician.workflows.subject.folder import check_outputs
from dipy_rician.workflows.subject.paths import Subject
from dipy_rician.workflows.subject.reading import check_inputs
from dipy_rician.workflows.subject.run import Outcome, fit_subject, training_set

CONNECT_SECONDS = 15.0


class StrictError(RuntimeError):
    """All was fitted and written, but ``--strict`` asks for verdicts that are ok."""


class Tally:
    """Logs each subject's fate. The error of a lone subject is raised as it is."""

    def __init__(self, total: int) -> None:
        self.total = total
        self.failed: list[Subject] = []
        self.verdicts: dict[Path, Verdict | None] = {}  # by each subject's record

    def remaining(self, subjects: list[Subject]) -> list[Subject]:
        return [subject for subject in subjects if subject not in self.failed]

    def log(self, level: str, subject: Subject, message: str) -> None:
        getattr(logger, level)(f"{subject.name}: {message}" if self.total > 1 else message)

    def finish(self, subject: Subject, outcome: Outcome) -> None:
        self.verdicts[subject.outputs["record"]] = outcome.verdict
        for note in outcome.verdict.notes:
            if note.kind != "input":  # Those came as warnings.
                self.log("info", subject, str(note))
        self.log("info", subject, outcome.summary)

    def verdict(self, subject: Subject) -> Verdict | None:
        return self.verdicts.get(subject.outputs["record"])

    def fate(self, subject: Subject) -> Verdict | str:
        return self.verdict(subject) or ("failed" if subject in self.failed else "unfinished")

    @contextlib.contextmanager
    def attempt(self, *subjects: Subject) -> Iterator[None]:
        """An error fails them all, and is told once."""
        try:
            yield
        except Exception as error:
            if self.total == 1:
                raise
            self.failed += self.remaining(list(subjects))
            self.log("error", subjects[0], describe(error))
            logger.debug("It was raised here:", exc_info=True)


def _with_cohort_prior(subjects: list[Subject], request: Request, tally: Tally) -> Request:
    """Learn from every subject that can be read. If none can, all have failed."""
    protocols: list[Protocol] = []

    def training_sets() -> Iterator[TrainingSet]:
        for subject in subjects:
            with tally.attempt(subject):
                training = training_set(subject, request)
                protocols.append(Protocol.of(training.scheme))
                yield training

    logger.info(f"Learning one prior from {len(subjects)} {plural('subject', len(subjects))}")
    try:
        # Its warnings come again, as findings of each fit.
        with warnings_to(lambda message: None):
            prior = learn_from(training_sets())
    except ValueError:
        if tally.total == 1 or tally.remaining(subjects):
            raise
        return request
    return replace(request, prior=request.prior.learned_from(protocols, prior))


def _run_here(subjects: list[Subject], request: Request, tally: Tally) -> None:
    for i, subject in enumerate(subjects, 1):
        place = f" ({i} of {len(subjects)})" if len(subjects) > 1 else ""
        logger.info(f"Fitting {subject.name}{place}")
        with tally.attempt(subject):
            warn = functools.partial(tally.log, "warning", subject)
            tally.finish(subject, fit_subject(subject, request, warn))


def _on_worker(subject: Subject, request: Request, share: int) -> tuple[Outcome, list[str]]:
    """A worker runs a task on each of its threads, so a subject takes only its `share`."""
    worker = import_distributed().get_worker()
    threads = min(share, worker.state.nthreads)
    model = {**request.model, "num_threads": request.model["num_threads"] or threads}
    seen: list[str] = []
    with stop_when_cancelled(worker):
        outcome = fit_subject(subject, replace(request, model=model, engine="threads"), seen.append)
    return outcome, seen


def _run_on_workers(client: Any, subjects: list[Subject], request: Request, tally: Tally) -> None:
    share = max(1, sum(client.nthreads().values()) // len(subjects))
    futures = {
        client.submit(_on_worker, subject.absolute(), request, share, pure=False): subject
        for subject in subjects
    }
    logger.info(f"Sent {len(subjects)} {plural('subject', len(subjects))} to the workers")
    for future in import_distributed().as_completed(futures, loop=client.loop):
        subject = futures[future]
        with tally.attempt(subject):
            outcome, seen = future.result()
            for message in seen:
                tally.log("warning", subject, message)
            tally.finish(subject, outcome)


def connect(address: str | None) -> contextlib.AbstractContextManager:
    """It gives a Dask client, or None without an address."""
    if not address:
        return contextlib.nullcontext()
    try:
        return import_distributed().Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise ConnectionError(
            f"No Dask scheduler answers at {address}. Give the address that it printed on "
            f"starting, in the form tcp://host:port."
        ) from error


def fit_subjects(client: Any, subjects: list[Subject], request: Request, tally: Tally) -> None:
    """Those that have not failed yet."""
    for caution in request.prior.cautions:
        logger.warning(caution.message)
    if not ((subjects := tally.remaining(subjects)) and client):
        _run_here(subjects, request, tally)
        return
    with client.as_current():
        if not client.nthreads():
            logger.info(f"Waiting for a worker to join {client.scheduler.address}")
            client.wait_for_workers(1)
        if len(subjects) == 1 and not request.is_field:
            _run_here(subjects, replace(request, engine="dask"), tally)
        else:
            _run_on_workers(client, subjects, request, tally)


def conclude(subjects: list[Subject], tally: Tally, strict: bool) -> None:
    if failed := [subject.name for subject in tally.failed]:
        raise RuntimeError(
            f"{len(failed)} of {len(subjects)} subjects failed: {list_some(failed)}."
        )
    doubted = [s.name for s in subjects if (verdict := tally.verdict(s)) and verdict.findings]
    if strict and doubted:
        raise StrictError(
            f"With --strict every verdict must be ok, and that of {list_some(doubted)} is not. All "
            f"outputs were written; see the findings above."
        )


def _sharing_a_prior(subjects: list[Subject], request: Request) -> list[tuple[list[Subject], str]]:
    """Group the subjects, each group with the source of its prior."""
    if request.prior.source != "auto":
        return [(subjects, request.prior.source)]
    groups = by_protocol(subjects, request)
    if len(groups) > 1:
        logger.warning(
            f"The subjects have {len(groups)} protocols, whose maps do not compare, and which "
            f"share no learned prior: {'; '.join(map(str, groups))}."
        )
    return [(peers, "cohort" if peers[1:] else "learned") for peers in groups.values()]


def _fit_together(client: Any, peers: list[Subject], request: Request, tally: Tally) -> None:
    if not tally.remaining(peers):
        return
    if request.prior.source == "cohort":
        # Also from those whose outputs exist, or a resumed run would learn another prior.
        request = _with_cohort_prior(peers, request, tally)

    def compared_with_kept() -> PriorChoice:
        return request.prior.beside(recorded_prior(each) for each in peers if each in tally.failed)

    prior = compared_with_kept()
    fit_subjects(client, peers, replace(request, prior=prior), tally)
    # Those that failed meanwhile have kept their earlier outputs too.
    late = compared_with_kept()
    if len(late.cautions) > len(prior.cautions) and any(map(tally.verdict, peers)):
        logger.warning(late.cautions[-1].message)


def run_cohort(
    subjects: list[Subject], request: Request, *, force: bool, tables: dict[str, Path]
) -> None:
    """Check every subject before fitting any, so that mistakes show in the first seconds."""
    tally, sound = Tally(len(subjects)), []
    for subject in subjects:
        with tally.attempt(subject):
            check_inputs(subject, request)
            sound.append(subject)
            if not force:  # a subject of an earlier run keeps its row in the table
                tally.verdicts[subject.outputs["record"]] = recorded_verdict(subject)
            check_outputs(subject, force)
    request = replace(request, prior=request.prior.among(len(subjects)))
    if tally.remaining(subjects):
        with connect(request.scheduler) as client:
            sound = with_agreement(sound, tally.failed, request)
            try:
                for peers, source in _sharing_a_prior(sound, request):
                    prior = request.prior._replace(source=source)
                    _fit_together(client, peers, replace(request, prior=prior), tally)
            finally:  # after Ctrl-C too, or an earlier run's tables would speak for these fits
                if len(subjects) > 1:
                    write_tables([(subject, tally.fate(subject)) for subject in subjects], tables)
    conclude(subjects, tally, request.strict)
