"""The HDF5 file of a saved fit. Its layout is set out in doc/saving.md."""

import contextlib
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

from dipy_rician.options import OPTIONS, Options, read_options
from dipy_rician.plan import Plan, plan_as_plain, plan_from_plain
from dipy_rician.priors.learned import as_plain, from_plain
from dipy_rician.results.estimates import UNFITTED, Estimates, compact
from dipy_rician.results.global_heap import CheckedReader
from dipy_rician.results.upgrade import before_the_survey
from dipy_rician.signals.registry import model_named, signal_model
from dipy_rician.signals.signal_model import SignalModel
from dipy_rician.support.atomic import atomic_path
from dipy_rician.support.declarations import declared_in
from dipy_rician.support.placeholders import require_content

FORMAT = "dipy_rician fit"
FORMAT_VERSION = 4
HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"
# The attributes of the gradient table that are saved.
TABLE = ("gradients", "bvals", "bvecs", "b0_threshold", "big_delta", "small_delta", "btens")
# The dictionaries of `Estimates` that are saved, each as a group of its name.
GROUPS = ("maps", "moments", "traces", "facts")


class NewerFileError(Exception):
    """The file is sound, but needs a later version of this package."""


class Saved(NamedTuple):
    """The contents of a saved fit's file."""

    signal: SignalModel
    gtab: GradientTable
    options: Options
    plan: Plan
    estimates: Estimates
    rows: np.ndarray  # An image of each voxel's row in the estimates.
    edits: dict[str, np.ndarray]  # The fit's arrays that the user changed in place, by name.


@contextlib.contextmanager
def _open(path: str | os.PathLike, mode: str) -> Iterator[h5py.File]:
    """Open an HDF5 file through a Python file object, on which HDF5 takes no lock.

    A network disk might refuse a lock, and none is needed, since a file gets its name only once it
    is whole. h5py's ``locking=False`` would not do: an environment variable overrides it, and it
    clashes with any handle that the user holds on the same file.
    """
    with (
        open(path, {"r": "rb", "w": "w+b"}[mode]) as raw,
        # Cached chunks are written by a destructor, where a full disk crashes the interpreter.
        h5py.File(CheckedReader(raw) if mode == "r" else raw, mode, rdcc_nbytes=0) as file,
    ):
        yield file


def _write_group(group: h5py.Group, values: Mapping[str, Any]) -> None:
    """Write the arrays among the `values` as datasets, and the others as attributes in JSON."""
    for name, value in values.items():
        if isinstance(value, np.ndarray):
            # HDF5 has checksums only for what it can cut into chunks.
            group.create_dataset(name, data=value, fletcher32=bool(value.ndim and value.size))
        else:
            group.attrs[name] = json.dumps(value, default=lambda number: number.item())


def _read_array(dataset: h5py.Dataset) -> np.ndarray:
    """Return a dataset's values, or raise an error if a part of it is missing from the file."""
    values = np.asarray(dataset[()])
    # A chunk that a damaged index has lost reads as zeros, but reading it directly raises an error.
    for part in dataset.iter_chunks() if dataset.chunks else ():
        if not values[part].any():
            dataset.id.read_direct_chunk([each.start for each in part])
    return values


def _read_group(group: h5py.Group) -> dict[str, Any]:
    values = {name: _read_array(dataset) for name, dataset in group.items()}
    return values | {name: json.loads(text) for name, text in group.attrs.items()}


def write_fit(path: str | os.PathLike, saved: Saved) -> None:
    """Write a fit to `path`, which is replaced only once the new file is whole."""
    estimates, rows = compact(saved.estimates, saved.rows)
    groups = {
        "gtab": {name: getattr(saved.gtab, name, None) for name in TABLE},
        "options": saved.signal.arguments | saved.options.plain(),
        "plan": plan_as_plain(saved.plan),
        "voxels": {"rows": rows, "parameters": estimates.parameters, "draws": estimates.draws},
        "prior": {} if estimates.prior is None else as_plain(estimates.prior),
        "edits": saved.edits,
        **{name: getattr(estimates, name) for name in GROUPS},
    }
    with atomic_path(path) as temporary, _open(temporary, "w") as file:
        file.attrs["format"] = FORMAT
        file.attrs["format_version"] = FORMAT_VERSION
        file.attrs["signal_model"] = saved.signal.name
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
    """Read an open file of any format up to the present one, and upgrade an earlier one."""
    if (version := int(file.attrs["format_version"])) > FORMAT_VERSION:
        raise NewerFileError(
            f"is in format {version}, but this version of dipy_rician reads formats up to "
            f"{FORMAT_VERSION}"
        )
    plain_options, voxels = _read_group(file["options"]), _read_group(file["voxels"])
    # Format 1 knew only tensors, and no learned prior.
    name = file.attrs["signal_model"] if version > 1 else "tensor"
    # The options that all models share are in OPTIONS, so the others are the signal model's own.
    arguments = {key: value for key, value in plain_options.items() if key not in OPTIONS}
    if unknown := set(arguments) - set(declared_in(model_named(name).signal_type)):
        raise NewerFileError(
            f"has the option {min(unknown)}, which this version of dipy_rician lacks"
        )
    signal = signal_model(name, **arguments)
    given = {k: OPTIONS[k].from_plain(v) for k, v in plain_options.items() if k in OPTIONS}
    rows, groups = voxels["rows"], {name: _read_group(file[name]) for name in GROUPS}
    plain = _read_group(file["prior"]) if version > 1 else {}
    prior = from_plain(plain) if plain else None
    estimates = Estimates(voxels["parameters"], voxels["draws"], **groups, prior=prior)
    n = len(estimates.parameters)
    by_voxel = [estimates.draws, *estimates.maps.values(), *estimates.moments.values()]
    if any(len(values) != n for values in by_voxel) or ((rows < UNFITTED) | (rows >= n)).any():
        raise ValueError("its arrays disagree in their number of voxels")
    gtab = _gradient_table(_read_group(file["gtab"]))
    if version < 4:
        options, plan = before_the_survey(given, signal, gtab, estimates, rows)
    else:
        options, plan = read_options(given, signal), plan_from_plain(_read_group(file["plan"]))
    edits = _read_group(file["edits"]) if "edits" in file else {}
    return Saved(signal, gtab, options, plan, estimates, rows, edits)


def read_fit(path: str | os.PathLike) -> Saved:
    """Read a saved fit. Raise ValueError if the file is not one, or is damaged or too new."""
    require_content(Path(path))
    # A missing or unreadable file raises its usual error here.
    with open(path, "rb") as raw:
        start = raw.read(len(HDF5_SIGNATURE))
    foreign = f"{path} is not a fit that was written by fit.save."
    if not HDF5_SIGNATURE.startswith(start):
        raise ValueError(foreign)
    try:
        with _open(path, "r") as file:
            if str(file.attrs.get("format")) == FORMAT:
                return _read_contents(file)
    except NewerFileError as error:
        raise ValueError(f"{path} {error}. Upgrade dipy_rician.") from None
    except (OSError, KeyError, ValueError, TypeError, RuntimeError, OverflowError) as error:
        # An error of the disk is passed on, since the file may be sound. EINVAL is not one of
        # those: it comes from seeking to a damaged address.
        if isinstance(error, OSError) and error.errno not in (None, errno.EINVAL):
            raise OSError(error.errno, error.strerror, os.fspath(path)) from error
        raise ValueError(
            f"{path} is truncated or damaged. Copy it anew, or fit again. ({error})"
        ) from error
    raise ValueError(foreign)
