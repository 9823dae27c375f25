"""The built-in mixture prior, with one Gaussian component for each kind of brain tissue.

Learning a prior starts from this mixture, and stays near it when there are few voxels.
"""

import functools

import numpy as np

from dipy_rician.priors.mixture import Mixture
from dipy_rician.signals.signal_model import SignalModel, TissueKind

# These are round figures for the living adult brain, with diffusivities in 10⁻³ mm²/s. They were
# not fitted to any data. Pure fluid gets next to no kurtosis. Its signal on the second shell is
# under the noise floor, so the data cannot correct a wrong MK: 0.3 would raise its MD by a tenth.
TISSUES = (
    TissueKind(md=0.8, md_sd=0.15, fa=0.7, mk=1.1, mk_sd=0.25),  # one dense bundle
    TissueKind(md=0.8, md_sd=0.15, fa=0.45, mk=1.0, mk_sd=0.2),  # most white matter
    TissueKind(md=0.8, md_sd=0.15, fa=0.25, mk=0.85, mk_sd=0.2),  # crossings; white matter's edge
    TissueKind(md=0.9, md_sd=0.15, fa=0.12, mk=0.65, mk_sd=0.15),  # grey matter
    TissueKind(md=1.3, md_sd=0.3, fa=0.15, mk=0.65, mk_sd=0.2),  # tissue with some fluid
    TissueKind(md=2.0, md_sd=0.45, fa=0.1, mk=0.5, mk_sd=0.15),  # fluid with some tissue
    TissueKind(md=3.0, md_sd=0.45, fa=0.07, mk=0.01, mk_sd=0.01),  # pure fluid
)
# This many entries at the end of `TISSUES` are mostly fluid.
N_FLUIDS = 2
# One broad component follows those, and is never learned. It covers tissue that is too rare in the
# scan to get a component of its own, such as a lesion.
ANY_TISSUE = TissueKind(md=1.0, md_sd=1.0, fa=0.7, mk=0.8, mk_sd=1.0)
# The broad component has this fixed weight. More would shrink rare tissue less, but would also
# remove less noise from common tissue.
BROAD_WEIGHT = 0.05
# No learned component is narrower than this one in any direction. Noisy data cannot tell a narrow
# component from a point, which would flatten the maps and their intervals. The widths were chosen
# on simulated tissue.
NARROWEST = TissueKind(md=0.8, md_sd=0.07, fa=0.13, mk=0.8, mk_sd=0.12)


@functools.cache
def built_in_mixture(signal: SignalModel) -> Mixture:
    """Return the built-in mixture for a signal model, with equal weights for `TISSUES`."""
    means, covariances = zip(*map(signal.moments, (*TISSUES, ANY_TISSUE)), strict=True)
    weights = np.r_[np.full(len(TISSUES), (1 - BROAD_WEIGHT) / len(TISSUES)), BROAD_WEIGHT]
    by_degree = tuple(map(np.array, zip(*covariances, strict=True)))
    return Mixture(weights, np.array(means), by_degree)
