"""The distributions of the noise: Rice, non-central chi and Gaussian.

The magnitude y of a root sum of squares over L coils has the non-central chi distribution, of which
Rice's is the case L = 1. With the signal S, its log density holds the Bessel term

    G(x) = log ₀F₁(; L; x²/4) − x,  at x = yS/σ².

That is slow to compute, so the kernels and this file approximate it by a polynomial.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev
from scipy.special import gammaln, hyp0f1, hyp1f1, ive, poch

# Half a coil is the absolute value of a real Gaussian one. Its floor adds nothing to a bright
# signal, as after a correction of the Rice bias.
FEWEST_COILS = 0.5
# The options accept at most this many coils.
MAX_COILS = 128
# The polynomials have these numbers of coefficients, which are compiled into the kernels.
BESSEL_TERMS = 17
SLOPE_TERMS = 11


class Moments(NamedTuple):
    """The mean and the standard deviation of a measurement."""

    mean: float
    deviation: float


class NoiseModel(NamedTuple):
    """A distribution of the noise. `chi_noise` makes one, and `GAUSSIAN` is the only other.

    `bessel` and `slope` are the coefficients of two polynomials, in rising powers. They give the
    Bessel term and its derivative: with d = 1 + x/bessel_scale and w = 2/d − 1,

        G(x) = bessel(w) − (coils − ½) log d,  and  x G′(x) = (1 − w) slope(w).
    """

    coils: float
    bessel_scale: float
    bessel: tuple[float, ...]
    slope: tuple[float, ...]

    @property
    def has_floor(self) -> bool:
        """Whether the measurements are magnitudes, as for all but Gaussian noise."""
        return self.bessel_scale < np.inf

    @property
    def floor(self) -> float:
        """The S/σ below which the magnitude is mostly noise: 2 for one coil."""
        return float(2 * self.coils**0.25)

    @property
    def at_floor(self) -> Moments:
        """The mean and the standard deviation of a measurement of no signal, in units of σ."""
        mean, deviation = self.moments(np.zeros(1))
        return Moments(float(mean[0]), float(deviation[0]))

    @property
    def log_constant(self) -> float:
        """The constant term of `log_likelihood`, which the samplers leave out."""
        if not self.has_floor:
            return float(-np.log(2 * np.pi) / 2)
        return float(-gammaln(self.coils) - (self.coils - 1) * np.log(2))

    def log_likelihood(
        self, measured: np.ndarray, signal: np.ndarray, sigma: np.ndarray | float
    ) -> np.ndarray:
        """Return log(p(y) / y²ᴸ⁻¹) for each measurement. Unlike log p(y), it is finite at y = 0."""
        y, r = measured / sigma, signal / sigma
        d = 1 + y * r / self.bessel_scale
        bessel = _horner(self.bessel, 2 / d - 1) - (self.coils - 0.5) * np.log(d)
        return bessel - (y - r) ** 2 / 2 + (self.log_constant - 2 * self.coils * np.log(sigma))

    def scores(self, y: np.ndarray, r: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the log likelihood's derivatives by log S and log σ. y and r are in units of σ."""
        w = 2 / (1 + y * r / self.bessel_scale) - 1
        bessel, error = (1 - w) * _horner(self.slope, w), y - r
        return r * error + bessel, error**2 - 2 * (bessel + self.coils)

    def moments(self, snr: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the mean and standard deviation of a measurement, in units of σ."""
        return magnitude_moments(snr, self.coils) if self.has_floor else (snr, np.ones_like(snr))

    def read(self, measured: np.ndarray) -> np.ndarray:
        """Return measurements as a fit takes them: infinities as NaN, negative magnitudes as 0."""
        measured = np.where(np.isinf(measured), np.nan, measured)
        return np.maximum(measured, 0) if self.has_floor else measured


GAUSSIAN = NoiseModel(0.5, np.inf, (0.0,) * BESSEL_TERMS, (0.0,) * SLOPE_TERMS)


def _horner(coefficients: tuple[float, ...], x: np.ndarray) -> np.ndarray:
    """Evaluate a polynomial without temporary arrays, three times as quickly as `polyval`."""
    total = np.full_like(x, coefficients[-1])
    for each in coefficients[-2::-1]:
        total *= x
        total += each
    return total


def log_bessel(x: np.ndarray, coils: float) -> np.ndarray:
    """Return the exact G(x) = log ₀F₁(; L; x²/4) − x, which is log(e⁻ˣ I₀(x)) for one coil."""
    small, large = np.minimum(x, coils), np.maximum(x, coils)
    by_series = np.log(hyp0f1(coils, small**2 / 4)) - small
    by_bessel = np.log(ive(coils - 1, large)) - (coils - 1) * np.log(large / 2) + gammaln(coils)
    return np.where(x < coils, by_series, by_bessel)


def _interpolate(function: Callable, terms: int) -> tuple[float, ...]:
    """Return the coefficients of the polynomial that meets a function at Chebyshev points."""
    return tuple(chebyshev.cheb2poly(chebyshev.chebinterpolate(function, terms - 1)).tolist())


@functools.lru_cache
def chi_noise(coils: float) -> NoiseModel:
    """Return the noise model of so many coils. Its error in G is a few parts in 10⁷."""
    bessel_scale = 2 * (coils + 1) if coils < 1.2 else 1.25 * (coils + 1)

    def argument(w: np.ndarray) -> np.ndarray:
        return bessel_scale * (1 - w) / (1 + w)

    def bessel(w: np.ndarray) -> np.ndarray:
        return log_bessel(argument(w), coils) + (coils - 0.5) * np.log(2 / (1 + w))

    def slope(w: np.ndarray) -> np.ndarray:
        x = argument(w)
        ratio = x / (2 * coils) * np.exp(log_bessel(x, coils + 1) - log_bessel(x, coils))
        return x * (ratio - 1) / (1 - w)

    return NoiseModel(
        coils, bessel_scale, _interpolate(bessel, BESSEL_TERMS), _interpolate(slope, SLOPE_TERMS)
    )


def _laguerre(x: np.ndarray, coils: float) -> np.ndarray:
    """Return ₁F₁(−½; L; −x) for L coils.

    Above 50 coils, SciPy's is infinite near x = L, so Kummer's series is summed there.
    """
    values = np.array(hyp1f1(-0.5, coils, -x))
    if (failed := np.isinf(values)).any():
        x = x[failed]
        total = term = np.exp(-x)
        for k in range(int(2 * x.max()) + 40):
            term = term * x / (k + 1) * (coils + 0.5 + k) / (coils + k)
            total = total + term
        values[failed] = total
    return values


def magnitude_moments(snr: np.ndarray, n_coils: float) -> tuple[np.ndarray, np.ndarray]:
    r"""Return the mean and standard deviation of a magnitude, in units of σ, at r = S/σ.

    .. math:: E\,Y = \sqrt2\, \frac{\Gamma(L + 1/2)}{\Gamma(L)}\, {}_1F_1(-1/2; L; -r^2/2),
        \quad E\,Y^2 = r^2 + 2L
    """
    # Far above the floor the exact variance would be lost to rounding, and the limit holds.
    high = snr > 100 * np.sqrt(n_coils)
    low = np.where(high, 0, snr)
    mean = np.sqrt(2) * poch(n_coils, 0.5) * _laguerre(low**2 / 2, n_coils)
    deviation = np.sqrt(low**2 + 2 * n_coils - mean**2)
    limit = np.hypot(snr, np.sqrt(2 * n_coils - 1))
    return np.where(high, limit, mean), np.where(high, 1, deviation)
