"""Each scan's numbers, from its record, and the scans that stand out from a study."""

import functools
import math
from collections import Counter
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from dipy_rician.signals.maps import ScalarMap
from dipy_rician.signals.registry import MODELS
from dipy_rician.workflows.bids.currency import Currency
from dipy_rician.workflows.bids.names import entities, stem_of
from dipy_rician.workflows.cohort.likeness import name_protocols
from dipy_rician.workflows.cohort.tables import region_rows
from dipy_rician.workflows.messages import logger
from dipy_rician.workflows.subject.earlier import read_record
from dipy_rician.workflows.subject.identity import name_change
from dipy_rician.workflows.subject.methods import methods

FEWEST_TO_COMPARE = 3
RARE = 3.0  # standard deviations, from the median absolute deviation
MANY_LEFT_OUT = 0.05
# A scan stands out if the share of a region that it averaged is this far below the median.
LESS_COVERED = 0.25


class Measure(NamedTuple):
    """A scan stands out by a factor of `far` from the median, or of `least` if that is rare."""

    label: str
    least: float
    far: float
    shown_as: float = 1.0  # a factor, for the page


def _main_scalars() -> dict[str, ScalarMap]:
    """Return the main maps of all models, so that the table's columns are the same for any."""
    signals = (model.signal_type() for model in MODELS.values())
    return {each.name: each for signal in signals for each in signal.main_scalars}


def _median_of(scalar: ScalarMap) -> Measure:
    if scalar.is_diffusivity:
        return Measure(f"median {scalar.label}, 10⁻³ mm²/s", *scalar.unusual_factors, 1e3)
    return Measure(f"median {scalar.label}", *scalar.unusual_factors)


def measures() -> dict[str, Measure]:
    """Return the numbers by which scans are compared, by their columns in qc.tsv."""
    return {
        "snr": Measure("SNR at b=0", 1.3, 2.0),
        "sigma": Measure("noise level σ", 1.5, math.inf),  # Its unit is each scanner's own.
        "mask_ml": Measure("mask volume, ml", 1.25, 1.6),
        "labelled": Measure("mask in a region, %", 1.3, 2.0, 100),
        **{f"median_{name}": _median_of(each) for name, each in _main_scalars().items()},
        "b_max": Measure("highest b", math.inf, math.inf),  # The shells are compared as a whole.
        "outliers": Measure("measurements left out, %", math.inf, math.inf, 100),
    }


def columns() -> tuple[str, ...]:
    """Return the columns of qc.tsv that describe a fit."""
    words = "model", "verdict", "findings", "noise", "shells", "volumes"
    return (*words, *measures(), "converged", "prior")


def _kinds(record: dict[str, Any]) -> list[str]:
    return list(dict.fromkeys(each["kind"] for each in record["verdict"]["findings"]))


@dataclass
class Fitted:
    """One fit of a scan. Without a `record`, its verdict says why there is none."""

    scan: Path
    numbers: dict[str, Any]
    record: dict[str, Any] | None = None
    folder: Path = Path()
    oddities: dict[str, str] = field(default_factory=dict)  # by their columns
    time: int = 0  # When its record was written.

    @property
    def name(self) -> str:
        return stem_of(self.scan)

    @property
    def kinds(self) -> list[str]:
        """Of its findings."""
        return _kinds(self.record) if self.record else []

    @property
    def is_alike(self) -> bool:
        """Whether it is whole, and of the kind that the study's table holds."""
        return bool(self.record) and "unlike" not in self.oddities

    def output(self, key: str) -> Path | None:
        name = self.record and self.record["outputs"].get(key)
        return self.folder / name if name else None

    @functools.cached_property
    def regions(self) -> list[list]:
        path = self.output("regions")
        return region_rows(self.name, path) if path else []


def _numbers(record: dict[str, Any], model: str) -> dict[str, Any]:
    shells, voxels, left_out = record["shells"], record["voxels"], record.get("outliers")
    medians = {name: record["medians"].get(name, math.nan) for name in _main_scalars()}
    return {
        "model": model,
        "verdict": record["verdict"]["level"],
        "findings": ",".join(_kinds(record)) or math.nan,
        "noise": record["noise"]["kind"],
        "shells": ",".join(str(each["b"]) for each in shells),
        "volumes": sum(each["volumes"] for each in shells),
        "snr": float(record["snr"]),
        "sigma": float(record["sigma"]),
        "mask_ml": record["mask_mm3"] / 1000,
        **{f"median_{name}": float(value) for name, value in medians.items()},
        "b_max": float(shells[-1]["b"]),
        "outliers": left_out["left_out"] / left_out["measurements"] if left_out else 0,
        "converged": voxels["converged"] / voxels["mask"],
        "prior": record["prior"].get("fingerprint", record["prior"]["source"]),
    }


def _read_fit(scan: Path, path: Path, currency: Currency) -> Fitted:
    model, time = entities(path)["model"], path.lstat().st_mtime_ns
    earlier = read_record(path, path.parent)
    if path.suffix != ".json" or (earlier and not earlier.content):
        return Fitted(scan, {"model": model, "verdict": "unfinished"}, time=time)
    try:
        record = (earlier and earlier.content) or {}
        methods([record])  # It must hold all that the group level reads.
        fit = Fitted(scan, _numbers(record, model), record, path.parent, time=time)
        changed = currency.as_recorded(record, scan)
    except (LookupError, TypeError, AttributeError, ValueError, ArithmeticError, RecursionError):
        logger.warning(f"{path} is damaged or too large. Fit that scan again, with --force.")
        return Fitted(scan, {"model": model, "verdict": "damaged"}, time=time)
    in_regions = {index: voxels for index, *_, voxels, _ in fit.regions}
    fit.numbers["labelled"] = sum(in_regions.values()) / record["voxels"]["mask"] or math.nan
    if changed:
        fit.oddities["inputs"] = f"{name_change(changed[0])}, so fit it again with --force"
    return fit


def fits_of(scan: Path, folder: Path, model: str, currency: Currency) -> list[Fitted]:
    """Read a scan's fits of this model, or for "auto" of any. The latest comes first."""
    prefix = f"{stem_of(scan)}_model-{model if model != 'auto' else ''}"
    paths = (p for end in ("", ".unfinished") for p in folder.glob(f"{prefix}*_record.json{end}"))
    return sorted((_read_fit(scan, path, currency) for path in paths), key=lambda fit: -fit.time)


def _mark_far(fits: list[Fitted], column: str) -> None:
    measure, fits = measures()[column], [each for each in fits if each.numbers[column] > 0]
    if len(fits) < FEWEST_TO_COMPARE:
        return
    logs = np.log([each.numbers[column] for each in fits])
    distances = np.abs(logs - np.median(logs))
    rare = max(RARE * 1.4826 * np.median(distances), np.log(measure.least))
    usual = measure.shown_as * np.exp(np.median(logs))
    for fit, distance in zip(fits, distances, strict=True):
        if distance > min(rare, np.log(measure.far)):
            own = measure.shown_as * fit.numbers[column]
            fit.oddities[column] = f"{measure.label}: {own:.4g}, against a median of {usual:.4g}"


def _mark_minority(fits: list[Fitted], column: str, kinds: list[str]) -> None:
    for usual, count in Counter(kinds).most_common(1):
        shared = 2 * count > len(kinds)
        for fit, kind in zip(fits, kinds, strict=True):
            if kind != usual or not shared:
                others = f"most have {usual}" if shared else "the study has no usual one"
                fit.oddities[column] = f"{column}: {kind}, where {others}"


def _mark_partly_covered(fits: list[Fitted]) -> None:
    """Mark the scans in which a region's mean rests on much less of it than in most scans."""
    shares = [{row[0]: row[-1] for row in fit.regions if row[-1] >= 0} for fit in fits]
    for index in sorted(set().union(*shares), reverse=True):
        usual = np.median([own[index] for own in shares if index in own])
        for fit, own in zip(fits, shares, strict=True):
            if usual - own.get(index, usual) > LESS_COVERED:
                fit.oddities["covered"] = (
                    f"the mean of region {index} rests on {own[index]:.0%} of it, against a median "
                    f"of {usual:.0%}"
                )


def mark_oddities(fits: list[Fitted]) -> None:
    for fit in fits:
        if fit.numbers["verdict"] not in ("ok", "caution"):
            fit.oddities["verdict"] = f"the fit is {fit.numbers['verdict']}"
        if (share := fit.numbers.get("outliers", 0)) > MANY_LEFT_OUT:
            fit.oddities["outliers"] = f"{share:.0%} of the measurements were left out"
    alike = [fit for fit in fits if fit.is_alike]
    _mark_minority(alike, "shells", name_protocols([fit.record for fit in alike if fit.record]))
    _mark_minority(alike, "noise", [fit.numbers["noise"] for fit in alike])
    _mark_minority(alike, "desc", [entities(fit.scan).get("desc", "none") for fit in alike])
    for column in measures():
        _mark_far(alike, column)
    _mark_partly_covered(alike)
