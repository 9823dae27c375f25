"""What ``--prior`` asks for: a prior by name, one from a file, or one for the whole cohort."""

import hashlib
import json
import os
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

from dipy_rician.checks.finding import Finding
from dipy_rician.inputs.protocols import Protocol, usual_protocol
from dipy_rician.options import PRIORS
from dipy_rician.priors.learned import LearnedPrior, as_plain, load_prior

NAMES = (*PRIORS, "cohort")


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

    def _with_caution(self, message: str) -> "PriorChoice":
        return self._replace(cautions=(*self.cautions, Finding("prior", "caution", message)))

    def learned_from(self, protocols: list[Protocol], prior: LearnedPrior) -> "PriorChoice":
        """That of a cohort, from one protocol for each subject that could be read."""
        n_subjects, usual = len(protocols), usual_protocol(protocols)
        chosen = self._replace(for_model=prior, n_subjects=n_subjects, protocol=usual)
        if n_subjects > 1:
            return chosen
        return chosen._with_caution(
            "--prior cohort had only one subject to learn from, so the prior is that subject's "
            "own, and that can pass for a difference from subjects of other runs. Give all "
            "subjects to one run, or give every run the same prior.json as its --prior. For a "
            "lone scan, give --prior learned."
        )

    def cautions_for(self, own: Protocol) -> list[Finding]:
        """For a subject whose shells are not those of its cohort."""
        if self.source != "cohort" or (self.protocol and self.protocol.matches(own)):
            return []
        others = f"most have {self.protocol}" if self.protocol else "no protocol is that of most"
        message = (
            f"This subject has the shells {own}, but in the cohort whose prior it shares {others}. "
            f"What a fit measures changes with b, so that prior biases it, and its maps do not "
            f"compare with the others'. Fit each protocol in a run of its own, or keep the shells "
            f"that all have, with --bmax."
        )
        return [Finding("prior", "caution", message)]

    def beside(self, earlier: Iterable[str | None]) -> "PriorChoice":
        """With a caution, if subjects that keep their outputs were fitted under other priors."""
        own = self.identity
        others = sum(each not in (None, own) for each in earlier)
        if self.source == "learned" or not others:
            return self
        message = (
            f"The outputs that exist for {others} of the subjects were fitted under another prior "
            f"than this run's, and that can pass for a difference between subjects. Fit the new "
            f"ones again with the --prior of the others (their prior.json, if they have one), or "
            f"all of them with --force."
        )
        return self._with_caution(message)

    def among(self, n_subjects: int) -> "PriorChoice":
        """With a caution, if so many subjects would not share it."""
        if self.source != "learned" or n_subjects == 1:
            return self
        message = (
            f"Each of the {n_subjects} subjects learns its own prior, which shrinks its maps in "
            f"its own way, and that can pass for a difference between them. To compare subjects, "
            f"give all one prior with --prior cohort."
        )
        return self._with_caution(message)


def read_prior(value: object) -> PriorChoice:
    """A name wins over a file of that name, which ``./`` before it still reaches."""
    if isinstance(value, LearnedPrior):
        return PriorChoice("object", value)
    if value in ("learned", "cohort"):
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
