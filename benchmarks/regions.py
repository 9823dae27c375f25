"""Do the intervals of means over regions hold, without and with `data=`?"""

import living
import numpy as np
from common import THREADS, load_scan, row, table, timed
from dipy.core.gradients import gradient_table
from scipy.ndimage import gaussian_filter

from dipy_rician import RicianBayesModel, RicianKurtosisModel
from dipy_rician.tracking import region_mean

SIDES = (4, 7, 10)
MOST_REGIONS = 250


def fitted(model, gtab, data, mask, **options):
    model = model(gtab, num_threads=THREADS, verbose=False, target_ess=100, **options)
    return timed(model, data, mask).fit, data


def squares(mask, side):
    """The tiles of each slice that lie wholly in the mask."""
    for x, y, z in np.ndindex(mask.shape[0] // side, mask.shape[1] // side, mask.shape[2]):
        tile = np.s_[x * side : (x + 1) * side, y * side : (y + 1) * side, z]
        if mask[tile].all():
            yield tile


def halves(model, gtab, data, mask):
    """Fits of alternate volumes of each shell. Under a learned prior, they share it."""
    order = np.argsort(gtab.bvals.round(-2), kind="stable")
    fits, options = [], {}
    for half in (order[::2], order[1::2]):
        own = gradient_table(gtab.bvals[half], bvecs=gtab.bvecs[half])
        fits.append(fitted(model, own, data[..., half], mask, **options))
        options = {"prior": fits[0][0].prior or "weak"}
    return fits


def agreement(fits, name, tiles, with_data):
    """How often the 90% interval of the difference between two fits holds 0."""
    held = []
    for tile in tiles:
        one, other = (
            region_mean(
                name,
                np.ones(fit[tile].shape),
                fit=fit[tile],
                data=data[tile] if with_data else None,
            ).draws
            for fit, data in fits
        )
        low, high = np.quantile(one - other, [0.05, 0.95], method="weibull")
        held.append(low < 0 < high)
    return f"{np.mean(held):.0%}"


def report(label, fits, names, mask):
    for side in SIDES:
        tiles = list(squares(mask, side))
        tiles = tiles[:: 1 + len(tiles) // MOST_REGIONS]
        cells = [
            " → ".join(agreement(fits, name, tiles, with_data) for with_data in (False, True))
            for name in names
        ]
        row(label, side**2, len(tiles), *cells, *[""] * (3 - len(names)))


def simulated(gtab, smoothing, seed, shape=(100, 100, 1)):
    """Patches of living tissue at SNR 30, whose complex noise is smoothed within slices."""
    kinds = living.voxels(gtab, 100, 0).signal
    x, y, _ = np.indices(shape)
    clean = kinds[x // 10 + 10 * (y // 10)]
    noise = np.random.default_rng(seed).normal(size=(2, *clean.shape))
    noise = gaussian_filter(noise, smoothing, axes=(1, 2), mode="wrap")
    real, imaginary = noise / noise.std() * living.S0 / 30
    return np.hypot(clean + real, imaginary)


def regions(folder):
    table(
        "90% intervals of the difference of a region's mean between two scans that hold 0, "
        "without → with data=",
        *("scans", "voxels", "regions", "MD", "FA", "MK"),
    )
    if scan := load_scan(folder, "twoshell_b2000"):
        gtab, data, mask = scan
        low = gtab.bvals < 1500
        one_shell = gradient_table(gtab.bvals[low], bvecs=gtab.bvecs[low])
        fits = halves(RicianBayesModel, one_shell, data[..., low], mask)
        report("halves, tensors to b=1000", fits, ("md", "fa"), mask)
        report("halves, tensors to b=2000", halves(RicianBayesModel, *scan), ("md", "fa"), mask)
        report("halves, kurtosis", halves(RicianKurtosisModel, *scan), ("md", "fa", "mk"), mask)
    one_shell, two_shells = living.shells(4, (1000, 30)), living.shells(6, (1000, 15), (2000, 30))
    for label, gtab, smoothing in (
        ("independent noise, tensors to b=1000", one_shell, 0),
        ("independent noise, tensors to b=2000", two_shells, 0),
        ("smoothed noise, tensors to b=1000", one_shell, 0.7),
    ):
        scans = [simulated(gtab, smoothing, seed) for seed in (1, 2)]
        mask = np.ones(scans[0].shape[:-1], bool)
        fits = [fitted(RicianBayesModel, gtab, data, mask) for data in scans]
        report(label, fits, ("md", "fa"), mask)
