"""A study from QSIPrep's folder to its table, by the two commands of the BIDS App."""

import csv
import tempfile
from pathlib import Path

import dataset
import numpy as np
import slab
from common import row, table
from kurtosis import TWO_SHELLS, wls
from scipy import stats

from dipy_rician.workflows import main_bids

SHAPE, SUBJECTS, SNRS, DAMAGE = (20, 20, 8), 8, (16, 20, 24), 0.15
REGIONS = ("grey", "left white", "right white")
LEFT = np.indices(SHAPE)[0] >= SHAPE[0] // 2
PATIENTS = np.arange(1, SUBJECTS + 1) % 2 == 1


def regional_mk(data, labels):
    mk = wls(TWO_SHELLS, data[labels > 0]).mk()
    return [mk[labels[labels > 0] == 1 + i].mean() for i in range(len(REGIONS))]


def write_subject(root, i):
    """Its regions' MK: the truth, the truth without the damage, and that by WLS."""
    brain, healthy = (slab.slab(TWO_SHELLS, SHAPE, i, d * LEFT) for d in (DAMAGE * (i % 2), 0))
    white = brain.white > 0.8
    labels = np.select([brain.grey > 0.8, white & LEFT, white], [1, 2, 3])
    data = np.abs(slab.acquired(brain.signal, SNRS[i % 3], 100 + i, "denoised_spline"))
    dataset.add_scan(root, f"sub-{i:02}_space-ACPC", TWO_SHELLS, data, np.ones(SHAPE), labels)
    return [regional_mk(each, labels) for each in (brain.signal, healthy.signal, data)]


def our_means(root, out):
    for level in "participant", "group":
        assert not main_bids([root, out, level, "--atlas", "lobes", "--log_level", "ERROR"])
    with (out / "regions.tsv").open() as file:
        means = [float(r["mean"]) for r in csv.DictReader(file, delimiter="\t") if r["map"] == "mk"]
    return np.reshape(means, (SUBJECTS, len(REGIONS)))


def study(folder):
    with tempfile.TemporaryDirectory() as temporary:
        root = Path(temporary, "qsiprep")
        dataset.describe(root)
        found = [write_subject(root, i) for i in range(1, SUBJECTS + 1)]
        truth, healthy, least_squares = np.swapaxes(found, 0, 1)
        methods = {"WLS": least_squares, "ours": our_means(root, Path(temporary, "out"))}
    table(
        f"Regional MK of {SUBJECTS} denoised subjects, and patients less controls (95% interval)",
        *("region", "fit", "mean error", "worst error", "difference", "free of noise", "planted"),
    )
    for i, region in enumerate(REGIONS):
        true_difference = truth[PATIENTS, i].mean() - truth[~PATIENTS, i].mean()
        planted = (truth - healthy)[PATIENTS, i].mean()
        for name, means in methods.items():
            errors, groups = (means - truth)[:, i], (means[PATIENTS, i], means[~PATIENTS, i])
            low, high = stats.ttest_ind(*groups, equal_var=False).confidence_interval(0.95)
            row(
                *(region, name, f"{errors.mean():+.3f}", f"{np.abs(errors).max():.3f}"),
                f"{(low + high) / 2:+.3f} ({low:+.3f} to {high:+.3f})",
                *(f"{true_difference:+.3f}", f"{planted:+z.3f}"),
            )
