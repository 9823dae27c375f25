"""From the frame of the b-vectors to the scanner's, and into MRtrix's conventions."""

import numpy as np
from dipy.core.geometry import cart2sphere
from dipy.reconst.shm import real_sh_tournier
from scipy.linalg import polar

from dipy_rician.signals import basis


def to_scanner(affine: np.ndarray) -> np.ndarray:
    """The orthogonal matrix that turns a direction of an FSL ``bvec`` file into scanner space.

    Such a file follows the image's axes, but with the first reversed if they are right-handed.
    """
    axes = affine[:3, :3] / np.linalg.norm(affine[:3, :3], axis=0)
    return polar(axes)[0] * [-np.sign(np.linalg.det(axes)), 1, 1]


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
