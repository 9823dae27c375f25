"""Small BIDS datasets, and the BIDS App run on them in this process."""

import csv
import json

import dataset
import living
import numpy as np
from subjects import SHAPE, TWO_SHELLS

from dipy_rician.workflows import main_bids

QUICK = ["--target_ess", "60", "--n_samples", "30", "--num_threads", "1"]
ONE_SHELL = living.shells(2, (1000, 20))
MASK = np.ones(SHAPE)
LABELS = np.where(np.indices(SHAPE)[0] < 3, 1, 2)


def tissue(seed, gtab=TWO_SHELLS, snr=40):
    """The same tissue for every seed, with other noise."""
    clean = living.voxels(gtab, np.prod(SHAPE), 0).signal
    return living.noisy(clean, snr, seed).reshape(*SHAPE, -1)


def small_study(root, n=2, pipeline="a pipeline"):
    """One shell, so that the fits are of tensors and share nothing."""
    dataset.describe(root, pipeline)
    for i in range(1, n + 1):
        add(root, i, ONE_SHELL, rest="ses-1")
    return root


def add(root, i, gtab=TWO_SHELLS, snr=40, mask=MASK, rest="ses-1_space-ACPC"):
    return dataset.add_scan(root, f"sub-{i:02}_{rest}", gtab, tissue(i, gtab, snr), mask, LABELS)


def qsiprep(root, n=2):
    dataset.describe(root)
    (root / "seg-lobes_dseg.tsv").write_text("index\tname\n1\tfront\n2\tback\n")
    for i in range(1, n + 1):
        add(root, i)
    return root


def fit(root, out, *flags):
    return main_bids([root, out, "participant", *QUICK, *flags])


def group(root, out, *flags):
    return main_bids([root, out, "group", *flags])


def stamps(folder):
    """When each file was last written."""
    return {path: path.stat().st_mtime_ns for path in folder.rglob("*") if path.is_file()}


def records(out):
    """By the start of their names."""
    paths = sorted(out.rglob("*_record.json"))
    return {p.name.removesuffix("_record.json"): json.loads(p.read_text()) for p in paths}


def read_tsv(path):
    with path.open(newline="") as file:
        return list(csv.DictReader(file, delimiter="\t"))


def errors(capsys):
    return [line for line in capsys.readouterr().err.splitlines() if line.startswith("ERROR")]
