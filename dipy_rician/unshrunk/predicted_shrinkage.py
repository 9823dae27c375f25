"""How far a learned prior would pull some voxels' maps, found before sampling and without draws."""

from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from dipy_rician import kernels
from dipy_rician.inputs.gradients import Scheme
from dipy_rician.options import Options
from dipy_rician.posterior import map_of
from dipy_rician.results.estimates import Estimates
from dipy_rician.results.reducer import PRESSING
from dipy_rician.sampling.problem import Problem
from dipy_rician.support.arrays import matvec
from dipy_rician.unshrunk.covariance import unpack
from dipy_rician.unshrunk.step import scoring_step

# The step of the finite differences, in the units that the kernels count the coefficients in.
DIFFERENCE = 1e-4
# A map's mean over the posterior is taken from this many pairs of opposite points. That is rough
# for one voxel, and good enough for a neighbourhood.
PAIRS = 3


class PredictedShrinkage(NamedTuple):
    """With a row for each voxel, and then one for each of the signal model's `followed_maps`."""

    missing: np.ndarray  # The unshrunk value less the posterior's.
    errors: np.ndarray  # The standard error of that, which is infinite if the data say too little.
    gradients: np.ndarray  # By the coefficients, at the posterior mean.
    # The rest have a row for each component of the prior first, and describe the posterior under
    # it.
    shares: np.ndarray
    levels: np.ndarray  # The gradients times its mean.
    covariances: np.ndarray  # Those of the maps.


def _as_estimates(
    problem: Problem,
    facts: dict,
    means: np.ndarray,
    covariances: np.ndarray,
    deviations: np.ndarray | None,
) -> Estimates:
    n, units = len(problem.signal.degrees), problem.signal.units(facts["diffusivity_scale"])
    ends = np.exp(means[:, [0, -1]].clip(-25, 25))
    sigma = ends[:, 1] * facts["noise"]["narrowing"]
    maps = {"log_gains": means[:, 1 + n : -1], "noise_limited": np.zeros(len(means), bool)}
    if deviations is not None:
        maps["gradient_deviations"] = deviations
    parameters = np.c_[ends[:, 0], means[:, 1 : 1 + n] * units, sigma]
    return Estimates(
        parameters, np.zeros(0), maps, facts=facts, summaries={"covariance": covariances}
    )


def predict_shrinkage(
    scheme: Scheme,
    options: Options,
    problem: Problem,
    facts: dict,
    signal: np.ndarray,
    log_sigma: np.ndarray,
    deviations: np.ndarray | None,
    seed: int,
    stop: np.ndarray,
) -> PredictedShrinkage:
    """Take the scoring step of the unshrunk maps from an approximation of each posterior."""
    samplers, model = kernels.load(facts["instruction_set"]), problem.signal
    found = samplers.approximate_posteriors(
        problem, signal, log_sigma, problem.to_apparent(deviations)
    )
    means, packed, n = found.mean.astype(float), found.covariance, len(model.degrees)
    estimates = _as_estimates(problem, facts, means, packed, deviations)
    step = scoring_step(scheme, options, estimates, np.arange(len(means)), signal.astype(float))
    own = slice(1, 1 + n)
    posterior = unpack(packed)[:, own, own].astype(float)

    signs = np.random.default_rng(seed).choice([-1, 1], (len(means), n, PAIRS))
    jitter = 1e-4 * np.einsum("vii->vi", posterior).max(axis=1)[:, None, None] * np.eye(n)
    around = (np.linalg.cholesky(posterior + jitter) @ signs).mT
    nearby = np.broadcast_to(DIFFERENCE * np.eye(n + 1, n, -1), (len(means), n + 1, n))
    points = np.repeat(estimates.parameters[:, None], n + 1 + 2 * PAIRS, axis=1)
    points[..., own] += np.hstack([nearby, around, -around]) * step.units
    maps = model.maps(points)
    values = np.stack([map_of(maps, name) for name in model.followed_maps], axis=1)
    # MD counts in shares of itself, so that tissue and fluid can be compared.
    values[:, 0] /= np.maximum(values[:, 0, :1], 0.1 * facts["diffusivity_scale"])

    centre, gradients = values[..., 0], (values[..., 1 : n + 1] - values[..., :1]) / DIFFERENCE
    missing = matvec(gradients, step.change[:, own])
    if not step.denoised:
        missing += step.curvature_factor[:, None] * (centre - values[..., n + 1 :].mean(axis=-1))
    errors = np.sqrt(np.vecdot(gradients @ step.covariance[:, own, own], gradients).clip(0))
    if (bounded := model.constraint.bounded) and options.positive:
        # These voxels will be flagged as constrained, and must not drag their neighbours down.
        error = np.sqrt(step.covariance[:, bounded, bounded].clip(0))
        errors[means[:, bounded] + step.change[:, bounded] < -PRESSING * error] = np.inf
    errors[~(step.usable & np.isfinite(missing + errors).all(axis=1))] = np.inf
    factors = (
        unpack(found.factors.reshape(-1, packed.shape[1])) * np.tri(means.shape[1] - 1, dtype=bool)
    )[:, own]
    gradients = gradients.astype(np.float32)
    spreads = gradients[:, None] @ factors.reshape(len(means), -1, *factors.shape[1:])
    by_component = (
        softmax(found.log_evidence, axis=1),
        found.centres[..., own] @ gradients.mT,
        spreads @ spreads.mT,
    )
    return PredictedShrinkage(missing, errors, gradients, *by_component)
