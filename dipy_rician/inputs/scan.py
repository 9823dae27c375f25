"""The voxels of an image that can be fitted, and their measurements as a fit reads them."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from dipy_rician.inputs.excerpt import Data
from dipy_rician.inputs.exclusions import check_exclude, pack, unpack
from dipy_rician.inputs.grad_dev import check_grad_dev, read_deviations
from dipy_rician.inputs.gradients import Scheme, identifiable
from dipy_rician.inputs.image import check_data, check_sigma, read_mask, read_voxels
from dipy_rician.support.arrays import CHUNK_VALUES, chunks

# A voxel's largest measurement must lie between these two, so that its ratios fit in a float.
FAINTEST = 1e-280
BRIGHTEST = 1e280
# A negative measurement is cut off at this multiple of the voxel's largest one.
DEEPEST = 1e3
# The multiplier of a polynomial hash modulo 2⁶⁴, which is 2⁶⁴ over the golden ratio.
ODD_FACTOR = 0x9E3779B97F4A7C15
BY_ROW = ("voxels", "maxima", "n_negative", "left_out", "deviations")


class Repairs(NamedTuple):
    """What is done to the stored values whenever they are read. The image itself never changes."""

    period: float | None = None  # It is added to the negative values, which have overflowed.
    gains: np.ndarray | None = None  # Each volume of the whole table is divided by its own.

    def apply(self, stored: np.ndarray, scheme: Scheme, left_out: np.ndarray | None) -> np.ndarray:
        """Turn rows of stored values into the scheme's measurements, with NaN for missing ones.

        `left_out` holds packed marks for the same rows. `stored` may be overwritten.
        """
        if self.period:
            stored[stored < 0] += self.period
        if self.gains is not None:
            stored /= self.gains
        stored[np.isinf(stored)] = np.nan
        if left_out is not None:
            stored[unpack(left_out, scheme.n_given)] = np.nan
        return stored if len(scheme.volumes) == scheme.n_given else stored[:, scheme.volumes]


@dataclass(frozen=True, eq=False)
class Scan:
    """The voxels that can be fitted. Row i of every result is voxel `voxels[i]`."""

    data: Data
    mask: np.ndarray
    scheme: Scheme
    sigma: np.ndarray | None  # A map, if σ is known.
    voxels: np.ndarray  # Flat indices, in rising order.
    maxima: np.ndarray  # Each voxel's largest measurement.
    n_negative: np.ndarray  # How many of each voxel's measurements are negative.
    left_out: np.ndarray | None = None  # Packed marks, over the volumes of the whole table.
    deviations: np.ndarray | None = None  # The gradients of a row are (I + this)·g.
    repairs: Repairs = field(default_factory=Repairs)
    signed: bool = False  # Whether negative values are data. Otherwise they count as 0.

    @property
    def negative_share(self) -> float:
        return float(self.n_negative.sum() / max(len(self.voxels) * len(self.scheme.bvals), 1))

    def read(self, rows: slice | np.ndarray) -> np.ndarray:
        """Return the repaired measurements in the image's unit, with NaN for missing ones."""
        stored = read_voxels(self.data, self.mask.shape, self.voxels[rows])
        left_out = None if self.left_out is None else self.left_out[rows]
        return self.repairs.apply(stored, self.scheme, left_out)

    def signal(self, rows: slice | np.ndarray, units: np.ndarray | float) -> np.ndarray:
        """Return the measurements as the kernels take them: in `units`, and as float32."""
        lowest = -DEEPEST * self.maxima[rows, None] if self.signed else 0
        values = np.maximum(self.read(rows), lowest) / np.reshape(units, (-1, 1))
        values[np.abs(values) < 1e-15] = 0  # Their products would be subnormal, which is slow.
        return np.ascontiguousarray(values, np.float32)

    def keys(self, rows: slice | np.ndarray, signal: np.ndarray) -> np.ndarray:
        """Return a seed for each voxel, from its place and from the bits of its `signal`.

        With seeds from the places alone, two scans would share their random numbers, and the
        difference of their draws would seem more certain than it is.
        """
        bits = np.where(np.isnan(signal), 0, signal.view(np.uint32)).astype(np.uint64)
        factors = np.cumprod(np.full(signal.shape[1], ODD_FACTOR, np.uint64))
        return (bits @ factors).view(np.int64) + self.voxels[rows]

    def deviations_of(self, rows: slice | np.ndarray) -> np.ndarray | None:
        return None if self.deviations is None else self.deviations[rows]

    def known_sigma(self, rows: slice | np.ndarray) -> np.ndarray:
        assert self.sigma is not None
        return read_voxels(self.sigma, self.mask.shape, self.voxels[rows])

    def log_sigma(self, rows: slice | np.ndarray, units: np.ndarray | float) -> np.ndarray:
        """Return a column of log σ in `units`, within what float32 resolves, or 0 if unknown."""
        log_maxima = np.log(self.maxima[rows])
        if self.sigma is None:
            return np.zeros((len(log_maxima), 1), np.float32)
        relative = np.clip(np.log(self.known_sigma(rows)) - log_maxima, np.log(1e-5), np.log(1e3))
        return (relative + log_maxima - np.log(units)).astype(np.float32)[:, None]

    def sample(self, most: int) -> np.ndarray:
        """Return up to so many rows, in a random order that is the same on every call."""
        n = len(self.voxels)
        return np.random.default_rng(0).choice(n, min(n, most), replace=False)

    def only(self, kept: np.ndarray) -> "Scan":
        """Keep the marked rows alone."""
        by_row = {name: getattr(self, name) for name in BY_ROW}
        return replace(self, **{k: rows[kept] for k, rows in by_row.items() if rows is not None})

    def with_volumes(self, kept: np.ndarray) -> "Scan":
        """Keep the volumes of the whole table that are marked, as far as the scan has them."""
        return _measured(replace(self, scheme=self.scheme.only(kept[self.scheme.volumes])))

    def with_runs(self, labels: tuple | None) -> "Scan":
        return _measured(replace(self, scheme=self.scheme.with_runs(labels)))

    def repaired(self, **repairs: float | np.ndarray | None) -> "Scan":
        """Set some fields of the `Repairs`."""
        return _measured(replace(self, repairs=self.repairs._replace(**repairs)))  # type: ignore[arg-type]

    def without(self, voxels: np.ndarray, packed: np.ndarray) -> "Scan":
        """Leave out more measurements. `packed` has a row of marks for each of these `voxels`."""
        _, rows, theirs = np.intersect1d(self.voxels, voxels, True, return_indices=True)
        left_out = np.zeros((len(self.voxels), packed.shape[1]), np.uint8)
        left_out[rows] = packed[theirs]
        changed = np.flatnonzero(left_out.any(axis=1))
        if self.left_out is not None:
            left_out |= self.left_out
        return _measured(replace(self, left_out=left_out), changed)


def _can_be_fitted(scan: Scan, rows: np.ndarray, present: np.ndarray) -> np.ndarray:
    """Mark the rows that have a usable σ, or measurements to estimate it, and that identify θ."""
    if scan.sigma is None:
        usable = present.sum(axis=1) > scan.scheme.n_unknowns
    else:
        known = scan.known_sigma(rows)
        usable = np.isfinite(known) & (known > 0)
    if (gaps := usable & ~present.all(axis=1)).any():
        usable[gaps] = identifiable(scan.scheme, present[gaps])
    return usable


def _measured(scan: Scan, changed: np.ndarray | None = None) -> Scan:
    """Read the `changed` rows anew, or all of them, and drop those that cannot be fitted.

    A volume that no voxel has a measurement of is dropped from the scheme, so that leaving it out
    gives the same fit as never having acquired it.
    """
    scheme, maxima, n_negative = scan.scheme, scan.maxima.copy(), scan.n_negative.copy()
    changed = np.arange(len(maxima)) if changed is None else changed
    seen = np.full(len(scheme.bvals), len(changed) < len(maxima))
    for part in chunks(len(changed), CHUNK_VALUES // scheme.n_given):
        values = scan.read(rows := changed[part])
        present = ~np.isnan(values)
        values[~present] = 0
        seen |= present.any(axis=0)
        largest = values.max(axis=1)
        usable = (largest > FAINTEST) & (largest < BRIGHTEST) & _can_be_fitted(scan, rows, present)
        maxima[rows] = np.where(usable, largest, 0)
        n_negative[rows] = np.count_nonzero(values < 0, axis=1)
    if not seen.all() and scheme.suffices(seen):
        return _measured(replace(scan, scheme=scheme.only(seen)))
    return replace(scan, maxima=maxima, n_negative=n_negative).only(maxima > 0)


def scan_of(
    data: Data,
    mask: np.ndarray,
    scheme: Scheme,
    sigma: float | np.ndarray | None,
    **known: np.ndarray | Repairs | bool | None,
) -> Scan:
    """Make a scan from checked arrays. Those in `known` have a row for each voxel of the mask."""
    voxels = np.flatnonzero(mask)
    sigma_map = None if sigma is None else check_sigma(sigma, mask)
    blank = np.zeros(len(voxels)), np.zeros(len(voxels), np.int32)
    return _measured(Scan(data, mask, scheme, sigma_map, voxels, *blank, **known))  # type: ignore[arg-type]


def read_scan(
    data: ArrayLike | Data,
    mask: ArrayLike | None,
    sigma: float | np.ndarray | None,
    scheme: Scheme,
    exclude: ArrayLike | None = None,
    grad_dev: ArrayLike | None = None,
) -> Scan:
    """Check what the user gave, and find the voxels that have all that a fit needs."""
    data = check_data(data, scheme.n_given)
    inside, left_out = read_mask(mask, data.shape[:-1]), None
    if exclude is not None:
        marks, voxels = check_exclude(exclude, data.shape), np.flatnonzero(inside)
        left_out = np.zeros((len(voxels), -(-scheme.n_given // 8)), np.uint8)
        for rows in chunks(len(voxels), CHUNK_VALUES // scheme.n_given):
            left_out[rows] = pack(read_voxels(marks, inside.shape, voxels[rows]) != 0)
    nine = None if grad_dev is None else check_grad_dev(grad_dev, inside.shape, scheme.signal)
    scan = scan_of(data, inside, scheme, sigma, left_out=left_out)
    if nine is None:
        return scan
    deviations = read_deviations(read_voxels(nine, inside.shape, scan.voxels))
    return replace(scan, deviations=deviations).only(~np.isnan(deviations[:, 0, 0]))
