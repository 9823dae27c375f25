"""Write a subject's outputs, either all of them or those that an earlier run lacks."""

from pathlib import Path

from dipy_rician.sampling.engines import thread_pool
from dipy_rician.support.atomic import atomic_path, write_text
from dipy_rician.support.text_files import read_json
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

    def attempt(key: str) -> Exception | None:
        try:
            with atomic_path(subject.marker if key == "record" else subject.outputs[key]) as path:
                outputs[key].write(result, path)
        except Exception as error:
            return error
        return None

    def note(key: str, error: Exception | None) -> None:
        if error is None:
            result.written.append(key)
        else:
            failures[subject.outputs[key]] = error

    # The report and the record say which other files were written, so they come last.
    independent = [key for key in subject.outputs if key not in ("report", "record")]
    with replacing_fit(subject, result.written), thread_pool(result.n_threads) as (pool, _):
        for key, error in zip(independent, pool.map(attempt, independent), strict=True):
            note(key, error)
        note("report", attempt("report"))
        if not failures:
            note("record", attempt("record"))
    if failures:
        (path, cause), *others = failures.items()
        more = f" and {len(others)} more" if others else ""
        raise RuntimeError(
            f"Wrote {len(result.written)} outputs, but not {path}{more}: {describe(cause)} Mend "
            f"that, and fit again with --force."
        ) from cause
