"""The group level: a study's tables, its page and its methods, from the scans' own files."""

import contextlib
import html
import math
import re
from collections.abc import Iterable, Sequence
from pathlib import Path

from dipy_rician.regions import table as regions
from dipy_rician.support.wording import list_some
from dipy_rician.workflows.bids import quality
from dipy_rician.workflows.bids.covariates import Columns, read_participants, read_sessions
from dipy_rician.workflows.bids.currency import raw_dataset_of
from dipy_rician.workflows.bids.group_page import group_page
from dipy_rician.workflows.bids.names import entities
from dipy_rician.workflows.bids.quality import Fitted, mark_oddities
from dipy_rician.workflows.bids.selection import atlas_of, choose_fits, refuse_to_cut_down
from dipy_rician.workflows.bids.source import Source, file_for
from dipy_rician.workflows.bids.study import Study
from dipy_rician.workflows.cohort.ledger import open_ledger
from dipy_rician.workflows.cohort.likeness import name_protocols
from dipy_rician.workflows.cohort.run import StrictError
from dipy_rician.workflows.files.atlas import find_names, read_names
from dipy_rician.workflows.files.tsv import tsv_text
from dipy_rician.workflows.messages import logger
from dipy_rician.workflows.subject.identity import level_of
from dipy_rician.workflows.subject.methods import Methods, methods

# What Markdown would take for emphasis, code, a link or a formula. Inside a word, _ is plain.
MARKUP = re.compile(r"[\\`*\[\]~|$@]|(?<![^\W_])_|_(?![^\W_])|:(?=//)|(?<=www)\.")
IDENTITY = ("participant_id", "session_id")


def _identity(fit: Fitted) -> list[str | float]:
    own = entities(fit.scan)
    return [f"{key}-{own[key]}" if key in own else math.nan for key in ("sub", "ses")]


def _datasets(study: Study, fits: list[Fitted]) -> list[Path]:
    """Return the dataset, and then any raw one, since QSIPrep copies no tables of covariates."""
    raw = (raw_dataset_of(fit.record, fit.scan, study) for fit in fits if fit.record)
    return list(dict.fromkeys([study.source.root, *filter(None, raw)]))


def _names(fit: Fitted, atlas: str, study: Study) -> dict[int, str]:
    """As they are now, so that naming the regions takes no new fit."""
    if given := study.flags.get("label_names"):
        return read_names(file_for(fit.scan, "label_names", given))
    with contextlib.suppress(FileNotFoundError):
        if fit.record and not fit.record["bids"]["flags"].get("label_names"):
            table = find_names(study.source.atlas(fit.scan, atlas))
            return read_names(table) if table else {}
    return {}


def _headings(ours: Sequence[str], participants: Columns, sessions: Columns) -> list[str]:
    """A heading that is taken, in any capitals, gets a prefix that says whose it is."""
    heads = list(ours)
    for prefix, columns in ("participant_", participants), ("session_", sessions):
        for head in columns.heads:
            while head.lower() in map(str.lower, heads):
                head = prefix + head
            heads.append(head)
    return heads


def _region_table(
    fits: list[Fitted], study: Study, participants: Columns, sessions: Columns
) -> list[Sequence]:
    ours = (
        *IDENTITY,
        *regions.COLUMNS,
        "model",
        "atlas",
        "scan",
        "stands_out",
        "protocol",
        "level",
    )
    table: list[Sequence] = [_headings(ours, participants, sessions)]
    protocols = name_protocols([fit.record or {} for fit in fits])
    for fit, protocol in zip(fits, protocols, strict=True):
        if fit.record and (atlas := atlas_of(fit)):
            person, visit = _identity(fit)
            about = fit.numbers["model"], atlas, fit.name, ",".join(fit.oddities) or math.nan
            joined = *participants.cells(person), *sessions.cells(f"{person}_{visit}")
            last = *about, protocol, level_of(fit.record), *joined
            names = _names(fit, atlas, study)
            table += [
                (person, visit, index, names.get(index, name), *rest, *last)
                for index, name, *rest in fit.regions
            ]
    if participants.heads and (
        unknown := sorted({row[0] for row in table[1:]} - set(participants.rows))
    ):
        logger.warning(f"participants.tsv has no row for {list_some(unknown)}. Add them.")
    visits = {f"{row[0]}_{row[1]}" for row in table[1:] if isinstance(row[1], str)}
    if sessions.heads and (unknown := sorted(visits - set(sessions.rows))):
        logger.warning(f"No *_sessions.tsv has a row for {list_some(unknown)}. Add them.")
    return table


def _qc_table(fits: list[Fitted]) -> Iterable[Sequence]:
    columns = quality.columns()
    yield *IDENTITY, "scan", *columns, "stands_out"
    for fit in fits:
        numbers = (fit.numbers.get(column, math.nan) for column in columns)
        yield *_identity(fit), fit.name, *numbers, ",".join(fit.oddities) or math.nan


def _without_scans(source: Source) -> list[str]:
    """Participants that the dataset names, as after a pipeline has failed on them."""
    listed = read_participants([source.root])
    named = {*(listed.rows if listed else ()), *(f"sub-{label}" for label in source.labels)}
    return sorted(named - {f"sub-{label}" for label in source.labels if source.found(label).scans})


def _markdown(found: Methods) -> str:
    """The paragraph quotes the dataset, as for its pipeline's name, which must stay plain text."""
    paragraph = html.escape(MARKUP.sub(r"\\\g<0>", " ".join(found.paragraph.split())), quote=False)
    references = "".join(f"- {each}\n" for each in found.references)
    return f"# Methods\n\n{paragraph}\n\n## References\n\n{references}"


def run_group(study: Study, scans: list[Path], model: str, force: bool) -> None:
    output, strict = study.output, study.flags.get("strict")
    fits = choose_fits(study, scans, model)
    mark_oddities(fits)
    alike = [fit for fit in fits if fit.is_alike]
    datasets = _datasets(study, alike)
    participants = read_participants(datasets)
    sessions = read_sessions(datasets, sorted({str(_identity(fit)[0]) for fit in alike}))
    table = _region_table(alike, study, participants or Columns([], {}), sessions)
    found = methods([fit.record for fit in alike if fit.record])
    texts = {
        "regions.tsv": tsv_text(table),
        "qc.tsv": tsv_text(_qc_table(fits)),
        "methods.md": _markdown(found),
        "report.html": group_page(fits, found, output),
    }
    with open_ledger(output) as ledger:
        if not force:
            refuse_to_cut_down(study, fits, model)
        ledger.write(texts, force)
    if study.source.is_qsiprep and participants is None:
        logger.warning(
            "regions.tsv has no groups or covariates, since QSIPrep writes no participants.tsv. "
            "Give the raw dataset as --raw, or copy that file into QSIPrep's folder."
        )
    if absent := _without_scans(study.source):
        logger.warning(f"The dataset has no diffusion scan of {list_some(absent)}.")
    if lacking := [fit.name for fit in fits if not (fit.is_alike and fit.regions)]:
        logger.warning(
            f"regions.tsv lacks {list_some(lacking)}. Run the participant level for them with "
            f"--atlas and the flags of the others, and mend any error that it reports."
        )
    for fit in (each for each in fits if each.oddities):
        logger.warning(f"{fit.name} stands out: {'; '.join(fit.oddities.values())}.")
    logger.info(f"Wrote regions.tsv, qc.tsv and methods.md; start with {output / 'report.html'}")
    if strict and any(fit.oddities or fit.numbers["verdict"] != "ok" for fit in fits):
        raise StrictError("With --strict every verdict must be ok, and no scan may stand out.")
