"""The signal model of diffusion tensors of any even order.

It lies here and not in models/, because the survey makes its preliminary fit with it whichever
model the user asked for, and because every other model extends it.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dipy_rician.signals import basis
from dipy_rician.signals.directions import require_directions
from dipy_rician.signals.maps import TENSOR_FILE, ArrayMap
from dipy_rician.signals.signal_model import SignalModel, Term, TissueKind
from dipy_rician.signals.tensor_maps import TensorMaps
from dipy_rician.support.arguments import choice
from dipy_rician.support.declarations import option

ORDERS = (2, 4, 6, 8)
# The squared Frobenius norm |D − MD·I|² is this factor times the sum of squares of the coefficients
# of degree 2.
FROBENIUS = 15 / 2
# The weak prior's standard deviation of |D − MD·I| along each of its five axes, in units of the
# diffusivity scale. It is wide enough for the densest white matter.
ANISOTROPY_SD = 0.7
# A coefficient's prior standard deviation falls by this factor from each even degree to the next.
# Broader priors on degrees 4 and 6 biased MD upwards at low SNR.
SD_RATIO_BY_DEGREE = 0.35


def anisotropy_sd(md: float, fa: float) -> float:
    """Return the root mean square of the five coefficients of degree 2, given MD and FA."""
    return md * fa * np.sqrt(3 / (1.5 - fa**2) / (5 * FROBENIUS))


@dataclass(frozen=True)
class TensorSignal(SignalModel):
    r"""A monoexponential decay along each direction (Gasbarra, Liu and Railavo).

    .. math:: \log S = \log S_0 - b\, d(u), \quad
        d(u) = \sum D_{i_1 \dots i_n} u_{i_1} \cdots u_{i_n}
    """

    order: int = option(2, "The order of the diffusivity function: 2, 4, 6 or 8.")

    name = "tensor"
    subject = "diffusion tensors"
    highest_b = 1400.0
    tensor_file = TENSOR_FILE._replace(
        title="The tensors; above order 2, their projection onto order 2"
    )
    own_arrays = (
        ArrayMap(
            "shm",
            "shm_coeff",
            "shm.nii.gz",
            "Spherical harmonics of the ODF, above order 2",
            written="on request",
        ),
        ArrayMap(
            "diffusivity_sh",
            "diffusivity_sh",
            "diffusivity_sh.nii.gz",
            "Spherical harmonics of the diffusivity, above order 2",
            is_diffusivity=True,
            written="on request",
        ),
        ArrayMap(
            "coefficients",
            "coefficients",
            "coefficients.nii.gz",
            "The distinct entries of the tensor, above order 2",
            is_diffusivity=True,
            written="on request",
        ),
    )

    def __post_init__(self) -> None:
        object.__setattr__(self, "order", choice("order", self.order, ORDERS))

    @property
    def terms(self) -> tuple[Term, ...]:
        return (Term("diffusivity", -1, 1, self.order, "md"),)

    @property
    def label(self) -> str:
        return f"order {self.order}"

    @property
    def description(self) -> str:
        return "Diffusion tensors" + (f" of order {self.order}" if self.order > 2 else "")

    @property
    def variant(self) -> str:
        return str(self.order) if self.order > 2 else ""

    @property
    def fewest_above_floor(self) -> int:
        """The six measurements that the maps of order 2 need, whatever the model's order."""
        return basis.n_coefficients(2)

    def written_maps(self, in_a_study: bool = False) -> list[str]:
        higher = [each.key for each in self.own_arrays] if self.order > 2 else []
        return [*super().written_maps(in_a_study), *higher]

    def plausible(self, in_a_field: bool = False) -> tuple[np.ndarray, np.ndarray]:
        degree = basis.degrees(self.order)
        # Under spatial regularization, tight priors on the higher degrees would bias the estimates
        # of how much to smooth.
        sd_ratio = 1 if in_a_field else SD_RATIO_BY_DEGREE
        anisotropic = ANISOTROPY_SD / np.sqrt(FROBENIUS) * sd_ratio ** (degree / 2 - 1)
        # MD, the coefficient of degree 0, has a mean and a standard deviation of 1.
        return (degree == 0).astype(float), np.where(degree, anisotropic, 1.0)

    def moments(self, tissue: TissueKind) -> tuple[np.ndarray, list[np.ndarray]]:
        anisotropic = anisotropy_sd(tissue.md, tissue.fa)
        sds = [tissue.md_sd, *(anisotropic * SD_RATIO_BY_DEGREE ** np.arange(self.order // 2))]
        return np.array([tissue.md]), [np.array([[sd**2]]) for sd in sds]

    def check_table(self, bvals: np.ndarray, directions: np.ndarray) -> None:
        require_directions(directions, self.order, f"Order {self.order}")
        if not self.has_enough_b_values(bvals):
            raise ValueError(
                f"All {len(bvals)} volumes lie on one shell (b = {bvals.min():g} to "
                f"{bvals.max():g}), so S0 cannot be told from the mean diffusivity. Add a b=0 "
                f"volume or a second shell."
            )

    def maps(self, parameters: np.ndarray) -> TensorMaps:
        return TensorMaps(parameters)


# Tensors of order 2 are the simplest model. A table that cannot support them is of no use to any
# other.
TENSORS = TensorSignal(2)
