"""Diffusion kurtosis."""

from dataclasses import dataclass

import numpy as np

from dipy_rician.signals import basis
from dipy_rician.signals.constraint import Constraint, positive_kurtosis
from dipy_rician.signals.directions import require_directions
from dipy_rician.signals.kurtosis_maps import KurtosisMaps
from dipy_rician.signals.signal_model import SignalModel, Term, TissueKind, count_b_values
from dipy_rician.signals.tensor import TensorSignal, anisotropy_sd

TENSOR = TensorSignal(2)
KURTOSIS_NAMES = ("mk", "ak", "rk", "mkt", "rtk", "kfa", "kt")
# V's mean, and its generous standard deviations by degree.
USUAL_V, V_SDS = 0.8, (1.5, 0.4, 0.15)
# V rises about as this power of D: between a fixed W (2) and compartments of fixed spread (1).
V_POWER = 1.5
# V's anisotropy apart from what D's explains, by degree: a share of that, and one of V's mean.
OWN_ANISOTROPY = {2: (0.5, 0.05), 4: (0.3, 0.03)}
# What a table lacks, by its number of shells and whether it has a b=0 volume.
LACKING = {
    (1, False): "a b=0 volume and a second shell",
    (1, True): "a second shell",
    (2, False): "a b=0 volume or a third shell",
}
# A table is refused if it gives K no better than this in a voxel that suits it: one with this SNR
# in the brightest volume, and this b·MD in the darkest.
HOPELESS, GOOD_SNR, GOOD_ATTENUATION = 1.0, 30.0, 2.0


def _least_error(bvals: np.ndarray) -> float:
    """The standard error of K in an isotropic voxel, by Fisher's information."""
    x = GOOD_ATTENUATION * bvals / bvals.max()
    slopes = GOOD_SNR * np.exp(x.min() - x)[:, None] * np.c_[np.ones_like(x), x, x**2 / 6]
    return float(np.linalg.norm(np.linalg.pinv(slopes)[2]))


@dataclass(frozen=True)
class KurtosisSignal(SignalModel):
    r"""The next term of the cumulant expansion (Jensen et al., 2005).

    .. math:: \log S = \log S_0 - b\, D(u) + \tfrac16 b^2 V(u), \quad V = \mathrm{MD}^2 W

    The signal is not linear in the kurtosis tensor W, so V is sampled in its place.
    """

    name = "kurtosis"
    default_prior = "learned"
    moment_names = (*TENSOR.moment_names, *KURTOSIS_NAMES)
    draw_names = (*TENSOR.draw_names, *KURTOSIS_NAMES, "awf")
    followed_maps = (*TENSOR.followed_maps, "mk", "ak")
    axial_maps = ("ak", "rk")
    fewest_above_floor = 21
    highest_b = 3300.0
    why_no_fields = (
        "voxels cannot be tied to each other under a learned prior, and the other priors put "
        "kurtosis too low"
    )

    @property
    def terms(self) -> tuple[Term, ...]:
        return Term(-1, 1, 2), Term(1 / 6, 2, 4)

    @property
    def label(self) -> str:
        return "kurtosis"

    @property
    def constraint(self) -> Constraint:
        return positive_kurtosis()

    def plausible(self, in_a_field: bool = False) -> tuple[np.ndarray, np.ndarray]:
        mean, spread = TENSOR.plausible()
        degree = basis.degrees(4)
        return np.r_[mean, USUAL_V * (degree == 0)], np.r_[spread, np.take(V_SDS, degree // 2)]

    def moments(self, tissue: TissueKind) -> tuple[np.ndarray, list[np.ndarray]]:
        mean = tissue.mk * tissue.md**2
        slope = V_POWER * mean / tissue.md
        anisotropic = anisotropy_sd(tissue.md, tissue.fa)
        own = {
            degree: np.hypot(of_d * slope * anisotropic, of_mean * mean)
            for degree, (of_d, of_mean) in OWN_ANISOTROPY.items()
        }

        def pair(of_d: float, apart: float) -> np.ndarray:
            return of_d**2 * np.outer([1, slope], [1, slope]) + np.diag([0, apart**2])

        return np.array([tissue.md, mean]), [
            pair(tissue.md_sd, tissue.mk_sd * tissue.md**2),
            pair(anisotropic, own[2]),
            np.array([[own[4] ** 2]]),
        ]

    def check_table(self, bvals: np.ndarray, directions: np.ndarray) -> None:
        # Unweighted volumes are often stored with b = 15 or so, which makes no shell.
        weighted = np.sort(bvals)[len(bvals) - len(directions) :]
        shells, has_b0 = count_b_values(weighted), len(weighted) < len(bvals)
        if shells + has_b0 >= 3 and _least_error(bvals) > HOPELESS:
            shells = 2 - has_b0
        if shells + has_b0 < 3:
            lacking = LACKING.get((shells, has_b0), "two shells")
            raise ValueError(
                f"Kurtosis needs three distinct b-values, such as 0, 1000 and 2000, but these "
                f"({bvals.min():g} to {bvals.max():g}) count as fewer: it lacks {lacking}."
            )
        require_directions(directions, 4, "Kurtosis")

    def why_unidentified(self, n_volumes: int) -> str:
        return (
            f"The {n_volumes} volumes cannot tell the 22 parameters of kurtosis apart. That takes "
            f"22 different measurements. All b=0 volumes count as one and a shell as at most 15, "
            f"so 6 or more well-spread directions must lie outside the fullest shell. Acquire "
            f"more on the sparser shell."
        )

    def maps(self, parameters: np.ndarray) -> KurtosisMaps:
        return KurtosisMaps(parameters)
