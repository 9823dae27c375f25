"""Fits all subjects of a cohort, in this process or on Dask workers.

`run_cohort` checks every subject, settles the decisions and the prior that they share, fits them,
and writes the tables. A subject that fails does not stop the others.

A subject whose outputs exist counts as failed unless --force is given. Its fit is "kept": it stays
in the tables, and new subjects follow its decisions and its prior.
"""

import contextlib
import functools
import os
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

from dipy_rician.findings.announce import findings_ignored
from dipy_rician.inputs.protocols import Protocol
from dipy_rician.sampling.engines import import_distributed
from dipy_rician.sampling.learning import TrainingSet
from dipy_rician.study import learn_from
from dipy_rician.support.wording import list_some, plural
from dipy_rician.verdict.judge import Verdict
from dipy_rician.workflows.cohort.agreement import by_protocol, with_agreement
from dipy_rician.workflows.cohort.cancellation import stop_when_cancelled
from dipy_rician.workflows.cohort.ledger import Ledger
from dipy_rician.workflows.cohort.tables import FAILED, OUTDATED, Tables, write_tables
from dipy_rician.workflows.messages import describe, logger
from dipy_rician.workflows.options.prior_choice import PriorChoice
from dipy_rician.workflows.options.request import Request
from dipy_rician.workflows.subject.earlier import (
    finished_fit,
    protocol_of,
    recorded_learned_prior,
    recorded_prior,
)
from dipy_rician.workflows.subject.folder import check_outputs, clear_leftovers
from dipy_rician.workflows.subject.identity import changed_inputs, name_change
from dipy_rician.workflows.subject.paths import Subject
from dipy_rician.workflows.subject.reading import check_inputs
from dipy_rician.workflows.subject.run import Outcome, fit_subject, training_set

# A scheduler has this long to answer: enough for a busy one, while a wrong address soon shows.
CONNECT_SECONDS = 15.0


class StrictError(RuntimeError):
    """Everything was fitted and written, but ``--strict`` was given and a verdict is not ok."""


class Tally:
    """Records and logs which subjects failed, and the verdicts of those that were fitted."""

    def __init__(self, total: int) -> None:
        self.total = total
        self.failed: list[Subject] = []
        # The key is the path of a subject's record, which identifies the subject.
        self.verdicts: dict[Path, Verdict | None] = {}
        # These subjects keep their fits, but lack an atlas's table. Each comes with the error.
        self.refusals: list[tuple[Subject, str]] = []

    def remaining(self, subjects: list[Subject]) -> list[Subject]:
        """Return those of these subjects that have not failed."""
        failed = {subject.outputs["record"] for subject in self.failed}
        return [subject for subject in subjects if subject.outputs["record"] not in failed]

    def log(self, level: str, subject: Subject, message: str) -> None:
        """Log a message, with the subject's name if there are several subjects."""
        getattr(logger, level)(f"{subject.name}: {message}" if self.total > 1 else message)

    def finish(self, subject: Subject, outcome: Outcome) -> None:
        """Record a fitted subject's verdict, and log its notes and its summary."""
        self.verdicts[subject.outputs["record"]] = outcome.verdict
        for note in outcome.verdict.notes:
            if note.kind != "input":  # Notes on the input were already logged as warnings.
                self.log("info", subject, str(note))
        self.log("info", subject, outcome.summary)
        for message in outcome.refusals:
            self.refuse(subject, message)

    def refuse(self, subject: Subject, message: str) -> None:
        """Record and log that an atlas gave no table. `conclude` reports that of a lone subject."""
        self.refusals.append((subject, message))
        if self.total > 1:
            self.log("error", subject, message)

    def verdict(self, subject: Subject) -> Verdict | None:
        """Return the subject's verdict, or None if none was recorded."""
        return self.verdicts.get(subject.outputs["record"])

    @contextlib.contextmanager
    def attempt(self, *subjects: Subject) -> Iterator[None]:
        """Catch any error in the block, log it once, and mark these subjects as failed.

        If the whole run has only one subject, the error is raised instead.
        """
        try:
            yield
        except Exception as error:
            if self.total == 1:
                raise
            self.failed += self.remaining(list(subjects))
            self.log("error", subjects[0], describe(error))
            logger.debug("It was raised here:", exc_info=True)


def _prior_of_kept(kept: list[Subject], request: Request) -> PriorChoice | None:
    """Return the commonest learned prior among the kept fits that is for this model, if any."""
    uses = Counter(map(recorded_prior, kept))
    for subject in sorted(kept, key=lambda each: -uses[recorded_prior(each)]):
        if found := recorded_learned_prior(subject):
            prior, record = found
            if prior._signal == request.signal:
                n_subjects, protocol = record["prior"].get("subjects"), protocol_of(record)
                return request.prior._replace(
                    for_model=prior, n_subjects=n_subjects, protocol=protocol
                )
    return None


def _with_cohort_prior(subjects: list[Subject], request: Request, tally: Tally) -> Request:
    """Return the request with one prior for all these subjects.

    That is the prior of the kept fits if they have one, and is otherwise learned from all subjects
    that can be read. If none can, all have failed, and the request is returned unchanged.
    """
    kept = [each for each in subjects if each in tally.failed and not each.force]
    if chosen := _prior_of_kept(kept, request):
        logger.info("Using the prior of the subjects whose outputs exist")
        return replace(request, prior=chosen)
    protocols: list[Protocol] = []

    def training_sets() -> Iterator[TrainingSet]:
        for subject in subjects:
            with tally.attempt(subject):
                training = training_set(subject, request)
                protocols.append(Protocol.of(training.scheme))
                yield training

    logger.info(f"Learning one prior from {len(subjects)} {plural('subject', len(subjects))}")
    try:
        # Each subject's findings are reported later, by its own fit.
        with findings_ignored():
            prior = learn_from(training_sets())
    except ValueError:
        if tally.total == 1 or tally.remaining(subjects):
            raise
        return request
    return replace(request, prior=request.prior.learned_from(protocols, prior))


def _run_here(subjects: list[Subject], request: Request, tally: Tally) -> None:
    """Fit the subjects one after another, from this process."""
    for i, subject in enumerate(subjects, 1):
        place = f" ({i} of {len(subjects)})" if len(subjects) > 1 else ""
        logger.info(
            f"{'Fitting' if subject.needs_sampling else 'Tabulating'} {subject.name}{place}"
        )
        with tally.attempt(subject):
            warn = functools.partial(tally.log, "warning", subject)
            tally.finish(subject, fit_subject(subject, request, warn))


def _on_worker(subject: Subject, request: Request, share: int) -> tuple[Outcome, list[str]]:
    """Fit one subject on a Dask worker, and return its outcome and its warnings.

    A worker runs one task on each of its Dask threads. So unless the user gave a number of threads,
    the fit takes at most `share`, which is the cluster's threads divided by the subjects.
    """
    worker = import_distributed().get_worker()
    threads = min(share, worker.state.nthreads)
    model = {**request.model, "num_threads": request.model["num_threads"] or threads}
    warnings: list[str] = []
    with stop_when_cancelled(worker):
        outcome = fit_subject(
            subject, replace(request, model=model, engine="threads"), warnings.append
        )
    return outcome, warnings


def _run_on_workers(client: Any, subjects: list[Subject], request: Request, tally: Tally) -> None:
    """Send each subject to a worker, and log the results as they arrive."""
    share = max(1, sum(client.nthreads().values()) // len(subjects))
    futures = {
        client.submit(_on_worker, subject.absolute(), request, share, pure=False): subject
        for subject in subjects
    }
    logger.info(f"Sent {len(subjects)} {plural('subject', len(subjects))} to the workers")
    for future in import_distributed().as_completed(futures, loop=client.loop):
        subject = futures[future]
        with tally.attempt(subject):
            outcome, warnings = future.result()
            for message in warnings:
                tally.log("warning", subject, message)
            tally.finish(subject, outcome)


def connect(address: str | None) -> contextlib.AbstractContextManager:
    """Return a context that gives a Dask client, or gives None if there is no address.

    The address may also be the path of a scheduler's file.
    """
    if not address:
        return contextlib.nullcontext()
    try:
        target = {"scheduler_file" if os.path.isfile(address) else "address": address}
        return import_distributed().Client(**target, timeout=CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, RuntimeError, TypeError) as error:
        raise ConnectionError(
            f"No Dask scheduler answers at {address}. Give the address that it printed on "
            f"starting, in the form tls://host:port, or its --scheduler-file."
        ) from error


def fit_subjects(client: Any, subjects: list[Subject], request: Request, tally: Tally) -> None:
    """Fit the subjects that have not failed yet, on the Dask `client` if there is one."""
    for caution in request.prior.cautions:
        logger.warning(caution.message)
    subjects = tally.remaining(subjects)
    if not (subjects and client):
        _run_here(subjects, request, tally)
        return
    with client.as_current():
        if not client.nthreads():
            logger.info(f"Waiting for a worker to join {client.scheduler.address}")
            client.wait_for_workers(1)
        # A single subject is split over the workers, unless its voxels are tied to one another.
        if len(subjects) == 1 and not request.is_field:
            _run_here(subjects, replace(request, engine="dask"), tally)
        else:
            _run_on_workers(client, subjects, request, tally)


def conclude(subjects: list[Subject], tally: Tally, strict: bool) -> None:
    """Raise an error if a subject or an atlas failed, or with `strict` if a verdict is not ok."""
    if failed := [subject.name for subject in tally.failed]:
        raise RuntimeError(
            f"{len(failed)} of {len(subjects)} subjects failed: {list_some(failed)}."
        )
    if tally.refusals and tally.total == 1:
        raise RuntimeError(" ".join(message for _, message in tally.refusals))
    if lacking := list(dict.fromkeys(subject.name for subject, _ in tally.refusals)):
        raise RuntimeError(
            f"{len(lacking)} of {len(subjects)} subjects have their maps, but no current table of "
            f"an atlas: {list_some(lacking)}."
        )
    with_findings = [s.name for s in subjects if (verdict := tally.verdict(s)) and verdict.findings]
    if strict and with_findings:
        raise StrictError(
            f"With --strict every verdict must be ok, and that of {list_some(with_findings)} is "
            f"not. All outputs were written; see the findings above."
        )


def _groups_sharing_a_prior(
    subjects: list[Subject], request: Request
) -> list[tuple[list[Subject], str]]:
    """Group the subjects that share a prior, and return each group with that prior's source.

    With ``--prior auto`` each protocol is a group. Otherwise all subjects form one.
    """
    if request.prior.source != "auto":
        return [(subjects, request.prior.source)]
    groups = by_protocol(subjects, request)
    if len(groups) > 1:
        logger.warning(
            f"The subjects have {len(groups)} protocols, whose maps do not compare, and which "
            f"share no learned prior: {'; '.join(map(str, groups))}."
        )
    return [(peers, "cohort" if len(peers) > 1 else "learned") for peers in groups.values()]


def _fit_together(client: Any, peers: list[Subject], request: Request, tally: Tally) -> None:
    """Fit subjects that share a prior, and caution if any kept fit among them has another."""
    if not tally.remaining(peers):
        return
    if request.prior.source == "cohort":
        request = _with_cohort_prior(peers, request, tally)

    def prior_with_cautions() -> PriorChoice:
        return request.prior.beside(recorded_prior(each) for each in peers if each in tally.failed)

    prior = prior_with_cautions()
    fit_subjects(client, peers, replace(request, prior=prior), tally)
    # Subjects whose fit has just failed keep their earlier outputs too, perhaps of another prior.
    late = prior_with_cautions()
    if len(late.cautions) > len(prior.cautions) and any(map(tally.verdict, peers)):
        logger.warning(late.cautions[-1].message)


def _changes(subject: Subject, request: Request) -> list[str]:
    """Return the keys of the inputs that have changed since the subject's earlier fit, if any."""
    fit = finished_fit(subject.outputs["record"], subject.folder)
    if not (fit and fit.content):
        return []
    was_given = request.prior.file and fit.content["prior"]["source"] == "file"
    return changed_inputs(fit.content, subject, [request.prior.identity] if was_given else None)


def _fault_of(subject: Subject, request: Request, tally: Tally) -> str | None:
    """Return "outdated" or "failed" if the table must show that in place of a verdict.

    A subject that failed in this run, but still has a complete and current fit, keeps its verdict.
    """
    if tally.verdict(subject):
        return None
    if _changes(subject, request):
        return OUTDATED
    fit = finished_fit(subject.outputs["record"], subject.folder)
    is_whole = fit and all(map(os.path.exists, fit.files))
    # A record without shells is from before version 0.3, and was written even if outputs failed.
    if fit and fit.content and "shells" not in fit.content:
        is_whole = all(path.exists() for path in subject.outputs.values())
    return FAILED if subject in tally.failed and not is_whole else None


def _check_earlier_outputs(subject: Subject, request: Request) -> None:
    """Raise an error if the subject's outputs cannot be written, or exist without --force."""
    clear_leftovers(subject)
    if not subject.force and (changed := _changes(subject, request)):
        raise FileExistsError(
            f"The outputs in {subject.folder} are out of date, as {name_change(changed[0])}. Give "
            f"--force to overwrite them, or another --out_dir."
        )
    check_outputs(subject)


def run_cohort(subjects: list[Subject], request: Request, *, force: bool, tables: Tables) -> None:
    """Fit the subjects and write the cohort's tables.

    Every subject is checked before any is fitted, so that mistakes show in the first seconds.
    """
    subjects = [replace(subject, force=force) for subject in subjects]
    tally, readable = Tally(len(subjects)), []
    if not force:
        Ledger(tables.folder).check(tables.names)
    for subject in subjects:
        with tally.attempt(subject):
            check_inputs(subject, request)
            readable.append(subject)
            _check_earlier_outputs(subject, request)
    request = replace(request, prior=request.prior.among(len(subjects)))
    try:
        if tally.remaining(subjects):
            with connect(request.scheduler) as client:
                readable = with_agreement(readable, tally.failed, request)
                for peers, source in _groups_sharing_a_prior(readable, request):
                    prior = request.prior._replace(source=source)
                    _fit_together(client, peers, replace(request, prior=prior), tally)
    finally:
        # The tables are written after Ctrl-C too, or they would describe fits that were replaced.
        if any(each.outputs["record"].exists() or each.marker.exists() for each in subjects):
            write_tables([(s, _fault_of(s, request, tally)) for s in subjects], tables, force)
    conclude(subjects, tally, request.strict)
