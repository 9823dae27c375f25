"""Reads each scan's quality measures from its record, and marks the scans that stand out.

A scan stands out if its fit is missing or unreliable, if nobody else has its protocol, or if it
differs from the other scans of that protocol, as by an SNR that is far from their median. That asks
the user to look at the scan, and excludes nothing from the tables.
"""

import math
from collections import Counter
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from dipy_rician.signals.maps import ScalarMap
from dipy_rician.signals.registry import MODELS
from dipy_rician.workflows.bids.changes import ChangeFinder
from dipy_rician.workflows.bids.names import entities, stem_of
from dipy_rician.workflows.cohort.comparable import name_protocols
from dipy_rician.workflows.cohort.tables import UNFINISHED, RegionRow
from dipy_rician.workflows.messages import logger
from dipy_rician.workflows.subject.earlier import read_record
from dipy_rician.workflows.subject.identity import name_change
from dipy_rician.workflows.subject.methods import methods

# The thresholds here and in `measures` are judgements. Each trades faults that go unseen against
# sound scans that the user is asked to look at.

# A measure is compared among at least this many scans. Of two, neither can be called the odd one.
FEWEST_TO_COMPARE = 3
# A value is rare if its log lies this many robust standard deviations from the median.
RARE_DEVIATIONS = 3.0
# This factor turns the median absolute deviation of a Gaussian into its standard deviation.
SD_PER_MAD = 1.4826
# A scan stands out if more than this fraction of its measurements were left out as outliers.
MANY_LEFT_OUT = 0.05
# A scan stands out if the fraction of a region that was averaged is this far below the median.
LESS_COVERED = 0.25


class Measure(NamedTuple):
    """A number by which scans are compared, and how far from the median it may lie."""

    label: str
    # A scan stands out if it differs from the median by more than this factor, and that is rare.
    factor_if_rare: float = math.inf
    # A scan always stands out if it differs from the median by more than this factor.
    factor_always: float = math.inf
    # The value is multiplied by this for the report and for messages, as to show a percentage.
    shown_as: float = 1.0


def _main_scalars() -> dict[str, ScalarMap]:
    """Return the main maps of all models, so that the table's columns are the same for any."""
    signals = (model.signal_type() for model in MODELS.values())
    return {each.name: each for signal in signals for each in signal.main_scalars}


def _median_of(scalar: ScalarMap) -> Measure:
    """Return the measure that is a map's median over the scan."""
    if scalar.is_diffusivity:
        return Measure(f"median {scalar.label}, 10⁻³ mm²/s", *scalar.unusual_factors, shown_as=1e3)
    return Measure(f"median {scalar.label}", *scalar.unusual_factors)


def measures() -> dict[str, Measure]:
    """Return the numbers by which scans are compared, by their columns in qc.tsv."""
    return {
        "snr": Measure("SNR at b=0", factor_if_rare=1.3, factor_always=2.0),
        # The unit of σ is each scanner's own, so no factor is too large in itself.
        "sigma": Measure("noise level σ", factor_if_rare=1.5),
        "mask_ml": Measure("mask volume, ml", factor_if_rare=1.25, factor_always=1.6),
        "labelled": Measure(
            "mask in a region, %", factor_if_rare=1.3, factor_always=2.0, shown_as=100
        ),
        **{f"median_{name}": _median_of(each) for name, each in _main_scalars().items()},
        # These two are charted, but `mark_oddities` judges them by other rules.
        "b_max": Measure("highest b"),
        "outliers": Measure("measurements left out, %", shown_as=100),
    }


def columns() -> tuple[str, ...]:
    """Return the columns of qc.tsv that describe a fit."""
    words = "model", "verdict", "findings", "noise", "shells", "volumes"
    return (*words, *measures(), "converged", "prior")


def _kinds(record: dict[str, Any]) -> list[str]:
    """Return the kinds of finding in a record's verdict, each once."""
    return list(dict.fromkeys(each["kind"] for each in record["verdict"]["findings"]))


@dataclass
class Fitted:
    """One fit of a scan, as the group level sees it.

    If there is no usable `record`, the verdict in `numbers` says why, as with "missing" or
    "damaged".
    """

    scan: Path
    # These are the scan's cells in qc.tsv, by column. Some are text.
    numbers: dict[str, Any]
    record: dict[str, Any] | None = None
    # This folder holds the fit's outputs.
    folder: Path = Path()
    # These say how the scan stands out. The column "stands_out" lists their keys, such as "snr".
    oddities: dict[str, str] = field(default_factory=dict)
    # This is when the record was written, in nanoseconds.
    time: int = 0
    # This names the scan's dataset, as `Study.dataset` does.
    dataset: str = ""
    # `mark_oddities` names the protocol of each fit that the study's table holds.
    protocol: str | None = None
    # These are the fit's rows in the study's table of regions, by the name of their atlas.
    tables: dict[str, list[RegionRow]] = field(default_factory=dict)
    # Those of the `oddities` that concern only some atlases have the names of these here.
    concerned: dict[str, set[str]] = field(default_factory=dict)

    @property
    def name(self) -> str:
        return stem_of(self.scan)

    @property
    def kinds(self) -> list[str]:
        """The kinds of finding in the fit's verdict."""
        return _kinds(self.record) if self.record else []

    @property
    def is_alike(self) -> bool:
        """Whether the fit is finished, and comparable with those in the study's table."""
        return bool(self.record) and "unlike" not in self.oddities

    def output(self, key: str) -> Path | None:
        """Return the path of an output such as "report", or None if the record lists none."""
        name = self.record and self.record["outputs"].get(key)
        return self.folder / name if name else None

    @property
    def atlases(self) -> dict[str, dict[str, Any]]:
        """The record's entry on each atlas that was tried on this fit."""
        return self.record["atlases"] if self.record else {}

    def mark(self, key: str, text: str, atlas: str) -> None:
        """Note a way in which the scan stands out that concerns only its rows of one atlas."""
        if key in self.concerned or key not in self.oddities:
            self.oddities[key] = text
            self.concerned.setdefault(key, set()).add(atlas)

    def reasons(self, atlas: str) -> list[str]:
        """Return the keys of the `oddities` that concern the scan's rows of an atlas."""
        return [key for key in self.oddities if atlas in self.concerned.get(key, [atlas])]


def _numbers(record: dict[str, Any], model: str) -> dict[str, Any]:
    """Return the cells of qc.tsv that follow from a record alone."""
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


def _read_fit(scan: Path, path: Path, changes: ChangeFinder) -> Fitted:
    """Read the record at `path`, and mark the fit if its inputs have changed since."""
    model, time = entities(path)["model"], path.lstat().st_mtime_ns
    earlier = read_record(path, path.parent)
    if path.suffix != ".json" or (earlier and not earlier.content):
        return Fitted(scan, {"model": model, "verdict": UNFINISHED}, time=time)
    try:
        record = (earlier and earlier.content) or {}
        # This raises now, and not for the whole study, if the record lacks what the methods need.
        methods([record])
        fit = Fitted(scan, _numbers(record, model), record, path.parent, time=time)
        changed = changes.as_recorded(record, scan)
    except (LookupError, TypeError, AttributeError, ValueError, ArithmeticError, RecursionError):
        logger.warning(f"{path} is damaged or too large. Fit that scan again, with --force.")
        return Fitted(scan, {"model": model, "verdict": "damaged"}, time=time)
    fit.numbers["labelled"] = math.nan  # `read_tables` measures it, if there is an atlas.
    if changed:
        fit.oddities["inputs"] = f"{name_change(changed[0])}, so fit it again with --force"
    return fit


def fits_of(scan: Path, folder: Path, model: str, changes: ChangeFinder) -> list[Fitted]:
    """Read a scan's fits of this model, or for "auto" of any. The latest comes first."""
    prefix = f"{stem_of(scan)}_model-{model if model != 'auto' else ''}"
    paths = (p for end in ("", ".unfinished") for p in folder.glob(f"{prefix}*_record.json{end}"))
    return sorted((_read_fit(scan, path, changes) for path in paths), key=lambda fit: -fit.time)


def _mark_far(fits: list[Fitted], column: str) -> None:
    """Mark the scans in which a measure differs from the median by too large a factor."""
    measure, fits = measures()[column], [each for each in fits if each.numbers[column] > 0]
    if len(fits) < FEWEST_TO_COMPARE:
        return
    logs = np.log([each.numbers[column] for each in fits])
    distances = np.abs(logs - np.median(logs))
    rare = RARE_DEVIATIONS * SD_PER_MAD * np.median(distances)
    limit = min(max(rare, np.log(measure.factor_if_rare)), np.log(measure.factor_always))
    usual = measure.shown_as * np.exp(np.median(logs))
    for fit, distance in zip(fits, distances, strict=True):
        if distance > limit:
            own = measure.shown_as * fit.numbers[column]
            fit.oddities[column] = f"{measure.label}: {own:.4g}, against a median of {usual:.4g}"


def _mark_minority(fits: list[Fitted], column: str, values: list[str]) -> None:
    """Mark the scans whose value is not the majority's, or all scans if there is no majority."""
    ((usual, count),) = Counter(values).most_common(1)
    has_majority = 2 * count > len(values)
    for fit, value in zip(fits, values, strict=True):
        if value != usual or not has_majority:
            others = f"most have {usual}" if has_majority else "there is no usual one"
            fit.oddities[column] = f"{column}: {value}, where among its protocol {others}"


def _mark_partly_covered(fits: list[Fitted]) -> None:
    """Mark the scans in which a region's mean covers much less of the region than is usual."""
    # The comparison with 0 drops the NaN of tables that lack the column.
    shares = [
        {
            (k, row.label): row.covered
            for k in fit.tables
            for row in fit.tables[k]
            if row.covered >= 0
        }
        for fit in fits
    ]
    names = {(k, row.label): row.name for fit in fits for k in fit.tables for row in fit.tables[k]}
    # A scan keeps only one message, which is that of the region with the lowest number.
    for index in sorted(set().union(*shares), reverse=True):
        usual = np.median([own[index] for own in shares if index in own])
        for fit, own in zip(fits, shares, strict=True):
            if usual - own.get(index, usual) > LESS_COVERED:
                atlas, label = index
                name = "" if names[index] in ("", "n/a", str(label)) else f" ({names[index]})"
                text = (
                    f"the mean of region {label}{name} of {atlas} rests on {own[index]:.0%} of it"
                )
                cause = "the rest is outside the mask, flagged, or too noisy, as fluid often is"
                fit.mark("covered", f"{text}, against a median of {usual:.0%}: {cause}", atlas)


def by_protocol(fits: list[Fitted]) -> dict[str, list[Fitted]]:
    """Return the fits of each protocol that `mark_oddities` has named, the commonest first."""
    counts = Counter(fit.protocol for fit in fits if fit.protocol)
    return {name: [fit for fit in fits if fit.protocol == name] for name, _ in counts.most_common()}


def _compare(peers: list[Fitted]) -> None:
    """Mark the scans that differ from the others of their protocol and dataset."""
    _mark_minority(peers, "noise", [fit.numbers["noise"] for fit in peers])
    _mark_minority(peers, "desc", [entities(fit.scan).get("desc", "none") for fit in peers])
    for column in measures():
        _mark_far(peers, column)
    _mark_partly_covered(peers)


def mark_oddities(fits: list[Fitted]) -> None:
    """Add to each fit's `oddities` the ways in which its scan stands out.

    A scan is compared only with those of its protocol and dataset, since the b-values change the
    maps, and another site's scanner changes the noise.
    """
    for fit in fits:
        if fit.numbers["verdict"] not in ("ok", "caution"):
            fit.oddities["verdict"] = f"the fit is {fit.numbers['verdict']}"
        if (share := fit.numbers.get("outliers", 0)) > MANY_LEFT_OUT:
            fit.oddities["outliers"] = f"{share:.0%} of the measurements were left out"
    alike = [fit for fit in fits if fit.is_alike]
    for fit, name in zip(alike, name_protocols([f.record or {} for f in alike]), strict=True):
        fit.protocol = name
    protocols = by_protocol(alike)
    for name, peers in protocols.items():
        if len(protocols) > 1 and len({entities(fit.scan)["sub"] for fit in peers}) == 1:
            for fit in peers:
                fit.oddities["shells"] = f"shells: {name}, which no other participant has"
        for dataset in dict.fromkeys(fit.dataset for fit in peers):
            _compare([fit for fit in peers if fit.dataset == dataset])
