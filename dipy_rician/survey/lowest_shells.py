"""The lowest b-values, where the signal may be more or less than diffusion explains.

Blood adds signal that is gone by about b = 200 s/mm². And the log signal of any mixture of
diffusing water is convex in b, so the shells above give the least that b=0 can hold.
"""

from typing import NamedTuple

import numpy as np

from dipy_rician.findings.finding import Level, finding, level_of
from dipy_rician.noise.model import NoiseModel
from dipy_rician.survey.outliers.b0 import least_b0
from dipy_rician.survey.pilot import Pilot
from dipy_rician.survey.shells import limit_shells, suffices, within
from dipy_rician.survey.state import Survey

# Blood's signal is gone by about this b-value, in s/mm².
PAST_BLOOD = 180.0
# A table with no weighted shell up to this b-value, in s/mm², cannot tell blood from kurtosis.
HIGHEST_START = 450.0
# However high the kurtosis, the slope of the log signal would not reach 0 before this b-value.
SOONEST_FLAT = 2000.0
# The least excess, and the least deficit, of the signal at b=0 that count, as shares of it.
LEAST_BLOOD = 0.03
TOO_DARK = 0.015
# Perfusion that stays makes the maps unreliable from this share of the signal.
GRAVE = 0.15
SIGNIFICANT = 5.0  # Standard errors.
FEWEST_VOXELS = 8


class Fault(NamedTuple):
    name: str  # Of its finding.
    share: float  # Of the signal at the lowest b-value.
    bmin: float  # The lowest shell that is free of it.


def _decay(pilot: Pilot, noise_model: NoiseModel) -> np.ndarray:
    """Return b, the typical voxel's log signal and its error, for the shells clear of the floor."""
    scheme, rows = pilot.scheme, []
    md = np.median(pilot.md) * pilot.scale
    present = ~np.isnan(pilot.measured)
    for volumes, b in zip(scheme.shell_members, np.unique(scheme.shell_bvals), strict=True):
        seen = present[:, volumes]
        measured, expected = (
            each[:, volumes].sum(axis=1, where=seen)[seen.any(axis=1)]
            for each in (pilot.measured, pilot.expected)
        )
        snr = np.median(pilot.expected[:, volumes].mean(axis=1) / pilot.sigma[:, 0])
        if len(measured) >= FEWEST_VOXELS and snr > 2 * noise_model.coils**0.5:
            level = np.median(np.log((measured / expected).clip(1e-3))) - b * md
            rows.append((b, level, 1.25 / (snr * np.sqrt(seen.sum()))))
    return np.reshape(rows, (-1, 3)).T


def _perfusion(pilot: Pilot, noise_model: NoiseModel) -> Fault | None:
    """Extrapolate the tissue's decay down from the shells that are past blood."""
    b, level, error = _decay(pilot, noise_model)
    unit = pilot.scheme.unit
    if len(b) < 3 or b[0] > PAST_BLOOD * unit or b[1] > HIGHEST_START * unit:
        return None
    # The curve goes through shells that are as low as can be, and well apart.
    start = int(np.clip(np.searchsorted(b, PAST_BLOOD * unit), 1, len(b) - 2))
    end = min(int(np.searchsorted(b, 1.9 * b[start])), len(b) - 1)
    far = int(np.searchsorted(b, 1.9 * b[end]))
    if far < len(b) and b[start] <= HIGHEST_START * unit:
        through = [start, end, far]
        lagrange = np.linalg.solve(
            np.vander(b[through] / b[far]).T, np.vander(b[:1] / b[far], 3)[0]
        )
        contrasts = [np.bincount([0, *through], [1, *-lagrange], len(b))]
    else:
        # With no third shell to show the curvature, the most that tissue can have is allowed for.
        flattening = 1 - (b[start] + b[end]) / 2 / (SOONEST_FLAT * unit)
        reaches = (b - b[0]) / (b[end] - b[start]) / max(flattening, 1e-3)
        contrasts = [
            np.bincount([0, low, start, end], [1, -1, -reaches[low], reaches[low]], len(b))
            for low in range(1, start + 1)
            if b[low] <= HIGHEST_START * unit
        ]
    contrast = max(contrasts, key=lambda each: each @ level)
    excess, least = (
        contrast @ level,
        max(LEAST_BLOOD, SIGNIFICANT * np.linalg.norm(contrast * error)),
    )
    if level[start] > level[end] and excess > least:
        return Fault("perfusion.blood", -np.expm1(-excess), b[start])
    return None


def _dark_b0(pilot: Pilot) -> Fault | None:
    scheme, present = pilot.scheme, ~np.isnan(pilot.measured)
    lowest = scheme.shells == 0
    if scheme.bvals[lowest].max() > PAST_BLOOD * scheme.unit:
        return None
    with np.errstate(all="ignore"):
        own = pilot.measured[:, lowest].sum(axis=1, where=present[:, lowest]) / present[
            :, lowest
        ].sum(axis=1)
        deficits = np.log(least_b0(pilot.measured, present, scheme)[0][:, 0] / own)
    if len(deficits := deficits[np.isfinite(deficits)]) < FEWEST_VOXELS:
        return None
    low, typical, high = np.quantile(deficits, [0.25, 0.5, 0.75])
    # The median of a Gaussian sample has a standard error of about its quartiles' distance over √n.
    if typical > max(TOO_DARK, SIGNIFICANT * (high - low) / np.sqrt(len(deficits))):
        return Fault(
            "misfit.dark_b0", -np.expm1(-typical), scheme.shell_bvals[scheme.shells == 1][0]
        )
    return None


def decide_lowest_shells(survey: Survey) -> None:
    """Leave out the shells that hold blood, or a b=0 that is too dark, if the others suffice."""
    scheme, fault = survey.view.scheme, None
    if (
        scheme.shells.max() >= 2
        and len((pilot := survey.pilot().some(2000)).sigma) >= FEWEST_VOXELS
    ):
        fault = _dark_b0(pilot) or _perfusion(pilot, survey.options.noise_model)
    if fault is None:
        limit = limit_shells(survey, "bmin", None, "The lowest shell agrees with those above it.")
        if limit is not None and (dropped := ~within(scheme, limit, None)).any():
            volumes = scheme.volumes[dropped]
            survey.findings.append(finding("perfusion.agreed", "ok", bmin=limit, volumes=volumes))
        return
    kept = within(scheme, fault.bmin, None)
    is_dark = fault.name == "misfit.dark_b0"
    # Where only high shells show a dark b=0, too low a noise floor is as likely a cause.
    enough = suffices(scheme, kept) and not (is_dark and fault.bmin > HIGHEST_START * scheme.unit)
    way = "darker" if is_dark else "brighter"
    evidence = f"The lowest shell is {fault.share:.1%} {way} than those above it imply."
    limit = limit_shells(survey, "bmin", fault.bmin if enough else None, evidence)
    level: Level = "ok" if limit is not None else level_of(fault.share, (0, GRAVE))
    details = {"share": fault.share, "bmin": limit or fault.bmin, "volumes": scheme.volumes[~kept]}
    survey.findings.append(finding(fault.name, level, **details, suffices=suffices(scheme, kept)))
