"""A slow sampler of the documented posterior, which shares no code with the package.

Plain random-walk Metropolis in float64, on tensor entries, with SciPy's Bessel functions.
x = (log S0, entries in 10⁻³ mm²/s, log σ), with shape (chains, voxels, entries + 2).
"""

import itertools
import math
from dataclasses import dataclass, field

import numpy as np
from dipy.core.gradients import gradient_table
from scipy.integrate import lebedev_rule
from scipy.special import eval_legendre, i0e, ive

NODES, WEIGHTS = lebedev_rule(11)
NODES, WEIGHTS = NODES.T, WEIGHTS / WEIGHTS.sum()


def spiral(n, turn=0.0):
    z = (np.arange(n) + 0.5) / n
    angle = np.arange(n) * np.pi * (3 - np.sqrt(5)) + turn
    return np.c_[np.sqrt(1 - z**2) * np.cos(angle), np.sqrt(1 - z**2) * np.sin(angle), z]


def small_table(shells=(1000,), directions=14, n_b0=2):
    """Up to 24 directions, the weak prior's volume term takes every volume of a shell."""
    bvecs = [np.zeros((n_b0, 3))] + [spiral(directions, turn) for turn in range(len(shells))]
    bvals = np.r_[np.zeros(n_b0), np.repeat(shells, directions)]
    return gradient_table(bvals, bvecs=np.concatenate(bvecs))


def monomials(names, directions):
    """Columns that turn the named entries, such as "Dxy", into diffusivities."""
    columns = []
    for name in names:
        powers = [name.count(axis) for axis in "xyz"]
        count = math.factorial(sum(powers)) / math.prod(map(math.factorial, powers))
        columns.append(count * np.prod(directions**powers, axis=1))
    return np.array(columns).T


def power_of_degree(names, degree):
    """The quadratic form of the entries that is the mean square of one degree's part."""
    weighted = WEIGHTS[:, None] * monomials(names, NODES)
    return (2 * degree + 1) * weighted.T @ eval_legendre(degree, NODES @ NODES.T) @ weighted


def log_density_of_data(y, signal, sigma, coils=1):
    """log(p(y) / y²ᴸ⁻¹) for each measurement."""
    x = np.maximum(y * signal / sigma**2, 1e-12)
    bessel = np.log(i0e(x)) if coils == 1 else np.log(ive(coils - 1, x)) - (coils - 1) * np.log(x)
    return bessel - 2 * coils * np.log(sigma) - (y - signal) ** 2 / (2 * sigma**2)


def stand_ins(gtab):
    """For each volume, the one that stands for it in the volume term's shortcut.

    On a shell of over 24, take the first direction, and then 15 times the one farthest from those
    taken. Each volume is stood for by the nearest of them.
    """
    out = np.arange(len(gtab.bvals))
    for b in np.unique(gtab.bvals[gtab.bvals > 0]):
        (shell,) = np.nonzero(gtab.bvals == b)
        if len(shell) > 24:
            cosines, taken = np.abs(gtab.bvecs[shell] @ gtab.bvecs[shell].T), [0]
            for _ in range(15):
                taken.append(cosines[:, taken].max(axis=1).argmin())
            out[shell] = shell[taken][cosines[:, taken].argmax(axis=1)]
    return out


def form(x, matrix):
    return np.sum(x @ matrix * x, axis=-1)


@dataclass
class Posterior:
    gtab: object
    data: np.ndarray  # (voxels, volumes)
    names: tuple
    prior: str = "weak"  # or "flat", or "field": the weak prior as a field fit has it
    positive: bool = True
    sigma: float | None = None
    coils: float = 1
    gaussian: bool = False
    second_run: np.ndarray | None = None  # marks its volumes; its log gain comes before log σ
    shortcut: bool = False  # the volume term takes `stand_ins`, not every volume
    # A field: pairs of voxels with a conductance, Ω on (log S0, entries), and the rest.
    links: list = field(default_factory=list)
    omega: np.ndarray | None = None
    edge_exponent: float = 0
    sigma_precision: float = 0

    def __post_init__(self):
        self.order = len(self.names[0]) - 1
        self.design = -1e-3 * self.gtab.bvals[:, None] * monomials(self.names, self.gtab.bvecs)
        self.mean_diffusivity = WEIGHTS @ monomials(self.names, NODES)
        self.shape_precision = sum(
            power_of_degree(self.names, degree) * 7.5 / 0.7**2 * 0.35 ** (2 - degree)
            for degree in range(2, self.order + 1, 2)
        )
        second = ("Dxx", "Dyy", "Dzz", "Dxy", "Dxz", "Dyz")
        rows = -1e-3 * self.gtab.bvals[:, None] * monomials(second, self.gtab.bvecs)
        self.stand_ins = stand_ins(self.gtab) if self.shortcut else slice(None)
        rows = np.c_[np.ones(len(rows)), rows][self.stand_ins]
        self.outer = (rows[:, :, None] * rows[:, None, :]).reshape(-1, 49)
        self.floor_power, ridge = (3, 0.05) if self.sigma_precision else (1, 0.35)
        self.ridge = ridge * np.diag([0, 1, 1, 1, 2, 2, 2])
        self.grid = monomials(self.names, spiral(300)).T

    def is_positive(self, entries):
        if self.order > 2:
            return (entries @ self.grid).min(axis=-1) > 0
        xx, xy, yy, xz, yz, zz = (
            entries[..., self.names.index("D" + name)]
            for name in ("xx", "xy", "yy", "xz", "yz", "zz")
        )
        minor = xx * yy - xy**2
        determinant = zz * minor - xx * yz**2 - yy * xz**2 + 2 * xy * xz * yz
        return (xx > 0) & (minor > 0) & (determinant > 0)

    def signal_and_sigma(self, x):
        log_signal = x[..., :1] + x[..., 1 : 1 + self.design.shape[-1]] @ self.design.T
        if self.second_run is not None:
            log_signal = log_signal + x[..., -2:-1] * self.second_run
        return np.exp(log_signal), np.exp(x[..., -1:])

    def local(self, x, voxels=slice(None)):
        y, entries = self.data[voxels], x[..., 1 : 1 + self.design.shape[-1]]
        signal, sigma = self.signal_and_sigma(x)
        if self.gaussian:
            total = np.nansum(-np.log(sigma) - (y - signal) ** 2 / (2 * sigma**2), axis=-1)
        else:
            total = np.nansum(log_density_of_data(y, signal, sigma, self.coils), axis=-1)
        if self.second_run is not None:
            total -= x[..., -2] ** 2 / (2 * 2**2)
        if self.prior != "flat":
            total -= (entries @ self.mean_diffusivity - 1) ** 2 / 2
            total -= form(entries, self.shape_precision) / 2
        if self.prior == "field":
            total -= (x[..., 0] - np.log(np.nanmax(y, axis=-1))) ** 2 / (2 * 2**2)
        if self.prior == "weak":
            square = np.isfinite(y) * (signal[..., self.stand_ins] / sigma) ** 2
            weights = (
                square if self.gaussian else square**2 / (self.floor_power * self.coils + square)
            )
            information = weights @ self.outer
            information = information.reshape(*total.shape, 7, 7) + self.ridge
            total += np.linalg.slogdet(information)[1] / 2 + 7 * x[..., -1]
        return np.where(self.is_positive(entries), total, -np.inf) if self.positive else total

    def ties(self, x):
        """For each voxel, the log of the factors on its links."""
        if not self.links:
            return np.zeros(x.shape[:2])
        a, b, conductance = map(np.array, zip(*self.links, strict=True))
        step = x[:, a] - x[:, b]
        energy = conductance * form(step[..., : 1 + len(self.names)], self.omega)
        value = self.edge_exponent * np.log1p(energy) if self.edge_exponent else energy / 2
        ends = np.eye(x.shape[1])[a] + np.eye(x.shape[1])[b]
        return -(value + self.sigma_precision * step[..., -1] ** 2 / 2) @ ends

    def move_hyperparameters(self, x, rng):
        """Here they are fixed."""

    def start(self, chains):
        x = np.zeros((chains, len(self.data), len(self.names) + 2 + (self.second_run is not None)))
        x[..., 0] = np.log(np.nanmax(self.data, axis=1))
        x[..., 1 : 1 + len(self.names)] = 0.8 * np.linalg.lstsq(self.grid.T, np.ones(300))[0]
        x[..., -1] = np.log(self.sigma) if self.sigma else x[..., 0] - 2.5
        return x

    def sample(self, colours=None, chains=96, steps=1500, seed=0):
        """Draws (draws, voxels, size). No link may join two voxels of one colour."""
        rng = np.random.default_rng(seed)
        x = self.start(chains)
        size = x.shape[-1] - bool(self.sigma)
        factor = np.tile(0.02 * np.eye(size), (len(self.data), 1, 1))
        local = self.local(x)
        for length in (60, 60, 80, 100, 100, 150, *([steps // 8] * 2 if size > 20 else []), steps):
            kept = []
            for step in range(length):
                for voxels in colours or [slice(None)]:
                    new = x.copy()
                    noise = rng.normal(size=(*x[:, voxels].shape[:2], size))
                    noise *= np.exp(rng.uniform(-0.8, 0.4, (*noise.shape[:2], 1)))
                    new[:, voxels, :size] += np.einsum("vij,cvj->cvi", factor[voxels], noise)
                    proposed = self.local(new[:, voxels], voxels)
                    ratio = proposed - local[:, voxels] + (self.ties(new) - self.ties(x))[:, voxels]
                    taken = np.log(rng.random(ratio.shape)) < ratio
                    x[:, voxels] = np.where(taken[..., None], new[:, voxels], x[:, voxels])
                    local[:, voxels] = np.where(taken, proposed, local[:, voxels])
                self.move_hyperparameters(x, rng)
                if step % 5 == 0:
                    kept.append(x.copy())
            recent = np.concatenate(kept[len(kept) // 2 :])[..., :size]
            covariance = [np.cov(draws.T) for draws in recent.swapaxes(0, 1)]
            factor = np.linalg.cholesky(covariance) * 2.2 / np.sqrt(size)
        return np.concatenate(kept)


class LearnedField(Posterior):
    """A connected field whose Ω is unknown. Its links' latent weights are summed out.

    Ω has a precision for log S0, for the mean diffusivity and for degree 2. After `sample`,
    `log_precisions` holds their chains, warm-up included, as (steps, chains, 3).
    """

    def start(self, chains):
        self.parts = np.zeros((3, 7, 7))
        self.parts[0, 0, 0] = 1
        self.parts[1, 1:, 1:] = np.outer(self.mean_diffusivity, self.mean_diffusivity)
        self.parts[2, 1:, 1:] = power_of_degree(self.names, 2)
        self.shapes = (1 + np.array([1, 1, 5]) * (len(self.data) - 1)) / 2
        self.log_precisions = [np.zeros((chains, 3))]
        self.set_precisions(self.log_precisions[0])
        return super().start(chains)

    def set_precisions(self, logs):
        self.omega = np.tensordot(np.exp(logs), self.parts, 1)

    def log_density(self, x, logs):
        self.set_precisions(logs)
        return (logs - 1e-3**2 * np.exp(logs)) @ self.shapes + self.ties(x).sum(axis=1) / 2

    def move_hyperparameters(self, x, rng):
        old = self.log_precisions[-1]
        new = old + 0.5 * rng.normal(size=old.shape) + rng.normal(size=(len(old), 1))
        ratio = self.log_density(x, new) - self.log_density(x, old)
        taken = np.log(rng.random(len(old))) < ratio
        self.log_precisions.append(np.where(taken[:, None], new, old))
        self.set_precisions(self.log_precisions[-1])


def lattice_links(shape, voxel_size=None):
    """The links of a full grid, and its two colours."""
    sizes = np.array(voxel_size or np.ones(len(shape)), float)
    cells = np.array(list(np.ndindex(shape)))
    links = [
        (a, b, (sizes.min() / (np.abs(cells[a] - cells[b]) @ sizes)) ** 2)
        for a, b in itertools.combinations(range(len(cells)), 2)
        if np.abs(cells[a] - cells[b]).sum() == 1
    ]
    return links, [np.flatnonzero(cells.sum(axis=1) % 2 == colour) for colour in (0, 1)]


def draws_of(fit):
    """A fit's draws in the reference's coordinates and layout."""
    parts = [
        np.log(fit.posterior.draws("S0_hat"))[..., None],
        1e3 * fit.posterior.draws("coefficients"),
        fit._estimates.drawn_log_gains(fit._rows),
        np.log(fit.posterior.draws("sigma"))[..., None],
    ]
    draws = np.concatenate(parts, axis=-1)
    return draws.reshape(-1, *draws.shape[-2:]).swapaxes(0, 1)


def discrepancy(draws, reference):
    """RMS over voxels, for the worst parameter: of the means in sds, and of the sds' ratio."""
    free = reference.std(axis=0).min(axis=0) > 1e-9
    draws, reference = draws[..., free], reference[..., free]
    shift = (draws.mean(axis=0) - reference.mean(axis=0)) / reference.std(axis=0)
    ratio = draws.std(axis=0) / reference.std(axis=0) - 1
    return np.sqrt((shift**2).mean(axis=0)).max(), np.sqrt((ratio**2).mean(axis=0)).max()


def assert_same_posterior(draws, reference):
    """With 2,000 effective draws a side, chance gives about 0.03 and 2%."""
    means, sds = discrepancy(draws, reference)
    assert means < 0.1 and sds < 0.06, f"means differ by {means:.3f} sd, sds by {sds:.1%}"
