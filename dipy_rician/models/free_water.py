"""The free-water model, with its signal model, its maps, its class of fits and its command.

A voxel holds tissue and a fraction f of water that diffuses freely. The tissue is a tensor, as in
DIPY's model, or has a kurtosis too. Without one, f also takes up the tissue's kurtosis, and is then
called *apparent*.
"""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np
from dipy.core.gradients import GradientTable
from dipy.reconst import dti, fwdti
from numpy.typing import ArrayLike

from dipy_rician.fit import BayesFit
from dipy_rician.inputs.b_values import b_unit
from dipy_rician.model import BayesModel, register
from dipy_rician.models.kurtosis import KurtosisSignal
from dipy_rician.models.tensor import RicianBayesModel
from dipy_rician.signals.compartments import FREE_WATER
from dipy_rician.signals.directions import require_directions, weightings
from dipy_rician.signals.kurtosis_maps import KurtosisMaps
from dipy_rician.signals.maps import ScalarMap, Tolerances
from dipy_rician.signals.registry import Command
from dipy_rician.signals.signal_model import SignalModel, Term, TissueKind, count_b_values
from dipy_rician.signals.tensor import TENSORS
from dipy_rician.signals.tensor_maps import TensorMaps
from dipy_rician.support.arguments import choice, number
from dipy_rician.support.arrays import spread
from dipy_rician.support.declarations import option

# This is tissue without its free water, in round figures for the living adult brain, with
# diffusivities in 10⁻³ mm²/s. Its FA and MK are those of grey matter, which borders most fluid.
BARE_TISSUE = TissueKind(md=0.8, md_sd=0.4, fa=0.13, mk=0.65, mk_sd=0.15)
# The weak prior's mean and standard deviation of f, which make it nearly flat from 0 to 1.
USUAL_F = 0.3
F_SD = 0.7
# Water that diffuses more slowly than this, in mm²/s, is under 30 °C. The sample may then be fixed
# (ex vivo) tissue.
COLD_WATER = 2.6e-3
# The typical MD of fixed tissue, in mm²/s.
FIXED_TISSUE_MD = 0.25e-3
# A gradient table is refused if a voxel of pure tissue with this SNR would exceed either of the two
# limits below.
GOOD_SNR = 30.0
# The limit on the standard error of f. It is the standard deviation of a uniform f from 0 to 1.
LARGEST_F_ERROR = 0.29
# The limit on the relative standard error of the tissue's MD. At this, MD is two errors from 0.
LARGEST_MD_ERROR = 0.5
FRACTION = ScalarMap(
    "f",
    "Free-water fraction",
    bounds=(0, 1),
    is_followed=True,
    tolerances=Tolerances(bias=0.02, shrinkage=0.03, standard_error=0.3),
    unusual_factors=(1.5, 3.0),
)
# The column of f in DIPY's `model_params`.
DIPY_F = 12
# The column of f in this package's parameters, whose last column is σ.
F = -2


def _can_separate(bvals: np.ndarray, md: float, water: float, highest_power: int) -> bool:
    """Tell by Fisher information whether a voxel of tissue determines both its f and its MD.

    `bvals` are in s/mm², and the tissue's `md` and the diffusivity of `water` in mm²/s. The
    tissue's log signal is a polynomial in b of the degree `highest_power`.
    """
    attenuation = md * bvals
    tissue = np.exp(-attenuation)
    # Up to their signs, these are the derivatives of S by log S0, log MD, any further term, and f.
    by_terms = tissue[:, None] * attenuation[:, None] ** np.arange(highest_power + 1)
    slopes = GOOD_SNR * np.c_[by_terms, np.exp(-water * bvals) - tissue]
    # The ridge turns a singular information into huge errors.
    variances = np.diag(np.linalg.inv(slopes.T @ slopes + 1e-6 * np.eye(slopes.shape[1])))
    return bool(variances[1] < LARGEST_MD_ERROR**2 and variances[-1] < LARGEST_F_ERROR**2)


def _read_diffusivity(given: float | None) -> float | None:
    """Return a given `Diso` in mm²/s, or None if it is the default.

    The usual units differ by powers of 1000, so the value shows which one it has. The same
    diffusivity in any unit thus gives an equal signal model, which can use the same learned prior.
    """
    if given is None:
        return None
    value = number("Diso", given, 1e-12, 10)
    value = float(f"{value * 1000.0 ** round(math.log(FREE_WATER / value, 1000)):.12g}")
    return None if value == FREE_WATER else value


@dataclass(frozen=True)
class FreeWaterSignal(SignalModel):
    r"""Tissue and free water (Hoy et al., 2014).

    .. math:: S = S_0 \big[(1 - f)\, e^{-b D(u) + b^2 V(u) / 6} + f\, e^{-b D_\text{iso}}\big]

    V is as in the kurtosis model, or 0.
    """

    kurtosis: bool | str | None = option(
        None,
        "true gives the tissue a kurtosis, which keeps it out of f and takes three shells. false "
        "is DIPY's model, whose f is only apparent. By default it is true if the shells allow.",
    )
    Diso: float | None = option(
        None,
        "The diffusivity of free water, in mm²/s, µm²/ms or m²/s. By default it is 0.003 mm²/s, as "
        "at body temperature. At room temperature it is about 0.002.",
    )

    name = "free_water"
    subject = "diffusion tensors with free water"
    references: ClassVar = {
        "Hoy et al., 2014": "Hoy A. R., Koay C. G., Kecskemeti S. R., Alexander A. L. (2014). "
        "Optimization of a free water elimination two-compartment model for diffusion tensor "
        "imaging. NeuroImage 103, 323–333."
    }
    highest_b = KurtosisSignal.highest_b
    default_prior = "learned"
    why_no_fields = (
        "voxels cannot be tied to each other under a learned prior, and without one, noise in f "
        "would be smoothed into the tissue's maps"
    )
    own_scalars = fractions = (FRACTION,)

    def __post_init__(self) -> None:
        object.__setattr__(self, "kurtosis", choice("kurtosis", self.kurtosis, (None, True, False)))
        object.__setattr__(self, "Diso", _read_diffusivity(self.Diso))

    @functools.cached_property
    def tissue(self) -> SignalModel:
        return KurtosisSignal() if self.kurtosis else TENSORS

    @property
    def terms(self) -> tuple[Term, ...]:
        return self.tissue.terms

    @property
    def label(self) -> str:
        water = f"free water (Diso = {self.Diso:g})" if self.Diso else "free water"
        return f"{water} with kurtosis" if self.kurtosis else water

    @property
    def description(self) -> str:
        water = f"free water (Hoy et al., 2014) of diffusivity {self.Diso or FREE_WATER:g} mm²/s"
        if self.kurtosis:
            return f"The tissue's diffusion and kurtosis tensors and the fraction of {water}"
        return (
            f"The tissue's diffusion tensor and an apparent fraction of {water}, which also takes "
            f"up the tissue's kurtosis,"
        )

    @property
    def own_draws(self) -> tuple[str, ...]:
        return ("mk",) if self.kurtosis else ()

    @property
    def apparent_maps(self) -> tuple[str, ...]:
        return () if self.kurtosis else (FRACTION.name,)

    @property
    def choices(self) -> tuple[SignalModel, ...]:
        if self.kurtosis is not None:
            return (self,)
        return replace(self, kurtosis=True), replace(self, kurtosis=False)

    def fluid_diffusivities(self, unit: float) -> np.ndarray:
        return np.array([(self.Diso or FREE_WATER) / unit])

    def plausible(self, in_a_field: bool = False) -> tuple[np.ndarray, np.ndarray]:
        mean, sd = self.tissue.plausible()
        # If the tissue's MD could reach that of water, f would be undetermined in a voxel of fluid.
        return np.r_[BARE_TISSUE.md, mean[1:], USUAL_F], np.r_[BARE_TISSUE.md_sd, sd[1:], F_SD]

    def moments(self, tissue: TissueKind) -> tuple[np.ndarray, list[np.ndarray]]:
        # `tissue` describes a whole voxel. Any excess of its MD over BARE_TISSUE's becomes water.
        md, span = BARE_TISSUE.md, 1e3 * FREE_WATER - BARE_TISSUE.md
        # A voxel's MK is lower than BARE_TISSUE's only through its water, which is left out here.
        kurtosis_of = tissue if tissue.mk >= BARE_TISSUE.mk else BARE_TISSUE
        bare = tissue._replace(
            md=md,
            md_sd=min(tissue.md_sd * md / tissue.md, BARE_TISSUE.md_sd),
            fa=max(tissue.fa, BARE_TISSUE.fa),
            mk=kurtosis_of.mk,
            mk_sd=kurtosis_of.mk_sd,
        )
        means, covariances = self.tissue.moments(bare)
        f, f_sd = (tissue.md - md) / span, tissue.md_sd / span
        return np.r_[means, f], [*covariances, np.array([[f_sd**2]])]

    def check_table(self, bvals: np.ndarray, directions: np.ndarray) -> None:
        # Unweighted volumes are often stored with b = 15 or so, and must not count as a shell. They
        # are the lowest b-values, and have no entry in `directions`.
        counted, water = np.sort(bvals) / b_unit(bvals), self.Diso or FREE_WATER
        counted[: len(bvals) - len(directions)] = 0
        mds = [1e-3 * BARE_TISSUE.md, *([FIXED_TISSUE_MD] if water < COLD_WATER else [])]
        subject = self.label[0].upper() + self.label[1:]
        if count_b_values(counted) < self.fewest_b_values or not any(
            _can_separate(counted, md, water, self.highest_power) for md in mds if md < water
        ):
            needed = "500, 1000 and 2000" if self.kurtosis else "500 and 1500"
            suits_fixed = not self.Diso and _can_separate(
                counted, FIXED_TISSUE_MD, COLD_WATER, self.highest_power
            )
            raise ValueError(
                f"{subject} needs b=0 and {self.fewest_b_values - 1} shells that lie well apart, "
                f"such as {needed}. With these b-values ({bvals.min():g} to {bvals.max():g}), the "
                f"prior alone would decide f"
                + (", unless the tissue is fixed, which needs Diso." if suits_fixed else ".")
            )
        require_directions(directions, self.terms[-1].order, subject)

    def maps(self, parameters: np.ndarray) -> FreeWaterMaps:
        maps = FreeWaterMaps(parameters)
        maps._signal = self
        return maps


class FreeWaterMaps(TensorMaps):
    """The fraction of free water and the maps of the tissue, for fits and for draws.

    A row of parameters holds S0, the 6 harmonics of D, the 15 of V if it has a kurtosis, f and σ.
    """

    _signal: SignalModel

    @property
    def _sh(self) -> np.ndarray:
        return self._parameters[:, 1:7]

    @functools.cached_property
    def model_params(self) -> np.ndarray:
        """The eigenvalues, eigenvectors and f, as in ``FreeWaterTensorFit``."""
        return spread(np.c_[self._eigensystems(), self._parameters[:, F]], self._inside)

    @property
    def f(self) -> np.ndarray:
        """The share of the signal at b=0 that comes from free water."""
        return spread(self._parameters[:, F], self._inside)

    def mk(self) -> np.ndarray:
        """Compute the tissue's mean kurtosis, or raise ValueError if the model gave it none."""
        if not isinstance(maps := self._tissue_maps(), KurtosisMaps):
            raise ValueError("This fit's tissue has no kurtosis, which takes three shells.")
        return spread(maps.mk, self._inside)

    def _tissue_maps(self) -> TensorMaps:
        """Return the maps of the tissue alone, with a row for each fitted voxel."""
        return self._signal.tissue.maps(np.delete(self._parameters, F, axis=1))

    def _harmonics_of(self, model_params: np.ndarray) -> np.ndarray:
        # `model_params` holds no kurtosis, so that becomes 0 where the user has changed them.
        harmonics = np.zeros((len(model_params), len(self._signal.degrees)))
        harmonics[:, :6] = super()._harmonics_of(model_params)
        harmonics[:, -1] = model_params[:, DIPY_F]
        return harmonics

    def _log_decay(self, bvals: np.ndarray, directions: np.ndarray) -> np.ndarray:
        """Return the log decay of the tissue alone. The fit's `predict` adds the water."""
        return spread(self._tissue_maps()._log_decay(bvals, directions), self._inside)


class RicianFreeWaterFit(BayesFit, FreeWaterMaps, fwdti.FreeWaterTensorFit):
    """The result of ``RicianFreeWaterModel.fit``: the posterior of f and of the tissue's tensor.

    `f` is the posterior mean of the free-water fraction, and the maps of ``TensorFit`` are the
    tissue's. They mean little where ``diagnostics.mostly_fluid`` is true. The rest is as in
    `RicianBayesFit`, and `posterior` also knows ``"f"``, and with a kurtosis ``"mk"``.
    """

    f = fwdti.FreeWaterTensorFit.f

    def _as_edited(self) -> TensorMaps:
        """Apply the user's edits of `model_params`. If only f changed, the kurtosis is kept."""
        if (maps := super()._as_edited()) is not self:
            versions = self._editable["model_params"].versions
            current, original = versions.current, versions.fitted()
            is_same = (current[..., :DIPY_F] == original[..., :DIPY_F]).all(axis=-1)
            fitted = self._map(self._table)[is_same & maps._inside]
            maps._parameters[is_same[maps._inside], :F] = fitted[:, :F]
        return maps

    def predict(
        self, gtab: GradientTable, S0: ArrayLike | None = 1.0, step: int | None = None
    ) -> np.ndarray:
        """Predict the noise-free signal, with any kurtosis of the tissue.

        Parameters
        ----------
        gtab : GradientTable
            The volumes to predict, with b-values in the unit of the model's.
        S0 : float, array_like or None, optional
            The signal at b=0. It is 1 by default, as in DIPY. None takes ``S0_hat``.
        step : int, optional
            It has no effect.

        Returns
        -------
        ndarray (..., volumes)
            As in DIPY, it is 0 where no voxel was fitted.
        """
        tissue, f = super().predict(gtab, S0=1.0), self.f[..., None]
        (diffusivity,) = self._scheme.fluids(1.0)
        water = np.exp(-diffusivity * weightings(gtab.bvals, gtab.bvecs))
        S0 = self._as_edited()._inside * np.asarray(self.S0_hat if S0 is None else S0)
        return S0[..., None] * (tissue + f * (water - tissue))


def _dipy_file_names(**names: str) -> dict[str, str]:
    """Return the defaults of these --out_ flags, with the prefix that DIPY's command gives them."""
    return {f"out_{key}": f"fwdti_{name}" for key, name in names.items()}


DIPY_FILES = _dipy_file_names(
    tensor="tensors.nii.gz",
    **{key: f"{key}.nii.gz" for key in ("fa", "ga", "rgb", "md", "ad", "rd", "mode")},
    evec="evecs.nii.gz",
    eval="evals.nii.gz",
    pam="peaks.pam5",
    peaks_dir="peaks_dirs.nii.gz",
    peaks_values="peaks_values.nii.gz",
    peaks_indices="peaks_indices.nii.gz",
    sphere="sphere.txt",
    qa="qa.nii.gz",
)


@register
class RicianFreeWaterModel(BayesModel[RicianFreeWaterFit]):
    """Bayesian estimation of free water and the tissue's tensor under the exact Rice noise model.

    It takes the place of ``dipy.reconst.fwdti.FreeWaterTensorModel``. Its prior is learned from the
    masked voxels, so fit a whole scan in one call, and give all subjects of a study one prior.

    Parameters
    ----------
    gtab : GradientTable
        It needs b=0 and two shells. Three, such as 500, 1000 and 2000 s/mm², also tell free water
        from the tissue's kurtosis.
    kurtosis : bool, optional
        Whether the tissue has a kurtosis. Without one this is DIPY's model, whose f is only
        apparent: it includes the kurtosis, and depends on the shells. By default the tissue has
        one if the shells up to b = 3300 can identify it. The attribute holds what was chosen.
    prior : str or LearnedPrior, optional
        "learned" is learned from the masked voxels. "weak" and "flat" are for comparison.
    regularization : None
        Anything else is refused, as is ``sigma="pooled"``: neither works with a learned prior.
    *args
        As in ``FreeWaterTensorModel``. They have no effect, and warn.
    **kwargs
        The other keywords of ``FreeWaterTensorModel``, so that its calls run unchanged. They are
        handled as in `RicianBayesModel`.

    References
    ----------
    Andrew R. Hoy, Cheng Guan Koay, Steven R. Kecskemeti and Andrew L. Alexander, "Optimization of a
    free water elimination two-compartment model for diffusion tensor imaging", NeuroImage 103
    (2014).

    Examples
    --------
    >>> fit = RicianFreeWaterModel(gtab).fit(data, mask=mask)  # doctest: +SKIP
    >>> f, (low, high) = fit.f, fit.posterior.interval("f")  # doctest: +SKIP
    """

    signal_type = FreeWaterSignal
    fit_type = RicianFreeWaterFit
    command = Command(
        "dipy_fit_rician_fwdti",
        "fwdti",
        replaces="dipy_fit_fwdti",
        positional=(*RicianBayesModel.command.positional, *DIPY_FILES),
        defaults={"nifti_tensor": True, **DIPY_FILES, **_dipy_file_names(f="f.nii.gz")},
    )

    @property
    def design_matrix(self) -> np.ndarray:
        """The design matrix of a tensor, as in ``FreeWaterTensorModel``."""
        return dti.design_matrix(self.gtab)

    def predict(self, fwdti_params: np.ndarray, S0: ArrayLike = 1.0) -> np.ndarray:
        """Predict the signal of a tensor and free water, as ``FreeWaterTensorModel.predict`` does.

        Parameters
        ----------
        fwdti_params : ndarray (..., 13)
            As in ``fit.model_params``. They hold no kurtosis, which ``fit.predict`` does include.
        S0 : float or array_like, optional
            The signal at b=0.

        Returns
        -------
        ndarray (..., volumes)
        """
        (diffusivity,) = self._signal.fluid_diffusivities(self._table.unit)
        return fwdti.fwdti_prediction(fwdti_params, self.gtab, S0=S0, Diso=diffusivity)
