"""Atlases: a template's registration to real rescans, and a table that is added without a refit."""

import csv
import json
import tempfile
from pathlib import Path

import dataset
import living
import nibabel as nib
import numpy as np
import slab
from common import FILES, row, table
from kurtosis import TWO_SHELLS

from dipy_rician.workflows import main, main_bids

SHAPE = (20, 20, 8)


def columns(path, *names):
    """By the region's index and the map."""
    with Path(path).open() as file:
        rows = list(csv.DictReader(file, delimiter="\t"))
    return {
        (int(each["index"]), each["map"]): [float(each[n].replace("n/a", "nan")) for n in names]
        for each in rows
    }


def template_rescans(folder):
    if folder is None or not (jhu := Path(folder, "jhu")).is_dir():
        print("(jhu is skipped: give the folder of real scans with --data)\n")
        return
    table(
        "The JHU labels on three scans of one head, by --template",
        *("scan", "correlation with the template", "FA in the labels", "median FA of the brain"),
    )
    found = []
    for i in 1, 2, 3:
        files = [str(Path(folder, f"prisma_rescans/scan-{i}", name)) for name in FILES]
        atlas = "--labels", str(jhu / "labels.nii.gz"), "--template", str(jhu / "fa.nii.gz")
        with tempfile.TemporaryDirectory() as out:
            assert not main([*files, *atlas, "--out_dir", out, "--log_level", "ERROR"])
            record = json.loads(Path(out, "record.json").read_text())
            cells = columns(Path(out, "regions.tsv"), "mean", "voxels")
        found.append({index: each for (index, name), each in cells.items() if name == "fa"})
        means, voxels = np.transpose([each for each in found[-1].values() if each[1]])
        similarity, brain = record["atlases"]["labels"]["similarity"], record["medians"]["fa"]
        row(i, f"{similarity:.2f}", f"{np.average(means, weights=voxels):.3f}", f"{brain:.3f}")
    shared = [k for k in found[0] if all(each.get(k, [0, 0])[1] for each in found)]
    means, voxels = np.transpose([[each[k] for k in shared] for each in found], (2, 0, 1))
    variation = means.std(axis=0, ddof=1) / means.mean(axis=0)
    table(
        "The coefficient of variation of regional FA",
        "regions",
        "number",
        "median",
        "mean",
        "worst",
    )
    for name, chosen in ("all", voxels.min(0) > 0), ("of 50 voxels or more", voxels.min(0) >= 50):
        own = variation[chosen]
        row(name, len(own), *(f"{each(own):.1%}" for each in (np.median, np.mean, np.max)))


def later_atlas(folder):
    table(
        "A table that is added later, against one that was asked for at first",
        *("model", "scan", "SNR", "rows", "means that differ", "later standard error over first"),
    )
    x, y, z = np.indices(SHAPE)
    # The regions have 8 to 800 voxels, and hold all tissues.
    labels = np.select(
        [x < 4, x < 10], [100 + y // 2 + 10 * (z // 2) + 50 * (x // 2), 10 + y // 5], 1 + y // 10
    )
    for model, gtab in ("tensor", living.shells(3, (1000, 24))), ("dki", TWO_SHELLS):
        signal = slab.slab(gtab, SHAPE, 1).signal
        for pipeline, snr in ("raw", 10), ("spline", 20), ("denoised_spline", 15):
            data = np.abs(slab.acquired(signal, snr, 2, pipeline))
            flags = ["--log_level", "ERROR"]
            if "denoised" in pipeline:
                flags += ["--noise", "denoised", "--sigma", str(slab.S0 / snr)]
            with tempfile.TemporaryDirectory() as temporary:
                root, out = Path(temporary, "in"), Path(temporary, "out")
                dataset.describe(root, "a pipeline")
                dataset.add_scan(root, "sub-01", gtab, data, np.ones(SHAPE), labels)
                copy = Path(temporary, "later.nii.gz")
                nib.Nifti1Image(labels.astype(np.int16), dataset.LPS).to_filename(copy)
                for atlas in ["lobes"], [copy, "--atlas_space", "native"]:
                    assert not main_bids([root, out, "participant", *flags, "--atlas", *atlas])
                first, later = (
                    np.array(
                        list(columns(*out.rglob(f"*{name}_regions.tsv"), "mean", "std").values())
                    )
                    for name in ("lobes", "later")
                )
            known = np.isfinite(first[:, 0])
            ratios = later[known, 1] / first[known, 1]
            differing = np.count_nonzero(later[known, 0] != first[known, 0])
            row(
                model,
                pipeline,
                snr,
                known.sum(),
                differing,
                f"{min(ratios):.3f} to {max(ratios):.3f}",
            )
