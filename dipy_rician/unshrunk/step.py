r"""One step of Fisher scoring from the posterior mean, with no prior.

Measurement i has the design row zᵢ, and sᵢ is the posterior standard deviation of its log signal.
The score ℓᵢ′ and the information wᵢ of that log signal are averaged over its mean ± sᵢ. Then

.. math:: J = \sum_i w_i z_i z_i^T, \quad \Delta = J^{-1} \sum_i z_i (\ell_i' + w_i' s_i^2)

The last term undoes the bias from J following the voxel's own noise. An unknown σ steps along.

Denoised measurements lie near their mean μ, not round it as the law has it. Their step is that of
least squares on μ, with sᵢ = 0, and their standard errors are those of the raw σ.
"""

import functools
from typing import NamedTuple

import numpy as np

from dipy_rician.inputs.gradients import Scheme
from dipy_rician.noise.information import HIGHEST, LOWEST, Information
from dipy_rician.options import Options
from dipy_rician.results.estimates import Estimates
from dipy_rician.sampling.problem import weighted_volumes
from dipy_rician.support.arrays import matvec, product
from dipy_rician.unshrunk.covariance import pack, posterior_covariance, unpack

# The step is linear in the log signal. It holds while the measurements that decide the fit know
# theirs to about this.
LARGEST_ERROR = 0.5
# The share of a prior's variance that one region of tissue does not show. doc/method.md has its
# source.
EXCESS_WIDTH = 0.75
# Near the floor, other noise would move a fitted log signal by about this, beyond what a narrow
# prior lets the posterior show.
BY_OTHER_NOISE = 0.2
# These entries of θ hold the diffusivity's harmonics of degree 2.
ANISOTROPY = slice(2, 7)
# A share of J's diagonal that is added to it, so that a singular one can be inverted and then seen.
RIDGE = 1e-10


class Step(NamedTuple):
    """Rows are voxels, in the coordinates x = (log S0, coefficients, runs' log gains, log σ)."""

    change: np.ndarray
    covariance: np.ndarray  # of where it ends, from the noise; 0 for a known σ
    log_error: np.ndarray  # The standard error of the log signals that decide the fit.
    prior_share: np.ndarray  # The prior's share of the posterior's precision, on average.
    axis_uncertainty: np.ndarray  # It runs from 0 for a clear principal axis to 1 for none.
    usable: np.ndarray  # whether the data say enough, and the voxel has no flag
    borderline: np.ndarray  # whether other noise could well have decided otherwise
    units: np.ndarray  # from coefficients to a fit's parameters
    resolution: np.ndarray  # each coordinate's standard error if the others were known
    design: np.ndarray
    roots: np.ndarray  # √wᵢ
    residuals: np.ndarray  # after the step, in standard deviations; 0 for missing measurements
    denoised: bool

    @property
    def curvature_factor(self) -> np.ndarray:
        """The weight of a map's curvature in its unshrunk value.

        It would be 1 if the posterior's spread were that of the mean's error. But a prior spans
        many tissues, and so is wider than any one region needs, by `EXCESS_WIDTH` of its part.
        """
        return 1 + EXCESS_WIDTH * self.prior_share


@functools.lru_cache(maxsize=4)
def _products(scheme: Scheme, scale: float) -> tuple[np.ndarray, np.ndarray]:
    """Row i of the first is zᵢzᵢᵀ, packed. Column i of the second takes a packed A to zᵢᵀAzᵢ."""
    design = scheme.design(scale)
    outer = design[:, :, None] * design[:, None]
    return pack(outer).copy(), pack(outer * (2 - np.eye(design.shape[1]))).T.copy()


def _bordered(
    inner: np.ndarray, edge: np.ndarray | float, corner: np.ndarray | float
) -> np.ndarray:
    """Symmetric matrices with one more row and column, for σ."""
    matrices = np.empty((len(inner), inner.shape[1] + 1, inner.shape[1] + 1))
    matrices[:, :-1, :-1], matrices[:, -1, -1] = inner, corner
    matrices[:, -1, :-1] = matrices[:, :-1, -1] = edge
    return matrices


def scoring_step(
    scheme: Scheme, options: Options, estimates: Estimates, rows: np.ndarray, measured: np.ndarray
) -> Step:
    """For these rows of the estimates. Their measurements are NaN where they are missing."""
    scale = estimates.facts["diffusivity_scale"]
    units, design = scheme.signal.units(scale), scheme.design(scale)
    products, to_forms = _products(scheme, scale)
    n, p, parameters = len(rows), design.shape[1], estimates.parameters[rows]
    sigma, denoised = (
        parameters[:, -1:] / estimates.noise.narrowing,
        estimates.noise.raw_uncertainty,
    )
    theta = np.c_[
        np.log(parameters[:, :1] / sigma), parameters[:, 1:-1] / units, estimates.log_gains(rows)
    ]
    posterior = posterior_covariance(estimates, rows, units)
    to_apparent = estimates.to_apparent(scheme.signal, rows, scheme.n_gains)
    if to_apparent is not None:
        theta = matvec(to_apparent, theta)
        posterior = pack(to_apparent @ unpack(posterior) @ to_apparent.mT)

    def forms(triangles: np.ndarray) -> np.ndarray:
        return product(triangles, to_forms).clip(0)

    posterior_variances = forms(posterior)
    spread = np.zeros(1) if denoised else np.sqrt(posterior_variances)
    # Beyond these bounds, draws that ran off would overflow.
    log_snr = (product(theta, design.T) + np.reshape([-1, 1], (2, 1, 1)) * spread).clip(
        LOWEST, 3 * HIGHEST
    )
    noise_model, present, snr = options.noise_model, ~np.isnan(measured), np.exp(log_snr)
    y, information = np.where(present, measured / sigma, 0), Information(log_snr, noise_model)
    scores, efficiency = noise_model.scores(y, snr), information.efficiency
    if denoised:
        slope = information.slope
        scores, efficiency = ((y - snr - information.excess) * snr * slope, scores[1]), slope**2
    score, sigma_score = (present * each.mean(axis=0) for each in scores)
    below, above = present * snr**2 * efficiency
    weights = (below + above) / 2
    score += (above - below) / 2 * spread

    unknown = options.known_sigma is None
    shared = unknown * present * information.shared.mean(axis=0)
    fisher = _bordered(
        unpack(product(weights, products)),
        product(shared, design),
        (present * information.on_sigma.mean(axis=0)).sum(axis=1),
    )
    diagonal = fisher.reshape(n, -1)[:, :: p + 2]
    diagonal *= 1 + RIDGE
    diagonal[diagonal == 0] = 1  # the gain of a run that is wholly missing
    covariance = np.linalg.inv(fisher)
    covariance[:, -1, -1] *= unknown
    change = matvec(covariance, np.c_[product(score, design), sigma_score.sum(axis=1)])

    variances = forms(pack(covariance[:, :-1, :-1]))
    # The weights times the variances are leverages, which add up to about p.
    log_error = np.sqrt((weights * variances**2).sum(axis=1) / p)
    usable = (log_error < LARGEST_ERROR) & ~estimates.maps["noise_limited"][rows]
    prior_share = (1 - np.vecdot(weights, posterior_variances) / p).clip(0, 1)
    anisotropy_variance = np.einsum("vii->v", covariance[:, ANISOTROPY, ANISOTROPY])
    axis_uncertainty = 1 / (1 + (theta[:, ANISOTROPY] ** 2).sum(axis=1) / anisotropy_variance)
    ends = log_snr + np.reshape([-BY_OTHER_NOISE, BY_OTHER_NOISE], (2, 1, 1))
    above_floor = ((ends > np.log(noise_model.floor)) & present & weighted_volumes(design)).sum(
        axis=-1
    )
    borderline = np.not_equal(*above_floor < scheme.signal.fewest_above_floor)
    roots = np.sqrt(weights)
    left = score - weights * product(change[:, :-1], design.T) - shared * change[:, -1:]
    residuals = left / np.where(present, roots, 1)
    if to_apparent is not None:
        back = _bordered(np.linalg.inv(to_apparent), 0, 1)
        change, covariance = matvec(back, change), back @ covariance @ back.mT
    geometry = units, diagonal**-0.5, design, roots
    return Step(
        change,
        covariance,
        log_error,
        prior_share,
        axis_uncertainty,
        usable,
        borderline,
        *geometry,
        residuals,
        denoised,
    )
