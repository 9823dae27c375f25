"""Runs the group level of the BIDS App.

It fits nothing. From each scan's record and table of regions, it writes regions.tsv, qc.tsv,
methods.md and report.html for the study. With a formula, it adds effects.tsv and figures.
"""

import html
import math
import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import NamedTuple

from dipy_rician.regions import table as regions
from dipy_rician.support.wording import list_some
from dipy_rician.workflows.bids import quality
from dipy_rician.workflows.bids.atlas_tables import without_tables
from dipy_rician.workflows.bids.changes import raw_dataset_of
from dipy_rician.workflows.bids.covariates import Columns, joined, read_participants, read_sessions
from dipy_rician.workflows.bids.derivative import write_ignore_file
from dipy_rician.workflows.bids.effects.analysis import analyse
from dipy_rician.workflows.bids.effects.outputs import (
    EFFECT_FILES,
    absent_scans,
    gather_effects,
    log_effects,
)
from dipy_rician.workflows.bids.group_page import group_page
from dipy_rician.workflows.bids.names import entities
from dipy_rician.workflows.bids.quality import Fitted, mark_oddities
from dipy_rician.workflows.bids.selection import choose_fits, refuse_to_lose_scans
from dipy_rician.workflows.bids.study import Study
from dipy_rician.workflows.cohort.ledger import open_ledger
from dipy_rician.workflows.cohort.run import StrictError
from dipy_rician.workflows.files.tsv import tsv_text
from dipy_rician.workflows.messages import logger
from dipy_rician.workflows.subject.identity import level_of
from dipy_rician.workflows.subject.methods import Methods, methods

# This matches the characters that Markdown would take for emphasis, code, a link or a formula. An
# underscore inside a word is not among them.
MARKUP = re.compile(r"[\\`*\[\]~|$@]|(?<![^\W_])_|_(?![^\W_])|:(?=//)|(?<=www)\.")
ID_COLUMNS = ("participant_id", "session_id")
# In regions.tsv, these columns follow those of the region and describe the fit.
FIT_COLUMNS = ("model", "atlas", "scan", "stands_out", "protocol", "level")


def _ids(fit: Fitted) -> list[str | float]:
    """Return a scan's participant_id and session_id, with NaN for one that it lacks."""
    own = entities(fit.scan)
    return [f"{key}-{own[key]}" if key in own else math.nan for key in ("sub", "ses")]


class _People(NamedTuple):
    """What a dataset's own tables say of its people."""

    # These are the covariates of the participants and the sessions that have a fit.
    participants: Columns
    sessions: Columns
    # These participants have no scan, as when a pipeline failed on them.
    without_scans: list[str]


def _people(study: Study, fits: list[Fitted]) -> _People:
    """Read a dataset's tables, or its raw data's, since QSIPrep copies no participants.tsv."""
    source, own = study.source, [fit for fit in fits if fit.dataset == study.dataset]
    raw = (raw_dataset_of(fit.record, fit.scan, study) for fit in own if fit.record)
    roots = list(dict.fromkeys([source.root, *filter(None, raw)]))
    fitted = sorted({str(person) for person, _ in map(_ids, own)})
    sessions, listed = read_sessions(roots, fitted), read_participants(roots)
    if not listed and own and source.is_qsiprep:
        logger.warning(
            f"regions.tsv has no groups or covariates for {study.dataset}, since QSIPrep writes "
            f"no participants.tsv. Give the raw dataset as --raw, or copy that file into "
            f"QSIPrep's folder."
        )
    heads, rows = listed or Columns([], {})
    named = {*rows, *(f"sub-{label}" for label in source.labels)}
    scanned = {f"sub-{label}" for label in source.labels if source.found(label).scans}
    participants = Columns(heads, {label: rows[label] for label in fitted if label in rows})
    return _People(participants, sessions, sorted(named - scanned))


def _headings(ours: Sequence[str], participants: Columns, sessions: Columns) -> list[str]:
    """Return our headings, followed by the covariates'.

    A covariate whose heading is taken, in upper or lower case, gets the prefix of its table.
    """
    heads = list(ours)
    for prefix, columns in ("participant_", participants), ("session_", sessions):
        for head in columns.heads:
            while head.lower() in map(str.lower, heads):
                head = prefix + head
            heads.append(head)
    return heads


def _region_table(fits: list[Fitted], datasets: list[_People]) -> list[Sequence]:
    """Return the rows of regions.tsv, headings first, and warn of scans that lack covariates."""
    participants = joined(each.participants for each in datasets)
    sessions, has_sites = joined(each.sessions for each in datasets), len(datasets) > 1
    ours = (*ID_COLUMNS, *regions.COLUMNS, *FIT_COLUMNS, *(["dataset"] if has_sites else []))
    table: list[Sequence] = [_headings(ours, participants, sessions)]
    for fit in fits:
        for atlas, rows in fit.tables.items():
            person, visit = _ids(fit)
            about = fit.numbers["model"], atlas, fit.name, ",".join(fit.reasons(atlas)) or math.nan
            covariates = *participants.cells(person), *sessions.cells(f"{person}_{visit}")
            last = (
                *about,
                fit.protocol,
                level_of(fit.record or {}),
                *([fit.dataset] if has_sites else []),
                *covariates,
            )
            table += [(person, visit, *row, *last) for row in rows]
    ids = {(person, visit) for person, visit, *_ in table[1:]}
    people = {person for person, _ in ids}
    if participants.heads and (unknown := sorted(people - set(participants.rows))):
        logger.warning(f"participants.tsv has no row for {list_some(unknown)}. Add them.")
    visits = {f"{person}_{visit}" for person, visit in ids if isinstance(visit, str)}
    if sessions.heads and (unknown := sorted(visits - set(sessions.rows))):
        logger.warning(f"No *_sessions.tsv has a row for {list_some(unknown)}. Add them.")
    return table


def _qc_table(fits: list[Fitted]) -> Iterable[Sequence]:
    """Yield the rows of qc.tsv, headings first."""
    columns = quality.columns()
    yield *ID_COLUMNS, "scan", *columns, "stands_out"
    for fit in fits:
        numbers = (fit.numbers.get(column, math.nan) for column in columns)
        yield *_ids(fit), fit.name, *numbers, ",".join(fit.oddities) or math.nan


def _markdown(found: Methods) -> str:
    """Return the text of methods.md.

    The paragraph quotes the dataset, as in its pipeline's name, so any markup in it is escaped.
    """
    paragraph = html.escape(MARKUP.sub(r"\\\g<0>", " ".join(found.paragraph.split())), quote=False)
    references = "".join(f"- {each}\n" for each in found.references)
    return f"# Methods\n\n{paragraph}\n\n## References\n\n{references}"


def run_group(
    datasets: list[tuple[Study, list[Path]]], model: str, force: bool, formula: str | None
) -> None:
    """Write the study's tables, methods and report, and warn of whatever is missing or odd.

    `datasets` pairs the study of each dataset with its scans.
    """
    studies = [study for study, _ in datasets]
    study = studies[0]  # All have the same output folder and flags.
    output, strict = study.output, study.flags.get("strict")
    fits = choose_fits(datasets, model)
    mark_oddities(fits)
    alike = [fit for fit in fits if fit.is_alike]
    people = [_people(each, alike) for each in studies]
    table = _region_table(alike, people)
    found = methods([fit.record for fit in alike if fit.record])
    effects = None
    if formula is not None:
        effects = gather_effects(analyse(table, formula, absent_scans(fits)))
        found = found.followed_by(effects.methods)
    texts = {
        "regions.tsv": tsv_text(table),
        "qc.tsv": tsv_text(_qc_table(fits)),
        "methods.md": _markdown(found),
        "report.html": group_page(fits, found, output, effects),
        **(effects.files if effects else {}),
    }
    with open_ledger(output) as ledger:
        if not force:
            refuse_to_lose_scans(study, fits, model)
        ledger.write(texts, force, derived=EFFECT_FILES)
    if effects:
        write_ignore_file(output)
        log_effects(effects)
    if absent := [label for each in people for label in each.without_scans]:
        logger.warning(f"The dataset has no diffusion scan of {list_some(absent)}.")
    if lacking := without_tables(fits):
        logger.warning(
            f"regions.tsv lacks {list_some(lacking)}. Run the participant level for them with "
            f"--atlas and the flags of the others, and mend any error that it reports."
        )
    for fit in (each for each in fits if each.oddities):
        logger.warning(f"{fit.name} stands out: {'; '.join(fit.oddities.values())}.")
    logger.info(f"Wrote regions.tsv, qc.tsv and methods.md; start with {output / 'report.html'}")
    if strict and any(fit.oddities or fit.numbers["verdict"] != "ok" for fit in fits):
        raise StrictError("With --strict every verdict must be ok, and no scan may stand out.")
