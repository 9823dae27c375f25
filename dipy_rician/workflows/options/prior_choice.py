"""What ``--prior`` asks for: a prior by name, one from a file, or one for the whole cohort."""

import hashlib
import json
import os
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

from dipy_rician.findings.finding import Finding, finding
from dipy_rician.inputs.protocols import Protocol, usual_protocol
from dipy_rician.options import PRIORS
from dipy_rician.priors.learned import LearnedPrior, as_plain, load_prior

NAMES = (*PRIORS, "cohort", "auto")


class PriorChoice(NamedTuple):
    """The prior that a run fits under, and where it comes from."""

    # This is one of NAMES, or "file", or "study" for the prior of a BIDS study, or "object" for a
    # LearnedPrior that was passed from Python.
    source: str
    # This is the model's option `prior`. A cohort has "learned" here until its prior exists.
    for_model: str | LearnedPrior
    # The prior was read from this file.
    file: Path | None = None
    # The prior is learned from this many subjects. It is None for a prior that the user gave.
    n_subjects: int | None = None
    # These findings are added to every subject's verdict.
    cautions: tuple[Finding, ...] = ()
    # A cohort's prior has the protocol that most of its subjects share, if there is one.
    protocol: Protocol | None = None

    @property
    def is_learned(self) -> bool:
        """Whether the prior is a learned one, be it learned in this run or given."""
        return self.source not in ("weak", "flat")

    @property
    def identity(self) -> str:
        """The prior's fingerprint, or its name if it is weak, flat or still to be learned."""
        return self.for_model if isinstance(self.for_model, str) else fingerprint(self.for_model)

    def _with_caution(self, name: str, **details: object) -> "PriorChoice":
        return self._replace(cautions=(*self.cautions, finding(name, "caution", **details)))

    def learned_from(self, protocols: list[Protocol], prior: LearnedPrior) -> "PriorChoice":
        """Return this choice with the `prior` that was learned from a cohort.

        `protocols` has an entry for each subject that could be read.
        """
        n_subjects, usual = len(protocols), usual_protocol(protocols)
        chosen = self._replace(for_model=prior, n_subjects=n_subjects, protocol=usual)
        return chosen if n_subjects > 1 else chosen._with_caution("prior.lone_subject")

    def cautions_for(self, own: Protocol) -> list[Finding]:
        """Return a caution if a subject's `own` shells are not those of its cohort's prior."""
        if self.source != "cohort" or (self.protocol and self.protocol.matches(own)):
            return []
        usual = self.protocol and str(self.protocol)
        return [finding("prior.odd_one_in_cohort", "caution", own=str(own), usual=usual)]

    def beside(self, earlier: Iterable[str | None]) -> "PriorChoice":
        """Return this choice, with a caution if subjects that are not refitted had other priors.

        `earlier` has the `identity` of each such subject's prior, or None if that is unknown.
        """
        own = self.identity
        others = sum(each not in (None, own) for each in earlier)
        if self.source == "learned" or not others:
            return self
        return self._with_caution("prior.mixed", subjects=others)

    def among(self, n_subjects: int) -> "PriorChoice":
        """Return this choice, with a caution if several subjects would each learn their own."""
        if self.source != "learned" or n_subjects == 1:
            return self
        return self._with_caution("prior.unshared", subjects=n_subjects)


def read_prior(value: object) -> PriorChoice:
    """Interpret the value of ``--prior``. To give a file called "weak", write ``./weak``."""
    if isinstance(value, LearnedPrior):
        return PriorChoice("object", value)
    if value in ("learned", "cohort", "auto"):
        return PriorChoice(str(value), "learned", n_subjects=1)
    if value in PRIORS:
        return PriorChoice(str(value), str(value))
    if isinstance(value, str | os.PathLike) and os.path.isfile(value):
        return PriorChoice("file", load_prior(value), Path(value).absolute())
    raise ValueError(
        f"--prior takes {', '.join(NAMES)} or the path of one prior.json, but {str(value)!r} is "
        f"neither such a name nor a file."
    )


def fingerprint(prior: LearnedPrior) -> str:
    """Return a short hash of a prior, by which records show which subjects shared it."""
    return hashlib.sha256(json.dumps(as_plain(prior)).encode()).hexdigest()[:12]
