"""Voxels that the sampler did not finish, and a field or a prior that did not settle."""

from collections.abc import Callable

import numpy as np

from dipy_rician.checks.finding import Finding
from dipy_rician.checks.inspection import Inspection
from dipy_rician.checks.reader import Reader
from dipy_rician.options import Options
from dipy_rician.results.estimates import OUTSIDE, UNFITTED, Estimates
from dipy_rician.sampling.settings import MAX_RHAT, has_mixed
from dipy_rician.signals.signal_model import SignalModel


def _drifting(traces: str, reader: Reader = Reader.LIBRARY) -> str:
    return (
        "The field had not settled when burn-in ran out and may still be drifting, so no voxel "
        f"counts as converged; see {traces}, and raise {reader.option('max_sweeps')}."
    )


UNLEARNED = (
    "Learning the prior had not converged when it stopped. The fit is sound under that prior, but "
    "it may suit the scan less well than it could. Tighten the mask, and average only the "
    "unshrunk maps."
)


def flagged_message(
    options: Options,
    signal: SignalModel,
    estimates: Estimates,
    rows: np.ndarray,
    place: Callable[[str], str],
) -> str:
    """Empty if all is well. `place` tells where the reader finds a diagnostic, by its name."""
    total, unfitted = np.count_nonzero(rows != OUTSIDE), np.count_nonzero(rows == UNFITTED)
    flagged = total - np.count_nonzero(estimates.maps["converged"])
    slow = total - unfitted - np.count_nonzero(has_mixed(estimates.maps, options.target_ess))
    sentences = []
    if slow:
        spent = int(estimates.maps["sweeps"].max())
        remedies = [f"a max_sweeps above {spent}", "a tighter mask"]
        if options.prior == "flat":
            remedies.append(f'prior="{signal.default_prior}"')
        if options.sampler == "augmented":
            remedies.append('sampler="marginal"')
        if signal.terms[0].order > 2:
            remedies.append("a lower order")
        sentences.append(
            f"{slow} did not reach {options.target_ess:g} effective draws with R-hat below "
            f"{MAX_RHAT} and no heavy tail of weights; see {place('converged')}, and try "
            f"{', or '.join(remedies)}."
        )
    if unfitted:
        sentences.append(
            f"{unfitted} could not be fitted, for want of signal, of measurements or of a usable "
            f"sigma or grad_dev, and hold zeros; see {place('unfitted')}, and mask them out."
        )
    if flagged:
        sentences.insert(0, f"{flagged} of {total} voxels are flagged.")
    return " ".join(sentences)


def convergence_message(
    options: Options, signal: SignalModel, estimates: Estimates, rows: np.ndarray
) -> str:
    """The library's warning; empty if all is well."""
    place = "fit.diagnostics.{}".format
    sentences = [flagged_message(options, signal, estimates, rows, place)]
    if not estimates.facts.get("settled", True):
        sentences.append(_drifting(place("log_posterior")))
    if options.prior == "learned" and estimates.prior and not estimates.prior.converged:
        sentences.append(UNLEARNED)
    return " ".join(filter(None, sentences))


def drift_findings(inspection: Inspection) -> list[Finding]:
    settled = inspection.estimates.facts.get("settled", True)
    return (
        [] if settled else [Finding("drift", "caution", _drifting("its traces", inspection.reader))]
    )


def learning_findings(inspection: Inspection) -> list[Finding]:
    prior = inspection.estimates.prior
    return [] if prior is None or prior.converged else [Finding("prior", "caution", UNLEARNED)]
