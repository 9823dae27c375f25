"""Types for eigen.pyx."""

import numpy as np

def eigensystems(tensors: np.ndarray) -> np.ndarray: ...
