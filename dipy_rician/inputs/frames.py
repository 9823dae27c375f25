"""The frames that directions come in."""

import numpy as np
from scipy.linalg import polar


def to_scanner(affine: np.ndarray) -> np.ndarray:
    """The orthogonal matrix that turns a direction of an FSL ``bvec`` file into scanner space.

    Such a file follows the image's axes, but with the first reversed if they are right-handed.
    """
    axes = affine[:3, :3] / np.linalg.norm(affine[:3, :3], axis=0)
    return polar(axes)[0] * [-np.sign(np.linalg.det(axes)), 1, 1]
