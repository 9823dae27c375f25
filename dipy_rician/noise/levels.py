"""What a scan shows of its σ: by its scatter, by its floor, and by its background.

A pipeline shrinks the scatter and leaves the other two.
"""

import functools
import warnings
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from dipy.core.gradients import GradientTable
from scipy.special import ndtr

from dipy_rician.inputs.gradients import read_scheme
from dipy_rician.inputs.image import read_voxels
from dipy_rician.inputs.scan import Scan, read_scan
from dipy_rician.noise.background import estimate_noise
from dipy_rician.noise.law import GAUSSIAN, Noise
from dipy_rician.noise.scatter import NOISE_FREE, Smoothed, sigma_from_scatter, smoothed
from dipy_rician.signals.catalogue import SIMPLEST

# Voxels: that show the scatter, and that are searched for fluid or for background.
FOR_SCATTER, SEARCHED, MOST_VALUES = 2000, 20_000, 1_500_000
# Tissue has this share of the brightest voxels' signal, and loses this factor by the top shell.
DIMMEST_TISSUE, LEAST_DECAY = 0.15, 1.2
FREE_WATER = 3e-3  # mm²/s
# Fluid keeps under this share of its signal on the top shell, or half of what most tissue keeps.
FADED = 0.05
DARKEST_SHARE, FEWEST_DARK = 0.05, 10
# The darkest voxels are at the floor if free water would make up no more of their signal.
MOST_SIGNAL = 0.5
SPOILT = 0.5  # a volume's brightness, over that of the brightest in its shell


class Tissue(NamedTuple):
    """Voxels in random order. Their levels are in units of any given σ."""

    rows: np.ndarray  # of the scan
    signal: np.ndarray  # in units of each one's largest measurement
    units: np.ndarray  # the level of that
    first: np.ndarray  # the mean level of the lowest shell
    last: np.ndarray  # and of the highest


class Floor(NamedTuple):
    sigma: float  # whose floor is as high as the darkest signal
    source: str | None  # None unless it is the floor, and then σ can be anything below that


def _without_luck(means: np.ndarray, noise: float) -> float:
    """The true level of the darkest of these means, each of which errs by the share `noise`.

    They are dark partly by luck. Tweedie's formula gives that part from the slope of their density.
    """
    share = np.clip(FEWEST_DARK / len(means), DARKEST_SHARE, 0.25)
    low, edge, high = np.quantile(means, [share / 2, share, 2 * share])
    level, width = means[means <= edge].mean(), (high - low) / np.log(4)
    # Values that all share one level make a tail half as wide as their noise, and none a narrower.
    return float(level + min(noise * edge, 2 * width) ** 2 / width if width else level)


def _most_searched(n_volumes: int) -> int:
    return min(SEARCHED, MOST_VALUES // n_volumes)


def searched_for_air(n_voxels: int, n_volumes: int) -> np.ndarray:
    """Flat indices into an image. A fit reads no other voxel outside its mask."""
    size = min(n_voxels, _most_searched(n_volumes))
    return np.random.default_rng(0).choice(n_voxels, size, False)


class Levels:
    """Each is found when it is asked for, in units of any given σ. `law` is the raw scan's.

    With `higher_shells`, the table's shells above the scan's own may be read for the floor.
    """

    def __init__(self, scan: Scan, law: Noise, higher_shells: bool = False) -> None:
        self._scan, self._scheme, self._law = replace(scan, signed=True), scan.scheme, law
        b, self._higher_shells = scan.scheme.bvals, higher_shells
        self._low, self._top = b <= b.min() + 0.05 * b.max(), b >= 0.85 * b.max()
        self._most = _most_searched(len(b))
        self._floor, self._floor_sd = (float(each[0]) for each in law.moments(np.zeros(1)))

    def _tissue(self, most: int) -> Tissue:
        scan, rows = self._scan, self._scan.sample(most)
        signal = scan.signal(rows, scan.maxima[rows]).astype(float)
        units = scan.maxima[rows] / (1 if scan.sigma is None else scan.known_sigma(rows))
        with warnings.catch_warnings(action="ignore"):  # of voxels that lack a shell
            first, last = (units * np.nanmean(signal[:, v], axis=1) for v in (self._low, self._top))
            dimmest = DIMMEST_TISSUE * np.nanquantile(first, 0.98)
        found = (first > max(dimmest, 0)) & (first > LEAST_DECAY * last)
        return Tissue(*(each[found] for each in (rows, signal, units, first, last)))

    @functools.cached_property
    def tissue(self) -> Tissue:
        return self._tissue(min(FOR_SCATTER, self._most))

    @functools.cached_property
    def _smooth(self) -> Smoothed:
        return smoothed(self.tissue.signal, self._scheme)

    @property
    def has_noise(self) -> bool:
        """A simulation may have none, and a short table cannot show it."""
        repeats = self.tissue.signal[:, self._low & (self._scheme.bvals == 0)]
        if repeats.shape[1] > 1 and (repeats == repeats[:, :1]).all():
            return False
        return bool(len(self.tissue.rows) and np.median(self._smooth.variance) > NOISE_FREE**2)

    def scatter(self, law: Noise) -> float:
        """The σ that would explain it under this law."""
        some = Smoothed(*(each[: FOR_SCATTER // 4] for each in self._smooth))
        return float(
            np.median(sigma_from_scatter(some, law) * self.tissue.units[: len(some.spare)])
        )

    @functools.cached_property
    def negatives(self) -> tuple[int, float, int]:
        """Of the tissue's measurements: those below 0, as many as Gaussian noise makes, and all."""
        signal, smooth = self.tissue.signal, self._smooth
        sigma = sigma_from_scatter(smooth, GAUSSIAN)[:, None]
        present = ~np.isnan(signal)
        expected = ndtr(-smooth.magnitudes / sigma).sum(where=present)
        return int((signal < 0).sum()), float(expected), int(present.sum())

    @functools.cached_property
    def floor(self) -> Floor:
        """A shell that was not chosen for the fit may reach it, where the others do not."""
        scan, own = self._scan, self._own_floor()
        if own.source or not self._higher_shells or scan.sigma is not None:
            return own
        some = np.zeros_like(scan.mask)
        some.flat[np.random.default_rng(0).permutation(scan.voxels)[:SEARCHED]] = True
        scheme = read_scheme(self._scheme.gtab, SIMPLEST)
        values = read_voxels(scan.data, some.shape, np.flatnonzero(some))[:, scheme.volumes]
        brightness = np.nan_to_num(values, posinf=0, neginf=0).mean(axis=0, dtype=float)
        usual = np.array([brightness[each].max() for each in scheme.shell_members])[scheme.shells]
        dark = scheme.in_table(brightness <= SPOILT * usual)
        sound = read_scan(scan.data, some, None, scheme, dark)
        if not (len(sound.voxels) and (whole := Levels(sound, self._law)).has_noise):
            return own
        fades = np.median(whole.tissue.last) < np.median(self.tissue.last)  # unless scaled apart
        if fades and whole.floor.source:
            return whole.floor._replace(source="floor of the shells that were left out")
        return own

    def _own_floor(self) -> Floor:
        """From fluid on the top shell, or failing that from any tissue."""
        *_, first, last = self._tissue(self._most)
        kept = last / first
        fluid = (kept < max(np.median(kept) / 2, FADED)) & (first > np.quantile(first, 0.25))
        if enough := fluid.sum() >= 2 * FEWEST_DARK:
            first, last = first[fluid], last[fluid]
        level = _without_luck(last, self._floor_sd / self._floor / np.sqrt(self._top.sum()))
        b = self._scheme.bvals / self._scheme.unit
        left = np.exp(-FREE_WATER * (b[self._top].mean() - b[self._low].mean()))
        water = left * np.median(first[np.argsort(last)[: 2 * FEWEST_DARK]])
        if enough and water < MOST_SIGNAL * level:
            return Floor(level * np.sqrt(1 - (water / level) ** 2) / self._floor, "floor")
        return Floor(level / self._floor, None)

    @functools.cached_property
    def background(self) -> float | None:
        """From the mean magnitude of the air, if the image has any. A map of σ may not reach it."""
        scan = self._scan
        voxels = searched_for_air(scan.mask.size, self._scheme.n_given)
        stored = read_voxels(scan.data, scan.mask.shape, voxels)
        values = scan.repairs.apply(stored, self._scheme, None)
        try:
            gtab = GradientTable(self._scheme.gtab.gradients[self._scheme.volumes])
            air = estimate_noise(gtab, values).background
        except ValueError:
            return None
        unit = 1 if scan.sigma is None else np.median(scan.known_sigma(self.tissue.rows))
        return float(np.mean(values[air][:, self._top] / (unit * self._floor)))
