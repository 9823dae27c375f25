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
    source: str  # one of NAMES, "file", a BIDS "study", or "object" if Python gave a LearnedPrior
    for_model: str | LearnedPrior  # for a cohort, "learned" until it has been
    file: Path | None = None
    n_subjects: int | None = None  # that this run learns it from
    cautions: tuple[Finding, ...] = ()  # for every subject
    protocol: Protocol | None = None  # that most of a cohort have

    @property
    def is_learned(self) -> bool:
        return self.source not in ("weak", "flat")

    @property
    def identity(self) -> str:
        return self.for_model if isinstance(self.for_model, str) else fingerprint(self.for_model)

    def _with_caution(self, name: str, **details: object) -> "PriorChoice":
        return self._replace(cautions=(*self.cautions, finding(name, "caution", **details)))

    def learned_from(self, protocols: list[Protocol], prior: LearnedPrior) -> "PriorChoice":
        """That of a cohort, from one protocol for each subject that could be read."""
        n_subjects, usual = len(protocols), usual_protocol(protocols)
        chosen = self._replace(for_model=prior, n_subjects=n_subjects, protocol=usual)
        return chosen if n_subjects > 1 else chosen._with_caution("prior.lone_subject")

    def cautions_for(self, own: Protocol) -> list[Finding]:
        """For a subject whose shells are not those of its cohort."""
        if self.source != "cohort" or (self.protocol and self.protocol.matches(own)):
            return []
        usual = self.protocol and str(self.protocol)
        return [finding("prior.odd_one_in_cohort", "caution", own=str(own), usual=usual)]

    def beside(self, earlier: Iterable[str | None]) -> "PriorChoice":
        """With a caution, if subjects that keep their outputs were fitted under other priors."""
        own = self.identity
        others = sum(each not in (None, own) for each in earlier)
        if self.source == "learned" or not others:
            return self
        return self._with_caution("prior.mixed", subjects=others)

    def among(self, n_subjects: int) -> "PriorChoice":
        """With a caution, if so many subjects would not share it."""
        if self.source != "learned" or n_subjects == 1:
            return self
        return self._with_caution("prior.unshared", subjects=n_subjects)


def read_prior(value: object) -> PriorChoice:
    """A name wins over a file of that name, which ``./`` before it still reaches."""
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
    """Equal for equal priors, so that records show which subjects shared one."""
    return hashlib.sha256(json.dumps(as_plain(prior)).encode()).hexdigest()[:12]
