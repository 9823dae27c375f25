"""From patterns of file names to subjects, each with its inputs and outputs."""

import hashlib
import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from dipy.workflows.multi_io import concatenate_inputs, connect_output_paths

from dipy_rician.support.paths import Pattern, place_of
from dipy_rician.workflows.cohort.pairing import pair_files
from dipy_rician.workflows.files.atlas import find_names
from dipy_rician.workflows.subject.paths import Subject
from dipy_rician.workflows.subject.raw_runs import raw_inputs, with_tables

STRATEGIES = ("absolute", "append", "prepend")
# Those that DIPY's commands have too, and that --mix_names puts into the outputs' names.
NAMING_INPUTS = ("dwi", "bvals", "bvecs", "mask")
# In bytes. Disks take names of 255, and this leaves room for each output's and checkpoint's own.
LONGEST_PREFIX, SHORTENED = 230, 200


def check_distinct(subjects: list[Subject]) -> None:
    """No output may take the place of an input, or of another output."""
    inputs = {place_of(path) for subject in subjects for path in subject.files_read}
    owners: dict[str, Subject] = {}
    for subject in subjects:
        for path in subject.files_written:
            place = place_of(path)
            if place in inputs:
                raise ValueError(
                    f"The output {path} is also an input. Rename it, or give another --out_dir."
                )
            if owners.get(place) is subject:
                raise ValueError(f"Two outputs are both named {path}. Rename one.")
            if place in owners:
                raise ValueError(
                    f"{owners[place].name} and {subject.name} would both write {path}. Give "
                    f"--out_strat append and a relative --out_dir to write beside each image, "
                    f"or --mix_names if the images' names differ."
                )
            owners[place] = subject


def _tagged(image: Path, identity: bytes) -> str:
    """A name of bounded length: the image's, and a fingerprint."""
    stem = os.fsencode(image.name.partition(".")[0])[:SHORTENED].decode(errors="ignore")
    return f"{stem}-{hashlib.sha256(identity).hexdigest()[:12]}"


def _prefix(inputs: list[Path]) -> str:
    """That of DIPY's --mix_names, unless the disk would refuse it."""
    (mixed,) = concatenate_inputs([[path] for path in inputs])
    too_long = len(os.fsencode(mixed)) > LONGEST_PREFIX
    return f"{_tagged(inputs[0], os.fsencode(mixed))}__" if too_long else mixed


def checkpoint_of(subject: Subject, path: str | os.PathLike | None, several: bool) -> Path | None:
    """In a folder, the name follows from the inputs, so that subjects can be added later."""
    if path is None:
        return None
    if not (several or Path(path).is_dir() or str(path).endswith(os.sep)):
        return Path(path)
    if Path(path).is_file():
        raise ValueError(f"{path} is a file. With several subjects, --checkpoint takes a folder.")
    identity = b"\0".join(os.fsencode(each.resolve()) for each in subject.inputs.values())
    return Path(path) / f"{_tagged(subject.inputs['dwi'], identity)}.checkpoint"


def _with_all_it_reads(subject: Subject, prior_file: Path | None) -> Subject:
    """A prior that is read from where it would be written is in place already."""
    inputs, outputs = subject.inputs, dict(subject.outputs)
    if prior_file and place_of(outputs["prior"]) == place_of(prior_file):
        del outputs["prior"]
    unnamed = "labels" in inputs and "label_names" not in inputs
    also_read = prior_file, find_names(inputs["labels"]) if unnamed else None
    return replace(subject, outputs=outputs, also_read=tuple(filter(None, also_read)))


def _raw_images(raw: Sequence[Pattern], dwi: Pattern, n_subjects: int) -> list[list[Path]]:
    """Return each subject's raw runs. A lone subject has all that match, and others one of each."""
    if n_subjects == 1:
        return [list(dict.fromkeys(p for each in raw for p in pair_files({"raw": each})["raw"]))]
    by_run = [pair_files({"dwi": dwi, "raw": each})["raw"] for each in raw]
    if shared := [paths[0] for paths in by_run if len(set(paths)) == 1]:
        raise ValueError(
            f"Several subjects cannot share --raw {shared[0]}. Give a pattern in quotes."
        )
    return [[paths[i] for paths in by_run] for i in range(n_subjects)]


def find_subjects(
    patterns: dict[str, Pattern],
    names: dict[str, str],
    out_dir: str | os.PathLike,
    strategy: str,
    mix_names: bool,
    checkpoint: str | os.PathLike | None,
    prior_file: Path | None = None,
    raw: Sequence[Pattern] = (),
) -> list[Subject]:
    """Outputs go where any DIPY workflow would put them, but never over one another."""
    if strategy not in STRATEGIES:
        raise ValueError(f"--out_strat must be one of {', '.join(STRATEGIES)}, not {strategy!r}.")
    files = pair_files(patterns)
    raw_images = _raw_images(raw, patterns["dwi"], len(files["dwi"]))
    _, folders = connect_output_paths(
        [files["dwi"]], out_dir, [""], output_strategy=strategy, mix_names=False
    )
    subjects = []
    for i, (folder,) in enumerate(folders):
        inputs = {key: paths[i] for key, paths in files.items()}
        naming = [path for key, path in inputs.items() if key in NAMING_INPUTS]
        prefix = _prefix(naming) if mix_names else ""
        inputs |= raw_inputs(map(with_tables, raw_images[i]))
        outputs = {key: folder / f"{prefix}{name}" for key, name in names.items()}
        subject = _with_all_it_reads(Subject(inputs, outputs, folder), prior_file)
        own = checkpoint_of(subject, checkpoint, several=len(folders) > 1)
        subjects.append(replace(subject, checkpoint=own))
    check_distinct(subjects)
    return subjects
