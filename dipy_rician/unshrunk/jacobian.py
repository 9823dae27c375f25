"""Products with the Jacobian of the log signal, whose row for measurement i is called zᵢ.

Under a log-linear model all voxels share one Jacobian, the design matrix Z, which makes the
products much cheaper. With a fluid each voxel has its own. Both classes have the same methods.
"""

import numpy as np

from dipy_rician.support.arrays import pack, product, unpack


class SharedJacobian:
    """The design matrix Z, as the Jacobian of every voxel.

    Each zᵢzᵢᵀ is stored, so that `information` and `variances` take one matrix product each.
    """

    def __init__(self, matrix: np.ndarray) -> None:
        self.matrix = matrix
        outer = matrix[:, :, None] * matrix[:, None]
        self._products = pack(outer).copy()
        # A packed matrix holds only one triangle, so the entries off its diagonal count twice.
        self._to_variances = pack(outer * (2 - np.eye(matrix.shape[1]))).T.copy()

    def times(self, vectors: np.ndarray) -> np.ndarray:
        """Return zᵢᵀv for `vectors` of the shape (voxels, n, entries), as (voxels, n, volumes)."""
        n_voxels, n, size = vectors.shape
        return product(vectors.reshape(-1, size), self.matrix.T).reshape(n_voxels, n, -1)

    def sum_rows(self, weights: np.ndarray) -> np.ndarray:
        """Return Σ wᵢzᵢ for each row of `weights`."""
        return product(weights, self.matrix)

    def information(self, weights: np.ndarray) -> np.ndarray:
        """Return Σ wᵢzᵢzᵢᵀ for each row of `weights`."""
        return unpack(product(weights, self._products))

    def variances(self, covariances: np.ndarray) -> np.ndarray:
        """Return the variances zᵢᵀCzᵢ of the log signals, for each packed covariance C of θ."""
        return product(covariances, self._to_variances).clip(0)


class OwnJacobians:
    """A Jacobian for each voxel, from `matrices` of the shape (voxels, volumes, entries)."""

    def __init__(self, matrices: np.ndarray) -> None:
        self._matrices = matrices

    def times(self, vectors: np.ndarray) -> np.ndarray:
        return vectors @ self._matrices.mT

    def sum_rows(self, weights: np.ndarray) -> np.ndarray:
        return (weights[:, None] @ self._matrices)[:, 0]

    def information(self, weights: np.ndarray) -> np.ndarray:
        return self._matrices.mT @ (weights[..., None] * self._matrices)

    def variances(self, covariances: np.ndarray) -> np.ndarray:
        return np.vecdot(self._matrices @ unpack(covariances), self._matrices).clip(0)


Jacobian = SharedJacobian | OwnJacobians
