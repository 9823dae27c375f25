"""One round of fitting a mixture prior to many voxels' posteriors under it.

The fixed point is that of EM for the marginal likelihood, with a weak hyperprior round the built-in
mixture. Plain EM crawls where a voxel's data say little, so these steps divide its own by the share
of the information that the data hold, as MacKay's (1992) do. The mass that the constraint takes
from a component is not allowed for, which keeps components from learning negative kurtosis.
"""

import numpy as np
from scipy.special import softmax

from dipy_rician.kernels.records import ComponentFits
from dipy_rician.priors.built_in import BROAD_WEIGHT, FLUIDS, NARROWEST, built_in_mixture
from dipy_rician.priors.mixture import Mixture
from dipy_rician.signals.signal_model import SignalModel

# Each built-in component counts as this many harmonics of each degree that are known exactly.
PSEUDO_VOXELS = 2.0
# Steps are at most about the inverse of this times EM's. Under the noise floor the data's share
# of the information is underrated, and full steps would swing to and fro.
DAMPING = 0.1


def _power(matrices: np.ndarray, exponent: float) -> np.ndarray:
    values, vectors = np.linalg.eigh(matrices)
    return vectors * np.maximum(values, 1e-300)[..., None, :] ** exponent @ vectors.mT


def _at_least(covariance: np.ndarray, least: np.ndarray) -> np.ndarray:
    root, whiten = _power(least, 0.5), _power(least, -0.5)
    values, vectors = np.linalg.eigh(whiten @ covariance @ whiten)
    factor = root @ vectors * np.sqrt(np.maximum(values, 1))[..., None, :]
    return factor @ factor.mT


def _rescaled(covariance: np.ndarray, found: np.ndarray, expected: np.ndarray) -> np.ndarray:
    """T C Tᵀ, for the stretch T that would make the `expected` scatter the one `found`."""
    root, whiten = _power(covariance, 0.5), _power(covariance, -0.5)
    found, expected = whiten @ found @ whiten, whiten @ expected @ whiten
    half, inverse_half = _power(expected, 0.5), _power(expected, -0.5)
    stretch = root @ inverse_half @ _power(half @ found @ half, 0.5) @ inverse_half
    return stretch @ stretch.mT


def _explained(
    covariance: np.ndarray, fits: ComponentFits, shares: np.ndarray, block: np.ndarray
) -> np.ndarray:
    """Σ share · (prior − posterior covariance), for one harmonic of the block."""
    variances = np.einsum("kv,kvtm->kt", shares, fits.variances[..., block])
    between = np.einsum("kv,kvm->k", shares, fits.covariances[..., block[0]])
    posterior = np.where(
        np.eye(len(block), dtype=bool), variances[..., None], between[:, None, None]
    )
    explained = shares.sum(axis=1)[:, None, None] * covariance - posterior / block.shape[1]
    # Data only narrow a Gaussian, but float32 can say otherwise of an absurd voxel.
    return _at_least(explained + covariance, covariance) - covariance


def improved_mixture(
    mixture: Mixture, signal: SignalModel, fits: ComponentFits, sees_fluid: bool = True
) -> Mixture:
    """Take one step from `mixture`, under which `fits` are the voxels' posteriors.

    Unless the scan `sees_fluid`, only the weights of the fluid's components are learned.
    """
    anchor, (_, narrowest) = built_in_mixture(signal), signal.moments(NARROWEST)
    shares = softmax(fits.log_evidence.astype(float), axis=0)
    shares[-1] = 0  # so that the broad component stays the built-in one
    counts = shares.sum(axis=1)[:-1] + PSEUDO_VOXELS
    weights = np.r_[(1 - BROAD_WEIGHT) * counts / counts.sum(), BROAD_WEIGHT]
    if not sees_fluid:
        shares[-1 - FLUIDS :] = 0

    means, covariances = mixture.means, []
    for block, old, usual, least in zip(
        signal.blocks, mixture.covariances, anchor.covariances, narrowest, strict=True
    ):
        explained = _explained(old, fits, shares, block)
        damping = DAMPING * shares.sum(axis=1)[:, None, None] * old
        offsets = fits.means[..., block].astype(float)
        if block is signal.blocks[0]:
            offsets -= means[:, None, :, None]
            precision, pull = np.linalg.inv(old), PSEUDO_VOXELS * np.linalg.inv(usual)
            slope = precision @ np.einsum("kv,kvtm->ktm", shares, offsets)
            slope += pull @ (anchor.means - means)[..., None]
            step = np.linalg.solve(precision @ (explained + damping) @ precision + pull, slope)
            means = means + step[..., 0]
            total = np.maximum(shares.sum(axis=1), 1e-30)[:, None, None]
            offsets -= (explained @ precision @ step / total)[:, None]
        found = np.einsum("kvsm,kvtm->kst", shares[..., None, None] * offsets, offsets)
        found += block.shape[1] * damping + PSEUDO_VOXELS * usual
        new = _rescaled(old, found, block.shape[1] * (explained + damping) + PSEUDO_VOXELS * old)
        covariances.append(np.r_[_at_least(new[:-1], least), usual[-1:]])
    return Mixture(weights, means, tuple(covariances))
