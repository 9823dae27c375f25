"""A diffusion tensor with one kurtosis for all directions."""

from dataclasses import dataclass

import numpy as np

from dipy_rician.fit import BayesFit
from dipy_rician.model import BayesModel, register
from dipy_rician.signals.maps import ScalarMap
from dipy_rician.signals.registry import Command
from dipy_rician.signals.signal_model import SignalModel, Term
from dipy_rician.signals.tensor import TENSORS
from dipy_rician.signals.tensor_maps import TensorMaps
from dipy_rician.support.arrays import spread


class ToyMaps(TensorMaps):
    """The maps of a tensor, and the isotropic kurtosis."""

    @property
    def _sh(self):
        """The diffusivity's harmonics, which are followed here by another term's."""
        return self._parameters[:, 1:7]

    @property
    def ik(self):
        coefficients = self._parameters[:, 1:-1] / ToySignal().units(1.0)
        return spread(ToySignal().curvature(coefficients), self._inside)

    def _log_decay(self, bvals, directions):
        variance = (self.ik * self.md**2)[..., None]
        return super()._log_decay(bvals, directions) + bvals**2 / 6 * variance


@dataclass(frozen=True)
class ToySignal(SignalModel):
    """log S = log S0 − b D(u) + b² MD² K / 6."""

    name = "toy"
    subject = "isotropic kurtosis"
    description = "Diffusion tensors with an isotropic kurtosis"
    highest_b = 2500.0
    terms = (*TENSORS.terms, Term("variance", factor=1 / 6, power=2, order=0, scalar="ik"))
    own_scalars = (ScalarMap("ik", "Isotropic kurtosis", is_followed=True),)

    def plausible(self, in_a_field=False):
        mean, sd = TENSORS.plausible(in_a_field)
        return np.r_[mean, 0.8], np.r_[sd, 1.5]

    def moments(self, tissue):
        _, (_, anisotropic) = TENSORS.moments(tissue)
        isotropic = np.diag([tissue.md_sd, tissue.mk_sd * tissue.md**2]) ** 2
        return np.array([tissue.md, tissue.mk * tissue.md**2]), [isotropic, anisotropic]

    def maps(self, parameters):
        return ToyMaps(parameters)


class ToyFit(BayesFit, ToyMaps):
    """The posterior of a `ToyModel`."""


@register
class ToyModel(BayesModel):
    """A Bayesian model of diffusion tensors with an isotropic kurtosis.

    Parameters
    ----------
    gtab : GradientTable
        It needs three b-values.
    *args
        They have no effect.
    **kwargs
        The keywords of DIPY's models.
    """

    signal_type = ToySignal
    fit_type = ToyFit
    command = Command("dipy_fit_rician_toy", label="toy")
