"""Turns a command's patterns of file names into subjects, each with its inputs and outputs."""

import hashlib
import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from dipy.workflows.multi_io import concatenate_inputs, connect_output_paths

from dipy_rician.support.paths import Pattern, place_of
from dipy_rician.workflows.atlases.atlas import ATLAS_INPUTS, ATLAS_OUTPUTS, Atlas, name_of_atlas
from dipy_rician.workflows.cohort.pairing import pair_files
from dipy_rician.workflows.subject.paths import Subject
from dipy_rician.workflows.subject.raw_runs import raw_inputs, with_tables

STRATEGIES = ("absolute", "append", "prepend")
# --mix_names puts the names of these inputs before each output's name, as DIPY's commands do.
NAMING_INPUTS = ("dwi", "bvals", "bvecs", "mask")
# That prefix may have this many bytes. File systems allow 255, and the output's own name follows.
LONGEST_PREFIX = 230
# An image's name is cut to this many bytes where a digest and an ending are to follow it.
LONGEST_STEM = 200


def check_distinct(subjects: list[Subject]) -> None:
    """Raise an error if an output would overwrite an input or another output."""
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


def _short_name(image: Path, identity: bytes) -> str:
    """Return a name of bounded length, made of the image's name and a digest of `identity`."""
    stem = os.fsencode(image.name.partition(".")[0])[:LONGEST_STEM].decode(errors="ignore")
    return f"{stem}-{hashlib.sha256(identity).hexdigest()[:12]}"


def _prefix(inputs: list[Path]) -> str:
    """Return the prefix that DIPY's --mix_names gives, or a shorter one if that is too long."""
    (mixed,) = concatenate_inputs([[path] for path in inputs])
    too_long = len(os.fsencode(mixed)) > LONGEST_PREFIX
    return f"{_short_name(inputs[0], os.fsencode(mixed))}__" if too_long else mixed


def checkpoint_of(subject: Subject, path: str | os.PathLike | None, several: bool) -> Path | None:
    """Return the subject's checkpoint file, given the `path` of --checkpoint.

    That path is a folder if there are `several` subjects. The file in it is named after the
    subject's inputs, so that it is found again when other subjects are added.
    """
    if path is None:
        return None
    if not (several or Path(path).is_dir() or str(path).endswith(os.sep)):
        return Path(path)
    if Path(path).is_file():
        raise ValueError(f"{path} is a file. With several subjects, --checkpoint takes a folder.")
    identity = b"\0".join(os.fsencode(each.resolve()) for each in subject.inputs.values())
    return Path(path) / f"{_short_name(subject.inputs['dwi'], identity)}.checkpoint"


def _with_prior_file(subject: Subject, prior_file: Path | None) -> Subject:
    """Return the subject with the prior's file among the files it reads.

    If the prior is read from the place where it would be written, it is no longer an output.
    """
    outputs = dict(subject.outputs)
    if prior_file and place_of(outputs["prior"]) == place_of(prior_file):
        del outputs["prior"]
    return replace(subject, outputs=outputs, also_read=tuple(filter(None, [prior_file])))


def _with_atlas(subject: Subject, is_checked: bool) -> Subject:
    """Return the subject with any atlas of --labels, and move that atlas's outputs to it."""
    if "labels" not in subject.inputs:
        return subject
    inputs = {key: path for key, path in subject.inputs.items() if key in ATLAS_INPUTS}
    outputs = dict(subject.outputs)
    own = {key: outputs.pop(key) for key in ATLAS_OUTPUTS}
    atlas = Atlas(name_of_atlas(inputs["labels"]), inputs, own, is_checked)
    return replace(subject, outputs=outputs, atlases=(atlas,))


def _raw_images(raw: Sequence[Pattern], dwi: Pattern, n_subjects: int) -> list[list[Path]]:
    """Return each subject's raw runs, given the patterns of --raw.

    A single subject gets every file that matches. Of several, each gets one file of each pattern.
    """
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
    checks_atlas: bool = True,
) -> list[Subject]:
    """Return the subjects that the patterns match, with outputs where DIPY would put them.

    `patterns` has the inputs and `names` the outputs' file names, both by their keys in a
    `Subject`. `strategy` is the value of --out_strat. Outputs that would collide are an error.
    """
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
        subject = _with_prior_file(Subject(inputs, outputs, folder), prior_file)
        subject = _with_atlas(subject, checks_atlas)
        own = checkpoint_of(subject, checkpoint, several=len(folders) > 1)
        subjects.append(replace(subject, checkpoint=own))
    check_distinct(subjects)
    return subjects
