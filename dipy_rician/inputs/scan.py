"""The image: checked, surveyed once, and then read a chunk of voxels at a time."""

import warnings
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from dipy_rician.inputs.copies import VOXELS_COMPARED, describe_copies, find_copies
from dipy_rician.inputs.excerpt import Data, Excerpt
from dipy_rician.inputs.exclusions import check_exclude, pack, unpack
from dipy_rician.inputs.grad_dev import check_grad_dev, read_deviations
from dipy_rician.inputs.gradients import Scheme, identifiable, require_spare_volumes
from dipy_rician.support import arguments as checked
from dipy_rician.support.arrays import CHUNK_VALUES, chunks

# A voxel's largest measurement must lie between these, for its ratios to fit a float.
FAINTEST, BRIGHTEST = 1e-280, 1e280
DEEPEST = 1e3  # of a negative measurement, over the largest
ODD_FACTOR = 0x9E3779B97F4A7C15  # of a polynomial hash, modulo 2⁶⁴
BY_ROW = ("voxels", "maxima", "left_out", "deviations")


def as_data(data: ArrayLike | Data) -> Data:
    """Without a copy."""
    return data if isinstance(data, Excerpt) else checked.array("data", data)


def check_data(data: ArrayLike | Data, n_volumes: int) -> Data:
    data = as_data(data)
    if data.dtype.kind == "c":
        raise ValueError("The data are complex, but the model is of magnitudes. Fit np.abs(data).")
    if data.dtype.kind not in "fiub":
        raise ValueError(f"The data must be real numbers, but their type is {data.dtype}.")
    if data.ndim == 0 or data.shape[-1] != n_volumes:
        raise ValueError(
            f"The gradient table has {n_volumes} volumes, but the data, of shape {data.shape}, "
            f"have {data.shape[-1] if data.ndim else 0} on their last axis. Give the whole "
            f"diffusion series, volumes last, with its own table."
        )
    if data.size == 0:
        raise ValueError(f"The data, of shape {data.shape}, hold no voxel.")
    return data


def read_own_data(data: ArrayLike, shape: tuple[int, ...]) -> Data:
    """As `check_data`, for data that are given again to a fit of this shape."""
    data = checked.array("data", data)
    if data.shape != shape:
        raise ValueError(
            f"The data have shape {data.shape}, but this fit is of data of shape {shape}. Give "
            f"the data that were fitted, and slice them as the fit was sliced."
        )
    return check_data(data, shape[-1]) if data.size else data


def on_grid(name: str, values: ArrayLike, shape: tuple[int, ...]) -> np.ndarray:
    values = np.asarray(checked.array(f"The {name}", values))
    if values.shape == (*shape, 1):
        values = values[..., 0]
    if values.shape != shape:
        raise ValueError(
            f"The {name} has shape {values.shape}, but the data's voxels have shape {shape}. "
            f"Give a {name} on the data's grid."
        )
    return values


def read_mask(mask: ArrayLike | None, shape: tuple[int, ...]) -> np.ndarray:
    if mask is None:
        return np.ones(shape, bool)
    mask = on_grid("mask", mask, shape)
    if mask.dtype.kind not in "fiub":
        raise ValueError(f"The mask must hold numbers or booleans, but its type is {mask.dtype}.")
    return np.asarray((mask != 0) & ~np.isnan(mask))


def describe_empty(mask: np.ndarray) -> str:
    return f"The mask is empty: it selects 0 of {mask.size} voxels. Check it, or give none."


def check_mask(mask: ArrayLike | None, shape: tuple[int, ...]) -> np.ndarray:
    """As `read_mask`, for callers that have no use for an empty one."""
    if not (inside := read_mask(mask, shape)).any():
        raise ValueError(describe_empty(inside))
    return inside


def check_sigma(sigma: float | np.ndarray, mask: np.ndarray) -> np.ndarray:
    """A known σ, as a map."""
    if np.ndim(sigma) == 0:
        return np.broadcast_to(float(sigma), mask.shape)
    sigma = on_grid("sigma map", sigma, mask.shape)
    inside = sigma[mask]
    if (inside < 0).any() or (inside.size and not (np.isfinite(inside) & (inside > 0)).any()):
        raise ValueError(
            f"sigma must be positive, but the map is not in {np.sum(~(inside > 0))} of the "
            f"{inside.size} voxels to fit. Give the standard deviation of the noise."
        )
    return sigma


def read_voxels(image: Data, shape: tuple[int, ...], voxels: np.ndarray) -> np.ndarray:
    """A float64 copy of some voxels, whatever the image's layout."""
    values = image[np.unravel_index(voxels, shape)] if shape else np.asanyarray(image)[None][voxels]
    with np.errstate(all="ignore"):
        return np.asarray(np.ma.filled(values.astype(float), np.nan))


@dataclass(frozen=True)
class Scan:
    """The voxels that can be fitted. Row i of every result is voxel `voxels[i]`."""

    data: Data
    mask: np.ndarray
    sigma: np.ndarray | None
    voxels: np.ndarray  # flat indices, rising
    maxima: np.ndarray  # each voxel's largest measurement
    negative: float  # the share of the measurements that are
    copies: np.ndarray  # marks the volumes that repeat an earlier one, and count as missing
    seen: np.ndarray  # marks those of which some voxel has a measurement
    left_out: np.ndarray | None = None  # packed marks of what was excluded or rejected
    deviations: np.ndarray | None = None  # the gradients of a row are (I + this)·g
    signed: bool = False  # are negative values data? Else they count as 0

    @property
    def used_volumes(self) -> np.ndarray:
        """Marks those that are neither copies, nor missing or left out in every voxel."""
        if self.left_out is None:
            return self.seen
        everywhere = np.bitwise_and.reduce(self.left_out, keepdims=True)
        return self.seen & ~unpack(everywhere, len(self.copies))[0]

    def _values(self, rows: slice | np.ndarray) -> np.ndarray:
        values = read_voxels(self.data, self.mask.shape, self.voxels[rows])
        values[np.isinf(values) | self.copies] = np.nan
        if self.left_out is not None:
            values[unpack(self.left_out[rows], len(self.copies))] = np.nan
        return np.maximum(values, -DEEPEST * self.maxima[rows, None] if self.signed else 0)

    def signal(self, rows: slice | np.ndarray, units: np.ndarray | float) -> np.ndarray:
        """float32 measurements in `units`, with NaN for missing ones."""
        values = self._values(rows) / np.reshape(units, (-1, 1))
        values[np.abs(values) < 1e-15] = 0  # their products would be subnormal, which is slow
        return np.ascontiguousarray(values, np.float32)

    def keys(self, rows: slice | np.ndarray, signal: np.ndarray) -> np.ndarray:
        """For random numbers: from the voxels' places, and from the bits of their `signal`.

        By the places alone two scans would share their draws, and seem to differ too surely.
        """
        bits = np.where(np.isnan(signal), 0, signal.view(np.uint32)).astype(np.uint64)
        factors = np.cumprod(np.full(signal.shape[1], ODD_FACTOR, np.uint64))
        return (bits @ factors).view(np.int64) + self.voxels[rows]

    def only(self, kept: np.ndarray) -> "Scan":
        """With the marked rows alone."""
        by_row = {name: getattr(self, name) for name in BY_ROW}
        return replace(self, **{k: rows[kept] for k, rows in by_row.items() if rows is not None})

    def deviations_of(self, rows: slice | np.ndarray) -> np.ndarray | None:
        return None if self.deviations is None else self.deviations[rows]

    def without(self, packed: np.ndarray) -> "Scan":
        """Leave out more measurements. Those that remain must identify their voxel."""
        left_out = packed if self.left_out is None else packed | self.left_out
        scan = replace(self, left_out=left_out, maxima=self.maxima.copy())
        changed = np.flatnonzero(packed.any(axis=1))
        for part in chunks(len(changed), CHUNK_VALUES // len(self.copies)):
            scan.maxima[changed[part]] = np.fmax.reduce(scan._values(changed[part]), axis=1)
        return scan.only(scan.maxima > FAINTEST)

    def known_sigma(self, rows: slice | np.ndarray) -> np.ndarray:
        assert self.sigma is not None
        return read_voxels(self.sigma, self.mask.shape, self.voxels[rows])

    def log_sigma(self, rows: slice | np.ndarray, units: np.ndarray | float) -> np.ndarray:
        """A column of known log σ in `units`, within what float32 resolves; else of zeros."""
        log_maxima = np.log(self.maxima[rows])
        if self.sigma is None:
            return np.zeros((len(log_maxima), 1), np.float32)
        relative = np.clip(np.log(self.known_sigma(rows)) - log_maxima, np.log(1e-5), np.log(1e3))
        return (relative + log_maxima - np.log(units)).astype(np.float32)[:, None]


def _usable_voxels(
    data: Data,
    inside: np.ndarray,
    sigma_map: np.ndarray | None,
    exclude: np.ndarray | None,
    scheme: Scheme,
    copies: np.ndarray,
) -> Scan:
    m, p = len(scheme.bvals), scheme.n_unknowns
    voxels = np.flatnonzero(inside)
    maxima = np.zeros(len(voxels))
    left_out = None if exclude is None else np.zeros((len(voxels), -(-m // 8)), np.uint8)
    n_negative, seen = 0, np.zeros(m, bool)
    for rows in chunks(len(voxels), CHUNK_VALUES // m):
        values = read_voxels(data, inside.shape, voxels[rows])
        present = np.isfinite(values) & ~copies
        if exclude is not None and left_out is not None:
            excluded = read_voxels(exclude, inside.shape, voxels[rows]) != 0
            left_out[rows] = pack(excluded)
            present &= ~excluded
        values[~present] = 0
        seen |= present.any(axis=0)
        n_negative += int(np.count_nonzero(values < 0))
        largest = values.max(axis=1)
        usable = (largest > FAINTEST) & (largest < BRIGHTEST)
        if sigma_map is None:
            usable &= present.sum(axis=1) > p
        else:
            known = read_voxels(sigma_map, inside.shape, voxels[rows])
            usable &= np.isfinite(known) & (known > 0)
        if (gaps := usable & ~present.all(axis=1)).any():
            usable[gaps] = identifiable(scheme, present[gaps])
        maxima[rows] = np.where(usable, largest, 0)
    negative = n_negative / max(len(voxels) * int(np.count_nonzero(~copies)), 1)
    scan = Scan(data, inside, sigma_map, voxels, maxima, negative, copies, seen, left_out)
    return scan.only(maxima > 0)


def _originals(scan: Scan, exclude: np.ndarray | None, scheme: Scheme) -> np.ndarray:
    # At random, since a stride could keep to one slice.
    n, shape = min(len(scan.voxels), VOXELS_COMPARED), scan.mask.shape
    compared = np.random.default_rng(0).choice(scan.voxels, n, replace=False)
    values = read_voxels(scan.data, shape, compared)
    if exclude is not None:
        values[read_voxels(exclude, shape, compared) != 0] = np.nan
    return find_copies(values, scheme)


def _check_without_copies(originals: np.ndarray, scheme: Scheme, sigma_known: bool) -> None:
    kept, found = originals == np.arange(len(originals)), describe_copies(originals, scheme)
    if not identifiable(scheme, kept[None])[0]:
        raise ValueError(
            f"{found} The other {kept.sum()} volumes do not determine {scheme.signal.label}. "
            f"Convert or merge the series again."
        )
    if not sigma_known:
        try:
            require_spare_volumes(int(kept.sum()), scheme)
        except ValueError as error:
            raise ValueError(f"{found} {error}") from None
    warnings.warn(found, stacklevel=5)


def survey(
    data: ArrayLike | Data,
    mask: ArrayLike | None,
    sigma: float | np.ndarray | None,
    scheme: Scheme,
    exclude: ArrayLike | None = None,
    grad_dev: ArrayLike | None = None,
) -> Scan:
    """Find the voxels with some signal, a usable σ and gradients, and enough measurements."""
    volumes = np.arange(len(scheme.bvals))
    data = check_data(data, len(volumes))
    inside = read_mask(mask, data.shape[:-1])
    sigma_map = None if sigma is None else check_sigma(sigma, inside)
    marks = None if exclude is None else check_exclude(exclude, data.shape)
    nine = None if grad_dev is None else check_grad_dev(grad_dev, inside.shape, scheme.signal)
    scan = _usable_voxels(data, inside, sigma_map, marks, scheme, np.zeros(len(volumes), bool))
    originals = volumes if len(scan.voxels) < 2 else _originals(scan, marks, scheme)
    if (copies := originals != volumes).any():
        _check_without_copies(originals, scheme, sigma_known=sigma is not None)
        scan = _usable_voxels(data, inside, sigma_map, marks, scheme, copies)
    if nine is None:
        return scan
    deviations = read_deviations(read_voxels(nine, inside.shape, scan.voxels))
    return replace(scan, deviations=deviations).only(~np.isnan(deviations[:, 0, 0]))
