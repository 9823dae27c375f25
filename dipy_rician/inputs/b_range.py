"""Shells that are weighted too heavily for a signal model."""

import warnings

from dipy_rician.inputs.diffusivity_scale import LIVING_TISSUE, typical_diffusivity
from dipy_rician.inputs.gradients import Protocol
from dipy_rician.inputs.scan import Scan

# No tissue is faster than this share of LIVING_TISSUE. Fluid is, but sets no limit on b.
FASTEST_TISSUE = 0.9


def _rounded(b: float) -> str:
    return f"{float(f'{b:.4g}'):g}"  # 18000, and not 1.8e+04


def warn_of_high_shells(scan: Scan, protocol: Protocol, n_coils: float) -> None:
    """The limit follows the tissue's own decay, so fixed tissue may go far higher."""
    signal, fastest = protocol.signal, FASTEST_TISSUE * LIVING_TISSUE / protocol.unit
    if protocol.bvals.max() * fastest <= signal.largest_attenuation:
        return
    if (typical := typical_diffusivity(scan, protocol, n_coils)) is None:
        return
    limit = signal.largest_attenuation / min(typical, fastest)
    shells = [protocol.bvals[members].mean() for members in protocol.shell_members]
    if beyond := [_rounded(b) for b in shells if b > limit]:
        listed = ", ".join(beyond) if len(beyond) < 6 else f"{beyond[0]} to {beyond[-1]}"
        warnings.warn(
            f"The model of {signal.label} holds up to b·MD of about "
            f"{signal.largest_attenuation:g}, which in this tissue is b = {_rounded(limit)}. "
            f"Higher shells bias its maps: drop the volumes at b = {listed}.",
            stacklevel=4,
        )
