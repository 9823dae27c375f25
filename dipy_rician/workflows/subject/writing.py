"""Write a subject's outputs, either all of them or those that an earlier run lacks."""

import functools
import importlib
from collections.abc import Callable
from pathlib import Path

from dipy_rician.support.atomic import atomic_path, write_text
from dipy_rician.support.text_files import read_json
from dipy_rician.support.threads import thread_pool
from dipy_rician.workflows.messages import describe
from dipy_rician.workflows.subject.fitted import FittedSubject
from dipy_rician.workflows.subject.folder import replacing_fit
from dipy_rician.workflows.subject.outputs import json_text, outputs_of
from dipy_rician.workflows.subject.record import extended, record


def add_outputs(result: FittedSubject) -> None:
    """Write the files that an earlier run of the same fit lacks, and leave its others alone.

    The record is updated first. If this run is killed, the next one finds files that are listed but
    missing, and writes them.
    """
    subject, path = result.subject, result.subject.outputs["record"]
    result.written += subject.adds
    earlier, new = read_json(path), record(result)
    # The DIC depends on every draw of every voxel, so it shows whether the draws were repeated.
    # The two are compared as text, so that NaN equals NaN.
    if str(new["dic"]) != str(earlier["dic"]):
        raise ValueError(
            f"Nothing was added to the fit in {path}, as this machine does not repeat its draws. "
            f"Give --force to replace that fit."
        )
    write_text(path, json_text(extended(earlier, new)))
    outputs = outputs_of(type(result.fit._signal))
    for key in subject.adds:
        with atomic_path(subject.outputs[key]) as temporary:
            outputs[key].write(result, temporary)


def write_outputs(result: FittedSubject) -> None:
    """Write all outputs on several threads, each file completely or not at all.

    If one fails, the others are still written, except for the record. The folder then stays marked
    as unfinished, and a RuntimeError is raised.
    """
    subject, outputs = result.subject, outputs_of(type(result.fit._signal))
    failures: dict[Path, Exception] = {}
    written: list[Path] = []

    def attempt(path: Path, write: Callable[[Path], object]) -> None:
        try:
            with atomic_path(subject.marker if path == subject.outputs["record"] else path) as part:
                write(part)
        except Exception as error:
            failures[path] = error
        else:
            written.append(path)

    def attempt_own(key: str) -> None:
        attempt(subject.outputs[key], functools.partial(outputs[key].write, result))

    def note_written(keys: list[str]) -> None:
        result.written += [key for key in keys if subject.outputs[key] in written]

    # The report and the record say which other files were written, so they come last.
    independent = [key for key in subject.outputs if key not in ("report", "record")]
    with replacing_fit(subject, written), thread_pool(result.n_threads) as (pool, _):
        # The report needs Matplotlib, whose import takes as long as writing the maps does.
        pool.submit(importlib.import_module, "matplotlib.figure")
        list(pool.map(attempt_own, independent))
        for each in result.tabulations:
            for key, path in each.outputs.items():
                attempt(path, functools.partial(each.write, key))
        note_written(independent)
        attempt_own("report")
        note_written(["report"])
        if not failures:
            attempt_own("record")
            note_written(["record"])
    if failures:
        (path, cause), *others = sorted(failures.items())
        more = f" and {len(others)} more" if others else ""
        raise RuntimeError(
            f"Wrote {len(written)} outputs, but not {path}{more}: {describe(cause)} Mend "
            f"that, and fit again with --force."
        ) from cause
