"""Tensors and harmonics in MRtrix's conventions, which are in the scanner's frame."""

import functools
import itertools

import numpy as np
from dipy.core.geometry import cart2sphere
from dipy.reconst.shm import real_sh_tournier

from dipy_rician.inputs.frames import to_scanner
from dipy_rician.signals import basis
from dipy_rician.signals.kurtosis_maps import KT_NAMES

# The volumes of dwi2tensor -dkt. DIPY has Wyyyz before Wxzzz.
DKT_NAMES = (*KT_NAMES[:6], "Wxzzz", "Wyyyz", *KT_NAMES[8:])


def mrtrix_tensors(tensors: np.ndarray, affine: np.ndarray) -> np.ndarray:
    """D11, D22, D33, D12, D13, D23 in scanner space, from (..., 3, 3)."""
    turn = to_scanner(affine)
    return (turn @ tensors @ turn.T)[..., [0, 1, 2, 0, 0, 1], [0, 1, 2, 1, 2, 2]]


def mrtrix_kurtosis(kt: np.ndarray, affine: np.ndarray) -> np.ndarray:
    """W in scanner space, in the order of `DKT_NAMES`, from DIPY's (..., 15)."""
    turn = to_scanner(affine)
    # Each of DIPY's entries alone, in all the cells of a full tensor that hold it.
    cells = ["W" + "".join(sorted(cell)) for cell in itertools.product("xyz", repeat=4)]
    alone = np.equal.outer(KT_NAMES, cells)
    turned = alone @ functools.reduce(np.kron, [turn.T] * 4)
    return kt @ turned[:, [cells.index(name) for name in DKT_NAMES]]


def mrtrix_harmonics(sh: np.ndarray, affine: np.ndarray) -> np.ndarray:
    """The same function in scanner space and MRtrix3's basis, from DIPY's default basis."""
    order = basis.order_of(sh)
    directions, weights = basis.quadrature(2 * order)
    _, theta, phi = cart2sphere(*(directions @ to_scanner(affine).T).T)
    theirs = real_sh_tournier(order, theta, phi, legacy=False)[0]
    return sh @ ((basis.harmonics(order, directions).T * weights) @ theirs)
