"""Keep a subject's output folder consistent, even if a run is killed while it writes.

A folder either holds one complete fit and its record.json, or has the marker
record.json.unfinished. Before any other file changes, the record is replaced by the marker, which
lists the files of both the old and the new fit. When all are written, the new record is written to
the marker, which is then renamed to record.json.
"""

import contextlib
import json
import os
import tempfile
from collections.abc import Collection, Iterator
from pathlib import Path

from dipy_rician.findings.announce import announce
from dipy_rician.findings.finding import finding
from dipy_rician.support.atomic import clear_parts, write_text
from dipy_rician.support.paths import place_of
from dipy_rician.workflows.messages import describe
from dipy_rician.workflows.subject.earlier import listed_files
from dipy_rician.workflows.subject.fitted import versions
from dipy_rician.workflows.subject.paths import Subject

UNFINISHED = "This fit was not written whole. Do not use its files: fit it again, with --force."


def clear_leftovers(subject: Subject) -> None:
    """Remove the temporary files of runs that were killed while they wrote this subject."""
    for folder in {path.parent for path in subject.files_written}:
        clear_parts(folder)


def check_outputs(subject: Subject, ours: Collection[Path] = ()) -> None:
    """Make the folders, and be sure that the results can be written.

    Without ``--force``, no file that exists may be replaced, unless it is among `ours`.
    """
    keys, force = subject.adds if subject.is_fitted else subject.outputs, subject.force
    paths = [*(subject.outputs[key] for key in keys), *subject.atlas_outputs]
    for path in paths:
        if path.is_dir():
            raise IsADirectoryError(
                f"The output {path} is a folder. Move it, or rename the output."
            )
    if subject.marker.exists() and not (force or subject.marker in ours):
        raise FileExistsError(f"{subject.marker} is left from an earlier run. {UNFINISHED}")
    if not force and (present := [path for path in paths if path.exists() and path not in ours]):
        others = f" and {len(present) - 1} more outputs exist" if present[1:] else " exists"
        raise FileExistsError(
            f"{present[0]}{others}, so nothing was fitted. Give --force to overwrite, or another "
            f"{'output folder' if subject.bids else '--out_dir'}."
        )
    for folder in {path.parent for path in subject.files_written}:
        try:
            folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
        except OSError as error:
            raise OSError(
                f"Cannot write in the folder {folder} ({error.strerror}). Give another one."
            ) from error


def _mark_unfinished(subject: Subject, earlier: list[Path]) -> None:
    """Replace the record by a marker that lists the `earlier` files and those to be written."""
    record = subject.outputs["record"]
    names = {
        subject.name_of(path)
        for path in (*earlier, *subject.outputs.values(), *subject.atlas_outputs)
    }
    content = {"note": UNFINISHED, "versions": versions(), "unfinished": sorted(names)}
    try:
        # The record is replaced first and renamed second. If writing fails, an earlier fit is
        # intact.
        write_text(record, json.dumps(content, indent=2) + "\n")
        record.replace(subject.marker)
    except OSError as error:
        raise RuntimeError(f"Wrote no outputs, as {record} failed: {describe(error)}") from error


def _remove(subject: Subject, paths: list[Path], kept: list[Path]) -> None:
    """Delete the files at `paths`, except for those that are `kept`.

    The paths come from a record, which anyone may have edited. So nothing outside the subject's
    folder is deleted.
    """
    places, folder = set(map(place_of, kept)), subject.folder.resolve()
    for path in filter(os.path.isfile, paths):
        if path.parent.resolve().is_relative_to(folder) and place_of(path) not in places:
            path.unlink()


@contextlib.contextmanager
def replacing_fit(subject: Subject, written: list[Path]) -> Iterator[None]:
    """Mark the folder as unfinished while the caller writes a fit that replaces any earlier one.

    The caller appends each output's path to `written`, and last writes the record to the marker's
    path. However the block ends, the earlier fit's files are then deleted, unless this run wrote or
    read them. The marker becomes the record only if that is in `written`.
    """
    record, earlier = subject.outputs["record"], listed_files(subject)
    if record.exists() and not earlier:
        announce(finding("input.unreadable_record", "caution", path=str(record)))
    _mark_unfinished(subject, earlier)
    try:
        yield
    finally:
        _remove(subject, earlier, [subject.marker, *written, *subject.files_read])
    if record in written:
        subject.marker.replace(record)
