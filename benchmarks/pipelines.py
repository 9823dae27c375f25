"""Scans as pipelines leave them: do the maps and their intervals still hold the truth?"""

import importlib.util
import shutil
import subprocess
import tempfile
import time
import warnings
from pathlib import Path

import nibabel as nib
import numpy as np
import slab
from common import denoised, load_scan, ours, rms, row, split, table, value, volumes
from dipy.core.gradients import gradient_table
from living import shells
from regions import MAPS, REGIONS, TABLES, blocks, columns, means, subject

from dipy_rician import RicianBayesModel, RicianKurtosisModel
from dipy_rician.inputs.scan import read_scan
from dipy_rician.noise.choice import choose_noise, measure_noise
from dipy_rician.noise.law import noise_model

SHAPE, SEED = (32, 32, 12), 47
REAL_SCANS = ("siemens_b2000", "philips_b1000", "twoshell_b2000", "multishell_b6000")


def patch2self(gtab, data):
    from dipy.denoise.patch2self import patch2self

    with warnings.catch_warnings(action="ignore"):
        return patch2self(data, gtab.bvals)


def cases(kind, clean, snr):
    """Labels, data and options."""
    scans = {name: slab.acquired(clean, snr, SEED + snr, name) for name in slab.PIPELINES}
    if importlib.util.find_spec("sklearn"):
        scans["Patch2Self"] = patch2self(TABLES[kind], scans["raw"])
    told = {
        "spline": ("resampled", {"noise": "resampled"}),
        "linear": ("resampled", {"noise": "resampled"}),
        "denoised": ("σ", {"sigma": slab.S0 / snr}),
        "denoised_spline": ("σ", {"sigma": slab.S0 / snr}),
    }
    for name, data in scans.items():
        yield name, data, {}
        if name in told:
            yield f"{name}, told {told[name][0]}", data, told[name][1]


def about_noise(fit, data):
    kinds = [each.kind for each in fit.check(data).findings if each.kind in ("denoised", "noise")]
    return f"{fit.noise}, with a finding" if kinds else fit.noise


def pipelines(folder):
    for kind, main in ((RicianKurtosisModel, "mk"), (RicianBayesModel, "fa")):
        names = [name for name in ("md", "fa", "mk") if name in MAPS[kind]]
        table(
            f"{kind.__name__} on the slab: {main.upper()}, and how often 90% intervals hold",
            *("SNR", "pipeline", "taken as", "white bias", "grey bias", "regional bias"),
            *(f"holds {name.upper()}" for name in names),
            "RMSE",
        )
        brain, pure, truths = subject(kind, SEED, SHAPE)
        truth, white = dict(zip(MAPS[kind], truths, strict=True)), brain.white > 0.8
        atlas = blocks(white, *REGIONS["white"][1:])
        for snr in (12, 20):
            for label, data, options in cases(kind, brain.signal, snr):
                fit = ours(TABLES[kind], data, kind=kind, **options).fit
                error = value(fit, main) - truth[main]
                regional = columns([main], atlas, fit, data, "mean")[0] - means(
                    [truth[main]], atlas
                )
                biases = error[white].mean(), error[pure & ~white].mean(), regional.mean()
                held = []
                for name in names:
                    # An FA near 0 lies at the edge of what is possible, where no interval holds it.
                    where = white if name == "fa" else pure
                    low, high = fit[where].posterior.interval(name)
                    held.append(np.mean((low < truth[name][where]) & (truth[name][where] < high)))
                cells = [f"{each:+.3f}" for each in biases] + [f"{each:.0%}" for each in held]
                row(snr, label, about_noise(fit, data), *cells, f"{rms(error[white]):.3f}")


def by_mrtrix(data, mask):
    with tempfile.TemporaryDirectory() as folder:
        raw, out = Path(folder, "raw.nii"), Path(folder, "out.nii")
        nib.save(nib.Nifti1Image(data, np.eye(4)), raw)
        extent = "5,5,5" if data.shape[2] > 4 else "9,9,1"
        subprocess.run(["dwidenoise", "-quiet", "-extent", extent, raw, out], check=True)
        return np.array(nib.load(out).dataobj)


def denoised_scans(folder):
    """Halves are denoised apart, or they would share their noise."""
    denoisers = {"none": lambda data, mask: data, "DIPY": denoised}
    denoisers |= {"MRtrix": by_mrtrix} if shutil.which("dwidenoise") else {}
    table(
        "Real scans, denoised. In tissue: medians over those of the raw fit, and halves",
        *("scan", "denoiser", "taken as", "seconds to tell", "MD", "FA", "MK", "sd of MD"),
        *("halves taken as", "90% holds 0: MD", "FA"),
    )
    for name in REAL_SCANS:
        if not (scan := load_scan(folder, name)):
            continue
        gtab, data = volumes(*scan[:2], scan[0].bvals < 3100)
        middle = slice(max(data.shape[2] // 2 - 3, 0), data.shape[2] // 2 + 3)
        data, mask = data[:, :, middle], scan[2][:, :, middle]
        kind = RicianKurtosisModel if name == "twoshell_b2000" else RicianBayesModel
        for label, denoise in denoisers.items():
            clean, scheme = denoise(data, mask), kind(gtab)._scheme
            surveyed, start = read_scan(clean, mask, None, scheme), time.perf_counter()
            choose_noise(measure_noise(surveyed, noise_model(1)), "auto")
            seconds, fit = time.perf_counter() - start, ours(gtab, clean, mask, kind).fit
            if label == "none":
                raw, tissue = fit, mask & (fit.md < 1.5e-3) & ~fit.diagnostics.noise_limited
            maps = [
                [value(each[tissue], key) for key in ("md", "fa", "mk") if key in MAPS[kind]]
                + [each[tissue].posterior.std("md")]
                for each in (fit, raw)
            ]
            cells = [f"{each:.2f}" for each in np.median(np.divide(*maps), axis=1)]
            cells[2:-1] = cells[2:-1] or [""]
            halves = [volumes(gtab, data, half) for half in split(gtab)]
            a, b = (ours(g, denoise(d, mask), mask, kind).fit[tissue] for g, d in halves)
            for key in ("md", "fa"):
                doubt = np.hypot(a.posterior.std(key), b.posterior.std(key))
                cells.append(
                    f"{np.mean(np.abs(value(a, key) - value(b, key)) < 1.645 * doubt):.0%}"
                )
            cells.insert(-2, "/".join(dict.fromkeys([a.noise, b.noise])))
            row(name, label, about_noise(fit, clean), f"{seconds:.2f}", *cells)


def runs(folder):
    parts = shells(3, (1000, 30)), shells(3, (2000, 30))
    bvals, bvecs = (np.concatenate([getattr(p, key) for p in parts]) for key in ("bvals", "bvecs"))
    gtab, labels = gradient_table(bvals, bvecs=bvecs), np.repeat([0, 1], 33)
    brain = slab.slab(gtab, (24, 24, 8), SEED)
    tissue, usual = brain.fluid < 0.2, None
    table(
        "A second run of another gain, at SNR 30: MK less that of the unspoilt scan",
        *(
            "second run",
            "untold",
            "gain finding",
            "with runs",
            "gain finding",
            "sd of MK with runs",
        ),
    )
    for label, factor in {
        "alike": np.ones(1),
        "3% darker": np.array(0.97),
        "30% brighter": np.array(1.3),
        "at a longer echo time": np.exp(-18 / np.where(brain.white > 0.5, 70, 90)),
        "under a bias field of ±15%": np.linspace(0.85, 1.15, 24)[:, None],
    }.items():
        data, cells = slab.acquired(brain.signal * factor[..., None] ** labels, 30, 1), []
        for told in (None, labels):
            fit = ours(gtab, data, kind=RicianKurtosisModel, runs=told).fit
            usual = fit[tissue] if usual is None else usual
            found = [each.level for each in fit.check(data).findings if each.kind == "gain"]
            cells += [f"{np.mean(fit[tissue].mk() - usual.mk()):+.3f}", ", ".join(found) or "none"]
        ratio = np.median(fit[tissue].posterior.std("mk") / usual.posterior.std("mk"))
        row(label, *cells, f"× {ratio:.2f}")
