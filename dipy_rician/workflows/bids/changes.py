"""Finds the inputs that have changed since a scan was fitted, so that its fit is out of date.

A fit's record holds the digests of its inputs. The participant level compares them with the files
that it is about to read. The group level is not given the fit's flags, so it takes those from the
record and looks for the files again.
"""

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

# These inputs are named by flags, so they cannot be found from the layout of the dataset.
FLAG_INPUTS = ("sigma", "runs", "outlier_map", "grad_dev")


def _fingerprints(path: Path) -> list[str]:
    """Return the fingerprint of a file's prior as a list, which is empty if it is unreadable."""
    with contextlib.suppress(OSError, ValueError):
        return [fingerprint(load_prior(path))]
    return []


def raw_dataset_of(record: Record, scan: Path, study: Study) -> Path | None:
    """Return the raw dataset of a fit, if it has one that can be found.

    This run's --raw comes first, then the --raw in the fit's record, and then QSIPrep's log.
    """
    if study.raw or not study.seeks_raw:
        return study.raw
    recorded = locate(str(record["bids"].get("raw")), study.roots)
    return recorded if recorded and recorded.is_dir() else study.raw_dataset(scan)


class ChangeFinder:
    """Compares fits' records with the study as it is now. It reads priors and plans only once.

    Changed inputs are returned as the keys that `name_change` puts into words.
    """

    def __init__(self, study: Study) -> None:
        self._study = study
        self._priors = functools.cache(functools.partial(kept_priors, study))
        self._plans = functools.cache(functools.partial(kept_plans, study))
        self._file_fingerprints = functools.cache(_fingerprints)

    def _changes(self, record: Record, subject: Subject, priors: list[str] | None) -> list[str]:
        """Return the inputs that have changed, and "plan" if the study now has other decisions."""
        changed = changed_inputs(record, subject, priors)
        agreed = record.get("identity", {}).get("agreed")
        if agreed and (plans := self._plans(model_of(record))) and agreed not in plans:
            changed.append("plan")
        return changed

    def for_a_run(self, record: Record, subject: Subject, request: Request) -> list[str]:
        """Return the inputs in which this run's fit would differ from the recorded one."""
        # Until the study's own prior has been read or learned, the request says only "learned".
        is_the_studys = request.prior.for_model == "learned"
        priors = self._priors(model_of(record)) if is_the_studys else [request.prior.identity]
        return self._changes(record, subject, priors)

    def _find(self, scan: Path, key: str, name: str) -> Path | None:
        """Return the file of the flag `key`, which the record calls `name`, or None if not found.

        The record does not say where a file far from the study lies, so that needs the flag again.
        """
        if given := self._study.flags.get(key):
            with contextlib.suppress(FileNotFoundError):
                return file_for(scan, key, str(given[0] if isinstance(given, list) else given))
        # Version 0.3 recorded full paths, which do not hold once the study has moved.
        path = Path(name) if Path(name).is_absolute() else locate(name, self._study.roots)
        return path if path and path.exists() else None

    def as_recorded(self, record: Record, scan: Path) -> list[str]:
        """Return the inputs that would differ if the recorded run were repeated now.

        A raw dataset or a flag's file that cannot be found is not compared.
        """
        origin, recorded = record["bids"], record["inputs"]
        asked, raw = origin.get("raw", NO_RAW), raw_dataset_of(record, scan, self._study)
        # The raw runs count if the user named their dataset, or if the fit did read some.
        was_named = asked not in (NO_RAW, RAW_FROM_LOG)
        study = replace(
            self._study,
            flags=origin["flags"],
            raw=raw if was_named or "raw1" in recorded else None,
            seeks_raw=asked == RAW_FROM_LOG,
        )
        files = {
            key: self._find(scan, key, recorded[key]) for key in FLAG_INPUTS if key in recorded
        }
        not_found = [key for key, path in files.items() if path is None] + ([] if raw else ["raw"])
        given = {key: path for key, path in files.items() if path}
        try:
            subject = study.resolve(scan, given)
        except FileNotFoundError:
            return ["bvals, bvecs or raw"]
        # `priors` has the fingerprints that the fit's prior may have today. None skips that check.
        source, priors = record["prior"]["source"], None
        if source == "study":
            priors = self._priors(model_of(record))
        elif source == "file" and (path := self._find(scan, "prior", record["options"]["prior"])):
            priors = self._file_fingerprints(path)
        changed = self._changes(record, subject, priors)
        return [key for key in changed if not key.startswith(tuple(not_found))]
