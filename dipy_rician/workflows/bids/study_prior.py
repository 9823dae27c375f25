"""Keeps one learned prior for each protocol of a study, in the output folder's priors/.

The first run that needs a prior learns and writes it, while other runs wait. All later runs read
that file, so participants may be fitted in separate jobs.
"""

import contextlib
import json
from collections.abc import Callable, Iterator

import numpy as np

from dipy_rician.findings.announce import findings_ignored
from dipy_rician.findings.finding import finding
from dipy_rician.inputs.protocols import Protocol
from dipy_rician.priors.learned import as_plain, load_prior
from dipy_rician.sampling.learning import TrainingSet
from dipy_rician.study import learn_from
from dipy_rician.support.atomic import write_text
from dipy_rician.support.text_files import read_json
from dipy_rician.workflows.bids.derivative import PRIORS, unused_path
from dipy_rician.workflows.bids.study import Recipe, Study
from dipy_rician.workflows.messages import logger, taking_turns
from dipy_rician.workflows.options.prior_choice import PriorChoice, fingerprint
from dipy_rician.workflows.options.request import Request
from dipy_rician.workflows.subject.earlier import finished_fit
from dipy_rician.workflows.subject.paths import Subject
from dipy_rician.workflows.subject.run import training_set

# These flags change what is learned. A run that has other values than the prior's gets a caution.
PRIOR_FLAGS = ("n_coils", "noise", "positive")
HOW_TO_RELEARN = (
    f"To learn it anew, delete the folder {PRIORS}, and fit all scans again with --force."
)
PRIOR_FILE = "model-{}_protocol-{}_prior.json"


def _given_flags(study: Study) -> dict:
    """Return this run's value of each of `PRIOR_FLAGS`, or None if it was not given."""
    return {name: study.flags.get(name) for name in PRIOR_FLAGS}


def kept_priors(study: Study, model: str) -> list[str]:
    """Return the fingerprints of the study's priors for this model, less any that is damaged."""
    found = []
    for path in (study.output / PRIORS).glob(PRIOR_FILE.format(model, "*")):
        with contextlib.suppress(OSError, ValueError):
            found.append(fingerprint(load_prior(path)))
    return found


def _refuse_a_second_prior(study: Study, model: str, peers: list[Subject]) -> None:
    """Raise an error if any peer was fitted under a prior of the study that is now lost."""
    kept = kept_priors(study, model)
    for peer in peers:
        fit = finished_fit(peer.outputs["record"], peer.folder)
        if (
            fit
            and fit.content
            and fit.content["prior"]["source"] == "study"
            and fit.prior not in kept
        ):
            raise FileNotFoundError(
                f"{study.output / PRIORS} lacks the prior that {peer.name} was fitted under, and "
                f"a new one would not compare. Restore it, or fit all scans again with --force."
            )


def _kept_prior(study: Study, model: str, protocol: Protocol) -> PriorChoice | None:
    """Return the prior on file for this model and protocol, if there is one."""
    folder = study.output / PRIORS
    for path in sorted(folder.glob(PRIOR_FILE.format(model, "*"))):
        prior = load_prior(path)
        try:
            origin = read_json(path)["study"]
            theirs, n_scans = Protocol(tuple(map(float, origin["shells"]))), len(origin["scans"])
            differing = [
                k for k, given in _given_flags(study).items() if origin["flags"][k] != given
            ]
        except (KeyError, TypeError, ValueError):
            raise ValueError(
                f"{path} does not say which protocol it is for. Restore it, or to use a prior "
                f"from elsewhere, move it out of that folder and give it as --prior."
            ) from None
        if theirs.matches(protocol):
            cautions = (finding("prior.other_flag", "caution", flag=name) for name in differing)
            return PriorChoice("study", prior, path.absolute(), n_scans, tuple(cautions))
    return None


def _learn(study: Study, peers: list[Subject], request: Request, protocol: Protocol) -> dict:
    """Learn a prior from the peers, and return the content of its file.

    A scan that cannot be read is skipped here, and fails in its own run.
    """
    used: list[str] = []

    def training_sets() -> Iterator[TrainingSet]:
        for i in np.random.default_rng(0).permutation(len(peers)):
            with contextlib.suppress(ValueError, OSError):
                training = training_set(peers[i], request)
                used.append(peers[i].inputs["dwi"].name)
                yield training

    logger.info(f"Learning the study's prior for {protocol}")
    try:
        with findings_ignored():  # Each scan's findings are reported later, by its own fit.
            prior = learn_from(training_sets())
    except ValueError:
        if not used:
            # No scan could be read. Reading one again raises the error that says why.
            training_set(peers[0], request)
        raise
    origin = {"shells": protocol.shells, "scans": sorted(used), "flags": _given_flags(study)}
    return as_plain(prior) | {"study": origin}


def study_prior(
    study: Study,
    recipe: Recipe,
    protocol: Protocol,
    peers: Callable[[], list[Subject]],
    force: bool,
) -> PriorChoice:
    """Return a protocol's prior, and learn and store it if no run has yet.

    `peers` returns the scans to learn from. It is a function because it searches the dataset, which
    most runs need not do.
    """
    folder, model = study.output / PRIORS, recipe.model
    if kept := _kept_prior(study, model, protocol):
        if kept.n_subjects == 1 and len(peers()) > 1:
            logger.warning(f"The study's prior was learned from a single scan. {HOW_TO_RELEARN}")
        return kept
    if not force:
        _refuse_a_second_prior(study, model, peers())
    folder.mkdir(exist_ok=True)
    with taking_turns(folder / model, "learn the prior"):
        if not _kept_prior(study, model, protocol):
            content = json.dumps(_learn(study, peers(), recipe.request, protocol), indent=1)
            # On a disk without locks, another run may have been quicker.
            if not _kept_prior(study, model, protocol):
                write_text(unused_path(folder, PRIOR_FILE, model), content + "\n")
    # The prior is now on file, and this run reads it as every later one will.
    return study_prior(study, recipe, protocol, peers, force)
