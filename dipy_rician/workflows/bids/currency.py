"""Whether a study's fits are still those of its files, for both levels of the BIDS App."""

import contextlib
import functools
from dataclasses import replace
from pathlib import Path

from dipy_rician.priors.learned import load_prior
from dipy_rician.workflows.bids.source import file_for
from dipy_rician.workflows.bids.study import NO_RAW, RAW_FROM_LOG, Study
from dipy_rician.workflows.bids.study_plan import kept_plans
from dipy_rician.workflows.bids.study_prior import kept_priors
from dipy_rician.workflows.files.shared_names import locate
from dipy_rician.workflows.options.prior_choice import fingerprint
from dipy_rician.workflows.options.request import Request
from dipy_rician.workflows.subject.identity import Record, changed_inputs, model_of
from dipy_rician.workflows.subject.paths import Subject

# The inputs that a flag names, and that the dataset therefore does not lead to.
GIVEN = ("sigma", "runs", "outlier_map", "grad_dev")


def _fingerprints(path: Path) -> list[str]:
    with contextlib.suppress(OSError, ValueError):
        return [fingerprint(load_prior(path))]
    return []


def raw_dataset_of(record: Record, scan: Path, study: Study) -> Path | None:
    """Return the raw dataset of a fit: the one that is given now, or was then, or the log's."""
    if study.raw or not study.seeks_raw:
        return study.raw
    named = locate(str(record["bids"].get("raw")), study.roots)
    return named if named and named.is_dir() else study.raw_dataset(scan)


class Currency:
    """Compares records with a study as it is today. Its priors and plans are read once."""

    def __init__(self, study: Study) -> None:
        self._study = study
        self._priors = functools.cache(functools.partial(kept_priors, study))
        self._plans = functools.cache(functools.partial(kept_plans, study))
        self._of_file = functools.cache(_fingerprints)

    def _changes(self, record: Record, subject: Subject, priors: list[str] | None) -> list[str]:
        changed = changed_inputs(record, subject, priors)
        agreed = record.get("identity", {}).get("agreed")
        if agreed and (plans := self._plans(model_of(record))) and agreed not in plans:
            changed.append("plan")
        return changed

    def for_a_run(self, record: Record, subject: Subject, request: Request) -> list[str]:
        """Name the inputs in which the fit that a run asks for differs from the record's."""
        is_the_studys = request.prior.for_model == "learned"
        priors = self._priors(model_of(record)) if is_the_studys else [request.prior.identity]
        return self._changes(record, subject, priors)

    def _find(self, scan: Path, key: str, name: str) -> Path | None:
        """Find a file that a flag named. One far from the study needs that flag again."""
        if given := self._study.flags.get(key):
            with contextlib.suppress(FileNotFoundError):
                return file_for(scan, key, str(given[0] if isinstance(given, list) else given))
        # Version 0.3 recorded full paths, which do not hold once the study has moved.
        path = Path(name) if Path(name).is_absolute() else locate(name, self._study.roots)
        return path if path and path.exists() else None

    def as_recorded(self, record: Record, scan: Path) -> list[str]:
        """Name the inputs that have changed, if the run that the record tells of were repeated.

        A raw dataset or a given file that cannot be found from here is not compared.
        """
        origin, named = record["bids"], record["inputs"]
        asked, raw = origin.get("raw", NO_RAW), raw_dataset_of(record, scan, self._study)
        was_named = asked not in (NO_RAW, RAW_FROM_LOG)
        study = replace(
            self._study,
            flags=origin["flags"],
            raw=raw if was_named or "raw1" in named else None,
            seeks_raw=asked == RAW_FROM_LOG,
        )
        files = {key: self._find(scan, key, named[key]) for key in GIVEN if key in named}
        unseen = [key for key, path in files.items() if path is None] + ([] if raw else ["raw"])
        given = {key: path for key, path in files.items() if path}
        try:
            if origin["atlas"]:
                given["labels"] = study.source.atlas(scan, origin["atlas"])
        except FileNotFoundError:
            return ["labels"]
        try:
            subject = study.resolve(scan, given)
        except FileNotFoundError:
            return ["bvals, bvecs or raw"]
        source, priors = record["prior"]["source"], None
        if source == "study":
            priors = self._priors(model_of(record))
        elif source == "file" and (path := self._find(scan, "prior", record["options"]["prior"])):
            priors = self._of_file(path)
        changed = self._changes(record, subject, priors)
        return [key for key in changed if not key.startswith(tuple(unseen))]
