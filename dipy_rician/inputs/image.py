"""Checks of the arrays that describe a scan: its data, its mask and its map of σ."""

import numpy as np
from numpy.typing import ArrayLike

from dipy_rician.inputs.excerpt import Data, Excerpt
from dipy_rician.support import arguments as checked


def as_data(data: ArrayLike | Data) -> Data:
    """Return the data as an array without copying them. An `Excerpt` is returned as it is."""
    return data if isinstance(data, Excerpt) else checked.array("data", data)


def check_data(data: ArrayLike | Data, n_volumes: int) -> Data:
    """Return the data, or raise a ValueError unless they are real and have this many volumes."""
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
    """Check data that are passed again to their own fit, as in ``fit.check(data)``.

    `shape` is the shape that they must have, volumes included. It may be that of an empty slice.
    """
    data = checked.array("data", data)
    if data.shape != shape:
        raise ValueError(
            f"The data have shape {data.shape}, but this fit is of data of shape {shape}. Give "
            f"the data that were fitted, and slice them as the fit was sliced."
        )
    return check_data(data, shape[-1]) if data.size else data


def on_grid(name: str, values: ArrayLike, shape: tuple[int, ...]) -> np.ndarray:
    """Return a map as an array of this shape, or raise a ValueError that calls it `name`.

    A last axis of length 1 is dropped.
    """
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
    """Return the mask as booleans. Any value but 0 and NaN is inside, and None selects all."""
    if mask is None:
        return np.ones(shape, bool)
    mask = on_grid("mask", mask, shape)
    if mask.dtype.kind not in "fiub":
        raise ValueError(f"The mask must hold numbers or booleans, but its type is {mask.dtype}.")
    return np.asarray((mask != 0) & ~np.isnan(mask))


def describe_empty(mask: np.ndarray) -> str:
    return f"The mask is empty: it selects 0 of {mask.size} voxels. Check it, or give none."


def check_mask(mask: ArrayLike | None, shape: tuple[int, ...]) -> np.ndarray:
    """Return the mask as `read_mask` does, but raise a ValueError if it is empty."""
    if not (inside := read_mask(mask, shape)).any():
        raise ValueError(describe_empty(inside))
    return inside


def check_sigma(sigma: float | np.ndarray, mask: np.ndarray) -> np.ndarray:
    """Return a known σ as a map of the mask's shape.

    A map is refused if it is negative anywhere in the mask, or usable nowhere in it. Single voxels
    may be 0 or NaN, and are then not fitted.
    """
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
    """Return a float64 copy of the voxels with these flat indices, with NaN for masked entries.

    `shape` is that of the image's spatial axes, which is () for a single voxel. The image is not
    reshaped, because that could copy all of it.
    """
    values = image[np.unravel_index(voxels, shape)] if shape else np.asanyarray(image)[None][voxels]
    with np.errstate(all="ignore"):
        return np.asarray(np.ma.filled(values.astype(float), np.nan))
