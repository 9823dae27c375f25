"""Smooth functions of the direction: what tissue can do to the volumes of one shell."""

import numpy as np
from scipy.linalg import null_space, orth

from dipy_rician.inputs.gradients import Scheme
from dipy_rician.signals import basis


def smooth_columns(scheme: Scheme, volumes: np.ndarray, order: int) -> np.ndarray:
    """Orthonormal columns that span the even harmonics up to `order`, with a row per volume."""
    bvals = scheme.bvals[volumes]
    columns = np.ones((len(bvals), 1))
    if not bvals.any():
        return orth(columns)
    quadratic = scheme.harmonics[volumes, : basis.n_coefficients(2)]
    for _ in range(order // 2):
        columns = orth((columns[:, :, None] * quadratic[:, None]).reshape(len(bvals), -1), 1e-6)
    if np.ptp(bvals) > 0.03 * bvals.max():
        columns = np.c_[columns, bvals / bvals.max()]
    return orth(columns, 1e-6)


def highest_order(n_volumes: int, spare: float, most: int) -> int:
    """The highest order up to `most` that leaves `spare` volumes over; else 0."""
    orders = range(2, most + 1, 2)
    return max((k for k in orders if basis.n_coefficients(k) + spare <= n_volumes), default=0)


def noise_contrasts(scheme: Scheme, volumes: np.ndarray, most: int) -> np.ndarray:
    """Return orthonormal combinations of the marked volumes in which each shell's tissue cancels.

    They cancel the harmonics up to the order `most`, as far as that leaves 40% of a shell over.
    """
    identity = np.eye(len(volumes))
    smooth = [
        identity[:, shell] @ smooth_columns(scheme, shell, highest_order(n, 0.4 * n, most))
        for shell in scheme.shell_members & volumes
        if (n := shell.sum())
    ]
    return null_space(np.hstack([*smooth, identity[:, ~volumes]]).T)
