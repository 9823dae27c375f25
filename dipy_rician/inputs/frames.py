"""Conversions between the coordinate frames of gradient directions.

Directions may be given along the image's axes, in scanner space as in MRtrix, or in FSL's frame.
FSL's is the image's, but with the first axis reversed if the affine is right-handed.
"""

import numpy as np
from scipy.linalg import polar


def image_axes(affine: np.ndarray) -> np.ndarray:
    """Return the orthogonal matrix whose columns are the image's axes in scanner space.

    If the affine has a shear, this is the nearest orthogonal matrix.
    """
    return polar(affine[:3, :3] / np.linalg.norm(affine[:3, :3], axis=0))[0]


def left_handed(affine: np.ndarray) -> np.ndarray:
    """Return the affine with all three axes reversed if it is right-handed, or else as it is.

    Under the result, FSL's frame is the image's own, so `to_scanner` can take directions that
    follow the image's axes. The reversal changes no tensor, because g and −g are the same
    direction.
    """
    return affine @ np.diag([-1, -1, -1, 1]) if np.linalg.det(affine[:3, :3]) > 0 else affine


def to_scanner(affine: np.ndarray) -> np.ndarray:
    """Return the orthogonal matrix that takes a direction from FSL's frame to scanner space."""
    axes = image_axes(affine)
    return axes * [-np.sign(np.linalg.det(axes)), 1, 1]
