"""The mixture that learning starts from, and stays near when there are few voxels."""

import functools

import numpy as np

from dipy_rician.priors.mixture import Mixture
from dipy_rician.signals.signal_model import SignalModel, TissueKind

# Round figures for the living adult brain, in 10⁻³ mm²/s. They are fitted to no data.
TISSUES = (
    TissueKind(md=0.8, md_sd=0.15, fa=0.7, mk=1.1, mk_sd=0.25),  # one dense bundle
    TissueKind(md=0.8, md_sd=0.15, fa=0.45, mk=1.0, mk_sd=0.2),  # most white matter
    TissueKind(md=0.8, md_sd=0.15, fa=0.25, mk=0.85, mk_sd=0.2),  # crossings, and its rim
    TissueKind(md=0.9, md_sd=0.15, fa=0.12, mk=0.65, mk_sd=0.15),  # grey matter
    TissueKind(md=1.3, md_sd=0.3, fa=0.15, mk=0.65, mk_sd=0.2),  # tissue with some fluid
    TissueKind(md=2.0, md_sd=0.45, fa=0.1, mk=0.5, mk_sd=0.15),  # fluid with some tissue
    TissueKind(md=3.0, md_sd=0.45, fa=0.07, mk=0.3, mk_sd=0.15),  # fluid
)
# So many of them, at the end, are mostly fluid.
FLUIDS = 2
# The last component is never learned. It holds what the scan has too little of, such as a lesion.
ANY_TISSUE = TissueKind(md=1.0, md_sd=1.0, fa=0.7, mk=0.8, mk_sd=1.0)
BROAD_WEIGHT = 0.05
# No learned component is narrower than this in any direction. Noisy data cannot tell a narrow
# component from none at all, and one that is too narrow flattens the maps and their intervals.
NARROWEST = TissueKind(md=0.8, md_sd=0.07, fa=0.13, mk=0.8, mk_sd=0.12)


@functools.cache
def built_in_mixture(signal: SignalModel) -> Mixture:
    means, covariances = zip(*map(signal.moments, (*TISSUES, ANY_TISSUE)), strict=True)
    weights = np.r_[np.full(len(TISSUES), (1 - BROAD_WEIGHT) / len(TISSUES)), BROAD_WEIGHT]
    return Mixture(weights, np.array(means), tuple(map(np.array, zip(*covariances, strict=True))))
