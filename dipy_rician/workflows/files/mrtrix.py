"""Convert tensors and spherical harmonics to MRtrix's conventions, in the scanner's frame.

The input is in the frame of an FSL ``bvec`` file of an image with the given `affine`.
"""

import numpy as np
from dipy.core.geometry import cart2sphere
from dipy.reconst.shm import real_sh_tournier

from dipy_rician.inputs.frames import to_scanner
from dipy_rician.signals import basis


def mrtrix_tensors(tensors: np.ndarray, affine: np.ndarray) -> np.ndarray:
    """Rotate tensors (..., 3, 3), and return their entries D11, D22, D33, D12, D13 and D23."""
    rotation = to_scanner(affine)
    rows, columns = [0, 1, 2, 0, 0, 1], [0, 1, 2, 1, 2, 2]
    return (rotation @ tensors @ rotation.T)[..., rows, columns]


def mrtrix_harmonics(sh: np.ndarray, affine: np.ndarray) -> np.ndarray:
    """Rotate harmonic coefficients, and convert them from DIPY's default basis to MRtrix3's.

    One matrix does both. It holds the inner products of the two bases, by exact quadrature.
    """
    order = basis.order_of(sh)
    directions, weights = basis.quadrature(2 * order)
    _, theta, phi = cart2sphere(*(directions @ to_scanner(affine).T).T)
    mrtrix_basis = real_sh_tournier(order, theta, phi, legacy=False)[0]
    return sh @ ((basis.harmonics(order, directions).T * weights) @ mrtrix_basis)
