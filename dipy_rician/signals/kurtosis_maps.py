"""The maps of diffusion kurtosis, computed from a fit's parameters.

D is the diffusion tensor, and W the kurtosis tensor. The parameters hold the spherical harmonics of
D and of V = MD² W, which is called the variance. Along a direction u, the apparent kurtosis is K(u)
= V(u) / D(u)².

A fit's own MK, AK and RK come from DIPY's functions. `KurtosisMaps` computes the same maps fast
enough for every posterior draw.
"""

import functools
from typing import Any

import numpy as np
from dipy.core.onetime import auto_attr
from dipy.data import default_sphere

from dipy_rician import kernels
from dipy_rician.signals import basis
from dipy_rician.signals.tensor_maps import EVALS, TensorMaps, ratio_or_zero
from dipy_rician.support.arrays import product, spread

# The entries of the kurtosis tensor, in DIPY's order.
KT_NAMES = (
    *("Wxxxx", "Wyyyy", "Wzzzz", "Wxxxy", "Wxxxz", "Wxyyy", "Wyyyz", "Wxzzz", "Wyzzz"),
    *("Wxxyy", "Wxxzz", "Wyyzz", "Wxxyz", "Wxyyz", "Wxyzz"),
)
# These select Wxxxx, Wyyyy and Wzzzz from them, and Wxxyy, Wxxzz and Wyyzz.
W_IIII = slice(0, 3)
W_IIJJ = slice(9, 12)
# The index of each of DIPY's entries in the order of `basis.coefficient_names`.
KT_ORDER = [basis.coefficient_names(4).index(f"D{name[1:]}") for name in KT_NAMES]
# These are the columns of W in DIPY's `model_params`.
KT = slice(12, None)
# These are the rows of the kernel's maps, in the order of kernels/draws/kurtosis_scalars.pxd.
MK, AK, RK, RTK = range(4)
# DIPY clips kurtosis maps to these bounds by default.
LEAST_KURTOSIS = -3 / 7
MOST_KURTOSIS = 10
# As in DIPY, KFA is 0 unless the mean of W is above this.
LEAST_MEAN_FOR_KFA = 1e-8

# The kernels find MK as an integral over τ from 0 to ∞. `MK_RULE` has a row for each node, with
# its weight. They are the trapezoid rule in y after the substitution log τ = y + a sinh(y), under
# which the integrand decays doubly exponentially. With this step and this a, the relative error is
# under 10⁻⁴ while the ratio of eigenvalues λ₁/λ₃ is under 100, and 1% at 1000.
_STEP = 1.18
_A = 0.062
_Y = _STEP * np.arange(-3.5, 4)
_NODES = np.exp(_Y + _A * np.sinh(_Y))
MK_RULE = np.c_[_NODES, _STEP * (1 + _A * np.cosh(_Y)) * _NODES]


@functools.cache
def _to_entries() -> list[np.ndarray]:
    """Return the matrices from the harmonics of D, and of V, to their entries in DIPY's order."""
    matrices = basis.sh_to_tensor_matrix(2), basis.sh_to_tensor_matrix(4)[:, KT_ORDER]
    return [np.ascontiguousarray(each) for each in matrices]


class KurtosisParameters(TensorMaps):
    """The maps of D, the kurtosis tensor and the axonal water fraction, for fits and for draws.

    A row of parameters holds S0, the 6 harmonics of D, the 15 harmonics of V, and σ.
    """

    @property
    def _sh(self) -> np.ndarray:
        return self._parameters[:, 1:7]

    @property
    def _variance_sh(self) -> np.ndarray:
        return self._parameters[:, 7:-1]

    @functools.cached_property
    def model_params(self) -> np.ndarray:
        """The eigenvalues, eigenvectors and 15 entries of W, as in ``DiffusionKurtosisFit``."""
        tensor = self._eigensystems()
        md = tensor[:, EVALS].mean(axis=1)
        return spread(np.c_[tensor, self._kurtosis_tensors(md)], self._inside)

    @property
    def awf(self) -> np.ndarray:
        """The axonal water fraction K/(K + 3), for the largest kurtosis K in any direction.

        The model is that of Fieremans et al. (2011), and holds where fibres are well aligned.
        """
        maps: Any = self._as_edited()
        diffusivity, variance = maps._sh, maps._variance_sh
        largest, positive = np.full(len(variance), LEAST_KURTOSIS), np.ones(len(variance), bool)
        # The directions are searched in batches, which bounds the memory.
        for directions in np.array_split(default_sphere.vertices, 12):
            along = product(diffusivity, basis.harmonics(2, directions).T)
            kurtosis = ratio_or_zero(product(variance, basis.harmonics(4, directions).T), along**2)
            largest = np.maximum(largest, kurtosis.max(axis=1))
            positive &= along.min(axis=1) > 0
        return spread(positive * largest / (largest + 3), maps._inside)

    def _kurtosis_tensors(self, md: np.ndarray) -> np.ndarray:
        """Return the entries of W = V / MD² in DIPY's order, with a row for each voxel."""
        entries = product(self._variance_sh, _to_entries()[1])
        return ratio_or_zero(entries, md[:, None] ** 2)

    def _harmonics_of(self, model_params: np.ndarray) -> np.ndarray:
        variance = model_params[:, KT] * model_params[:, EVALS].mean(axis=1, keepdims=True) ** 2
        harmonics = variance @ basis.tensor_to_sh_matrix(4)[KT_ORDER]
        return np.c_[super()._harmonics_of(model_params), harmonics]

    def _log_decay(self, bvals: np.ndarray, directions: np.ndarray) -> np.ndarray:
        variance = spread(self._variance_sh, self._inside) @ basis.harmonics(4, directions).T
        return super()._log_decay(bvals, directions) + bvals**2 / 6 * variance


class KurtosisMaps(KurtosisParameters):
    """DIPY's kurtosis maps with its default bounds, computed fast enough for every draw."""

    # DIPY's auto_attr caches like functools.cached_property. Before Python 3.12, that one has a
    # lock for all instances, which would make the threads wait for each other.
    @auto_attr
    def kt(self) -> np.ndarray:
        """The 15 entries of W, in DIPY's order."""
        return spread(self._kurtosis_tensors(self._sh[:, 0] / np.sqrt(4 * np.pi)), self._inside)

    @auto_attr
    def _from_kernel(self) -> np.ndarray:
        """The maps of kernels/draws/kurtosis_scalars.pxd in rows, within DIPY's bounds.

        Like DIPY's, they are 0 where D is not positive definite.
        """
        harmonics = self._parameters[:, 1:-1].astype(float, copy=False)
        maps = kernels.load(kernels.preferred()).kurtosis_maps(harmonics, *_to_entries(), MK_RULE)
        return maps.clip(LEAST_KURTOSIS, MOST_KURTOSIS).reshape(len(maps), *self._inside.shape)

    @property
    def mk(self) -> np.ndarray:
        """The mean kurtosis, which is the mean of K(u) over the sphere."""
        return self._from_kernel[MK]

    @property
    def ak(self) -> np.ndarray:
        """The axial kurtosis, which is K along the principal eigenvector."""
        return self._from_kernel[AK]

    @property
    def rk(self) -> np.ndarray:
        """The radial kurtosis, which is the mean of K across the principal eigenvector."""
        return self._from_kernel[RK]

    @property
    def rtk(self) -> np.ndarray:
        """The radial tensor kurtosis: MD² / RD² times W's mean across the principal eigenvector."""
        return self._from_kernel[RTK]

    @property
    def _mean_of_w(self) -> np.ndarray:
        """W's mean over the sphere, (Wxxxx + Wyyyy + Wzzzz + 2 (Wxxyy + Wxxzz + Wyyzz)) / 5."""
        return (self.kt[..., W_IIII].sum(axis=-1) + 2 * self.kt[..., W_IIJJ].sum(axis=-1)) / 5

    @property
    def mkt(self) -> np.ndarray:
        """The mean of the kurtosis tensor over the sphere, within DIPY's bounds."""
        return self._mean_of_w.clip(LEAST_KURTOSIS, MOST_KURTOSIS)

    @property
    def kfa(self) -> np.ndarray:
        """The kurtosis fractional anisotropy: the norm of W's anisotropic part over that of W."""
        mean, squares = self._mean_of_w, self.kt**2 @ basis.multiplicities(4)[KT_ORDER]
        anisotropic = np.maximum(squares - 5 * mean**2, 0)
        return (mean > LEAST_MEAN_FOR_KFA) * np.sqrt(ratio_or_zero(anisotropic, squares))
