"""The noise floor: the magnitudes where there is no signal, in the background or in dark fluid.

In a raw scan of one coil, their mean is 1.25 σ and their standard deviation 0.66 σ. Sums of
squares, averages, interpolation and denoising all raise the mean relative to the scatter.
"""

from typing import Literal, NamedTuple

import numpy as np
from dipy.core.gradients import GradientTable
from scipy.spatial import KDTree

from dipy_rician.inputs.gradients import read_scheme
from dipy_rician.inputs.image import read_voxels
from dipy_rician.inputs.scan import Scan, read_scan
from dipy_rician.noise.background import estimate_noise
from dipy_rician.noise.model import NoiseModel, chi_noise
from dipy_rician.noise.scatter import magnitude_variances, median_of_variance, residual_freedom
from dipy_rician.noise.tissue import Tissue, end_shells, most_searched, sample_tissue
from dipy_rician.signals.tensor import TENSORS

FREE_WATER = 3e-3  # In mm²/s.
# Fluid is at the floor if free water would make up no more than this share of its magnitude. At
# b = 1000 that fails unless the SNR is very low, and one coil would read as two to four.
MOST_SIGNAL = 0.4
# Fluid keeps under this share of its signal on the top shell, or half of what most tissue keeps.
FADED = 0.05
# The darkest voxels are taken in layers, each of which ends at this share of the tissue.
LAYERS = (0.01, 0.02, 0.04, 0.06, 0.09, 0.13)
FEWEST_VOXELS = 20
# Each half of the top shell needs this many volumes.
FEWEST_VOLUMES = 4
# The floor's scatter is compared with that of tissue which is at least this many times as bright.
ABOVE_FLOOR = 1.6
# Pure fluid has at least this share of the darkest voxels' signal at b=0, which ringing raises.
LIKE_FLUID = 0.85
# Of the tissue above the floor, the voxels nearest to the floor's are taken, since σ varies in
# space.
NEAREST = 1000
# Magnitudes at the floor scatter 0.65 to 0.71 times as much as those far above it. If the darkest
# voxels scatter by more than this, they hold some tissue, and the floor lies lower.
MOST_DEVIATION = 0.76
# A volume is corrupted if it has under this share of the brightness of the brightest in its shell.
CORRUPTED = 0.5


class Floor(NamedTuple):
    """Its levels are in the image's unit, or in units of σ if the user gave that."""

    source: Literal["fluid", "background"]
    level: float  # The mean magnitude.
    typical_level: float  # The same, from voxels that were not chosen for being the darkest.
    deviation: float  # The standard deviation of one magnitude.
    error: float  # The relative standard error of `deviation`.
    scatter: float  # The same deviation far above the floor, in tissue nearby, over all shells.
    top_scatter: float  # Likewise in the top shell alone, where the floor was measured.

    def sigma(self, noise_model: NoiseModel) -> float:
        """Return the σ whose floor is this high."""
        return self.level / noise_model.at_floor[0]

    def narrowing_by_shape(self, noise_model: NoiseModel) -> float:
        """Return that σ, over the one that the floor's own scatter implies."""
        return (
            self.sigma(noise_model)
            * noise_model.at_floor[1]
            / max(self.deviation, 1e-6 * self.level)
        )

    @property
    def holds_tissue(self) -> bool:
        return self.source == "fluid" and self.deviation > MOST_DEVIATION * self.top_scatter

    @property
    def is_plainly_tissue(self) -> bool:
        """This weaker test serves a denoised scan, whose floor has scattered by up to 1.3."""
        return self.source == "fluid" and self.deviation > 1.5 * self.top_scatter


def searched_for_background(n_voxels: int, n_volumes: int) -> np.ndarray:
    """Return flat indices into an image. A fit reads no other voxel outside its mask."""
    size = min(n_voxels, most_searched(n_volumes))
    return np.random.default_rng(0).choice(n_voxels, size, False)


def _nearest(scan: Scan, tissue: Tissue, voxels: np.ndarray) -> Tissue:
    """Return the tissue that lies nearest to any of these flat indices."""
    places, own = (
        np.transpose(np.unravel_index(each, scan.mask.shape))
        for each in (voxels, scan.voxels[tissue.rows])
    )
    distances = KDTree(places).query(own)[0]
    return tissue.some(np.argsort(distances, kind="stable")[:NEAREST])


def _with_scatter(
    source: Literal["fluid", "background"], values: np.ndarray, level: float, near: Tissue
) -> Floor:
    """Sum up the floor's `values`, which have a row for each voxel, and the tissue `near` it."""
    freedom = (~np.isnan(values)).sum(axis=1) - 1
    deviation = np.sqrt(np.average(np.nanvar(values, axis=1, ddof=1), weights=freedom))
    expected = near.smoothed().magnitudes * near.units[:, None]
    squares = (near.signal * near.units[:, None] - expected) ** 2
    # Towards the floor, the variance falls in nearly the same way for any coils or averages.
    rice = chi_noise(1)
    shares = magnitude_variances(expected / level * rice.at_floor[0], rice)
    shares *= residual_freedom(near.signal, near.scheme)

    def scatter(volumes: np.ndarray | slice) -> float:
        """Take the median over voxels, which resists pulsation."""
        sums, counts = np.nansum(squares[:, volumes], axis=1), shares[:, volumes].sum(axis=1)
        counts = counts.clip(1)
        return float(np.sqrt(np.median(sums / counts / median_of_variance(counts))))

    error = (2 * freedom.sum()) ** -0.5
    top = end_shells(near.scheme)[1]
    return Floor(source, level, level, float(deviation), error, scatter(slice(None)), scatter(top))


def _darkest(tissue: Tissue, top: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the voxels that share the lowest level, and half of the top shell for each.

    A voxel is chosen on one half and measured on the other, so that it is not dark by luck.
    Dividing by the root of S0 favours fluid, and not the places where a bias field lowered the
    noise.
    """
    values = tissue.signal[:, top] * tissue.units[:, None]
    halves = values[:, : top.sum() // 2 * 2].reshape(len(values), -1, 2).transpose(2, 0, 1)
    counts = (~np.isnan(halves)).sum(axis=2)
    whole = np.flatnonzero((counts >= FEWEST_VOLUMES).all(axis=0))
    darkness = np.nanmean(halves[:, whole], axis=2) / np.sqrt(tissue.first[whole])
    order = whole[np.argsort(darkness, kind="stable")].T
    measured = halves[[1, 0], order]
    means = np.nanmean(measured, axis=2)
    ends = np.unique(np.maximum(np.multiply(LAYERS, len(order)).astype(int), FEWEST_VOXELS))
    kept = ends[0]
    for end in ends[1:]:
        darker, layer = means[:kept], means[kept:end]
        error = np.sqrt(darker.var() * (1 / darker.size + 1 / layer.size))
        if layer.mean() > darker.mean() + 2 * error:
            break
        kept = end
    return order[:kept].ravel(), measured[:kept].reshape(-1, halves.shape[2])


def _typical_fluid(tissue: Tissue, darkest: np.ndarray) -> float:
    """Return the usual level of pure fluid on the top shell, given the rows of the darkest voxels.

    After denoising, the two halves of the shell share their noise, so the darkest voxels are dark
    by luck after all. After resampling they are the troughs of its ringing. So this climbs from
    them to the middle of the nearest cluster of voxels that are about as bright as they at b=0.
    """
    levels = tissue.last[tissue.first >= LIKE_FLUID * np.median(tissue.first[darkest])]
    typical = float(tissue.last[darkest].max())
    for _ in range(len(levels)):
        cluster = levels[levels < ABOVE_FLOOR * typical]
        if not len(cluster) or (middle := float(np.median(cluster))) == typical:
            break
        typical = middle
    return typical


def _in_fluid(scan: Scan, tissue: Tissue) -> Floor | None:
    low, top = end_shells(scan.scheme)
    complete = (~np.isnan(tissue.signal[:, top])).sum(axis=1) >= 2 * FEWEST_VOLUMES
    if complete.sum() < 4 * FEWEST_VOXELS:
        return None
    rows, values = _darkest(tissue, top)
    if len(rows) < 2 * FEWEST_VOXELS:
        return None
    level, s0 = float(np.nanmean(values)), np.median(tissue.first[rows])
    b = scan.scheme.bvals / scan.scheme.unit
    water = s0 * np.exp(-FREE_WATER * (b[top].mean() - b[low].mean()))
    is_fluid = level / s0 < max(np.median(tissue.last / tissue.first) / 2, FADED)
    above = tissue.some(tissue.last > ABOVE_FLOOR * level)
    if not (is_fluid and water < MOST_SIGNAL * level and len(above.rows) >= FEWEST_VOXELS):
        return None
    near = _nearest(scan, above, scan.voxels[tissue.rows[rows]])
    floor = _with_scatter("fluid", values, float(np.sqrt(level**2 - water**2)), near)
    typical = max(_typical_fluid(tissue, rows), level)
    return floor._replace(typical_level=float(np.sqrt(typical**2 - water**2)))


def _in_background(scan: Scan, tissue: Tissue) -> Floor | None:
    scheme, voxels = scan.scheme, searched_for_background(scan.mask.size, scan.scheme.n_given)
    values = scan.repairs.apply(read_voxels(scan.data, scan.mask.shape, voxels), scheme, None)
    try:
        gtab = GradientTable(scheme.gtab.gradients[scheme.volumes])
        background = estimate_noise(gtab, values).background
    except ValueError:
        return None
    near, top = _nearest(scan, tissue, voxels[background]), end_shells(scheme)[1]
    # A given map of σ may not reach into the background, so the tissue nearby lends its unit.
    values = values[background][:, top] * np.median(near.units / scan.maxima[near.rows])
    level = float(values.mean())
    if top.sum() < FEWEST_VOLUMES or level > np.median(tissue.last):
        return None
    return _with_scatter("background", values, level, near)


def find_floors(scan: Scan, tissue: Tissue) -> list[Floor]:
    """Measure the floor wherever the scan shows it. Fluid comes first, as it lies in the head."""
    unit = np.median(tissue.first)  # Squares of the image's own unit could overflow.
    scaled = tissue._replace(**{k: getattr(tissue, k) / unit for k in ("units", "first", "last")})
    levels = "level", "typical_level", "deviation", "scatter", "top_scatter"
    return [
        floor._replace(**{name: float(getattr(floor, name) * unit) for name in levels})  # type: ignore[arg-type]
        for measure in (_in_fluid, _in_background)
        if (floor := measure(scan, scaled))
    ]


def floors_in_higher_shells(scan: Scan, tissue: Tissue) -> list[Floor]:
    """Measure the floor in fluid on the shells that the user left out, which no survey has seen."""
    some, scheme = np.zeros_like(scan.mask), read_scheme(scan.scheme.gtab, TENSORS)
    some.flat[scan.voxels[tissue.rows]] = True
    values = read_voxels(scan.data, some.shape, np.flatnonzero(some))[:, scheme.volumes]
    brightness = np.nan_to_num(values, posinf=0, neginf=0).mean(axis=0, dtype=float)
    usual = np.array([brightness[each].max() for each in scheme.shell_members])[scheme.shells]
    dark = scheme.in_table(brightness <= CORRUPTED * usual)
    whole = read_scan(scan.data, some, scan.sigma, scheme, dark)
    if not (len(whole.voxels) and (theirs := sample_tissue(whole)).has_noise()):
        return []
    if np.median(theirs.last) >= np.median(tissue.last):  # Those shells were scaled apart.
        return []
    return [each for each in find_floors(whole, theirs) if each.source == "fluid"]
