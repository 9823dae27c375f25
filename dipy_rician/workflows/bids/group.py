"""The group level: a study's tables, its page and its methods, from the scans' own files."""

import contextlib
import itertools
import math
from collections.abc import Iterable, Sequence
from pathlib import Path

from dipy_rician.regions import table as regions
from dipy_rician.support.atomic import atomic_path
from dipy_rician.support.wording import list_some
from dipy_rician.workflows.bids import quality
from dipy_rician.workflows.bids.derivative import folder_of, write_text
from dipy_rician.workflows.bids.group_page import group_page
from dipy_rician.workflows.bids.quality import Fitted, fit_of, mark_oddities
from dipy_rician.workflows.bids.source import Source, entities, file_for
from dipy_rician.workflows.bids.study import Study
from dipy_rician.workflows.cohort.run import StrictError
from dipy_rician.workflows.files.atlas import find_names, read_names
from dipy_rician.workflows.files.tsv import read_tsv, write_tsv
from dipy_rician.workflows.messages import logger
from dipy_rician.workflows.subject.methods import methods

IDENTITY = ("participant_id", "session_id")


def _identity(fit: Fitted) -> list[str | float]:
    own = entities(fit.scan)
    return [f"{key}-{own[key]}" if key in own else math.nan for key in ("sub", "ses")]


def _as_written(text: str) -> str | float:
    """A signed number must not be taken for a formula. Any other stays as it is, such as 007."""
    try:
        return float(text) if text[0] in "+-" else text
    except (ValueError, IndexError):
        return text or math.nan


def _participants_file(study: Study, fits: list[Fitted]) -> Path | None:
    """Look in the dataset, and then in the raw one, since QSIPrep writes no such file."""
    read = (Path(raw) for fit in fits if fit.record and (raw := fit.record["inputs"].get("raw1")))
    roots = itertools.chain(
        [study.source.root],
        filter(None, (study.raw_dataset(fit.scan) for fit in fits)),
        (
            folder.parent
            for raw in read
            for folder in raw.parents[:3]
            if folder.name.startswith("sub-")
        ),
    )
    return next((path for root in roots if (path := root / "participants.tsv").exists()), None)


def _participants(path: Path | None) -> tuple[list[str], dict[str, list]]:
    """The other columns of participants.tsv, and their values by each participant's id."""
    if path is None:
        return [], {}
    remedy = "Save it with tabs between its columns, one of which is participant_id."
    heads, *rows = [row.cells for row in read_tsv(path, remedy)] or [[]]
    if "participant_id" not in heads:
        raise ValueError(f"{path} does not name its participants. {remedy}")
    others, values = [head for head in heads if head and head != "participant_id"], {}
    for row in (dict(zip(heads, cells, strict=False)) for cells in rows):
        name = "sub-" + row.get("participant_id", "").removeprefix("sub-")
        if name in values:
            raise ValueError(f"{path} has several rows for {name}. Keep one.")
        values[name] = [_as_written(row.get(head, "")) for head in others]
    return others, values


def _regions_of(fit: Fitted, atlas: str | None) -> Path | None:
    path = fit.output("regions")
    return path if path and atlas in (None, entities(path)["seg"]) else None


def _names(fit: Fitted, atlas: str, study: Study) -> dict[int, str]:
    """As they are now, so that naming the regions takes no new fit."""
    if given := study.flags.get("label_names"):
        return read_names(file_for(fit.scan, "label_names", given))
    with contextlib.suppress(FileNotFoundError):
        if fit.record and not fit.record["bids"]["flags"].get("label_names"):
            table = find_names(study.source.atlas(fit.scan, atlas))
            return read_names(table) if table else {}
    return {}


def _region_table(fits: list[Fitted], study: Study) -> list[Sequence]:
    theirs, values = _participants(_participants_file(study, fits))
    ours = (*IDENTITY, *regions.COLUMNS, "model", "atlas", "scan", "stands_out")
    table: list[Sequence] = [(*ours, *(f"participant_{h}" if h in ours else h for h in theirs))]
    for fit in fits:
        if path := _regions_of(fit, study.atlas):
            identity, atlas = _identity(fit), entities(path)["seg"]
            about = fit.numbers["model"], atlas, fit.name, ",".join(fit.oddities) or math.nan
            joined = values.get(str(identity[0]), [math.nan] * len(theirs))
            names = _names(fit, atlas, study)
            table += [
                (*identity, index, names.get(index, name), *rest, *about, *joined)
                for index, name, *rest in fit.regions
            ]
    if theirs and (unknown := sorted({row[0] for row in table[1:]} - set(values))):
        logger.warning(f"participants.tsv has no row for {list_some(unknown)}. Add them.")
    return table


def _qc_table(fits: list[Fitted]) -> Iterable[Sequence]:
    yield *IDENTITY, "scan", *quality.COLUMNS, "stands_out"
    for fit in fits:
        numbers = (fit.numbers.get(column, math.nan) for column in quality.COLUMNS)
        yield *_identity(fit), fit.name, *numbers, ",".join(fit.oddities) or math.nan


def _without_scans(source: Source) -> list[str]:
    """Participants that the dataset names, as after a pipeline has failed on them."""
    named = {
        *_participants(own if (own := source.root / "participants.tsv").exists() else None)[1],
        *(p.name for p in source.root.glob("sub-*") if p.is_dir()),
    }
    return sorted(named - {f"sub-{entities(scan)['sub']}" for scan in source.scans})


def run_group(study: Study, scans: list[Path], model: str) -> None:
    output, strict = study.output, study.flags.get("strict")
    fits = [fit_of(scan, folder_of(scan, study.source, output), model) for scan in scans]
    if not (records := [fit.record for fit in fits if fit.record]):
        raise FileNotFoundError(
            f"{output} holds no finished fit of these scans. Run the participant level first, "
            f"with the same two folders."
        )
    mark_oddities(fits)
    tables = {"regions.tsv": _region_table(fits, study), "qc.tsv": _qc_table(fits)}
    for name, rows in tables.items():
        with atomic_path(output / name) as path:
            write_tsv(path, rows)
    found = methods(records)
    references = "".join(f"- {each}\n" for each in found.references)
    write_text(
        output / "methods.md", f"# Methods\n\n{found.paragraph}\n\n## References\n\n{references}"
    )
    write_text(output / "report.html", group_page(fits, found, output))
    if study.source.is_qsiprep and not _participants_file(study, fits):
        logger.warning(
            "regions.tsv has no groups or covariates, since QSIPrep writes no participants.tsv. "
            "Give the raw dataset as --raw, or copy that file into QSIPrep's folder."
        )
    if absent := _without_scans(study.source):
        logger.warning(f"The dataset has no diffusion scan of {list_some(absent)}.")
    if lacking := [fit.name for fit in fits if not _regions_of(fit, study.atlas)]:
        logger.warning(
            f"regions.tsv lacks {list_some(lacking)}. Run the participant level for them with "
            f"--atlas, and mend any error that it reports."
        )
    for fit in (each for each in fits if each.oddities):
        logger.warning(f"{fit.name} stands out: {'; '.join(fit.oddities.values())}.")
    logger.info(f"Wrote regions.tsv, qc.tsv and methods.md; start with {output / 'report.html'}")
    if strict and any(fit.oddities or fit.numbers["verdict"] != "ok" for fit in fits):
        raise StrictError("With --strict every verdict must be ok, and no scan may stand out.")
