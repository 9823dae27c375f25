"""Fit a smooth reference to a voxel, and judge each measurement by the fit of the others.

Each lane is a voxel, and none affects another's result.
"""

from dipy_rician.kernels.density.target cimport Noise, new_constants, read_noise
from dipy_rician.kernels.numerics.lanes cimport (
    absolute, any_lane, choose, clip, every_lane, exponential, indicator, less, logarithm, maximum,
    minimum, new_lanes, reciprocal, splat, square_root, vfloat, vmask,
)
from dipy_rician.kernels.numerics.linalg cimport (
    Matrix, cholesky, diagonal, invert, multiply, new_factor, new_matrix, solve,
)
from dipy_rician.kernels.outliers.laws cimport BayesFactors, Forecast, chi_variance, weigh


cdef enum:
    FEWEST_ROUNDS = 3
    MOST_ROUNDS = 20

cdef extern from *:
    # A voxel is done when no measurement's chance of being sound is this far from its weight.
    const float SETTLED "0.1f"
    # The share of that way that a weight goes. At 1, two that disagree would leave and return.
    const float DAMPING "0.8f"
    # The rates start high, since outliers that the first fit follows would hide each other.
    const float FIRST_DARK_RATE "0.3f"
    const float FIRST_BRIGHT_RATE "0.05f"
    # The σ of the first fit, and the least, in units of the voxel's geometric mean.
    const float FIRST_SIGMA "0.15f"
    const float LEAST_SIGMA "1e-3f"
    # A known σ counts for this many measurements. Misfit can still raise the scatter above it.
    const float KNOWN_DOF "8.0f"
    # No measurement pulls on the fit as more than this excess over it, in units of the fit.
    const float LARGEST_PULL "1.5f"


cdef struct RobustFit:
    int m
    int p
    Matrix design
    Matrix transpose
    Matrix products         # column i is zᵢzᵢᵀ, packed
    Matrix forms            # row i times a packed symmetric A is zᵢᵀ A zᵢ
    vfloat* precision       # of the coefficients' prior, whose mean is 0
    vfloat* misfit          # the relative variance of each volume about the reference
    Noise noise
    float log_constant
    float dark_count        # the rates' prior: this many outliers in `prior_count` measurements
    float bright_count
    float prior_count

    # Given. `y` is NaN where it is missing, until `begin`.
    vfloat* y
    vfloat* suspicion       # the chance of an outlier that neighbours imply; negative if dark
    vfloat known_sigma      # or 0

    # Found.
    vfloat* odds            # of being an outlier
    vfloat* ratio           # of the measurement to its forecast

    vfloat* present
    vfloat* log_y
    vfloat* trust           # the chance that a measurement is sound
    vfloat* log_fit
    vfloat* response        # what the linearised model regresses
    vfloat* weights
    vfloat* uncertainty     # the variance of `log_fit`
    vfloat* squares         # each measurement's part in the estimate of σ², above the line
    vfloat* shares          # and below it
    vfloat variance         # σ²
    vfloat dark_rate
    vfloat bright_rate
    vfloat* theta
    vfloat* factor
    vfloat* covariance


cdef inline RobustFit new_robust_fit(list owner, object reference):
    cdef RobustFit f
    f.m, f.p = reference.design.shape
    f.design = new_matrix(owner, reference.design)
    f.transpose = new_matrix(owner, reference.design.T)
    f.products = new_matrix(owner, reference.products.T)
    f.forms = new_matrix(owner, reference.forms)
    f.precision = new_constants(owner, reference.precision)
    f.misfit = new_constants(owner, reference.misfit)
    f.noise = read_noise(reference.noise)
    f.log_constant = reference.noise.log_constant
    f.dark_count, f.bright_count, f.prior_count = reference.rates
    f.y, f.log_y, f.present = new_lanes(owner, f.m), new_lanes(owner, f.m), new_lanes(owner, f.m)
    f.suspicion, f.trust = new_lanes(owner, f.m), new_lanes(owner, f.m)
    f.odds, f.ratio = new_lanes(owner, f.m), new_lanes(owner, f.m)
    f.log_fit, f.uncertainty = new_lanes(owner, f.m), new_lanes(owner, f.m)
    f.response, f.weights = new_lanes(owner, f.m), new_lanes(owner, f.m)
    f.squares, f.shares = new_lanes(owner, f.m), new_lanes(owner, f.m)
    f.theta = new_lanes(owner, f.p)
    f.factor, f.covariance = new_factor(owner, f.p), new_factor(owner, f.p)
    f.known_sigma = f.variance = f.dark_rate = f.bright_rate = splat(0)
    return f


cdef inline void regress(RobustFit* f) noexcept nogil:
    """From `response` and `weights` to `log_fit` and `factor`."""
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


cdef inline void begin(RobustFit* f) noexcept nogil:
    """Scale the data, and regress their logs with weights that keep dropout from counting."""
    cdef vfloat level = splat(0), count = splat(1e-6), scale, root
    cdef vmask present
    cdef int i
    for i in range(f.m):
        present = less(splat(-1), f.y[i])
        f.present[i] = indicator(present)
        f.y[i] = choose(present, f.y[i], splat(0))
        f.log_y[i] = logarithm(maximum(f.y[i], splat(1e-15)))
        f.trust[i] = indicator(less(splat(0), f.y[i])) * (1.0 - absolute(f.suspicion[i]))
        level += f.trust[i] * f.log_y[i]
        count += f.trust[i]
    level /= count
    scale = exponential(-level)
    f.known_sigma = minimum(f.known_sigma * scale, splat(1e3))
    for i in range(f.m):
        f.y[i] = minimum(f.y[i] * scale, splat(1e6))
        f.log_y[i] -= level
        f.response[i] = clip(f.log_y[i], -8, 8)
        root = minimum(f.y[i], splat(LARGEST_PULL)) / splat(FIRST_SIGMA)
        f.weights[i] = f.trust[i] * root * root
    regress(f)
    f.variance = splat(FIRST_SIGMA * FIRST_SIGMA)
    f.dark_rate, f.bright_rate = splat(FIRST_DARK_RATE), splat(FIRST_BRIGHT_RATE)


cdef inline void refit(RobustFit* f) noexcept nogil:
    """A Gauss-Newton step for the mean magnitude, and the terms of the estimate of σ²."""
    cdef vfloat mean, square, noise, inverse, residual, precision = reciprocal(f.variance)
    cdef int i
    for i in range(f.m):
        f.log_fit[i] = clip(f.log_fit[i], -10, 10)
        mean = exponential(f.log_fit[i])
        square = mean * mean
        noise = chi_variance(&f.noise, square * precision)
        inverse = f.trust[i] / (noise * f.variance + f.misfit[i] * square)
        f.weights[i] = square * inverse
        f.shares[i] = noise * inverse
        f.response[i] = f.log_fit[i] + minimum(f.y[i] / mean - 1.0, splat(LARGEST_PULL))
    regress(f)
    invert(f.factor, f.covariance, f.theta, f.p)
    multiply(&f.forms, f.covariance, f.uncertainty)
    for i in range(f.m):
        f.uncertainty[i] = maximum(f.uncertainty[i], splat(0))
        residual = f.response[i] - f.log_fit[i]
        f.squares[i] = f.weights[i] * residual * residual
        f.shares[i] *= freedom(f, i)


cdef inline vfloat freedom(const RobustFit* f, int i) noexcept nogil:
    """1 − leverage, within what float32 resolves."""
    return maximum(1.0 - f.weights[i] * f.uncertainty[i], splat(1e-4))


cdef struct Scatter:
    # σ² is squares / shares.
    vfloat squares
    vfloat shares
    vfloat dof
    vfloat least


cdef inline Scatter sum_scatter(const RobustFit* f) noexcept nogil:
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
        total.dof += f.trust[i] * freedom(f, i)
    return total


cdef inline vfloat estimate_variance(vfloat squares, vfloat shares, vfloat least) noexcept nogil:
    return minimum(maximum(squares / maximum(shares, splat(1e-12)), least), splat(1e8))


cdef inline Forecast forecast_without(const RobustFit* f, const Scatter* all, int i) noexcept nogil:
    """Take measurement i out of the fit and out of σ."""
    cdef Forecast forecast
    cdef vfloat free = freedom(f, i), inflation = reciprocal(free)
    cdef vfloat log_mean = clip(
        f.response[i] - (f.response[i] - f.log_fit[i]) * inflation, -10, 10
    )
    # The first is exact but for the prior, and the second keeps it positive.
    cdef vfloat squares = maximum(
        all.squares - f.squares[i] * inflation, 0.25 * (all.squares - f.squares[i])
    )
    cdef vfloat variance = estimate_variance(squares, all.shares - f.shares[i], all.least)
    forecast.mean = exponential(log_mean)
    cdef vfloat square = forecast.mean * forecast.mean
    forecast.power = square / variance
    cdef vfloat noise = variance * chi_variance(&f.noise, forecast.power)
    cdef vfloat own = noise + f.misfit[i] * square
    # The fit errs in the log, which reaches further upwards than its slope at the mean.
    cdef vfloat slope = maximum(
        forecast.mean, (f.y[i] - forecast.mean) / maximum(f.log_y[i] - log_mean, splat(1))
    )
    forecast.sd = square_root(own + slope * slope * f.uncertainty[i] * inflation)
    # Satterthwaite's: only the part that is noise was estimated.
    cdef vfloat dof = maximum(all.dof - f.trust[i] * free, splat(0.1))
    forecast.dof = minimum(dof * (own / noise) * (own / noise), splat(1000))
    return forecast


cdef inline vfloat judge(RobustFit* f, vmask open) noexcept nogil:
    """Update the trust, σ and the rates, and the results of the `open` lanes.

    Returns how far any trust was from the chance of being sound.
    """
    cdef Scatter scatter = sum_scatter(f)
    cdef Forecast forecast
    cdef BayesFactors factors
    cdef vfloat n_dark = splat(f.dark_count), n_bright = splat(f.bright_count)
    cdef vfloat n = splat(f.prior_count), change = splat(0)
    cdef vfloat alone, unit, dark, bright, sound, step
    cdef int i
    for i in range(f.m):
        forecast = forecast_without(f, &scatter, i)
        factors = weigh(&f.noise, f.log_constant, f.y[i], &forecast)
        alone = 1.0 - absolute(f.suspicion[i])
        unit = f.present[i] / (alone * (1.0 - f.dark_rate - f.bright_rate))
        dark = unit * factors.dark * (maximum(-f.suspicion[i], splat(0)) + alone * f.dark_rate)
        bright = unit * factors.bright * (maximum(f.suspicion[i], splat(0)) + alone * f.bright_rate)
        sound = f.present[i] / (1.0 + dark + bright)
        step = sound - f.trust[i]
        change = maximum(absolute(step), change)
        f.trust[i] += DAMPING * step
        f.odds[i] = choose(open, dark + bright, f.odds[i])
        f.ratio[i] = choose(open, f.y[i] / forecast.mean, f.ratio[i])
        # What the neighbours account for says nothing of the voxel's own rates.
        alone = indicator(less(splat(0.75), alone)) * f.present[i]
        n_dark += alone * dark * sound
        n_bright += alone * bright * sound
        n += alone
    f.variance = estimate_variance(scatter.squares, scatter.shares, scatter.least)
    f.dark_rate = minimum(n_dark / n, splat(0.5))
    f.bright_rate = minimum(n_bright / n, splat(0.25))
    return change


cdef inline void fit_robustly(RobustFit* f) noexcept nogil:
    """From `y`, `suspicion` and `known_sigma` to `odds` and `ratio`."""
    cdef vmask open = every_lane(True)
    cdef vfloat change, rate
    cdef int done
    begin(f)
    for done in range(1, MOST_ROUNDS + 1):
        rate = f.dark_rate
        refit(f)
        change = judge(f, open)
        if done >= FEWEST_ROUNDS:
            open &= less(splat(SETTLED), change) | less(1.5 * f.dark_rate, rate)
        if not any_lane(open):
            return
