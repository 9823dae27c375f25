"""The Gibbs steps for the precisions of a field's spatial prior.

The prior penalises the difference Δ in θ across each link between neighbours. It has one precision
for log S0, and one for the harmonics of each even degree, because in orthonormal harmonics every
prior that favours no direction is diagonal. Up to constant factors, these are the paper's ρ, and
its (δ, η) at order 2 or (δ, β, α) at order 4. See "Spatial priors" in doc/method.md.
"""

import math
from collections.abc import Callable

import numpy as np

from dipy_rician.priors.spatial import (
    PAPER_TERMS,
    SpatialPrior,
    feasible_terms,
    fixed_terms,
    smooths_s0,
)
from dipy_rician.sampling.field.lattice import Lattice
from dipy_rician.sampling.field.state import Sums

# On a uniform region, the paper's scale-invariant hyperprior lets a precision grow without bound.
# Ours is a Gamma distribution that acts as if each difference in θ had this added in quadrature.
LEAST_DIFFERENCE = 1e-3
# The shape of that Gamma distribution, which is worth one observed difference.
PRIOR_SHAPE = 0.5
# The kernels get no precision above this, because float32 could not hold the sums that it enters.
LARGEST_PRECISION = 1e20
# The slice sampler's first interval spans about this many standard deviations. The width changes
# only how many evaluations a draw takes.
SLICE_WIDTH = 3


def slice_step(
    log_density: Callable[[float], float], width: float, rng: np.random.Generator
) -> float:
    """Return the next point of Neal's (2003) slice sampler on a line, from the current point 0.

    The interval starts with this `width`, steps out until it covers the slice, and then shrinks.
    """
    level = log_density(0.0) - rng.exponential()
    low = -width * rng.random()
    high = low + width
    while log_density(low) > level:
        low -= width
    while log_density(high) > level:
        high += width
    while log_density(step := rng.uniform(low, high)) < level:
        low, high = (step, high) if step < 0 else (low, step)
    return step


class Hyperprior:
    """The prior on a field's precisions, and their draws given the field.

    An array of precisions has that of log S0 first, and then one for each even degree, in the
    kernels' coordinates. Each is learned, or fixed by the user, or 0 if its entries of θ are not
    smoothed. If `spatial` is None, only σ is pooled, and all are 0. `degrees` holds each
    coefficient's harmonic degree, and `scale` is the diffusivity scale.
    """

    def __init__(
        self, spatial: SpatialPrior | None, degrees: np.ndarray, lattice: Lattice, scale: float
    ) -> None:
        self._order, self._spatial = int(degrees.max()), spatial
        # A precision is this over the variance of a difference in `SpatialPrior.spectrum`.
        self._from_paper = 4 * np.pi * scale**2
        # The index of the precision that applies to log S0 and to each coefficient.
        self.precision_index = np.r_[0, 1 + degrees // 2]
        n_entries = np.bincount(self.precision_index)
        n_precisions = len(n_entries)
        self.initial = np.zeros(n_precisions)
        # These mark the precisions that are above 0, and those of them that get a Gamma draw.
        self._smoothed = np.zeros(n_precisions, bool)
        self._learned = np.zeros(n_precisions, bool)
        # If the user fixed some of η, λ and γ, each of the others moves several precisions at once.
        # It then has a row here, with the direction in which it moves them.
        self._directions = np.zeros((0, n_precisions))
        if spatial is not None:
            self._read(spatial)
        self._half_ranks = self._smoothed * n_entries * lattice.rank / 2
        self._shapes = PRIOR_SHAPE + self._half_ranks
        self._prior_rates = self._shapes * LEAST_DIFFERENCE**2

        # The exponent a of the edge prior's factor (1 + energy)⁻ᵃ, or 0 under any other prior.
        self.edge_exponent = 0.0
        if spatial is not None and spatial.kind == "edge":
            # A multivariate Cauchy density would have a = (1 + dimension) / 2. But a grid has
            # several links for each difference that is free to vary, and they share that exponent.
            dimension = n_entries[self._smoothed].sum()
            links_per_difference = max(lattice.n_links, 1) / max(lattice.rank, 1)
            self.edge_exponent = float((1 + dimension) / (2 * links_per_difference))
        self._total_exponent = self.edge_exponent * lattice.n_links

    def _read(self, spatial: SpatialPrior) -> None:
        """Set which precisions are in use and which are learned, and their first values."""
        self._smoothed[:] = True
        self._smoothed[0] = smooths_s0(spatial)
        self._learned[:] = self._smoothed
        if spatial.rho is not None:
            self.initial[0], self._learned[0] = spatial.rho, False
        for i, variance in enumerate(spatial.spectrum or (), start=1):
            if variance is not None:
                self.initial[i], self._learned[i] = self._from_paper / variance, False
        if fixed := fixed_terms(spatial):
            names, to_precision = PAPER_TERMS[self._order]
            self.initial[1:] = (
                self._from_paper * to_precision @ feasible_terms(spatial, self._order)
            )
            self._learned[1:] = False
            free = to_precision.T[[name not in fixed for name in names]]
            self._directions = np.c_[np.zeros(len(free)), free]
        self.initial[self._learned] = 1

    def draw(self, precisions: np.ndarray, sums: Sums, rng: np.random.Generator) -> np.ndarray:
        """Draw the next precisions, given the whole field's `sums`.

        A precision that d entries of θ share has a Gamma distribution, with d·rank/2 added to its
        prior's shape, and ½ Σ weight·Δ² to its rate (sections 3.6 and 3.8 of the paper). The rank
        is the lattice's.
        """
        squares = sums.squared_differences[: len(self.precision_index)]
        rates = self._prior_rates + np.bincount(self.precision_index, squares) / 2
        precisions = np.where(self._learned, rng.gamma(self._shapes) / rates, precisions)
        for direction in self._directions:
            precisions = self._along(precisions, direction, rates, rng)
        # Under the edge prior, the precisions are also scaled together, unless any is fixed.
        if self._total_exponent and (self._learned == self._smoothed).all():
            factor = self._trade_with_weights(precisions, float(sums.edge_weights), rng)
            precisions = precisions * factor
        return precisions

    def _along(
        self, start: np.ndarray, direction: np.ndarray, rates: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """Draw the precisions on the line through `start` along `direction`, by slice sampling.

        Their density is the product of the Gamma densities of `draw`, which have these `rates`.
        """
        moved = direction != 0
        shapes, rates, slope = self._shapes[moved], rates[moved], direction[moved]

        def log_density(step: float) -> float:
            values = start[moved] + step * slope
            if values.min() > 0:
                return float((shapes - 1) @ np.log(values) - rates @ values)
            return -np.inf

        width = SLICE_WIDTH * np.min(np.sqrt(shapes) / rates / np.abs(slope))
        # A wide first interval finds the bulk in a few halvings, however far off the start is.
        width = max(width, float(np.ptp(np.r_[0, self.initial[moved] / slope])))
        return start + slice_step(log_density, width, rng) * direction

    def _trade_with_weights(
        self, precisions: np.ndarray, total_weight: float, rng: np.random.Generator
    ) -> float:
        """Draw a factor that multiplies all precisions, and divides the edge prior's weights.

        The field depends only on their products, so each would barely move while the other is held
        fixed. The weights need no update here, because the next sweep draws them anew.
        """
        power = float(self._shapes[self._smoothed].sum() - self._total_exponent)
        rate = float(self._prior_rates @ precisions)

        def log_density(log_factor: float) -> float:
            return (
                power * log_factor
                - total_weight * math.exp(-log_factor)
                - rate * math.exp(log_factor)
            )

        return math.exp(slice_step(log_density, SLICE_WIDTH / math.sqrt(1 + abs(power)), rng))

    def log_normaliser(self, precisions: np.ndarray) -> float:
        """Return the log of the spatial prior's normalising factor, Σ d·rank/2 · log(precision)."""
        used = self._smoothed & (precisions > 0)
        return float(self._half_ranks[used] @ np.log(precisions[used]))

    def coupling(self, precisions: np.ndarray) -> np.ndarray:
        """Return the precision of a difference in log S0 and in each coefficient."""
        return np.minimum(precisions[self.precision_index], LARGEST_PRECISION)

    def in_paper_terms(self, trace: np.ndarray) -> dict[str, np.ndarray]:
        """Convert a trace of shape (sweeps, precisions) to the hyperparameters of `SpatialPrior`.

        The result holds a trace under each of their names, in the user's units.
        """
        if self._spatial is None:
            return {}
        named = {"spectrum": self._from_paper / trace[:, 1:]}
        if self._order in PAPER_TERMS:
            names, to_precision = PAPER_TERMS[self._order]
            terms = np.linalg.solve(to_precision, 1 / named["spectrum"].T)
            named |= dict(zip(names, terms, strict=True))
            named |= {n: np.full(len(trace), v) for n, v in fixed_terms(self._spatial).items()}
        if self._smoothed[0]:
            named["rho"] = trace[:, 0]
        return named
