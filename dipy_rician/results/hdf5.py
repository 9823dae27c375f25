"""The HDF5 file of a saved fit. Its layout is set out in doc/saving.md."""

import contextlib
import dataclasses
import errno
import importlib.metadata
import json
import os
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import h5py
import numpy as np
from dipy.core.gradients import GradientTable

from dipy_rician.inputs.dipy_keywords import FIT_METHODS
from dipy_rician.inputs.options import OPTION_NAMES
from dipy_rician.priors.learned import LearnedPrior, as_plain, from_plain
from dipy_rician.priors.spatial import SpatialPrior
from dipy_rician.results.estimates import UNFITTED, Estimates, compact
from dipy_rician.signals.catalogue import SIGNAL_MODELS
from dipy_rician.support.atomic import atomic_path
from dipy_rician.support.placeholders import require_content

FORMAT = "dipy_rician fit"
FORMAT_VERSION = 2
HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"
TABLE = ("gradients", "bvals", "bvecs", "b0_threshold", "big_delta", "small_delta", "btens")
GROUPS = ("maps", "moments", "traces", "facts")


class Saved(NamedTuple):
    """What a file holds."""

    signal_name: str
    gtab: GradientTable
    options: dict[str, Any]  # the model's keyword arguments
    estimates: Estimates
    rows: np.ndarray
    edits: dict[str, np.ndarray]  # the fit's arrays that were written to


@contextlib.contextmanager
def _open(path: str | os.PathLike, mode: str) -> Iterator[h5py.File]:
    """Through a file of Python's, on which HDF5 takes no lock for a network disk to refuse.

    None is needed, since a file gets its name only once it is whole. ``locking=False`` would yield
    to the environment, and clash with a handle that the user holds on the same file.
    """
    with (
        open(path, {"r": "rb", "w": "w+b"}[mode]) as raw,
        # Cached chunks are written by a destructor, where a full disk crashes the interpreter.
        h5py.File(raw, mode, rdcc_nbytes=0) as file,
    ):
        yield file


def _write_group(group: h5py.Group, values: Mapping[str, Any]) -> None:
    """Arrays become datasets, and anything else an attribute in JSON."""
    for name, value in values.items():
        if isinstance(value, np.ndarray):
            # HDF5 has checksums only for what it can cut into chunks.
            group.create_dataset(name, data=value, fletcher32=bool(value.ndim and value.size))
        else:
            group.attrs[name] = json.dumps(value, default=lambda number: number.item())


def _read_group(group: h5py.Group) -> dict[str, Any]:
    values = {name: np.asarray(dataset[()]) for name, dataset in group.items()}
    return values | {name: json.loads(text) for name, text in group.attrs.items()}


def _plain_options(given: dict[str, Any]) -> dict[str, Any]:
    options = dict(given)
    if isinstance(given["regularization"], SpatialPrior):
        options["regularization"] = dataclasses.asdict(given["regularization"])
    if isinstance(given["prior"], LearnedPrior):
        options["prior"] = as_plain(given["prior"])
    if callable(given["fit_method"]):
        # `outliers` holds its only effect, so a function that DIPY has no name for is left out.
        names = {function: name for name, function in FIT_METHODS.items()}
        options["fit_method"] = names.get(given["fit_method"], "WLS")
    return options


def write_fit(path: str | os.PathLike, saved: Saved) -> None:
    estimates, rows = compact(saved.estimates, saved.rows)
    groups = {
        "gtab": {name: getattr(saved.gtab, name, None) for name in TABLE},
        "options": _plain_options(saved.options),
        "voxels": {"rows": rows, "parameters": estimates.parameters, "draws": estimates.draws},
        "prior": {} if estimates.prior is None else as_plain(estimates.prior),
        "edits": saved.edits,
        **{name: getattr(estimates, name) for name in GROUPS},
    }
    with atomic_path(path) as temporary, _open(temporary, "w") as file:
        file.attrs["format"] = FORMAT
        file.attrs["format_version"] = FORMAT_VERSION
        file.attrs["signal_model"] = saved.signal_name
        file.attrs["dipy_rician_version"] = importlib.metadata.version("dipy_rician")
        for name, values in groups.items():
            _write_group(file.create_group(name, track_order=True), values)


def _gradient_table(values: dict[str, Any]) -> GradientTable:
    gtab = GradientTable(values["gradients"])
    # Derived again from the gradients, the b-values and directions would differ in the last bit.
    for name in TABLE:
        setattr(gtab, name, values[name])
    return gtab


def _read_contents(file: h5py.File) -> Saved:
    options, voxels = _read_group(file["options"]), _read_group(file["voxels"])
    options.setdefault("outliers", None)
    if isinstance(options["regularization"], dict):
        options["regularization"] = SpatialPrior(**options["regularization"])
    if isinstance(options["prior"], dict):
        options["prior"] = from_plain(options["prior"])
    rows, groups = voxels["rows"], {name: _read_group(file[name]) for name in GROUPS}
    plain = _read_group(file["prior"]) if file.attrs["format_version"] > 1 else {}
    prior = from_plain(plain) if plain else None
    estimates = Estimates(voxels["parameters"], voxels["draws"], **groups, prior=prior)
    n = len(estimates.parameters)
    by_voxel = [estimates.draws, *estimates.maps.values(), *estimates.moments.values()]
    if any(len(values) != n for values in by_voxel) or ((rows < UNFITTED) | (rows >= n)).any():
        raise ValueError("its arrays disagree in their number of voxels")
    if missing := set(OPTION_NAMES) - set(options):
        raise ValueError(f"it lacks the option {min(missing)}")
    name = file.attrs["signal_model"] if file.attrs["format_version"] > 1 else "tensor"
    if name not in SIGNAL_MODELS:
        raise ValueError(f"there is no signal model {name!r}")
    edits = _read_group(file["edits"]) if "edits" in file else {}
    return Saved(name, _gradient_table(_read_group(file["gtab"])), options, estimates, rows, edits)


def read_fit(path: str | os.PathLike) -> Saved:
    require_content(Path(path))
    # A missing or unreadable file raises its usual error here.
    with open(path, "rb") as raw:
        start = raw.read(len(HDF5_SIGNATURE))
    foreign = f"{path} is not a fit that was written by fit.save."
    if not HDF5_SIGNATURE.startswith(start):
        raise ValueError(foreign)
    try:
        with _open(path, "r") as file:
            ours = str(file.attrs.get("format")) == FORMAT
            version = int(file.attrs["format_version"]) if ours else None
            if version is not None and version <= FORMAT_VERSION:
                return _read_contents(file)
    except (OSError, KeyError, ValueError, TypeError, RuntimeError, OverflowError) as error:
        # An error of the disk says nothing of the file. A damaged address gives EINVAL.
        if isinstance(error, OSError) and error.errno not in (None, errno.EINVAL):
            raise OSError(error.errno, error.strerror, os.fspath(path)) from error
        raise ValueError(
            f"{path} is truncated or damaged. Copy it anew, or fit again. ({error})"
        ) from error
    if not ours:
        raise ValueError(foreign)
    raise ValueError(
        f"{path} is in format {version}, but this version of dipy_rician reads formats up to "
        f"{FORMAT_VERSION}. Upgrade dipy_rician."
    )
