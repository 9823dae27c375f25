r"""One step of Fisher scoring on the likelihood alone, from each voxel's posterior mean.

The posterior mean is biased towards the prior, and the maximum of the likelihood is wild in a few
voxels. One step from the first towards the second is linear in the noise, and cancels the prior to
first order.

Measurement i has the design row zᵢ, so that log Sᵢ = zᵢᵀθ. Its *score* gᵢ is the slope of its log
likelihood in log Sᵢ, and its *weight* wᵢ is its Fisher information on log Sᵢ. Both are averaged
over two points, the posterior mean of log Sᵢ ± its posterior standard deviation sᵢ, and wᵢ′ is the
slope of wᵢ between those. The information J and the step Δ are then

.. math:: J = \sum_i w_i z_i z_i^T, \quad \Delta = J^{-1} \sum_i z_i (g_i + w_i' s_i^2)

The term wᵢ′sᵢ² undoes the bias that arises because J follows the voxel's own noise. If σ is
unknown, J and Δ have one more entry, for log σ. The end of the step has the covariance J⁻¹.

With a fluid, log Sᵢ is not linear in θ, and zᵢ is its gradient at the posterior mean. Its curvature
would bias the step as a map's does, and is taken out in the same way; see maps.py.

Denoised measurements lie close to their expected magnitudes μᵢ, and do not scatter as the noise
model says. Their step is that of least squares on μᵢ, with sᵢ = 0. Their standard errors are still
those of the raw scan's σ.
"""

import functools
from typing import NamedTuple

import numpy as np

from dipy_rician.inputs.gradients import Scheme
from dipy_rician.noise.information import HIGHEST, LOWEST, Information
from dipy_rician.options import Options
from dipy_rician.results.estimates import Estimates
from dipy_rician.sampling.problem import weighted_volumes
from dipy_rician.signals.compartments import Compartments
from dipy_rician.signals.signal_model import SignalModel
from dipy_rician.support.arrays import matvec, pack, unpack
from dipy_rician.unshrunk.covariance import posterior_covariance
from dipy_rician.unshrunk.jacobian import Jacobian, OwnJacobians, SharedJacobian

# The step is linear in the log signal, and so is used only while `Step.log_error` is below this. A
# higher limit would keep more dark voxels, with more bias left in them.
LARGEST_LOG_ERROR = 0.5
# It is also linear in a fluid's fraction, whose standard error must be under half of its range.
LARGEST_FRACTION_ERROR = 0.5
# The share of a prior's variance that one region of tissue does not show. It is a round number that
# made regions' intervals hold in simulated tissue; see "Unshrunk maps" in doc/method.md.
EXCESS_WIDTH = 0.75
# Near the floor, a repeat of the scan would move a fitted log signal by about this, beyond the
# posterior standard deviation that a narrow prior allows it.
SHIFT_IN_A_REPEAT = 0.2
# These entries of θ hold the diffusivity's harmonics of degree 2.
DEGREE_2 = slice(2, 7)
# J's diagonal is raised by this share of itself. A singular J can then be inverted, and shows
# itself by huge variances.
INFORMATION_RIDGE = 1e-10
# This puts a point below and a point above along a new first axis, before (voxels, volumes).
BELOW_AND_ABOVE = np.reshape([-1, 1], (2, 1, 1))


class Step(NamedTuple):
    """The scoring step of some voxels. Arrays have a row for each voxel, unless noted.

    The coordinates are x = (log S0, coefficients, runs' log gains, log σ).
    """

    # The step Δ in x.
    change: np.ndarray
    # J⁻¹, the covariance that the noise gives the step's end. It is 0 for a known log σ.
    covariance: np.ndarray
    # The typical standard error of the fitted log signals, weighted by their leverages.
    log_error: np.ndarray
    # The prior's share of the posterior's precision, averaged over θ.
    prior_share: np.ndarray
    # This runs from 0, if the data show the principal axis clearly, to 1 if they show none.
    axis_uncertainty: np.ndarray
    # Whether the step's errors are small enough and no tissue is noise-limited. `Unshrinker` also
    # clears this for voxels with other flags.
    usable: np.ndarray
    # Whether the voxel is mostly fluid. Its step then serves the fractions, but no map of tissue.
    is_fluid: np.ndarray
    # Whether the voxel could well be noise-limited in one scan, and not in a repeat.
    borderline: np.ndarray
    # The factors from the coefficients in x to those in a fit's parameters, for all voxels.
    units: np.ndarray
    # The standard error that each coordinate would have if the others were known.
    resolution: np.ndarray
    # The rows zᵢ.
    jacobian: Jacobian
    # The square root of each measurement's weight wᵢ.
    roots: np.ndarray
    # Each measurement's residual after the step, in standard deviations, or 0 if it is missing.
    residuals: np.ndarray
    # Each measurement's leverage, which is the share of its variance that its residual lacks.
    leverages: np.ndarray
    # Whether the scan was denoised, and fitted with the raw scan's σ.
    denoised: bool

    @property
    def curvature_factor(self) -> np.ndarray:
        """The weight of a map's curvature in its unshrunk value.

        It would be 1 if the posterior's spread were that of the mean's error. But a prior spans
        many tissues, and so is wider than any one region needs, by `EXCESS_WIDTH` of its part.
        """
        return 1 + EXCESS_WIDTH * self.prior_share


class _Terms(NamedTuple):
    """Each measurement's part in the step, as (voxels, volumes), with 0 for a missing one."""

    score: np.ndarray  # gᵢ + wᵢ′sᵢ²
    weights: np.ndarray  # wᵢ
    sigma_score: np.ndarray  # The slope of the log likelihood in log σ.
    sigma_information: np.ndarray  # The information on log σ.
    cross_information: np.ndarray  # The information between log Sᵢ and log σ; 0 if σ is known.


@functools.lru_cache(maxsize=4)  # Every chunk of a fit has the same design.
def _design(scheme: Scheme, scale: float) -> SharedJacobian:
    return SharedJacobian(scheme.design(scale))


def _bordered(
    inner: np.ndarray, edge: np.ndarray | float, corner: np.ndarray | float
) -> np.ndarray:
    """Extend matrices for θ by one more row and column, both `edge`, for log σ."""
    matrices = np.empty((len(inner), inner.shape[1] + 1, inner.shape[1] + 1))
    matrices[:, :-1, :-1], matrices[:, -1, -1] = inner, corner
    matrices[:, -1, :-1] = matrices[:, :-1, -1] = edge
    return matrices


def _measurement_terms(
    measured: np.ndarray, log_snr: np.ndarray, spread: np.ndarray, options: Options, denoised: bool
) -> _Terms:
    """Return each measurement's score and information, averaged over two points.

    `measured` is in units of σ. `log_snr` holds log(S/σ) at the two points along its first axis,
    and `spread` is sᵢ, their distance from the posterior mean.
    """
    present, snr = ~np.isnan(measured), np.exp(log_snr)
    y, information = np.where(present, measured, 0), Information(log_snr, options.noise_model)
    scores, sigma_scores = options.noise_model.scores(y, snr)
    efficiency = information.efficiency
    if denoised:
        # This is least squares on μ = S + excess, whose derivative by log S is S times the slope.
        slope = information.slope
        scores, efficiency = (y - snr - information.excess) * snr * slope, slope**2
    weight_below, weight_above = present * snr**2 * efficiency
    is_sigma_unknown = options.known_sigma is None
    return _Terms(
        score=present * scores.mean(axis=0) + (weight_above - weight_below) / 2 * spread,
        weights=(weight_below + weight_above) / 2,
        sigma_score=present * sigma_scores.mean(axis=0),
        sigma_information=present * information.on_sigma.mean(axis=0),
        cross_information=is_sigma_unknown * present * information.shared.mean(axis=0),
    )


def _hold_of_tissue(signal: SignalModel, is_fluid: np.ndarray, size: int) -> np.ndarray:
    """Return what to add to the diagonal of J, so that the step finds the fractions of fluid.

    The data of such a voxel say nothing of its tissue, which is held by the weak prior's precision.
    """
    precision = np.zeros(size)
    own = len(signal.tissue.degrees)
    precision[1 : 1 + own] = signal.plausible()[1][:own] ** -2
    return is_fluid[:, None] * precision


def _solve(
    terms: _Terms, jacobian: Jacobian, held: np.ndarray, sigma_known: bool
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the `change`, the `covariance` and the `resolution` of a `Step`."""
    information = _bordered(
        jacobian.information(terms.weights),
        jacobian.sum_rows(terms.cross_information),
        terms.sigma_information.sum(axis=1),
    )
    diagonal = np.einsum("vii->vi", information)  # This is a view, which writes to J.
    diagonal *= 1 + INFORMATION_RIDGE
    diagonal += held
    diagonal[diagonal == 0] = 1  # A voxel that lacks a whole run has no information on its gain.
    covariance = np.linalg.inv(information)
    if sigma_known:
        covariance[:, -1, -1] = 0
    score = np.c_[jacobian.sum_rows(terms.score), terms.sigma_score.sum(axis=1)]
    return matvec(covariance, score), covariance, diagonal**-0.5


def _log_error(weights: np.ndarray, variances: np.ndarray, p: int) -> np.ndarray:
    """Return √(Σ hᵢvᵢ / p), where vᵢ are the `variances` of the fitted log Sᵢ.

    hᵢ = wᵢvᵢ are the leverages. They add up to about p, the number of entries of θ, so this is an
    average in which the measurements that decide the fit count most.
    """
    return np.sqrt((weights * variances**2).sum(axis=1) / p)


def _prior_share(weights: np.ndarray, posterior_variances: np.ndarray, p: int) -> np.ndarray:
    """Return 1 − tr(JC) / p for the posterior covariance C, from tr(JC) = Σ wᵢsᵢ²."""
    return (1 - np.vecdot(weights, posterior_variances) / p).clip(0, 1)


def _axis_uncertainty(theta: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """Return v / (v + ‖a‖²), for the harmonics a of degree 2 and their total variance v."""
    variance = np.einsum("vii->v", covariance[:, DEGREE_2, DEGREE_2])
    return 1 / (1 + (theta[:, DEGREE_2] ** 2).sum(axis=1) / variance)


def _is_borderline(
    log_snr: np.ndarray, counted: np.ndarray, floor: float, fewest_above_floor: int
) -> np.ndarray:
    """Mark the voxels that would be noise-limited with signals a little lower, but not higher.

    `log_snr` holds the two points of `_measurement_terms`. Only the `counted` measurements can
    count as above the `floor`, which is a value of S/σ.
    """
    is_above = log_snr + BELOW_AND_ABOVE * SHIFT_IN_A_REPEAT > np.log(floor)
    limited_if_lower, limited_if_higher = (is_above & counted).sum(axis=-1) < fewest_above_floor
    return limited_if_lower != limited_if_higher


def _residuals(
    terms: _Terms, change: np.ndarray, jacobian: Jacobian, present: np.ndarray
) -> np.ndarray:
    """Return the part of each score that the step leaves unexplained, over its deviation √wᵢ."""
    by_theta = terms.weights * jacobian.times(change[:, None, :-1])[:, 0]
    by_sigma = terms.cross_information * change[:, -1:]
    return (terms.score - by_theta - by_sigma) / np.where(present, np.sqrt(terms.weights), 1)


def scoring_step(
    scheme: Scheme, options: Options, estimates: Estimates, rows: np.ndarray, measured: np.ndarray
) -> Step:
    """Take the step from the posterior means in these `rows` of the estimates.

    `measured` holds their measurements, with NaN for missing ones. `options` are as the sampler
    took them.
    """
    scale, denoised = estimates.facts["diffusivity_scale"], estimates.noise.raw_uncertainty
    units, design = scheme.signal.units(scale), _design(scheme, scale)
    parameters, present = estimates.parameters[rows], ~np.isnan(measured)
    s0, coefficients = parameters[:, :1], parameters[:, 1:-1] / units
    sigma = parameters[:, -1:] / estimates.noise.narrowing  # This is the fitted noise model's σ.
    # With S0 in units of σ, Zθ is log(S/σ).
    theta = np.c_[np.log(s0 / sigma), coefficients, estimates.log_gains(rows)]
    posterior = posterior_covariance(estimates, rows, units)

    # Under gradient nonlinearity, a voxel's design is Z times its own matrix M. The step is taken
    # in the apparent coordinates Mθ, in which all voxels share Z, and converted back below.
    to_apparent = estimates.to_apparent(scheme.signal, rows, scheme.n_gains)
    voxels = Compartments(scheme.signal, design.matrix, theta, scheme.fluids(scale), to_apparent)
    if to_apparent is not None:
        theta = matvec(to_apparent, theta)
        posterior = pack(to_apparent @ unpack(posterior) @ to_apparent.mT)

    jacobian: Jacobian = design
    centre = voxels.log_signal
    if scheme.signal.fractions:
        jacobian = OwnJacobians(voxels.jacobian())
    posterior_variances = jacobian.variances(posterior)
    is_fluid = scheme.signal.is_mostly_fluid(parameters)
    # In fluid, S may be 0 within its uncertainty. No expansion of log S holds there, but S is
    # linear in the fraction, which suits a plain step.
    is_plain = denoised | is_fluid[:, None] & (posterior_variances > 1)
    if scheme.signal.fractions:
        centre = np.where(is_plain, centre, centre - voxels.mean_excess(unpack(posterior)))
    spread = np.where(is_plain, 0, np.sqrt(posterior_variances))
    log_snr = centre + BELOW_AND_ABOVE * spread
    log_snr = log_snr.clip(LOWEST, 3 * HIGHEST)  # A chain that diverged would overflow.
    terms = _measurement_terms(measured / sigma, log_snr, spread, options, denoised)
    held = _hold_of_tissue(scheme.signal, is_fluid, theta.shape[1] + 1)
    change, covariance, resolution = _solve(terms, jacobian, held, options.known_sigma is not None)

    fitted_variances = jacobian.variances(pack(covariance[:, :-1, :-1]))
    log_error = _log_error(terms.weights, fitted_variances, theta.shape[1])
    counted = present & weighted_volumes(design.matrix)
    usable = is_fluid | (log_error < LARGEST_LOG_ERROR) & ~estimates.maps["noise_limited"][rows]
    for entry in scheme.signal.constraint.fractions:
        usable &= covariance[:, entry, entry] < LARGEST_FRACTION_ERROR**2
        # Fluid whose weighted signals lie under the floor would be carried far beyond 1.
        usable &= ~is_fluid | (np.abs(change[:, entry]) < LARGEST_FRACTION_ERROR)
    step = Step(
        change=change,
        covariance=covariance,
        log_error=log_error,
        prior_share=_prior_share(terms.weights, posterior_variances, theta.shape[1]),
        axis_uncertainty=_axis_uncertainty(theta, covariance),
        usable=usable,
        is_fluid=is_fluid,
        borderline=_is_borderline(
            log_snr, counted, options.noise_model.floor, scheme.signal.fewest_above_floor
        ),
        units=units,
        resolution=resolution,
        jacobian=jacobian,
        roots=np.sqrt(terms.weights),
        residuals=_residuals(terms, change, jacobian, present),
        leverages=terms.weights * fitted_variances,
        denoised=denoised,
    )
    if to_apparent is None:
        return step
    back = _bordered(np.linalg.inv(to_apparent), 0, 1)
    return step._replace(change=matvec(back, change), covariance=back @ covariance @ back.mT)
