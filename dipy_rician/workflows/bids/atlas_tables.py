"""Chooses the atlases of the group level's table, and gives each fit its rows of those."""

import contextlib
import math
from collections import Counter
from collections.abc import Iterator
from pathlib import Path

from dipy_rician.support.wording import list_some
from dipy_rician.workflows.atlases.entries import Entry, changed_files, has_table, origin_of
from dipy_rician.workflows.atlases.naming import counting_fault
from dipy_rician.workflows.bids.atlas_choice import key_of
from dipy_rician.workflows.bids.quality import Fitted
from dipy_rician.workflows.bids.source import file_for
from dipy_rician.workflows.bids.study import Study
from dipy_rician.workflows.cohort.tables import RegionRow, region_rows
from dipy_rician.workflows.files.region_names import find_names, read_names
from dipy_rician.workflows.files.shared_names import locate
from dipy_rician.workflows.messages import logger


def choose_atlases(study: Study, fits: list[Fitted]) -> list[str]:
    """Return the atlases of --atlas, or else all that these fits have. The commonest come first."""
    counts = Counter(name for fit in fits for name in fit.atlases)
    known = {key_of(name): name for name in sorted(counts, key=lambda each: (-counts[each], each))}
    if unknown := [name for name in study.atlases.names if key_of(name) not in known]:
        remedy = f"Give one of {list_some(sorted(counts))}, or run" if counts else "Run"
        raise ValueError(
            f"No fit has the atlas {unknown[0]}, so no table was written. {remedy} the participant "
            f"level with that --atlas first."
        )
    # One atlas may have been spelt in several ways, as JHU-labels and JHU_labels.
    known = {
        key: max((n for n in counts if key_of(n) == key), key=counts.__getitem__) for key in known
    }
    for record in filter(None, (fit.record for fit in fits)):
        record["atlases"] = {known[key_of(name)]: each for name, each in record["atlases"].items()}
    asked = set(map(key_of, study.atlases.names)) or known
    return [name for key, name in known.items() if key in asked]


def _files_now(study: Study, scan: Path, name: str, entry: Entry) -> dict[str, Path]:
    """Return those of an atlas's files that can be found again, by the record or by the flags.

    A FileNotFoundError means that the subject's own atlas is gone from the dataset.
    """
    if entry["in_dataset"]:
        return {"labels": study.source.atlas(scan, name)}
    choice = study.atlases
    files = {key: locate(shared, study.roots) for key, shared in entry["inputs"].items()}
    with contextlib.suppress(FileNotFoundError):
        for asked in choice.asked:
            if key_of(asked.name) == key_of(name):
                files["labels"] = choice.labels_for(study.source, scan, asked)
        if choice.template and not files.get("template", True):
            files["template"] = file_for(scan, "template", choice.template)
    return {key: path for key, path in files.items() if path and path.exists()}


def _names_now(study: Study, fit: Fitted, name: str, labels: Path | None, is_given: bool) -> dict:
    """Return the regions' names as they are now, so that renaming them needs no new table.

    The result is empty where the names in the fit's own table should stay.
    """
    if is_given:
        return read_names(file_for(fit.scan, "label_names", str(study.atlases.label_names)))
    if (
        labels
        and "label_names" not in fit.atlases[name]["inputs"]
        and (table := find_names(labels))
    ):
        return read_names(table)
    return {}


def _rows(study: Study, fit: Fitted, name: str, is_named_by_flag: bool) -> list[RegionRow]:
    """Return a fit's rows of one atlas, and mark the fit if the atlas has changed since."""
    entry = fit.atlases[name]
    try:
        files = _files_now(study, fit.scan, name, entry)
        changed = changed_files(entry, files)
    except FileNotFoundError:
        files, changed = {}, ["labels"]
    if changed:
        reason = f"the {changed[0]} file of its atlas {name} has been changed or removed"
        fit.mark("inputs", f"{reason}, so run the participant level for it again", name)
    rows = region_rows(fit.name, fit.folder / entry["outputs"]["regions"])
    names = _names_now(study, fit, name, files.get("labels"), is_named_by_flag)
    is_checked = entry["checked"] and study.atlases.is_checked
    if is_checked and (fault := counting_fault([row.label for row in rows], names)):
        raise ValueError(f"No table was written, because of the atlas {name}. {fault}")
    return [row._replace(name=names.get(row.label, row.name)) for row in rows]


def _with_usable_tables(fits: list[Fitted], name: str) -> Iterator[Fitted]:
    """Yield the fits whose table of an atlas is like most, and mark those that tried in vain."""
    entries = [(fit, fit.atlases[name]) for fit in fits if name in fit.atlases]
    origins = Counter(origin_of(entry) for _, entry in entries if has_table(entry))
    if not origins:
        # That is the atlas's fault, so no scan stands out for it.
        logger.warning(
            f"The atlas {name} fits no scan that it was tried on. Their reports say why."
        )
        return
    for fit, entry in entries:
        if not has_table(entry):
            fit.mark("atlas", f"the atlas {name} does not fit it, as its report explains", name)
        elif origin_of(entry) != origins.most_common(1)[0][0]:
            reason = "was made from another file or template than most, and is left out"
            fit.mark("atlas", f"its table of the atlas {name} {reason}", name)
        else:
            yield fit


def read_tables(studies: dict[str, Study], fits: list[Fitted], atlases: list[str]) -> None:
    """Fill in the `tables` of these comparable fits, and the share of the mask that is labelled.

    That share is of the first atlas, so that it means the same for all scans. `studies` has the
    study of each dataset, by its name.
    """

    entries = {name: [fit.atlases[name] for fit in fits if name in fit.atlases] for name in atlases}
    has_names = {name: any(entry["has_names"] for entry in entries[name]) for name in atlases}
    if all(has_names.values()):  # Then --label_names can only replace names that it gave before.
        has_names = {k: all("label_names" not in e["inputs"] for e in entries[k]) for k in atlases}
    named = next(iter(studies.values())).atlases.to_be_named(has_names)
    for name in atlases:
        for fit in _with_usable_tables(fits, name):
            if rows := _rows(studies[fit.dataset], fit, name, name == named):
                fit.tables[name] = rows
    for fit in fits:
        if fit.record and atlases:
            voxels = {row.label: row.voxels for row in fit.tables.get(atlases[0], [])}
            fit.numbers["labelled"] = (
                sum(voxels.values()) / fit.record["voxels"]["mask"] or math.nan
            )


def without_tables(fits: list[Fitted]) -> list[str]:
    """Name the scans that have no rows in the study's table, or none of one of its atlases."""
    atlases = dict.fromkeys(name for fit in fits for name in fit.tables)
    return [
        f"{fit.name} ({', '.join(lacking)})" if fit.tables else fit.name
        for fit in fits
        if (lacking := [name for name in atlases if name not in fit.tables]) or not fit.tables
    ]
