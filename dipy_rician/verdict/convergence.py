"""Reports voxels that did not converge, and a spatial field or a prior that did not settle."""

from collections.abc import Callable

import numpy as np

from dipy_rician.findings.finding import Finding, finding
from dipy_rician.options import Options
from dipy_rician.results.estimates import OUTSIDE, UNFITTED, Estimates
from dipy_rician.sampling.settings import MAX_RHAT, has_mixed
from dipy_rician.signals.signal_model import SignalModel


def flagged_message(
    options: Options,
    signal: SignalModel,
    estimates: Estimates,
    rows: np.ndarray,
    place: Callable[[str], str],
) -> str:
    """Return a message on the unconverged and unfitted voxels, which is empty if there are none.

    `rows` is a map of each voxel's row in the estimates. `place` turns the name of a diagnostic
    into where the reader finds it.
    """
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


def unsettled_findings(estimates: Estimates) -> list[Finding]:
    """Report a field that was still drifting, and a prior whose learning had not converged."""
    found = []
    if not estimates.facts.get("settled", True):
        found.append(finding("drift.field", "caution"))
    if estimates.prior is not None and not estimates.prior.converged:
        found.append(finding("prior.unlearned", "caution"))
    return found


def convergence_message(
    options: Options, signal: SignalModel, estimates: Estimates, rows: np.ndarray
) -> str:
    """Return the text of a fit's `ConvergenceWarning`, which is empty if all is well."""
    sentences = [flagged_message(options, signal, estimates, rows, "fit.diagnostics.{}".format)]
    # A prior that was given has had its warning when it was learned.
    own = [
        e for e in unsettled_findings(estimates) if e.kind != "prior" or options.prior == "learned"
    ]
    return " ".join(filter(None, [*sentences, *(each.message for each in own)]))
