"""How long a user waits, over the wait for what they would run otherwise."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import living
import numpy as np
from common import (
    THREADS,
    converged,
    denoised,
    load_scan,
    ours,
    peer,
    row,
    simulate,
    table,
    timed,
    tissue,
)
from dipy.reconst.dki import DiffusionKurtosisModel
from kurtosis import TWO_SHELLS

from dipy_rician import RicianKurtosisModel, kernels

RUNS = 5


def compare(label, run, peer_label, run_peer, target=None):
    """The two take turns, so that a change in the machine's speed hits both."""
    seconds = np.zeros((RUNS, 2))
    for turn in seconds:
        for i, each in enumerate((run_peer, run)):
            start = time.perf_counter()
            result = each()
            turn[i] = time.perf_counter() - start
    theirs, own = np.median(seconds, axis=0)
    ratio = np.median(seconds[:, 1] / seconds[:, 0])
    aim = "" if target is None else f"{target:g}" + ", missed" * bool(ratio > target)
    share = converged(result.fit) if hasattr(result, "fit") else ""
    row(label, f"{own:.1f}", peer_label, f"{theirs:.2f}", f"**{ratio:.2f}**", aim, share)


def command(name, scan):
    files = [scan / each for each in ("dwi.nii.gz", "dwi.bval", "dwi.bvec", "mask.nii.gz")]
    with tempfile.TemporaryDirectory() as out:
        subprocess.run(
            [Path(sys.executable).with_name(name), *files, "--out_dir", out],
            env=os.environ | {"OMP_NUM_THREADS": str(THREADS)},
            capture_output=True,
            check=True,
        )


def compare_commands(name, peer_name, scan, target=None):
    label, peer_label = f"`{name}`, {scan.name}", f"`{peer_name}`"
    compare(
        label, lambda: command(name, scan), peer_label, lambda: command(peer_name, scan), target
    )


def against_tensors(label, method, target, gtab, data, mask=None, **options):
    compare(
        label,
        lambda: ours(gtab, data, mask, **options),
        method,
        lambda: peer(gtab, data, method, mask),
        target,
    )


def against_kurtosis(label, target, gtab, data, mask=None):
    compare(
        label,
        lambda: ours(gtab, data, mask, kind=RicianKurtosisModel),
        "WLS kurtosis",
        lambda: timed(DiffusionKurtosisModel(gtab), data, mask),
        target,
    )


def against_default(label, target, scan, **options):
    compare(label, lambda: ours(*scan, **options), "our default", lambda: ours(*scan), target)


def raw_scan(folder):
    if not (scan := load_scan(folder, "siemens_b2000")):
        return
    compare_commands("dipy_fit_rician", "dipy_fit_dti", Path(folder) / "siemens_b2000", 2)
    against_tensors("default, siemens_b2000", "WLS", 2.5, *scan)
    against_default("learned prior, siemens_b2000", 2, scan, prior="learned")
    against_default("outliers rejected, siemens_b2000", 1.5, scan, outliers="reject")
    gtab, data, mask = scan
    six = slice(mask.shape[2] // 2 - 3, mask.shape[2] // 2 + 3)
    data, mask = data[:, :, six], mask[:, :, six]
    compare(
        "edge, six slices of siemens_b2000",
        lambda: ours(gtab, data, mask, regularization="edge"),
        "MP-PCA, then WLS",
        lambda: peer(gtab, denoised(data), "WLS", mask),
        4,
    )


def waiting(folder):
    table(
        f"Wall time on {THREADS} threads, {kernels.preferred()}: medians of {RUNS} runs",
        *("case", "seconds", "peer", "its seconds", "ratio", "aim", "converged"),
    )
    clinical = simulate("clinical", tissue("white", 20_000), 20)
    ours(clinical[0], clinical[1][:100])  # imports and tables
    raw_scan(folder)
    against_tensors("default, 20,000 white voxels, clinical, SNR 20", "WLS", 1.2, *clinical)
    against_default("outliers rejected, the same", 1.5, clinical, outliers="reject")
    grey = simulate("high_b", tissue("grey", 2000), 15)
    against_tensors("default, 2,000 grey voxels, high_b, SNR 15", "NLLS", 8, *grey)
    white = simulate("multishell", tissue("white", 400), 20)
    against_tensors("order 8, 400 white voxels, multishell, SNR 20", "NLLS", 20, *white, order=8)
    data = living.noisy(living.voxels(TWO_SHELLS, 20_000, 0).signal, 20, 1)
    against_kurtosis("kurtosis, 20,000 living voxels, SNR 20", 0.5, TWO_SHELLS, data)
    if scan := load_scan(folder, "twoshell_b2000"):
        against_kurtosis("kurtosis, twoshell_b2000", None, *scan)
        compare_commands("dipy_fit_rician_dki", "dipy_fit_dki", Path(folder) / "twoshell_b2000")
