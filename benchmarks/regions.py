"""Means over regions: do their intervals hold the truth, and what can a study find with them?"""

import functools
import itertools
from pathlib import Path

import living
import nibabel as nib
import numpy as np
import slab
from common import denoised, load_scan, ours, peer, rms, row, table, value, volumes
from kurtosis import TWO_SHELLS, wls
from nibabel.processing import resample_from_to
from scipy import ndimage, stats

from dipy_rician import RicianBayesModel, RicianKurtosisModel, learn_prior
from dipy_rician.regions import region_table

ONE_SHELL = living.shells(3, (1000, 24))
SHAPE, SEEDS = (48, 48, 16), (33, 34)
TENSOR_MAPS = ("md", "fa", "ad", "rd")
MAPS = {RicianBayesModel: TENSOR_MAPS, RicianKurtosisModel: (*TENSOR_MAPS, "mk", "ak", "rk")}
TABLES = {RicianBayesModel: ONE_SHELL, RicianKurtosisModel: TWO_SHELLS}
CASES = {
    "kurtosis, SNR 20": (RicianKurtosisModel, 20, {}),
    "kurtosis, SNR 10": (RicianKurtosisModel, 10, {}),
    "tensors, weak": (RicianBayesModel, 12, {}),
    "tensors, learned": (RicianBayesModel, 12, {"prior": "learned"}),
    "tensors, edge": (RicianBayesModel, 12, {"regularization": "edge"}),
}
# A region is a tissue's voxels within one block, if they are at least so many.
REGIONS = {
    "white": ("white", (6, 6, 4), 30),
    "large white": ("white", (16, 16, 8), 700),
    "grey": ("grey", (6, 6, 4), 30),
}
DAMAGE = 0.15
# A study's subjects per group. The groups' means differ by as much as one group's subjects do.
SUBJECTS, DIFFERENCE = 20, 0.03


def blocks(inside, size, fewest):
    """An atlas of the voxels `inside`."""
    places = np.indices(inside.shape) // np.reshape(size, (3, 1, 1, 1))
    labels = (1 + np.ravel_multi_index(places, inside.shape)) * inside
    return labels * (np.bincount(labels.ravel())[labels] >= fewest)


def least_squares(kind, data, mask):
    """DIPY's WLS maps."""
    gtab, maps = TABLES[kind], np.zeros((len(MAPS[kind]), *mask.shape))
    fit = (
        wls(gtab, data[mask]) if kind is RicianKurtosisModel else peer(gtab, data[mask], "WLS").fit
    )
    maps[:, mask] = [value(fit, name) for name in MAPS[kind]]
    return maps


@functools.cache
def subject(kind, seed, shape=SHAPE, damage=0.0):
    """The slab, which voxels are mostly one tissue, and their true maps."""
    brain = slab.slab(TABLES[kind], shape, seed, damage)
    pure = (brain.white > 0.8) | (brain.grey > 0.8)
    return brain, pure, least_squares(kind, brain.signal, pure)


def means(maps, atlas):
    """As (maps, regions)."""
    return np.array([ndimage.mean(each, atlas, np.unique(atlas[atlas > 0])) for each in maps])


def columns(names, atlas, fit, data, *keys):
    """Of `region_table`, each as (maps, regions)."""
    rows = region_table(names, atlas, fit=fit, data=data)
    return [np.reshape([each[key] for each in rows], (-1, len(names))).T for key in keys]


def regions(folder):
    table(
        "Regional means: how often 90% intervals hold the truth (error over that of WLS)",
        *("fit", "regions", "number", *map(str.upper, MAPS[RicianKurtosisModel])),
    )
    spreads = {}
    for label, (kind, snr, options) in CASES.items():
        names, found, scores = MAPS[kind], {key: [] for key in REGIONS}, []
        for seed in SEEDS:
            brain, pure, truth = subject(kind, seed)
            data = slab.acquired(brain.signal, snr, seed + 100)
            fit, theirs = (
                ours(TABLES[kind], data, kind=kind, **options).fit,
                least_squares(kind, data, pure),
            )
            for key, (tissue, size, fewest) in REGIONS.items():
                atlas = blocks(getattr(brain, tissue) > 0.8, size, fewest)
                own = columns(names, atlas, fit, data, "mean", "low", "high")
                found[key].append(np.array([*own, means(theirs, atlas)]) - means(truth, atlas))
            white = brain.white > 0.8
            maps, stds = zip(
                *(fit[white].unshrunk(name, data[white]) for name in names), strict=True
            )
            scores.append((maps - truth[:, white]) / stds)
        spreads[label] = np.nanstd(np.hstack(scores), axis=1)
        for key, parts in found.items():
            error, low, high, of_wls = np.concatenate(parts, axis=-1)
            held = np.mean((low < 0) & (high > 0), axis=1)
            cells = [
                f"{h:.0%} ({rms(a) / rms(b):.2f})"
                for h, a, b in zip(held, error, of_wls, strict=True)
            ]
            row(label, key, error.shape[1], *cells, *[""] * (7 - len(names)))
    table("White voxels: the spread of their errors over their std", "fit", "lowest", "highest")
    for label, values in spreads.items():
        row(label, f"{values.min():.2f}", f"{values.max():.2f}")


def power(surviving, noise):
    """Of a two-sided t-test at 5%, for a regional mean's `noise` as a share of its value."""
    spread = np.hypot(surviving * DIFFERENCE, noise)
    freedom, effect = 2 * SUBJECTS - 2, surviving * DIFFERENCE / spread * np.sqrt(SUBJECTS / 2)
    return stats.nct.sf(stats.t.ppf(0.975, freedom), freedom, effect)


def by_method(kind, data, atlas, options):
    """Regional means, as (methods, maps, regions)."""
    fit, inside = ours(TABLES[kind], data, kind=kind, **options).fit, atlas > 0
    own = means([value(fit, name) for name in MAPS[kind]], atlas)
    theirs = (least_squares(kind, each, inside) for each in (data, denoised(data, fit.mask)))
    unshrunk = columns(MAPS[kind], atlas, fit, data, "mean")
    return np.array([*unshrunk, own, *(means(each, atlas) for each in theirs)])


def differences(folder):
    methods = "unshrunk", "the fit's own map", "WLS", "MP-PCA, then WLS"
    table("A loss of axons: the share that survives (a study's power)", "fit", "map", *methods)
    shape, seed = (36, 36, 12), SEEDS[0]
    for label, (kind, snr, options) in CASES.items():
        (brain, _, truth), (hurt, _, hurt_truth) = (
            subject(kind, seed, shape, d) for d in (0, DAMAGE)
        )
        atlas = blocks(brain.white > 0.8, *REGIONS["white"][1:])
        # The patient has the control's noise, which leaves the difference all but free of it.
        scans = [
            slab.acquired(each.signal, snr, i) for each, i in ((brain, 1), (hurt, 1), (brain, 2))
        ]
        if kind is RicianKurtosisModel or "prior" in options:
            options = {"prior": learn_prior((kind(TABLES[kind]), d, None) for d in scans[:2])}
        control, patient, again = (by_method(kind, data, atlas, options) for data in scans)
        usual = means(truth, atlas).mean(axis=-1)
        shares = (patient - control).mean(axis=-1) / means(hurt_truth - truth, atlas).mean(axis=-1)
        powers = power(shares, (again - control).std(axis=-1) / np.sqrt(2) / usual)
        for i, name in enumerate(MAPS[kind]):
            if name in ("md", "fa", "mk"):
                pairs = zip(shares[:, i], powers[:, i], strict=True)
                row(label, name.upper(), *(f"{a:.2f} ({b:.0%})" for a, b in pairs))

    table("White matter's regional MK, less the truth", "SNR", *methods)
    kind = RicianKurtosisModel
    (brain, _, truth), mk = subject(kind, seed, shape, 0), MAPS[kind].index("mk")
    scans = {snr: slab.acquired(brain.signal, snr, 3) for snr in (20, 13)}
    options = {"prior": learn_prior((kind(TWO_SHELLS), data, None) for data in scans.values())}
    errors = {
        snr: (by_method(kind, data, atlas, options) - means(truth, atlas))[:, mk].mean(axis=-1)
        for snr, data in scans.items()
    }
    for label, values in {**errors, "from 20 to 13": errors[13] - errors[20]}.items():
        row(label, *(f"{each:+.3f}" for each in values))


def agreement(label, kind, scans, mask):
    """Of two scans of one tissue, over squares that lie wholly in the mask."""
    options = {}
    if kind is RicianKurtosisModel:
        options["prior"] = learn_prior((kind(gtab), data, mask) for gtab, data in scans)
    fits = [(ours(gtab, data, mask, kind, **options).fit, data) for gtab, data in scans]
    names = [name for name in ("md", "fa", "mk") if name in MAPS[kind]]
    for side in (4, 7, 10):
        atlas = blocks(mask, (side, side, 1), side**2)
        (a, a_std), (b, b_std) = (columns(names, atlas, *each, "mean", "std") for each in fits)
        scores = np.ma.masked_invalid((a - b) / np.hypot(a_std, b_std))
        cells = [f"{each:.0%}" for each in np.mean(np.abs(scores) < stats.norm.ppf(0.95), axis=1)]
        row(label, side**2, scores[0].count(), *cells, *[""] * (3 - len(names)))


def with_smoothed_noise(clean, snr, seed):
    noise = np.random.default_rng(seed).normal(size=(2, *clean.shape))
    noise = ndimage.gaussian_filter(noise, 0.7, axes=(1, 2), mode="wrap")
    real, imaginary = noise / noise.std() * slab.S0 / snr
    return np.hypot(clean + real, imaginary)


def shared_noise(folder):
    table(
        "90% intervals of the difference of a region's mean between two scans that hold 0",
        *("scans", "voxels", "regions", "MD", "FA", "MK"),
    )
    if scan := load_scan(folder, "twoshell_b2000"):
        gtab, data, mask = scan
        order = np.argsort(gtab.bvals.round(-2), kind="stable")
        for label, kind, used in (
            ("halves, tensors to b=1000", RicianBayesModel, order[gtab.bvals[order] < 1500]),
            ("halves, kurtosis", RicianKurtosisModel, order),
        ):
            agreement(label, kind, [volumes(gtab, data, used[i::2]) for i in (0, 1)], mask)
    clean = slab.slab(ONE_SHELL, (60, 60, 4), SEEDS[0]).signal
    scans = [(ONE_SHELL, with_smoothed_noise(clean, 30, seed)) for seed in (1, 2)]
    agreement("smoothed noise, tensors", RicianBayesModel, scans, np.ones(clean.shape[:3], bool))


def rescans(folder):
    table(
        "Three scans of one head: differences of a region's mean between two of them",
        *("map", "90% holds 0", "their spread", "their standard error"),
    )
    names, found, brightness = ["md", "fa"], [], []
    for name in (f"prisma_rescans/scan-{i}" for i in (1, 2, 3)):
        if not (scan := load_scan(folder, name)):
            return
        gtab, data, mask = scan
        image, labels = (nib.load(Path(folder, name, f"{key}.nii.gz")) for key in ("dwi", "atlas"))
        atlas = resample_from_to(labels, (mask.shape, image.affine), order=0).get_fdata()
        atlas = atlas.astype(int) * mask
        found.append(columns(names, atlas, ours(gtab, data, mask).fit, data, "mean", "std"))
        shells = (data[..., chosen].mean(axis=-1) for chosen in (gtab.b0s_mask, ~gtab.b0s_mask))
        brightness.append(np.log(means(shells, atlas)))
    pairs = list(itertools.combinations(range(3), 2))
    changes = np.hstack([found[a][0] - found[b][0] for a, b in pairs])
    stds = np.hstack([np.hypot(found[a][1], found[b][1]) for a, b in pairs])
    for name, change, std, usual in zip(names, changes, stds, found[0][0].mean(1), strict=True):
        held = np.mean(np.abs(change) < stats.norm.ppf(0.95) * std)
        row(name.upper(), f"{held:.0%}", f"{rms(change) / usual:.1%}", f"{rms(std) / usual:.1%}")
    alike = [np.corrcoef(brightness[a] - brightness[b])[0, 1] for a, b in pairs]
    print(f"\nOf {changes.shape[1]}. The b=0 and the shell change alike: {np.round(alike, 2)}.")
