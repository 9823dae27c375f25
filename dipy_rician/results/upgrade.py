"""The upgrade of fits that were saved in earlier formats, which no other code need know of."""

from collections.abc import Callable
from typing import Any

import numpy as np
from dipy.core.gradients import GradientTable

from dipy_rician.inputs.gradients import Scheme, read_scheme
from dipy_rician.kernels.records import Move
from dipy_rician.noise.sigma_by_volume import varies_by_volume
from dipy_rician.options import Options, read_options
from dipy_rician.plan import Decision, Plan
from dipy_rician.results.estimates import Estimates
from dipy_rician.signals.signal_model import SignalModel
from dipy_rician.survey.copies import VOXELS_COMPARED, find_copies
from dipy_rician.survey.state import undecided

# The diagnostics that an early file may lack, each with the value that means "none" or "unknown".
LATER_DIAGNOSTICS = {
    "pareto_k": np.float32(np.nan),
    "move": np.uint8(Move.NONE),
    "divergences": np.int32(0),
    "constrained": np.False_,
}


def before_the_survey(
    given: dict[str, Any],
    signal: SignalModel,
    gtab: GradientTable,
    estimates: Estimates,
    rows: np.ndarray,
) -> tuple[Options, Plan]:
    """Return the options and the plan of a fit of format 1 to 3, and update its `estimates`.

    Those formats predate the survey, and hold no plan. `given` are the options that the file holds.
    """
    given = {"noise": "rice", "outliers": None} | given | {"survey": False, "local_prior": False}
    if varies_by_volume(given["sigma"], (*rows.shape, len(gtab.bvals))):
        given["sigma"] = None  # It was ignored by the fit, but saved as it had been given.
    options, facts = read_options(given, signal), estimates.facts
    for name, value in LATER_DIAGNOSTICS.items():
        estimates.maps.setdefault(name, np.full(len(estimates.parameters), value))

    # Volumes that were exact copies of others were left out. Formats 1 and 2 do not say which.
    if "copies" not in facts:
        facts["copies_unknown"] = True
    whole = read_scheme(gtab, signal).with_runs(options.runs)
    kept = ~np.isin(whole.volumes, facts.pop("copies", []))
    # A run that consisted of copies alone no longer has a gain.
    for name in {"log_gains", "log_gain_draws"} & set(estimates.maps):
        estimates.maps[name] = estimates.maps[name][..., whole.later_runs[kept].any(axis=0)]

    if (narrowing := estimates.noise.narrowing) != 1:
        # These fits of resampled scans did not record their number of coils. It was the L that kept
        # the floor's power (2L − 1) σ² the same when σ was divided by the narrowing.
        facts["noise"]["coils"] = (narrowing**2 * (2 * (options.n_coils or 1) - 1) + 1) / 2

    decisions = {"volumes": Decision(whole.volumes[kept].tolist(), "default"), **undecided(options)}
    if options.noise == "auto":
        decisions["noise"] = Decision(estimates.noise.kind, "measured")
    decisions["prior"] = Decision("learned" if estimates.prior else options.prior, "given")
    decisions["diffusivity_scale"] = Decision(facts["diffusivity_scale"], "measured")
    return options, Plan(decisions)


def unrecorded_copies(
    estimates: Estimates, scheme: Scheme, rows: np.ndarray, read: Callable[[np.ndarray], np.ndarray]
) -> np.ndarray:
    """Mark the copied volumes that a fit left out without recording them, as formats 1 and 2 did.

    This part of the upgrade must wait until the data are given again, as only they can tell.
    `read` returns the measurements of the voxels with some flat indices.
    """
    if not estimates.facts.get("copies_unknown"):
        return np.zeros(len(scheme.bvals), bool)
    some = np.random.default_rng(0).permutation(np.flatnonzero(rows >= 0))[:VOXELS_COMPARED]
    return find_copies(read(some), scheme) != np.arange(len(scheme.bvals))
