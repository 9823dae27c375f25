r"""A prediction of how far a learned prior will shrink each voxel's maps, made before sampling.

local_prior.py needs this to set up the prior, when there are no draws yet. So the kernels
approximate each posterior by a Gaussian with the mean m, and the scoring step Δ of step.py starts
there. As in maps.py, the unshrunk value of a map f differs from f(m) by the *correction*

.. math:: G \Delta + k\,(f(m) - \overline{f})

Here G is the gradient of f at m, the bar is the mean over the Gaussian, and k is
`Step.curvature_factor`. The maps are the signal model's `followed_maps`.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from dipy_rician import kernels
from dipy_rician.inputs.gradients import Scheme
from dipy_rician.kernels.records import Approximation
from dipy_rician.options import Options
from dipy_rician.posterior import map_of
from dipy_rician.results.estimates import Estimates
from dipy_rician.results.reducer import CONSTRAINED_BEYOND, LARGEST_LOG
from dipy_rician.sampling.problem import Problem
from dipy_rician.signals.signal_model import SignalModel
from dipy_rician.support.arrays import matvec, unpack
from dipy_rician.unshrunk.step import Step, scoring_step

# The step of the forward differences, in the kernels' units, in which a usual MD is 1.
FORWARD_DIFFERENCE = 1e-4
# A map's mean over the posterior is taken from this many pairs of opposite points. That is rough
# for one voxel, and good enough for a neighbourhood.
PAIRS = 3
# This share of a covariance's largest variance is added to its diagonal, so that it has a Cholesky
# factor despite the kernels' rounding to float32.
JITTER = 1e-4
# MD is divided by the voxel's own MD, or by this share of the diffusivity scale if that is more, so
# that an MD near 0 does not blow up.
LEAST_MD_UNIT = 0.1


class PredictedShrinkage(NamedTuple):
    """The shrinkage of some voxels' maps, and what is needed to tilt their priors against it.

    MD is in units of each voxel's own MD, so that tissue and fluid can be compared.
    """

    # The unshrunk value less the value at the posterior mean, as (voxels, maps).
    corrections: np.ndarray
    # The standard error of the unshrunk value, which is infinite if the voxel is not to be used.
    errors: np.ndarray
    # The maps' gradients G at the posterior mean, as (voxels, maps, coefficients).
    gradients: np.ndarray
    # The posterior probability of each component of the prior, as (voxels, components).
    component_shares: np.ndarray
    # G mₖ, for the posterior mean mₖ under component k, as (voxels, components, maps).
    component_means: np.ndarray
    # G Σₖ Gᵀ, for the posterior covariance Σₖ under it, as (voxels, components, maps, maps).
    component_covariances: np.ndarray


def _coefficients(model: SignalModel) -> slice:
    """Return the place of the coefficients in x and in a fit's parameters, which is after S0."""
    return slice(1, 1 + len(model.degrees))


def _as_estimates(
    model: SignalModel, facts: dict, found: Approximation, deviations: np.ndarray | None
) -> Estimates:
    """Return the approximate posteriors as the parts of `Estimates` that `scoring_step` reads."""
    means, own = found.mean.astype(float), _coefficients(model)
    s0, sigma = np.exp(means[:, [0, -1]].clip(-LARGEST_LOG, LARGEST_LOG)).T
    coefficients = means[:, own] * model.units(facts["diffusivity_scale"])
    maps = {"log_gains": means[:, own.stop : -1], "noise_limited": np.zeros(len(means), bool)}
    if deviations is not None:
        maps["gradient_deviations"] = deviations
    return Estimates(
        parameters=np.c_[s0, coefficients, sigma * facts["noise"]["narrowing"]],
        draws=np.zeros(0),
        maps=maps,
        facts=facts,
        summaries={"covariance": found.covariance},
    )


def _opposite_pairs(covariances: np.ndarray, seed: int) -> np.ndarray:
    """Return random offsets with these covariances, as (voxels, 2 · `PAIRS`, coefficients).

    Each offset is the Cholesky factor times random signs, and comes with its negative. In a mean
    over them, a map's linear part cancels, and its curvature is left.
    """
    n_voxels, n, _ = covariances.shape
    signs = np.random.default_rng(seed).choice([-1, 1], (n_voxels, n, PAIRS))
    jitter = JITTER * np.einsum("vii->vi", covariances).max(axis=1)[:, None, None] * np.eye(n)
    offsets = (np.linalg.cholesky(covariances + jitter) @ signs).mT
    return np.hstack([offsets, -offsets])


def _gradients_and_curvatures(
    model: SignalModel, estimates: Estimates, posterior_offsets: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the maps' gradients G, and f(m) less the mean of f over the `posterior_offsets`."""
    n_voxels, _, n = posterior_offsets.shape
    scale = estimates.facts["diffusivity_scale"]
    # The points are the mean itself, a small step in each coefficient, and the posterior's points.
    steps = np.broadcast_to(FORWARD_DIFFERENCE * np.eye(n + 1, n, -1), (n_voxels, n + 1, n))
    offsets = np.hstack([steps, posterior_offsets])
    points = np.repeat(estimates.parameters[:, None], offsets.shape[1], axis=1)
    points[..., _coefficients(model)] += offsets * model.units(scale)
    maps = model.maps(points)
    values = np.stack([map_of(maps, name) for name in model.followed_maps], axis=1)
    md = values[:, 0]  # This is a view, as (voxels, points).
    md /= np.maximum(md[:, :1], LEAST_MD_UNIT * scale)
    at_mean, at_steps, over_posterior = values[..., 0], values[..., 1 : n + 1], values[..., n + 1 :]
    gradients = (at_steps - at_mean[..., None]) / FORWARD_DIFFERENCE
    return gradients, at_mean - over_posterior.mean(axis=-1)


def _is_constrained(found: Approximation, step: Step, bounded: int) -> np.ndarray:
    """Mark the voxels whose data alone put the entry `bounded` of θ clearly below 0."""
    error = np.sqrt(step.covariance[:, bounded, bounded].clip(0))
    return found.mean[:, bounded] + step.change[:, bounded] < -CONSTRAINED_BEYOND * error


def _component_covariances(found: Approximation, gradients: np.ndarray, own: slice) -> np.ndarray:
    """Return G Σₖ Gᵀ, from the Cholesky factors of the Σₖ. `own` are the coefficients in θ."""
    n_voxels, _, packed_size = found.factors.shape
    symmetric = unpack(found.factors.reshape(-1, packed_size))
    factors = (symmetric * np.tri(symmetric.shape[1], dtype=bool))[:, own]
    roots = gradients[:, None] @ factors.reshape(n_voxels, -1, *factors.shape[1:])
    return roots @ roots.mT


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
    """Predict the shrinkage of some voxels, from their `kernel_inputs`.

    `facts` are those of `Estimates`. `run_tasks` passes `stop` to every task, but this one is short
    enough to ignore it.
    """
    samplers, model = kernels.load(facts["instruction_set"]), problem.signal
    found = samplers.approximate_posteriors(
        problem, signal, log_sigma, problem.to_apparent(deviations)
    )
    estimates, own = _as_estimates(model, facts, found, deviations), _coefficients(model)
    step = scoring_step(scheme, options, estimates, np.arange(len(signal)), signal.astype(float))

    offsets = _opposite_pairs(unpack(found.covariance)[:, own, own].astype(float), seed)
    gradients, curvatures = _gradients_and_curvatures(model, estimates, offsets)
    corrections = matvec(gradients, step.change[:, own])
    if not step.denoised:
        corrections += step.curvature_factor[:, None] * curvatures

    errors = np.sqrt(np.vecdot(gradients @ step.covariance[:, own, own], gradients).clip(0))
    if (bounded := model.constraint.bounded) and options.positive:
        # These voxels will be flagged as constrained, and must not drag their neighbours down.
        errors[_is_constrained(found, step, bounded)] = np.inf
    errors[step.is_fluid | ~(step.usable & np.isfinite(corrections + errors).all(axis=1))] = np.inf

    gradients = gradients.astype(np.float32)
    return PredictedShrinkage(
        corrections=corrections,
        errors=errors,
        gradients=gradients,
        component_shares=softmax(found.log_evidence, axis=1),
        component_means=found.centres[..., own] @ gradients.mT,
        component_covariances=_component_covariances(found, gradients, own),
    )
