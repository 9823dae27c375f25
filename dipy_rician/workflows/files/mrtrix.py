"""Tensors and harmonics in MRtrix's conventions, which are in the scanner's frame."""

import numpy as np
from dipy.core.geometry import cart2sphere
from dipy.reconst.shm import real_sh_tournier

from dipy_rician.inputs.frames import to_scanner
from dipy_rician.signals import basis


def mrtrix_tensors(tensors: np.ndarray, affine: np.ndarray) -> np.ndarray:
    """D11, D22, D33, D12, D13, D23 in scanner space, from (..., 3, 3)."""
    turn = to_scanner(affine)
    return (turn @ tensors @ turn.T)[..., [0, 1, 2, 0, 0, 1], [0, 1, 2, 1, 2, 2]]


def mrtrix_harmonics(sh: np.ndarray, affine: np.ndarray) -> np.ndarray:
    """The same function in scanner space and MRtrix3's basis, from DIPY's default basis."""
    order = basis.order_of(sh)
    directions, weights = basis.quadrature(2 * order)
    _, theta, phi = cart2sphere(*(directions @ to_scanner(affine).T).T)
    theirs = real_sh_tournier(order, theta, phi, legacy=False)[0]
    return sh @ ((basis.harmonics(order, directions).T * weights) @ theirs)
