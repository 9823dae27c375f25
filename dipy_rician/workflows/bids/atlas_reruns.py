"""Decides what a run does about the atlases of a scan that was fitted before."""

from dataclasses import replace
from pathlib import Path

from dipy_rician.support.wording import list_some
from dipy_rician.workflows.atlases.atlas import Atlas
from dipy_rician.workflows.atlases.entries import Entry, changed_files, has_table
from dipy_rician.workflows.bids.atlas_choice import key_of
from dipy_rician.workflows.cohort.run import Tally
from dipy_rician.workflows.subject.identity import Record, changed_inputs
from dipy_rician.workflows.subject.paths import Subject


def entry_of(record: Record, name: str) -> Entry | None:
    """Return a record's entry for the atlas whose outputs would have this name."""
    return next((e for own, e in record["atlases"].items() if key_of(own) == key_of(name)), None)


def _files_of(entry: Entry, subject: Subject) -> dict[str, Path]:
    """Return those of an atlas's listed outputs that exist."""
    listed = {key: subject.folder / name for key, name in entry["outputs"].items()}
    return {key: path for key, path in listed.items() if path.exists()}


def atlases_to_add(subject: Subject, record: Record, tally: Tally) -> tuple[Atlas, ...]:
    """Return those of a subject's atlases that lack their table or another of their files.

    A table that was made from other files is left as it is, and the `tally` gets an error.
    """
    pending = []
    for atlas in subject.atlases:
        entry = entry_of(record, atlas.name)
        if not (entry and "regions" in (files := _files_of(entry, subject))):
            pending.append(atlas)
        elif (changed := changed_files(entry, atlas.inputs)) or atlas.route != entry["route"]:
            tally.refuse(
                subject,
                f"The table of the atlas {atlas.name} is out of date, as its "
                f"{changed[0] if changed else 'template'} file has been changed, added or removed. "
                f"Delete {files['regions']}, and the same command makes it anew without a new fit. "
                f"Or give --force.",
            )
        elif len(files) < len(entry["outputs"]):
            pending.append(replace(atlas, is_checked=False, kept=tuple(files)))
    return tuple(pending)


def with_carried_atlases(subject: Subject, record: Record, tally: Tally) -> Subject:
    """Return a subject whose fit is to be replaced, with the other atlases of its earlier fit too.

    Their labels in the scan's space still hold, unless the scan's image has changed.
    """
    asked, carried, lost = {key_of(atlas.name) for atlas in subject.atlases}, [], []
    others = {
        name: entry
        for name, entry in record["atlases"].items()
        if key_of(name) not in asked and has_table(entry) and "regions" in _files_of(entry, subject)
    }
    is_same_scan = bool(others) and "dwi" not in changed_inputs(record, subject, None)
    for name, entry in others.items():
        files = _files_of(entry, subject)
        # The names come from a record, which anyone may have edited.
        is_ours = all(path.parent == subject.folder for path in files.values())
        if is_same_scan and is_ours and {"region_map", "region_names", "overlay"} <= files.keys():
            inputs = {"labels": files["region_map"], "label_names": files["region_names"]}
            carried.append(Atlas(name, inputs, files, is_checked=False, carried=entry))
        else:
            lost.append(name)
    if lost:
        message = f"The tables of {list_some(lost)} go with the fit that is replaced. To make "
        tally.log("warning", subject, f"{message}them again, give those to --atlas.")
    return replace(subject, atlases=(*subject.atlases, *carried))
