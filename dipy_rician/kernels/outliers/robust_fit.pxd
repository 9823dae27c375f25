"""A robust fit of a smooth model, which gives the odds that each measurement is an outlier.

The model, the *reference*, is linear in the log of the mean magnitude, and has a Gaussian prior.
Rounds of iteratively reweighted least squares alternate with judging each measurement by the fit of
the others, which its leverage gives without a refit. Its probability of being valid is then its
weight in the next round.

Each lane is a voxel, and none affects another's result.
"""

from libc.math cimport INFINITY

from dipy_rician.kernels.density.target cimport Noise, new_constants, read_noise
from dipy_rician.kernels.numerics.lanes cimport (
    absolute, allocate, choose, clip, exponential, indicator, less, logarithm, maximum, minimum,
    new_lanes, reciprocal, splat, square_root, vfloat, vmask,
)
from dipy_rician.kernels.numerics.linalg cimport (
    Matrix, cholesky, diagonal, invert, multiply, new_factor, new_matrix, solve,
)
from dipy_rician.kernels.outliers.densities cimport (
    BayesFactors, Prediction, bayes_factors, chi_variance,
)


cdef enum:
    # Outliers that the fit follows inflate σ, and so mask each other. So for this many rounds it
    # assumes many outliers and a small σ.
    EARLY_ROUNDS = 3

cdef extern from *:
    # The share of measurements that those rounds expect to be dark outliers.
    const float EARLY_DARK_RATE "0.3f"
    # The share of the estimated σ² that those rounds use.
    const float EARLY_VARIANCE_SHARE "0.3f"
    # The share that those rounds expect to be bright outliers.
    const float EARLY_BRIGHT_RATE "0.1f"
    # The largest estimate of a voxel's share of dark, or of bright, outliers. It leaves a share for
    # valid measurements.
    const float HIGHEST_RATE "0.35f"
    # The share of the way to its new value that `p_valid` goes in a round. At 1, two measurements
    # that disagree would be dropped and taken back in turn.
    const float DAMPING "0.9f"
    # Below this `residual_dof`, a measurement may be one of a pair that checks only itself, such as
    # two at b = 0, for which it is ½.
    const float PAIR_RESIDUAL_DOF "0.6f"
    # The σ of the first fit, in units of the voxel's geometric mean signal.
    const float FIRST_SIGMA "0.15f"
    # The least σ, in the same units, for data without noise.
    const float LEAST_SIGMA "1e-3f"
    # A measurement whose log is more than this above the mean log gets less weight in the first
    # fit, so that a spike cannot drag it.
    const float LOG_BRIGHT "1.0f"
    # A known σ counts as this many degrees of freedom. It is not infinite, so that misfit can still
    # raise the estimate above it.
    const float KNOWN_DOF "8.0f"
    # The most by which a measurement counts as exceeding the fit, in units of the fit. It bounds
    # the influence of a spike, and also caps the magnitudes in the first fit's weights.
    const float MAX_EXCESS "1.5f"


cdef struct RobustFit:
    int m                   # measurements
    int p                   # coefficients of the reference
    int rounds              # rounds of fitting and judging
    Matrix design           # Z, the reference's design matrix
    Matrix transpose        # Zᵀ
    Matrix products         # column i is zᵢzᵢᵀ, packed
    Matrix forms            # row i times a packed symmetric A is zᵢᵀ A zᵢ
    vfloat* precision       # the prior precision of each coefficient, whose prior mean is 0
    vfloat* misfit          # each volume's variance about the reference, over its squared mean
    Noise noise
    float log_constant      # completes `chi_log_density`
    float dark_count        # dark outliers among the `prior_count`
    float bright_count      # bright outliers among the `prior_count`
    float prior_count       # imaginary measurements that serve as the prior of the outlier rates

    # Inputs. Each array has an entry for each measurement.
    vfloat* y               # the measurements, NaN if missing; `first_fit` rescales them
    vfloat* prior_outlier   # the probability of an outlier by its surroundings; negative if dark
    vfloat known_sigma      # σ, or 0 if it is unknown
    vfloat* p_valid         # the probability of being valid: a first guess, and then the estimate

    # Results.
    vfloat* odds            # the posterior odds of being an outlier
    vfloat* ratio           # the measurement over its predicted mean

    # Working memory.
    vfloat* present         # 1, or 0 where the measurement is missing
    vfloat* log_y
    vfloat* log_fit         # the fitted log of the mean magnitude
    vfloat* response        # the working response of the linearised regression
    vfloat* weights         # the weights of that regression
    vfloat* uncertainty     # the variance of `log_fit`
    vfloat* squares         # each measurement's term in the numerator of the estimate of σ²
    vfloat* shares          # each measurement's term in the denominator of that estimate
    Prediction* predictions
    BayesFactors* factors
    vfloat variance         # σ²
    vfloat dark_rate        # the voxel's share of dark outliers
    vfloat bright_rate      # the voxel's share of bright outliers
    vfloat* theta           # the reference's coefficients; also scratch
    vfloat* factor          # the Cholesky factor of the coefficients' posterior precision
    vfloat* covariance      # the coefficients' posterior covariance, packed


cdef inline RobustFit new_robust_fit(list owner, object reference):
    cdef RobustFit f
    f.m, f.p = reference.design.shape
    f.design = new_matrix(owner, reference.design)
    f.transpose = new_matrix(owner, reference.design.T)
    f.products = new_matrix(owner, reference.products.T)
    f.forms = new_matrix(owner, reference.forms)
    f.precision = new_constants(owner, reference.precision)
    f.misfit = new_constants(owner, reference.misfit)
    f.rounds = reference.rounds
    f.noise = read_noise(reference.noise)
    f.log_constant = reference.noise.log_constant
    f.dark_count, f.bright_count, f.prior_count = reference.rates
    f.y, f.log_y, f.present = new_lanes(owner, f.m), new_lanes(owner, f.m), new_lanes(owner, f.m)
    f.prior_outlier, f.p_valid = new_lanes(owner, f.m), new_lanes(owner, f.m)
    f.odds, f.ratio = new_lanes(owner, f.m), new_lanes(owner, f.m)
    f.log_fit, f.uncertainty = new_lanes(owner, f.m), new_lanes(owner, f.m)
    f.response, f.weights = new_lanes(owner, f.m), new_lanes(owner, f.m)
    f.squares, f.shares = new_lanes(owner, f.m), new_lanes(owner, f.m)
    f.predictions = <Prediction*>allocate(owner, f.m * sizeof(Prediction))
    f.factors = <BayesFactors*>allocate(owner, f.m * sizeof(BayesFactors))
    f.theta = new_lanes(owner, f.p)
    f.factor, f.covariance = new_factor(owner, f.p), new_factor(owner, f.p)
    f.known_sigma = f.variance = f.dark_rate = f.bright_rate = splat(0)
    return f


cdef inline void regress(RobustFit* f) noexcept nogil:
    """Regress `response` on Z with `weights`, and set `log_fit` and `factor`."""
    cdef int i
    multiply(&f.products, f.weights, f.factor)
    for i in range(f.p):
        f.factor[diagonal(i)] += f.precision[i]
    for i in range(f.m):
        f.log_fit[i] = f.weights[i] * f.response[i]
    multiply(&f.transpose, f.log_fit, f.theta)
    cholesky(f.factor, f.p)
    solve(f.factor, f.theta, f.p)
    multiply(&f.design, f.theta, f.log_fit)


cdef inline vfloat mean_log(const RobustFit* f, vfloat ceiling) noexcept nogil:
    """Return the mean of log y, capped at `ceiling` and weighted by `p_valid`."""
    cdef vfloat total = splat(0), count = splat(1e-6)
    cdef int i
    for i in range(f.m):
        total += f.p_valid[i] * minimum(f.log_y[i], ceiling)
        count += f.p_valid[i]
    return total / count


cdef inline void first_fit(RobustFit* f) noexcept nogil:
    """Divide the data by their geometric mean, and fit their logs.

    Very dark and very bright measurements get little weight.
    """
    cdef vfloat level, scale, root
    cdef vmask present
    cdef int i
    for i in range(f.m):
        present = less(splat(-1), f.y[i])
        f.present[i] = indicator(present)
        f.y[i] = choose(present, f.y[i], splat(0))
        f.log_y[i] = logarithm(maximum(f.y[i], splat(1e-15)))
        f.p_valid[i] *= indicator(less(splat(0), f.y[i])) * (1.0 - absolute(f.prior_outlier[i]))
    level = mean_log(f, mean_log(f, splat(INFINITY)) + LOG_BRIGHT)
    scale = exponential(-level)
    f.known_sigma = minimum(f.known_sigma * scale, splat(1e3))
    for i in range(f.m):
        f.y[i] = minimum(f.y[i] * scale, splat(1e6))
        f.log_y[i] -= level
        f.response[i] = clip(f.log_y[i], -8, 8)
        root = minimum(f.y[i], splat(MAX_EXCESS)) / splat(FIRST_SIGMA)
        f.weights[i] = f.p_valid[i] * root * root
        f.weights[i] *= exponential(minimum(LOG_BRIGHT - f.log_y[i], splat(0)))
    regress(f)
    f.variance = splat(FIRST_SIGMA * FIRST_SIGMA)


cdef inline void refit(RobustFit* f) noexcept nogil:
    """Take a Gauss-Newton step for the mean magnitude, and set the terms of the estimate of σ²."""
    cdef vfloat mean, square, noise, inverse, residual, precision = reciprocal(f.variance)
    cdef int i
    for i in range(f.m):
        f.log_fit[i] = clip(f.log_fit[i], -10, 10)
        mean = exponential(f.log_fit[i])
        square = mean * mean
        noise = chi_variance(&f.noise, square * precision)
        inverse = f.p_valid[i] / (noise * f.variance + f.misfit[i] * square)
        f.weights[i] = square * inverse
        f.shares[i] = noise * inverse
        f.response[i] = f.log_fit[i] + minimum(f.y[i] / mean - 1.0, splat(MAX_EXCESS))
    regress(f)
    invert(f.factor, f.covariance, f.theta, f.p)
    multiply(&f.forms, f.covariance, f.uncertainty)
    for i in range(f.m):
        f.uncertainty[i] = maximum(f.uncertainty[i], splat(0))
        residual = f.response[i] - f.log_fit[i]
        f.squares[i] = f.weights[i] * residual * residual
        f.shares[i] *= residual_dof(f, i)


cdef inline vfloat residual_dof(const RobustFit* f, int i) noexcept nogil:
    """Return measurement i's residual degrees of freedom, 1 − leverage, kept above rounding."""
    return maximum(1.0 - f.weights[i] * f.uncertainty[i], splat(1e-4))


cdef struct Scatter:
    # The estimate of σ² from all measurements is squares / shares.
    vfloat squares
    vfloat shares
    vfloat dof              # the estimate's degrees of freedom
    vfloat least            # the estimate's lower bound


cdef inline Scatter sum_scatter(const RobustFit* f) noexcept nogil:
    """Sum the measurements' terms of the estimate of σ², and those of a known σ."""
    cdef Scatter total
    cdef vfloat known = f.known_sigma * f.known_sigma
    cdef int i
    total.dof = KNOWN_DOF * indicator(less(splat(0), known))
    total.shares = total.dof / f.variance
    total.squares = total.shares * known
    total.least = maximum(known, splat(LEAST_SIGMA * LEAST_SIGMA))
    for i in range(f.m):
        total.squares += f.squares[i]
        total.shares += f.shares[i]
        total.dof += f.p_valid[i] * residual_dof(f, i)
    return total


cdef inline vfloat estimate_variance(vfloat squares, vfloat shares, vfloat least) noexcept nogil:
    return minimum(maximum(squares / maximum(shares, splat(1e-12)), least), splat(1e8))


cdef inline Prediction predict_without(
    const RobustFit* f, const Scatter* total, int i, float variance_share
) noexcept nogil:
    """Predict measurement i from a fit and a σ² that leave it out.

    The estimate of σ² is multiplied by `variance_share`.
    """
    cdef Prediction prediction
    cdef vfloat own_dof = residual_dof(f, i), inflation = reciprocal(own_dof)
    cdef vfloat log_mean = clip(
        f.response[i] - (f.response[i] - f.log_fit[i]) * inflation, -10, 10
    )
    # The first term is the leave-one-out formula, which ignores the prior. The second keeps the
    # result positive.
    cdef vfloat squares = maximum(
        total.squares - f.squares[i] * inflation, 0.25 * (total.squares - f.squares[i])
    )
    cdef vfloat variance = estimate_variance(
        variance_share * squares, total.shares - f.shares[i], total.least
    )
    prediction.mean = exponential(log_mean)
    cdef vfloat square = prediction.mean * prediction.mean
    prediction.power = square / variance
    cdef vfloat noise = variance * chi_variance(&f.noise, prediction.power)
    cdef vfloat own = noise + f.misfit[i] * square
    # The fit's error is in the log, so it reaches further upwards than the slope of exp at the mean
    # implies. For a bright measurement, take about the slope of the secant to it.
    cdef vfloat slope = maximum(
        prediction.mean, (f.y[i] - prediction.mean) / maximum(f.log_y[i] - log_mean, splat(1))
    )
    prediction.sd = square_root(own + slope * slope * f.uncertainty[i] * inflation)
    # Satterthwaite's approximation: of the variance, only the part that is noise was estimated.
    cdef vfloat dof = maximum(total.dof - f.p_valid[i] * own_dof, splat(0.1))
    prediction.dof = minimum(dof * (own / noise) * (own / noise), splat(1000))
    return prediction


cdef inline void judge(RobustFit* f, int rounds_done) noexcept nogil:
    """Set `odds` and `ratio`, and update `p_valid`, σ² and the rates of outliers."""
    cdef Scatter scatter = sum_scatter(f)
    cdef float variance_share = 1
    if rounds_done < EARLY_ROUNDS:
        variance_share = EARLY_VARIANCE_SHARE
        f.dark_rate, f.bright_rate = splat(EARLY_DARK_RATE), splat(EARLY_BRIGHT_RATE)
    cdef BayesFactors factors
    cdef vfloat n_dark = splat(f.dark_count), n_bright = splat(f.bright_count)
    cdef vfloat n = splat(f.prior_count)
    cdef vfloat unsuspected, unit, dark, bright, valid, step
    cdef int i
    # In short loops, the processor can work on several measurements at once.
    for i in range(f.m):
        f.predictions[i] = predict_without(f, &scatter, i, variance_share)
    for i in range(f.m):
        f.factors[i] = bayes_factors(&f.noise, f.log_constant, f.y[i], &f.predictions[i])
    for i in range(f.m):
        factors = f.factors[i]
        unsuspected = 1.0 - absolute(f.prior_outlier[i])
        unit = f.present[i] / (unsuspected * (1.0 - f.dark_rate - f.bright_rate))
        dark = unit * factors.dark * (
            maximum(-f.prior_outlier[i], splat(0)) + unsuspected * f.dark_rate
        )
        bright = unit * factors.bright * (
            maximum(f.prior_outlier[i], splat(0)) + unsuspected * f.bright_rate
        )
        valid = f.present[i] / (1.0 + dark + bright)
        step = DAMPING * (valid - f.p_valid[i])
        # The two of a pair that disagree would be dropped together, and then return together.
        # So the first round leaves the weight of the bright one alone.
        if rounds_done == 0:
            step *= indicator(
                less(splat(PAIR_RESIDUAL_DOF), residual_dof(f, i)) | less(bright, dark)
            )
        f.p_valid[i] += step
        f.odds[i] = dark + bright
        f.ratio[i] = f.y[i] / f.predictions[i].mean
        # An outlier that its surroundings explain says nothing of the voxel's own rates.
        unsuspected = indicator(less(splat(0.75), unsuspected)) * f.present[i]
        # The probabilities are squared so that only clear outliers count. Near the noise floor each
        # probability just equals the rate, which would otherwise never fall.
        n_dark += unsuspected * (dark * valid) * (dark * valid)
        n_bright += unsuspected * (bright * valid) * (bright * valid)
        n += unsuspected
    f.variance = estimate_variance(scatter.squares, scatter.shares, scatter.least)
    f.dark_rate = minimum(n_dark / n, splat(HIGHEST_RATE))
    f.bright_rate = minimum(n_bright / n, splat(HIGHEST_RATE))


cdef inline void fit_robustly(RobustFit* f) noexcept nogil:
    """Compute the results of `f` from its inputs."""
    cdef int done
    first_fit(f)
    for done in range(f.rounds):
        refit(f)
        judge(f, done)
