"""Writing a subject's outputs, side by side."""

from pathlib import Path

from dipy_rician.sampling.engines import thread_pool
from dipy_rician.support.atomic import atomic_path
from dipy_rician.workflows.messages import describe
from dipy_rician.workflows.subject.fitted import FittedSubject
from dipy_rician.workflows.subject.folder import replacing_fit
from dipy_rician.workflows.subject.outputs import OUTPUTS


def write_outputs(result: FittedSubject) -> None:
    """Each file whole or not at all. One that fails costs only the record."""
    subject = result.subject
    failures: dict[Path, Exception] = {}

    def attempt(key: str) -> Exception | None:
        try:
            with atomic_path(subject.marker if key == "record" else subject.outputs[key]) as path:
                OUTPUTS[key].write(result, path)
        except Exception as error:
            return error
        return None

    def note(key: str, error: Exception | None) -> None:
        if error is None:
            result.written.append(key)
        else:
            failures[subject.outputs[key]] = error

    # The report and the record tell which of the others were written, so they wait for them.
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
