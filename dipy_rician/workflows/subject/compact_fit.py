"""The compact fit, from which any atlas can be tabulated later without sampling again.

It is a saved fit without draws, in float32. Its maps include each voxel's unshrunk values, and all
else that the means over regions take from the draws; see unshrunk.py.
"""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from dipy_rician.findings.announce import findings_ignored
from dipy_rician.fit import BayesFit
from dipy_rician.load import load_fit
from dipy_rician.results.estimates import Estimates
from dipy_rician.results.hdf5 import Saved, write_fit
from dipy_rician.workflows.atlases.anatomy import Anatomy

# This is the key of its file among a subject's outputs.
COMPACT_FIT = "compact_fit"
# Of the fit's own maps, the scoring step reads these.
STEP_READS = (
    *("converged", "noise_limited", "constrained"),
    *("outliers", "log_gains", "gradient_deviations"),
)
# These images of the `Anatomy` are stored, so that a later registration has the very same input.
OF_ANATOMY = ("fa", "has_signal")


def write_compact_fit(
    path: Path, fit: BayesFit, unshrunk: dict[str, np.ndarray], anatomy: Anatomy
) -> None:
    """Write a fit with what `unshrink` returned for its fitted voxels."""
    estimates, is_fitted = fit._estimates, fit._rows >= 0
    rows = fit._rows[is_fitted]
    maps = {name: estimates.maps[name][rows] for name in STEP_READS if name in estimates.maps}
    maps |= unshrunk | {name: getattr(anatomy, name)[is_fitted] for name in OF_ANATOMY}
    parameters = estimates.parameters[rows].astype(np.float32)
    no_draws = np.zeros((len(rows), 0, parameters.shape[1]), np.float32)
    # The DIC ties the file to the record, as it depends on every draw of every voxel.
    facts = estimates.facts | {"dic": float(fit.dic.sum())}
    compact = Estimates(parameters, no_draws, maps, facts=facts)
    renumbered = fit._rows.astype(np.int32)
    renumbered[is_fitted] = np.arange(len(rows))
    gtab = fit._scheme.gtab
    write_fit(path, Saved(fit._signal, gtab, fit._options, fit.plan, compact, renumbered, {}))


def read_compact_fit(path: Path, dic: float, num_threads: int | None) -> BayesFit:
    """Read the compact fit of the record that has this `dic`, to be used on these threads."""
    remedy = "Delete it, and the same command writes it again."
    try:
        with findings_ignored():  # They were reported when the fit was made.
            fit = load_fit(path)
    except ValueError as error:
        raise ValueError(f"{path} is damaged, or of another release. {remedy}") from error
    # The two are compared as text, so that NaN equals NaN.
    if str(fit._estimates.facts.get("dic")) != str(dic):
        raise ValueError(f"{path} is of another fit than the record beside it. {remedy}")
    estimates = replace(fit._estimates, parameters=fit._estimates.parameters.astype(float))
    options = replace(fit._options, num_threads=num_threads)
    return type(fit)(fit.model, options, fit.plan, estimates, fit._rows)


def stored_anatomy(fit: BayesFit, series: Any, unweighted: np.ndarray) -> Anatomy:
    """Return the anatomy that a compact fit was written with."""
    images = {}
    for name in OF_ANATOMY:
        values = fit._estimates.maps[name]
        images[name] = np.zeros(fit.shape, values.dtype)
        images[name][fit._rows >= 0] = values
    return Anatomy(series, fit.mask, unweighted=unweighted, **images)
