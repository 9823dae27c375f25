"""Diffusion tensors of any even order."""

from dataclasses import dataclass

import numpy as np

from dipy_rician.signals import basis
from dipy_rician.signals.constraint import Constraint, positive_diffusivity
from dipy_rician.signals.directions import require_directions
from dipy_rician.signals.signal_model import SignalModel, Term, TissueKind
from dipy_rician.signals.tensor_maps import TensorMaps
from dipy_rician.support.arguments import choice

ORDERS = (2, 4, 6, 8)
# |D − MD·I|² is 15/2 times the sum of squares of the coefficients of degree 2.
FROBENIUS = 15 / 2
ANISOTROPY_SD = 0.7  # of |D − MD·I| along each of its five axes
FALL_BY_DEGREE = 0.35  # of a coefficient's sd, from each even degree to the next


def anisotropy_sd(md: float, fa: float) -> float:
    """The root mean square of the five coefficients of degree 2, in a tensor of this MD and FA."""
    return md * fa * np.sqrt(3 / (1.5 - fa**2) / (5 * FROBENIUS))


@dataclass(frozen=True)
class TensorSignal(SignalModel):
    r"""One exponential along each direction (Gasbarra, Liu and Railavo).

    .. math:: \log S = \log S_0 - b\, d(u), \quad
        d(u) = \sum D_{i_1 \dots i_n} u_{i_1} \cdots u_{i_n}
    """

    order: int

    name = "tensor"
    default_prior = "weak"
    moment_names = (
        *("fa", "md", "ad", "rd", "trace", "ga", "mode", "linearity", "planarity", "sphericity"),
        *("evals", "quadratic_form", "coefficients", "diffusivity_sh", "S0_hat", "sigma"),
    )
    draw_names = (
        *moment_names,
        *("evecs", "directions", "color_fa", "model_params", "model_S0", "lower_triangular"),
        *("shm_coeff", "matrix_form", "matrix_evals"),
    )
    fewest_above_floor = 6
    highest_b = 1400.0

    def __post_init__(self) -> None:
        object.__setattr__(self, "order", choice("order", self.order, ORDERS))

    @property
    def terms(self) -> tuple[Term, ...]:
        return (Term(-1, 1, self.order),)

    @property
    def label(self) -> str:
        return f"order {self.order}"

    @property
    def arguments(self) -> dict[str, int]:
        return {"order": self.order}

    @property
    def constraint(self) -> Constraint:
        return positive_diffusivity(self.order)

    def plausible(self, in_a_field: bool = False) -> tuple[np.ndarray, np.ndarray]:
        """In a field, tight high degrees would bias the hyperparameters."""
        degree, fall = basis.degrees(self.order), 1 if in_a_field else FALL_BY_DEGREE
        anisotropic = ANISOTROPY_SD / np.sqrt(FROBENIUS) * fall ** (degree / 2 - 1)
        return (degree == 0).astype(float), np.where(degree, anisotropic, 1.0)

    def moments(self, tissue: TissueKind) -> tuple[np.ndarray, list[np.ndarray]]:
        anisotropic = anisotropy_sd(tissue.md, tissue.fa)
        sds = [tissue.md_sd, *(anisotropic * FALL_BY_DEGREE ** np.arange(self.order // 2))]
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
