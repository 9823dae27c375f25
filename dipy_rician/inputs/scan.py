"""`Scan`, which lists the voxels that can be fitted and reads their measurements.

A scan refers to the user's image, and neither copies nor changes it. What the survey decides, such
as gains to divide by and measurements to leave out, is recorded in the scan and applied each time
that voxels are read. A scan is immutable, so each such decision returns a new one.
"""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from dipy_rician.inputs.excerpt import Data
from dipy_rician.inputs.exclusions import check_exclude, pack_marks, unpack_marks
from dipy_rician.inputs.grad_dev import check_grad_dev, read_deviations
from dipy_rician.inputs.gradients import Scheme, identifiable
from dipy_rician.inputs.image import check_data, check_sigma, read_mask, read_voxels
from dipy_rician.inputs.pulsation import limit_pulsation
from dipy_rician.support.arrays import CHUNK_VALUES, chunks
from dipy_rician.support.threads import by_rows

# A voxel is fitted only if its largest measurement lies between these two, in the image's unit.
# They leave room to form ratios and products without overflow in float64.
SMALLEST_MAXIMUM = 1e-280
LARGEST_MAXIMUM = 1e280
# Negative measurements are clipped at this multiple of the voxel's largest one, so that their
# squares fit in float32.
LARGEST_NEGATIVE = 1e3
# Smaller values reach the samplers as 0, since their products would be subnormal, which is slow.
SMALLEST_VALUE = 1e-15
# A known σ is clipped to between these multiples of the voxel's largest measurement, which is the
# range that float32 can work in.
LEAST_RELATIVE_SIGMA = 1e-5
LARGEST_RELATIVE_SIGMA = 1e3
# The multiplier of a polynomial hash modulo 2⁶⁴, which is 2⁶⁴ over the golden ratio.
HASH_MULTIPLIER = 0x9E3779B97F4A7C15
# These fields of a `Scan` have a row for each voxel.
BY_ROW = ("voxels", "maxima", "n_negative", "left_out", "deviations")


class Repairs(NamedTuple):
    """The corrections that are applied to the image's values whenever they are read."""

    # If integers overflowed their signed type, adding this to the negative values restores them.
    period: float | None = None
    # Each volume of the whole table is divided by its entry here.
    gains: np.ndarray | None = None
    # If fluid pulsates, this is its noise, against which `limit_pulsation` narrows b=0.
    pulsation_sigma: float | None = None

    def apply(self, stored: np.ndarray, scheme: Scheme, left_out: np.ndarray | None) -> np.ndarray:
        """Turn rows of stored values into the scheme's measurements, with NaN for missing ones.

        `stored` has the shape (voxels, volumes of the whole table), and may be overwritten.
        `left_out` marks the measurements to leave out, in bits as from `exclusions.pack_marks`.
        """
        if self.period:
            stored[stored < 0] += self.period
        if self.gains is not None:
            stored /= self.gains
        stored[np.isinf(stored)] = np.nan
        if left_out is not None:
            stored[unpack_marks(left_out, scheme.n_given)] = np.nan
        values = stored if len(scheme.volumes) == scheme.n_given else stored[:, scheme.volumes]
        if self.pulsation_sigma:
            limit_pulsation(values, scheme, self.pulsation_sigma)
        return values


@dataclass(frozen=True, eq=False)
class Scan:
    """The voxels of an image that can be fitted, and how to read them.

    Voxels are addressed by their *row*: row i, here and in every result, is the voxel `voxels[i]`.
    """

    data: Data
    # The voxels that the user asked for, including any that cannot be fitted.
    mask: np.ndarray
    scheme: Scheme
    # A map of σ, if σ is known.
    sigma: np.ndarray | None
    # The flat index of each row's voxel in the image, in rising order.
    voxels: np.ndarray
    # Each voxel's largest measurement.
    maxima: np.ndarray
    # The number of negative measurements in each voxel.
    n_negative: np.ndarray
    # Packed bits that mark each voxel's measurements to leave out, over the whole table's volumes.
    left_out: np.ndarray | None = None
    # Each voxel's matrix L of gradient nonlinearity, which turns a gradient g into (I + L)g.
    deviations: np.ndarray | None = None
    repairs: Repairs = field(default_factory=Repairs)
    # Whether negative values are data, as they are under Gaussian noise. Otherwise they count as 0.
    signed: bool = False
    # The number of threads that may share a pass over many of the voxels.
    n_threads: int = 1

    @property
    def negative_share(self) -> float:
        """The fraction of all measurements that are negative."""
        return float(self.n_negative.sum() / max(len(self.voxels) * len(self.scheme.bvals), 1))

    def read(self, rows: slice | np.ndarray) -> np.ndarray:
        """Return the repaired measurements in the image's unit, with NaN for missing ones."""
        stored = read_voxels(self.data, self.mask.shape, self.voxels[rows])
        left_out = None if self.left_out is None else self.left_out[rows]
        return self.repairs.apply(stored, self.scheme, left_out)

    def by_rows(
        self, function: Callable[[np.ndarray], Iterable[np.ndarray]], rows: np.ndarray
    ) -> list[np.ndarray]:
        """Return the arrays of ``function(rows)``, computed on threads, a few rows at a time."""
        size = self.scheme.n_given
        return by_rows(lambda part: function(rows[part]), len(rows), size, self.n_threads)

    def signal(self, rows: slice | np.ndarray, units: np.ndarray | float) -> np.ndarray:
        """Return the measurements as the samplers take them: as float32, divided by `units`.

        `units` is one number, or one for each row.
        """
        lowest = -LARGEST_NEGATIVE * self.maxima[rows, None] if self.signed else 0
        values = np.maximum(self.read(rows), lowest) / np.reshape(units, (-1, 1))
        values[np.abs(values) < SMALLEST_VALUE] = 0
        return np.ascontiguousarray(values, np.float32)

    def keys(self, rows: slice | np.ndarray, signal: np.ndarray) -> np.ndarray:
        """Return a random seed for each voxel, from its position and a hash of its `signal`.

        With seeds from the positions alone, two scans would share their random numbers, and the
        difference of their draws would seem more certain than it is.
        """
        bits = np.where(np.isnan(signal), 0, signal.view(np.uint32)).astype(np.uint64)
        factors = np.cumprod(np.full(signal.shape[1], HASH_MULTIPLIER, np.uint64))
        return (bits @ factors).view(np.int64) + self.voxels[rows]

    def deviations_of(self, rows: slice | np.ndarray) -> np.ndarray | None:
        return None if self.deviations is None else self.deviations[rows]

    def known_sigma(self, rows: slice | np.ndarray) -> np.ndarray:
        assert self.sigma is not None
        return read_voxels(self.sigma, self.mask.shape, self.voxels[rows])

    def log_sigma(self, rows: slice | np.ndarray, units: np.ndarray | float) -> np.ndarray:
        """Return the known log(σ / `units`) as a float32 column, or zeros if σ is unknown."""
        log_maxima = np.log(self.maxima[rows])
        if self.sigma is None:
            return np.zeros((len(log_maxima), 1), np.float32)
        bounds = np.log(LEAST_RELATIVE_SIGMA), np.log(LARGEST_RELATIVE_SIGMA)
        relative = np.clip(np.log(self.known_sigma(rows)) - log_maxima, *bounds)
        return (relative + log_maxima - np.log(units)).astype(np.float32)[:, None]

    def sample(self, most: int) -> np.ndarray:
        """Choose up to `most` rows at random, and choose the same ones on every call."""
        n = len(self.voxels)
        return np.random.default_rng(0).choice(n, min(n, most), replace=False)

    def only(self, kept: np.ndarray) -> "Scan":
        """Keep only the rows that the booleans mark."""
        by_row = {name: getattr(self, name) for name in BY_ROW}
        return replace(self, **{k: rows[kept] for k, rows in by_row.items() if rows is not None})

    def with_volumes(self, kept: np.ndarray) -> "Scan":
        """Keep only the marked volumes, given a boolean for each volume of the whole table."""
        return _refreshed(replace(self, scheme=self.scheme.only(kept[self.scheme.volumes])))

    def with_runs(self, labels: tuple | None) -> "Scan":
        """Give each run its own S0, given a label for each volume of the whole table."""
        return _refreshed(replace(self, scheme=self.scheme.with_runs(labels)))

    def repaired(self, **repairs: float | np.ndarray | None) -> "Scan":
        """Return the scan with new values for the named fields of its `Repairs`."""
        return _refreshed(replace(self, repairs=self.repairs._replace(**repairs)))  # type: ignore[arg-type]

    def without(self, voxels: np.ndarray, packed: np.ndarray) -> "Scan":
        """Leave out more measurements, given a row of packed bits for each of these voxels.

        `voxels` are flat indices in the image. Those that the scan does not have are ignored.
        """
        _, rows, theirs = np.intersect1d(
            self.voxels, voxels, assume_unique=True, return_indices=True
        )
        left_out = np.zeros((len(self.voxels), packed.shape[1]), np.uint8)
        left_out[rows] = packed[theirs]
        changed = np.flatnonzero(left_out.any(axis=1))
        if self.left_out is not None:
            left_out |= self.left_out
        return _refreshed(replace(self, left_out=left_out), changed)


def _can_be_fitted(scan: Scan, rows: np.ndarray, present: np.ndarray) -> np.ndarray:
    """Mark the rows whose `present` measurements determine θ, and σ too unless it is known.

    A known σ must be finite and above 0.
    """
    if scan.sigma is None:
        usable = present.sum(axis=1) > scan.scheme.n_unknowns
    else:
        known = scan.known_sigma(rows)
        usable = np.isfinite(known) & (known > 0)
    if (gaps := usable & ~present.all(axis=1)).any():
        usable[gaps] = identifiable(scan.scheme, present[gaps])
    return usable


def _refreshed(scan: Scan, changed: np.ndarray | None = None) -> Scan:
    """Update `maxima` and `n_negative`, and drop the rows that can no longer be fitted.

    Only the `changed` rows are read, or all if that is None. A volume that is missing in every
    voxel is dropped from the scheme, so that leaving it out gives the same fit as never having
    acquired it.
    """
    scheme, maxima, n_negative = scan.scheme, scan.maxima.copy(), scan.n_negative.copy()
    changed = np.arange(len(maxima)) if changed is None else changed

    def update(rows: np.ndarray) -> list[np.ndarray]:
        values = scan.read(rows)
        present = ~np.isnan(values)
        values[~present] = 0
        largest = values.max(axis=1)
        in_range = (largest > SMALLEST_MAXIMUM) & (largest < LARGEST_MAXIMUM)
        usable = in_range & _can_be_fitted(scan, rows, present)
        maxima[rows] = np.where(usable, largest, 0)
        n_negative[rows] = np.count_nonzero(values < 0, axis=1)
        return [present.any(axis=0, keepdims=True)]

    (seen_by_part,) = scan.by_rows(update, changed)
    # This marks the volumes that some voxel has. Unless every row is read, all must be kept.
    seen = np.full(len(scheme.bvals), len(changed) < len(maxima)) | seen_by_part.any(axis=0)
    if not seen.all() and scheme.suffices(seen):
        return _refreshed(replace(scan, scheme=scheme.only(seen)))
    return replace(scan, maxima=maxima, n_negative=n_negative).only(maxima > 0)


def scan_of(
    data: Data,
    mask: np.ndarray,
    scheme: Scheme,
    sigma: float | np.ndarray | None,
    **known: np.ndarray | Repairs | int | None,
) -> Scan:
    """Make a scan from arrays that have been checked already.

    `known` sets further fields of the `Scan`. Its arrays have a row for each voxel of the mask.
    """
    voxels = np.flatnonzero(mask)
    sigma_map = None if sigma is None else check_sigma(sigma, mask)
    maxima, n_negative = np.zeros(len(voxels)), np.zeros(len(voxels), np.int32)
    unread = Scan(data, mask, scheme, sigma_map, voxels, maxima, n_negative, **known)  # type: ignore[arg-type]
    return _refreshed(unread)


def read_scan(
    data: ArrayLike | Data,
    mask: ArrayLike | None,
    sigma: float | np.ndarray | None,
    scheme: Scheme,
    exclude: ArrayLike | None = None,
    grad_dev: ArrayLike | None = None,
    n_threads: int = 1,
) -> Scan:
    """Check the user's arrays, and return the scan of the masked voxels that can be fitted."""
    data = check_data(data, scheme.n_given)
    inside, left_out = read_mask(mask, data.shape[:-1]), None
    if exclude is not None:
        marks, voxels = check_exclude(exclude, data.shape), np.flatnonzero(inside)
        left_out = np.zeros((len(voxels), math.ceil(scheme.n_given / 8)), np.uint8)
        for rows in chunks(len(voxels), CHUNK_VALUES // scheme.n_given):
            left_out[rows] = pack_marks(read_voxels(marks, inside.shape, voxels[rows]) != 0)
    grad_dev_map = (
        None if grad_dev is None else check_grad_dev(grad_dev, inside.shape, scheme.signal)
    )
    scan = scan_of(data, inside, scheme, sigma, left_out=left_out, n_threads=n_threads)
    if grad_dev_map is None:
        return scan
    deviations = read_deviations(read_voxels(grad_dev_map, inside.shape, scan.voxels))
    return replace(scan, deviations=deviations).only(~np.isnan(deviations[:, 0, 0]))
