"""The maps that follow from the parameters of kurtosis."""

import functools
from typing import Any

import numpy as np
from dipy.core.onetime import auto_attr
from dipy.data import default_sphere

from dipy_rician.signals import basis
from dipy_rician.signals.tensor_maps import TensorMaps, ratio
from dipy_rician.support.arrays import product, spread

# The entries of the kurtosis tensor, in DIPY's order.
KT_NAMES = (
    *("Wxxxx", "Wyyyy", "Wzzzz", "Wxxxy", "Wxxxz", "Wxyyy", "Wyyyz", "Wxzzz", "Wyzzz"),
    *("Wxxyy", "Wxxzz", "Wyyzz", "Wxxyz", "Wxyyz", "Wxyzz"),
)
KT_ORDER = [basis.coefficient_names(4).index(f"D{name[1:]}") for name in KT_NAMES]
# DIPY's default bounds on a kurtosis.
LEAST_KURTOSIS, MOST_KURTOSIS = -3 / 7, 10
# The trapezoid rule in y, for log τ = y + a sinh(y): the integrand of `mk` dies off doubly fast.
# Its relative error is under 10⁻⁴ while λ₁/λ₃ is under 100, and 1% at 1000.
_STEP, _A = 1.18, 0.062
_Y = _STEP * np.arange(-3.5, 4)
NODES = np.exp(_Y + _A * np.sinh(_Y))
WEIGHTS = _STEP * (1 + _A * np.cosh(_Y)) * NODES


class KurtosisParameters(TensorMaps):
    """The maps of D, and the kurtosis tensor, for S0, the harmonics of D and of V, and σ."""

    @property
    def _sh(self) -> np.ndarray:
        return self._parameters[:, 1:7]

    @property
    def _variance_sh(self) -> np.ndarray:
        return self._parameters[:, 7:-1]

    @functools.cached_property
    def model_params(self) -> np.ndarray:
        """Eigenvalues, eigenvectors and the 15 entries of W, as in ``DiffusionKurtosisFit``."""
        tensor = self._eigensystems()
        return spread(np.c_[tensor, self._kurtosis_tensors(tensor[:, :3].mean(1))], self._inside)

    @property
    def awf(self) -> np.ndarray:
        """The axonal water fraction K/(K + 3), for the largest kurtosis K in any direction.

        The model is that of Fieremans et al. (2011), and holds where fibres are well aligned.
        """
        maps: Any = self._as_edited()
        diffusivity, variance = maps._sh, maps._variance_sh
        largest, positive = np.full(len(variance), LEAST_KURTOSIS), np.ones(len(variance), bool)
        for directions in np.array_split(default_sphere.vertices, 12):  # to bound the memory
            along = product(diffusivity, basis.harmonics(2, directions).T)
            kurtosis = ratio(product(variance, basis.harmonics(4, directions).T), along**2)
            largest = np.maximum(largest, kurtosis.max(axis=1))
            positive &= along.min(axis=1) > 0
        return spread(positive * largest / (largest + 3), maps._inside)

    def _kurtosis_tensors(self, md: np.ndarray) -> np.ndarray:
        entries = product(self._variance_sh, basis.sh_to_tensor_matrix(4)[:, KT_ORDER])
        return ratio(entries, md[:, None] ** 2)

    def _harmonics_of(self, model_params: np.ndarray) -> np.ndarray:
        variance = model_params[:, 12:] * model_params[:, :3].mean(axis=1, keepdims=True) ** 2
        harmonics = variance @ basis.tensor_to_sh_matrix(4)[KT_ORDER]
        return np.c_[super()._harmonics_of(model_params), harmonics]

    def _log_decay(self, bvals: np.ndarray, directions: np.ndarray) -> np.ndarray:
        variance = spread(self._variance_sh, self._inside) @ basis.harmonics(4, directions).T
        return super()._log_decay(bvals, directions) + bvals**2 / 6 * variance


class KurtosisMaps(KurtosisParameters):
    """DIPY's kurtosis maps with its default bounds, quickly enough for every draw."""

    # Before Python 3.12, cached_property would let only one thread at a time into each of these.
    @auto_attr
    def kt(self) -> np.ndarray:
        return spread(self._kurtosis_tensors(self._sh[:, 0] / np.sqrt(4 * np.pi)), self._inside)

    @auto_attr
    def _eigenframe(self) -> tuple[np.ndarray, np.ndarray]:
        """λᵢ / MD, and Wᵢᵢⱼⱼ in D's eigenframe, with the tensors along the last axis.

        Where D is not positive W is 0, as DIPY's maps are there.
        """
        tensor = self._eigensystems().T.copy()
        positive = tensor[2] > 0
        evals, evecs = np.where(positive, tensor[:3], 1), tensor[3:].reshape(3, 3, -1)
        md = evals.mean(axis=0)
        # V(u) is a quadratic form in (x², y², z², √2 xy, √2 xz, √2 yz).
        to_matrix = basis.tensor_to_matrix(basis.sh_to_tensor_matrix(4)).reshape(15, 36)
        matrix = product(self._variance_sh, to_matrix, "F").T.reshape(6, 6, -1)
        squares = evecs[[0, 1, 2, 0, 0, 1]] * evecs[[0, 1, 2, 1, 2, 2]]
        squares[3:] *= np.sqrt(2)
        pairs = np.einsum("ain,ajn->ijn", squares, np.einsum("abn,bjn->ajn", matrix, squares))
        return evals / md, pairs * (positive / md**2)

    def _bounded(self, values: np.ndarray) -> np.ndarray:
        return values.clip(LEAST_KURTOSIS, MOST_KURTOSIS).reshape(self._inside.shape)

    @property
    def mk(self) -> np.ndarray:
        r"""The mean of K(u) = MD² W(u) / D(u)² over the sphere.

        K does not depend on the length of u, so u may be a standard Gaussian vector. With
        :math:`1/D^2 = \int \tau e^{-\tau D / 2} d\tau / 4`, its moments give

        .. math:: \tfrac34 \int_0^\infty \tau \sqrt{s_1 s_2 s_3} \sum_{ij} W_{iijj} s_i s_j\, d\tau,
            \quad s_i = 1 / (1 + \tau \lambda_i / \mathrm{MD})
        """
        evals, pairs = self._eigenframe
        unit = 1 / np.sqrt(evals[0] * evals[2])
        evals, total = evals * unit, np.zeros(len(unit))
        for node, weight in zip(NODES, WEIGHTS, strict=True):
            s = 1 / (1 + node * evals)
            form = np.einsum("in,in->n", np.einsum("ijn,jn->in", pairs, s), s)
            total += weight * node * np.sqrt(s[0] * s[1] * s[2]) * form
        return self._bounded(0.75 * unit**2 * total)

    @property
    def ak(self) -> np.ndarray:
        """K along the main direction."""
        evals, pairs = self._eigenframe
        return self._bounded(pairs[0, 0] / evals[0] ** 2)

    @property
    def rk(self) -> np.ndarray:
        r"""The mean of K round the main direction. With :math:`a^2, c^2 = \lambda_2, \lambda_3`,

        .. math:: \frac{1}{2 (a + c)^2} \Big( \frac{2a + c}{a^3} W_{2222}
            + \frac{2c + a}{c^3} W_{3333} + \frac{6}{ac} W_{2233} \Big)
        """
        evals, pairs = self._eigenframe
        a, c = np.sqrt(evals[1:])
        total = (2 * a + c) / a**3 * pairs[1, 1] + (2 * c + a) / c**3 * pairs[2, 2]
        return self._bounded((total + 6 / (a * c) * pairs[1, 2]) / (2 * (a + c) ** 2))

    @property
    def rtk(self) -> np.ndarray:
        """The mean of W round the main direction, times MD² / RD²."""
        evals, pairs = self._eigenframe
        return self._bounded(1.5 * pairs[1:, 1:].sum(axis=(0, 1)) / evals[1:].sum(axis=0) ** 2)

    @property
    def _mean_of_w(self) -> np.ndarray:
        return (self.kt[..., :3].sum(axis=-1) + 2 * self.kt[..., 9:12].sum(axis=-1)) / 5

    @property
    def mkt(self) -> np.ndarray:
        """The mean of W over the sphere."""
        return self._mean_of_w.clip(LEAST_KURTOSIS, MOST_KURTOSIS)

    @property
    def kfa(self) -> np.ndarray:
        """The share of W's norm that is not isotropic; as in DIPY, 0 unless W's mean is above 0."""
        mean, squares = self._mean_of_w, self.kt**2 @ basis.multiplicities(4)[KT_ORDER]
        return (mean > 1e-8) * np.sqrt(ratio(np.maximum(squares - 5 * mean**2, 0), squares))
