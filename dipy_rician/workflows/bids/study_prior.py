"""One prior for each protocol of a study, which one run learns and the output folder keeps."""

import contextlib
import itertools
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
from dipy_rician.workflows.bids.derivative import PRIORS
from dipy_rician.workflows.bids.study import Recipe, Study
from dipy_rician.workflows.messages import logger, taking_turns
from dipy_rician.workflows.options.prior_choice import PriorChoice, fingerprint
from dipy_rician.workflows.options.request import Request
from dipy_rician.workflows.subject.earlier import finished_fit
from dipy_rician.workflows.subject.paths import Subject
from dipy_rician.workflows.subject.run import training_set

# The flags that change what is learned, and are not a scan's own.
ASSUMPTIONS = ("n_coils", "noise", "positive")
ANEW = f"To learn it anew, delete the folder {PRIORS}, and fit all scans again with --force."
NAME = "model-{}_protocol-{}_prior.json"


def _assumptions(study: Study) -> dict:
    return {name: study.flags.get(name) for name in ASSUMPTIONS}


def kept_priors(study: Study, model: str) -> list[str]:
    """Return the fingerprints of the study's priors. A damaged one is no fit's prior."""
    found = []
    for path in (study.output / PRIORS).glob(NAME.format(model, "*")):
        with contextlib.suppress(OSError, ValueError):
            found.append(fingerprint(load_prior(path)))
    return found


def _refuse_a_second_prior(study: Study, model: str, peers: list[Subject]) -> None:
    """Refuse to learn a prior for scans whose peers were fitted under one that is lost."""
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


def _kept(study: Study, model: str, protocol: Protocol) -> PriorChoice | None:
    folder = study.output / PRIORS
    for path in sorted(folder.glob(NAME.format(model, "*"))):
        prior = load_prior(path)
        try:
            origin = read_json(path)["study"]
            theirs, n_scans = Protocol(tuple(map(float, origin["shells"]))), len(origin["scans"])
            differing = [
                k for k, given in _assumptions(study).items() if origin["flags"][k] != given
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
    """A scan that cannot be read is passed over, and fails in its own run."""
    used: list[str] = []

    def training_sets() -> Iterator[TrainingSet]:
        for i in np.random.default_rng(0).permutation(len(peers)):
            with contextlib.suppress(ValueError, OSError):
                training = training_set(peers[i], request)
                used.append(peers[i].inputs["dwi"].name)
                yield training

    logger.info(f"Learning the study's prior for {protocol}")
    try:
        with findings_ignored():  # They come again with each fit.
            prior = learn_from(training_sets())
    except ValueError:
        if not used:
            training_set(peers[0], request)  # for the reason
        raise
    origin = {"shells": protocol.shells, "scans": sorted(used), "flags": _assumptions(study)}
    return as_plain(prior) | {"study": origin}


def study_prior(
    study: Study,
    recipe: Recipe,
    protocol: Protocol,
    peers: Callable[[], list[Subject]],
    force: bool,
) -> PriorChoice:
    """`peers` finds scans of that protocol in the whole dataset. Only the first run needs it."""
    folder, model = study.output / PRIORS, recipe.model
    if kept := _kept(study, model, protocol):
        if kept.n_subjects == 1 < len(peers()):
            logger.warning(f"The study's prior was learned from a single scan. {ANEW}")
        return kept
    if not force:
        _refuse_a_second_prior(study, model, peers())
    folder.mkdir(exist_ok=True)
    with taking_turns(folder / model, "learn the prior"):
        if not _kept(study, model, protocol):
            content = json.dumps(_learn(study, peers(), recipe.request, protocol), indent=1)
            # On a disk without locks, another run may have been quicker.
            if not _kept(study, model, protocol):
                paths = (folder / NAME.format(model, n) for n in itertools.count(1))
                write_text(next(path for path in paths if not path.exists()), content + "\n")
    return study_prior(study, recipe, protocol, peers, force)
