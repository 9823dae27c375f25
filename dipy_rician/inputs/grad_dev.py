"""The reader of `grad_dev`, the map of gradient nonlinearity in FSL's format.

It gives each voxel a 3×3 matrix L, such that the voxel gets the gradient (I + L)g in place of the
table's g. The Human Connectome Project's data come with such a map.
"""

import numpy as np
from numpy.typing import ArrayLike

from dipy_rician.signals.signal_model import SignalModel
from dipy_rician.support import arguments as checked

# The map is refused if the median voxel's L has a larger Frobenius norm than this. Real gradient
# coils deviate by a quarter at most.
LARGEST_MEDIAN_DEVIATION = 0.5
# A voxel is not fitted if the norm of its L reaches this value, since I + L may then be singular.
LARGEST_DEVIATION = 1.0


def check_grad_dev(grad_dev: ArrayLike, shape: tuple[int, ...], signal: SignalModel) -> np.ndarray:
    """Check that `grad_dev` suits the model and an image of this shape, and return its array."""
    if not signal.allows_deviations:
        raise ValueError(
            f"grad_dev cannot be used with {signal.label}. Above order 2 the log signal is not a "
            f"polynomial in the gradient, which the correction needs. Use order 2 or kurtosis, or "
            f"leave out grad_dev."
        )
    values = checked.array("grad_dev", grad_dev)
    if values.shape != (*shape, 9) or values.dtype.kind not in "fiu":
        raise ValueError(
            f"grad_dev has shape {values.shape} and type {values.dtype}, but these data need real "
            f"numbers of shape {(*shape, 9)}: nine for each voxel, as in FSL's grad_dev.nii.gz."
        )
    return values


def read_deviations(values: np.ndarray) -> np.ndarray:
    """Return the matrix L for each row of nine numbers, or NaN if the row is unusable.

    The rows may hold the columns of either L or I + L. The median of the diagonal tells which.
    """
    matrices = values.reshape(-1, 3, 3).mT
    # Both kinds of file have zeros outside the head, so those rows do not tell which kind it is.
    informative = np.isfinite(values).all(axis=1) & values.any(axis=1)
    if informative.any():
        if np.median(matrices[informative].diagonal(axis1=1, axis2=2)) > 1 / 2:
            matrices = matrices - np.eye(3)
        typical = np.median(np.linalg.norm(matrices[informative], axis=(1, 2)))
        if typical > LARGEST_MEDIAN_DEVIATION:
            raise ValueError(
                f"grad_dev would change a typical voxel's gradients by {typical:.0%}, which no "
                f"coil does. If it is in percent, as calc_grad_perc_dev writes it, divide by 100."
            )
    usable = np.linalg.norm(matrices, axis=(1, 2)) < LARGEST_DEVIATION
    if len(usable) and not usable.any():
        raise ValueError(
            f"grad_dev is not finite in any of the {len(usable)} voxels to fit. Check that it is "
            f"on the data's grid."
        )
    return np.where(usable[:, None, None], matrices, np.nan).astype(np.float32, order="C")
