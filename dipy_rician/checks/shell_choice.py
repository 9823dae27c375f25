"""Remedies that leave out shells, and keep enough of them to fit."""

import numpy as np

from dipy_rician.checks.inspection import Inspection
from dipy_rician.inputs.gradients import can_fit
from dipy_rician.signals.catalogue import SIMPLEST


def _keeping(inspection: Inspection, kept: np.ndarray) -> str:
    """Empty if no model could be fitted to those volumes."""
    scheme, either = inspection.scheme, inspection.reader.either
    kept, dropped = kept & inspection.used, scheme.bvals[~kept & inspection.used]
    if not (len(dropped) and kept.any() and can_fit(scheme.gtab, SIMPLEST, kept)):
        return ""
    b = scheme.shell_bvals[kept]
    if dropped.min() > b.max():
        flag, sign, between = f"--bmax {b.max():.5g}", ">", scheme.bvals[kept].max() + dropped.min()
    else:
        flag, sign, between = f"--bmin {b.min():.5g}", "<", scheme.bvals[kept].min() + dropped.max()
    option = either(f"exclude=gtab.bvals {sign} {between / 2:.5g}", flag)
    if can_fit(scheme.gtab, scheme.signal, kept):
        return option
    return f"{option} and tensors of order 2, as too little is left for {scheme.signal.label}"


def keeping_up_to(inspection: Inspection, b: float) -> str:
    """How to fit the shells up to about `b`, or as few more as it takes. Empty if it takes all."""
    shell_b = inspection.scheme.shell_bvals
    limits = [b, *np.unique(shell_b[shell_b > b])]
    return next(filter(None, (_keeping(inspection, shell_b <= each) for each in limits)), "")


def keeping_from(inspection: Inspection, b: float) -> str:
    """How to fit the shells from `b` on. Empty if they are too few."""
    return _keeping(inspection, inspection.scheme.shell_bvals >= b)
