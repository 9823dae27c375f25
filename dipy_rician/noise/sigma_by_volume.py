"""Handles a `sigma` with a value for each volume, as DIPY's RESTORE takes it.

Our models have one σ for each voxel, so they ignore such an array with a warning.
"""

import warnings
from typing import Any

import numpy as np

from dipy_rician.inputs.gradients import Scheme, require_residual_dof


def varies_by_volume(sigma: object, shape: tuple[int, ...]) -> bool:
    """Tell whether `sigma` has a value for each volume of data of this shape, and is no map."""
    if not isinstance(sigma, np.ndarray) or sigma.shape == shape[:-1] or sigma.ndim > len(shape):
        return False
    pairs = zip(sigma.shape[::-1], shape[::-1], strict=False)
    return sigma.shape[-1] == shape[-1] and all(size in (1, full) for size, full in pairs)


def sigma_by_voxel(sigma: Any, scheme: Scheme, shape: tuple[int, ...]) -> Any:
    """Return the `sigma` to fit data of this shape with.

    A number or a map is kept. An array that varies by volume becomes None, so that σ is estimated.
    """
    if not isinstance(sigma, np.ndarray) or shape[-1:] != (scheme.n_given,):
        return sigma
    if sigma.shape == shape[:-1] == shape[-1:] and (sigma != sigma[0]).any():
        warnings.warn(
            f"The data have {shape[-1]} voxels and as many volumes, and sigma was taken as one "
            f"for each voxel. Give sigma[:, None] if it is, or else no sigma.",
            stacklevel=4,
        )
    if sigma.size == 1 and 0 < sigma.item() < np.inf:
        return float(sigma.item())
    if not varies_by_volume(sigma, shape):
        return sigma
    ignored = (
        "sigma has a value for each volume, as from estimate_sigma, but the model has one for each "
        "voxel."
    )
    try:
        require_residual_dof(scheme)
    except ValueError as error:
        raise ValueError(f"{ignored} {error}") from None
    warnings.warn(
        f"{ignored} It is ignored, and the fit estimates its own: see fit.sigma. To fix the noise "
        f"level, give a number or a map.",
        stacklevel=4,
    )
    return None
