"""What the survey mends, what it does to sound scans, and how long it takes."""

import time
import warnings

import living
import numpy as np
import phantom
from common import THREADS, covers, load_scan, ours, peer, row, table, value, volumes
from dipy.core.gradients import GradientTable
from dipy.reconst.dki import DiffusionKurtosisModel
from dipy.reconst.dti import TensorModel
from slab import pulsating, slab

from dipy_rician import RicianBayesModel, RicianKurtosisModel

SHAPE, SNR, SEEDS = (16, 16, 8), 25, (41, 42, 43)
PEERS = {RicianBayesModel: TensorModel, RicianKurtosisModel: DiffusionKurtosisModel}
SCANS = ("siemens_b2000", "philips_b1000", "twoshell_b2000", "multishell_b6000", "water_b2000")
# A repair counts as having moved a map if its median changes by more than this. MD's is a share.
MOVES = {"md": 0.015, "mk": 0.03}


def in_runs(*shells):
    """Each shell is a run that starts with three b=0 volumes."""
    return GradientTable(np.concatenate([living.shells(3, (b, 30)).gradients for b in shells]))


def interleaved(*shells):
    """A b=0 volume comes before every ten weighted ones, and at the end."""
    weighted = living.shells(0, *((b, 30) for b in shells)).gradients
    return GradientTable(np.insert(weighted, np.arange(0, len(weighted) + 1, 10), 0, axis=0))


def darkened(clean, gtab, seed):
    return living.dropouts(clean, gtab, 0.1, seed)[0]


def stepped(*factors):
    return lambda clean, gtab, seed: clean * np.repeat(factors, 33)


def drifting(clean, gtab, seed):
    return clean * np.linspace(1, 0.97, len(gtab.bvals))


def with_blood(clean, gtab, seed):
    return 0.95 * clean + 0.05 * clean[..., :1] * np.exp(-0.02 * gtab.bvals)


def unchanged(clean, gtab, seed):
    return clean


def all_three(clean, gtab, seed):
    return stepped(1, 1.03, 0.98)(darkened(clean, gtab, seed), gtab, seed)


LOW_B = living.shells(4, (50, 6), (100, 6), (250, 12), (1000, 30), (2000, 30))
# The model, the table, the fault, and the b-value up to which the model's truth is taken.
CASES = {
    "dropout in 10% of slices": (RicianBayesModel, in_runs(1000), darkened, 1000),
    "a step of 2% between runs": (RicianKurtosisModel, in_runs(1000, 2000), stepped(1, 1.02), 2000),
    "a drift of 3%": (RicianKurtosisModel, interleaved(1000, 2000), drifting, 2000),
    "tensors up to b=3000": (RicianBayesModel, in_runs(1000, 2000, 3000), unchanged, 1000),
    "kurtosis with b=5000": (RicianKurtosisModel, in_runs(1000, 2000, 5000), unchanged, 2000),
    "5% of blood": (RicianKurtosisModel, LOW_B, with_blood, 2000),
    "dropout, two steps and b=5000": (
        RicianKurtosisModel,
        in_runs(1000, 2000, 5000),
        all_three,
        2000,
    ),
}


def errors(kind, gtab, fault, bmax, seed, **options):
    """The bias of white matter's MK, or else of its MD, and the share of intervals that hold."""
    brain, name = slab(gtab, SHAPE, seed), "mk" if kind is RicianKurtosisModel else "md"
    low_table, low_signal = volumes(gtab, brain.signal, gtab.bvals <= bmax)
    truth, white = value(PEERS[kind](low_table).fit(low_signal), name), brain.white > 0.9
    data = phantom.add_noise(fault(brain.signal, gtab, seed), SNR, seed + 100)
    fit = ours(gtab, data, kind=kind, **options).fit
    bias = np.mean((value(fit, name) - truth)[white]) / (truth[white].mean() if name == "md" else 1)
    return bias, covers(fit, name, truth)[white].mean()


def repairs(folder):
    table(
        f"White matter of the slab at SNR {SNR}: bias (90% intervals that hold)",
        *("the scan has", "map", "`survey=False`", "the default"),
    )
    for label, case in CASES.items():
        is_mk, cells = case[0] is RicianKurtosisModel, []
        for survey in False, True:
            bias, held = np.mean([errors(*case, seed, survey=survey) for seed in SEEDS], axis=0)
            cells.append(f"{bias:+.3f} ({held:.0%})" if is_mk else f"{bias:+.1%} ({held:.0%})")
        row(label, "MK" if is_mk else "MD", *cells)


def pulsation(folder):
    table(
        f"Pure fluid of the slab at SNR {SNR}, whose MD is 3: mean MD (90% intervals that hold)",
        *("model", "steady", "pulsating, `survey=False`", "pulsating, the default"),
    )
    for kind, shells in (RicianBayesModel, [1000]), (RicianKurtosisModel, [1000, 2000]):
        gtab, found = living.shells(5, *((b, 20) for b in shells)), []
        for seed in SEEDS:
            brain = slab(gtab, SHAPE, seed)
            moving = pulsating(brain, gtab, seed)
            for signal, survey in (brain.signal, True), (moving, False), (moving, True):
                data = phantom.add_noise(signal, SNR, seed + 100)
                fit = ours(gtab, data, kind=kind, survey=survey).fit[brain.fluid == 1]
                found.append((1e3 * fit.md.mean(), covers(fit, "md", 3e-3).mean()))
        means = np.reshape(found, (len(SEEDS), 3, 2)).mean(axis=0)
        row(kind.signal_type.name, *(f"{md:.2f} ({held:.0%})" for md, held in means))
    table("Mean MD at b ≤ 1000, where NLLS's is 2.6 to 4", "scan", "NLLS", "`survey=False`", "ours")
    for name in "philips_b1000", "twoshell_b2000":
        if scan := load_scan(folder, name):
            gtab, data, mask = scan
            low = volumes(gtab, data, gtab.bvals < 1100)
            theirs = peer(*low, "NLLS", mask).fit.md
            maps = theirs, *(ours(*low, mask, survey=on).fit.md for on in (False, True))
            fluid = (theirs > 2.6e-3) & (theirs < 4e-3)
            row(name, *(f"{1e3 * each[fluid].mean():.2f}" for each in maps))


def surveyed(kind, gtab, data, mask):
    start = time.perf_counter()
    with warnings.catch_warnings(action="ignore"):
        plan = kind(gtab, num_threads=THREADS)._survey(data, mask)[1].job.plan
    return plan, time.perf_counter() - start


def shifts(kind, gtab, data, mask, plan):
    """How far the survey moves each median, from a fit without it of the same shells."""
    same = {name: plan[name].value for name in ("bmin", "bmax", "positive")}
    fits = [
        ours(gtab, data, mask, kind, **options).fit for options in ({}, {"survey": False, **same})
    ]
    names = ("md", "mk") if kind is RicianKurtosisModel else ("md",)
    both = mask & ~fits[0].diagnostics.unfitted
    medians = {name: [np.median(value(fit, name)[both]) for fit in fits] for name in names}
    return {name: a / b - 1 if name == "md" else a - b for name, (a, b) in medians.items()}


def notes_of(plan):
    return [each for each in plan.findings if each.level == "ok"]


def models_for(gtab):
    return list(PEERS)[: 2 if len(np.unique(gtab.bvals.round(-2))) > 2 else 1]


def real_repairs(folder):
    table("Real scans", "scan", "model", "repairs", "median MD", "median MK", "share of the time")
    for name in SCANS:
        if not (scan := load_scan(folder, name)):
            continue
        for kind in models_for(scan[0]):
            plan, seconds = min((surveyed(kind, *scan) for _ in range(3)), key=lambda each: each[1])
            moved, whole = shifts(kind, *scan, plan), ours(*scan, kind).wall
            row(
                name,
                "kurtosis" if "mk" in moved else "tensors",
                ", ".join(f"{each.kind}.{each.cause}" for each in notes_of(plan)),
                f"{moved['md']:+.2%}",
                f"{moved['mk']:+.3f}" if "mk" in moved else "",
                f"{seconds / whole:.0%}",
            )


def sound_scans(folder):
    """Yield slabs on various tables, and crops of the real heads."""
    rng = np.random.default_rng(7)
    tables = in_runs(1000), in_runs(1000, 2000), interleaved(1000, 2500), LOW_B, in_runs(3000)
    for seed in range(50):
        gtab = tables[seed % len(tables)]
        data = phantom.add_noise(slab(gtab, SHAPE, 200 + seed).signal, rng.uniform(8, 50), seed)
        yield gtab, data, np.ones(SHAPE, bool)
    heads = [scan for name in SCANS[:4] if (scan := load_scan(folder, name))]
    for i in range(50 if heads else 0):
        gtab, data, mask = heads[i % len(heads)]
        centre = rng.choice(np.argwhere(mask))
        half = np.array([10, 10, 3]) * (2 if mask.shape[2] == 2 else 1)
        box = tuple(map(slice, np.maximum(centre - half, 0), centre + half))
        yield gtab, data[box], mask[box]


def false_repairs(folder):
    table("Sound scans", "scans", "refused", "with a repair but of high shells", "with a map moved")
    counts = np.zeros(4, int)
    for gtab, data, mask in sound_scans(folder):
        kind = models_for(gtab)[-1]
        try:
            plan = surveyed(kind, gtab, data, mask)[0]
        except ValueError:
            counts += 1, 1, 0, 0
            continue
        causes = {each.cause for each in notes_of(plan)} - {"high_shells"}
        moved = shifts(kind, gtab, data, mask, plan) if causes else {}
        # Leaving out the lowest shells of a sound scan, or its constraint, is harm in itself.
        harmed = causes & {"blood", "dark_b0", "liquid"}
        counts += 1, 0, bool(causes), bool(harmed) or any(abs(moved[k]) > MOVES[k] for k in moved)
    row(*counts)
