"""Scans as pipelines leave them: do the maps and their intervals still hold the truth?"""

import importlib.util
import shutil
import subprocess
import tempfile
import warnings
from pathlib import Path

import nibabel as nib
import numpy as np
import slab
from common import load_scan, ours, rms, row, table, value
from dipy.core.gradients import gradient_table
from living import shells
from regions import MAPS, REGIONS, TABLES, blocks, columns, means, subject
from scipy import ndimage

from dipy_rician import RicianBayesModel, RicianKurtosisModel, noise_from_raw

SHAPE, SEED, SNR = (28, 28, 10), 47, 12


def patch2self(gtab, data):
    from dipy.denoise.patch2self import patch2self

    with warnings.catch_warnings(action="ignore"):
        return patch2self(data, gtab.bvals)


def cases(kind, clean, snr):
    """Yield a label, the data and the options. Every scan has the same truth."""
    gtab, seed = TABLES[kind], SEED + snr
    scans = {name: slab.acquired(clean, snr, seed, name) for name in slab.PIPELINES}
    del scans["denoised"]
    raw, other = scans["raw"], slab.acquired(clean, snr, seed + 1)
    scans["two averages"] = (raw + other) / 2
    scans["8 coils, at twice the SNR"] = slab.acquired(clean, 2 * snr, seed, n_coils=8)
    scans["Rice bias subtracted"] = np.sqrt((raw**2 - (slab.S0 / snr) ** 2).clip(0))
    if importlib.util.find_spec("sklearn"):
        scans["Patch2Self"] = patch2self(gtab, raw)
    for name, data in scans.items():
        yield name, data, {}
        if name in ("denoised_spline", "Rice bias subtracted"):
            yield f"{name}, with the raw scan", data, noise_from_raw(gtab, data, raw=raw).options


def about_noise(fit, data):
    kinds = [each.kind for each in fit.check(data).findings if each.kind in ("denoised", "noise")]
    return f"{fit.noise}, with a finding" if kinds else fit.noise


def pipelines(folder):
    for kind, main in ((RicianKurtosisModel, "mk"), (RicianBayesModel, "fa")):
        names = [name for name in ("md", "fa", "mk") if name in MAPS[kind]]
        table(
            f"{kind.__name__} on the slab: {main.upper()}, and how often 90% intervals hold",
            *("pipeline", "taken as", "regional bias", "as plain Rice", "RMSE"),
            *(f"holds {name.upper()}" for name in names),
        )
        brain, pure, truths = subject(kind, SEED, SHAPE)
        truth, white = dict(zip(MAPS[kind], truths, strict=True)), brain.white > 0.8
        atlas = blocks(white, *REGIONS["white"][1:])
        for label, data, options in cases(kind, brain.signal, SNR):
            fit = ours(TABLES[kind], data, kind=kind, **options).fit
            plain = ours(TABLES[kind], data, white, kind, survey=False, target_ess=100).fit
            regional = [columns([main], atlas, each, data, "mean")[0] for each in (fit, plain)]
            cells = [f"{np.nanmean(each - means([truth[main]], atlas)):+.3f}" for each in regional]
            cells.append(f"{rms((value(fit, main) - truth[main])[white]):.3f}")
            for name in names:
                # An FA near 0 lies at the edge of what is possible, where no interval holds it.
                where = white if name == "fa" else pure
                low, high = fit[where].posterior.interval(name)
                held = np.mean((low < truth[name][where]) & (truth[name][where] < high))
                cells.append("none" if np.isnan(low).all() else f"{held:.0%}")
            row(label, about_noise(fit, data), *cells)


def by_mrtrix(data):
    """Denoise and unring. A scan's only two slices are not neighbours."""
    with tempfile.TemporaryDirectory() as folder:
        raw, clean, out = (Path(folder, f"{name}.nii") for name in ("raw", "clean", "out"))
        nib.save(nib.Nifti1Image(data, np.eye(4)), raw)
        extent = "5,5,5" if data.shape[2] > 4 else "9,9,1"
        subprocess.run(["dwidenoise", "-quiet", "-extent", extent, raw, clean], check=True)
        subprocess.run(["mrdegibbs", "-quiet", clean, out], check=True)
        return np.array(nib.load(out).dataobj)


def upsampled(values, factors, order):
    if values.ndim == 4:
        return np.stack([upsampled(each, factors, order) for each in np.moveaxis(values, 3, 0)], 3)
    return ndimage.zoom(values, factors, order=order, grid_mode=True, mode="nearest")


def processed_scans(folder):
    if not shutil.which("dwidenoise"):
        print("(processed_scans is skipped: install MRtrix)\n")
        return
    table(
        "Real scans, denoised, unringed and upsampled: regions' medians against the scan as it was",
        *("scan", "raw scan", "taken as", "standard error of MD", "FA", "MK"),
        *("change of MD", "FA", "MK"),
    )
    for name, kind, slices, block in (
        ("siemens_b2000", RicianBayesModel, slice(14, 22), (4, 4, 4)),
        ("twoshell_b2000", RicianKurtosisModel, slice(2), (6, 6, 1)),
    ):
        if not (scan := load_scan(folder, name)):
            continue
        gtab, raw, mask = scan[0], scan[1][:, :, slices], scan[2][:, :, slices]
        names = [name for name in ("md", "fa", "mk") if name in MAPS[kind]]
        fit = ours(gtab, raw, mask, kind).fit
        atlas = blocks(mask & (fit.md < 1.3e-3), block, 28)
        mean, std = columns(names, atlas, fit, raw, "mean", "std")
        factors = np.array([1.5, 1.5, 1.5 if block[2] > 1 else 1])
        data = upsampled(by_mrtrix(raw), factors, 3)
        mask, atlas = upsampled(mask, factors, 0), upsampled(atlas, factors, 0)
        affine = nib.affines.from_matvec(np.diag(1 / factors), (1 / factors - 1) / 2)
        told = noise_from_raw(gtab, data, raw=raw, mask=mask, affine=affine, raw_affine=np.eye(4))
        for label, options in ("without", {}), ("with", told.options):
            fit = ours(gtab, data, mask, kind, **options).fit
            new_mean, new_std = columns(names, atlas, fit, data, "mean", "std")
            ratios = [f"{each:.2f}" for each in np.nanmedian(new_std / std, axis=1)]
            changes = [f"{np.nanmedian(new_mean[0] / mean[0]) - 1:+.1%}"]
            changes += [f"{each:+.3f}" for each in np.nanmedian(new_mean - mean, axis=1)[1:]]
            gap = [""] * (3 - len(names))
            row(name, label, fit.noise, *ratios, *gap, *changes, *gap)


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
            "by default",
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
