"""The volumes that --bmin and --bmax choose."""

import numpy as np
from dipy.core.gradients import GradientTable, gradient_table

from dipy_rician.inputs.gradients import read_scheme
from dipy_rician.signals.catalogue import SIMPLEST

# A scanner's b-values lie about the nominal one, which is what the user gives.
SLACK = 0.05


def choose_shells(
    gtab: GradientTable, bmin: float | None, bmax: float | None
) -> tuple[GradientTable, np.ndarray | None]:
    """Their table, and marks of their volumes; None if those are all. No shell is divided."""
    if bmin is None and bmax is None:
        return gtab, None
    # A table that the simplest model refuses has no part that any model would take.
    b = read_scheme(gtab, SIMPLEST).shell_bvals
    chosen = (b >= (1 - SLACK) * (bmin or 0)) & (
        b <= (1 + SLACK) * (np.inf if bmax is None else bmax)
    )
    if len(np.unique(b[chosen])) < 2:
        listed = ", ".join(f"{each:.5g}" for each in np.unique(b).round())
        raise ValueError(
            f"--bmin and --bmax keep fewer than two of the b-values {listed}, and a fit needs to "
            f"see the signal decay. Widen them: --bmin leaves out b=0 too."
        )
    if chosen.all():
        return gtab, None
    vectors = {"bvecs": gtab.bvecs[chosen], "b0_threshold": gtab.b0_threshold, "atol": 1}
    return gradient_table(gtab.bvals[chosen], **vectors), chosen
