"""How long a user waits, over the wait for what they would run otherwise."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from unittest import mock

import living
import numpy as np
from common import (
    FILES,
    THREADS,
    converged,
    denoised,
    load_scan,
    ours,
    peer,
    row,
    simulate,
    stack,
    table,
    timed,
    tissue,
)
from dipy.reconst.dki import DiffusionKurtosisModel
from kurtosis import TWO_SHELLS

from dipy_rician import RicianKurtosisModel, kernels, workflows

RUNS = 5
INSTRUCTION_SETS = kernels.available()[:-1] or ("portable",)
# The peers whose time depends on the instruction set. Any other runs once in a turn.
OURS = OUR_DEFAULT, WITHOUT_IT = "our default", "without it"


def seconds_of(run, instruction_set):
    with mock.patch.dict(os.environ, {kernels.VARIABLE: instruction_set}):
        start = time.perf_counter()
        result = run()
        return time.perf_counter() - start, result


def compare(label, run, peer_label, run_peer):
    """They take turns, so that a change in the machine's speed hits all."""
    ratios, seconds = np.zeros((2, len(INSTRUCTION_SETS), RUNS))
    for turn in range(RUNS):
        for i, name in enumerate(INSTRUCTION_SETS):
            if i == 0 or peer_label in OURS:
                peers, _ = seconds_of(run_peer, name)
            seconds[i, turn], result = seconds_of(run, name)
            ratios[i, turn] = seconds[i, turn] / peers
    medians = np.median([ratios, seconds], axis=-1).T
    cells = (f"**{ratio:.2f}** ({wall:.1f})" for ratio, wall in medians)
    row(label, peer_label, *cells, converged(result.fit) if hasattr(result, "fit") else "")


def command(name, scan, *flags):
    files = [scan / each for each in FILES]
    with tempfile.TemporaryDirectory() as out:
        subprocess.run(
            [Path(sys.executable).with_name(name), *files, "--out_dir", out, *flags],
            env=os.environ | {"OMP_NUM_THREADS": str(THREADS)},
            capture_output=True,
            check=True,
        )


def compare_commands(name, peer_name, scan, scan_label):
    label, peer_label = f"`{name}`, {scan_label}", f"`{peer_name}`"
    compare(label, lambda: command(name, scan), peer_label, lambda: command(peer_name, scan))


def price_of_unshrunk(name, scan):
    compare(
        f"`{name} --unshrunk`, {scan.name}",
        lambda: command(name, scan, "--unshrunk"),
        WITHOUT_IT,
        lambda: command(name, scan),
    )


def against_tensors(label, method, gtab, data, mask=None, **options):
    compare(
        label,
        lambda: ours(gtab, data, mask, **options),
        method,
        lambda: peer(gtab, data, method, mask),
    )


def against_kurtosis(label, gtab, data, mask=None):
    compare(
        label,
        lambda: ours(gtab, data, mask, kind=RicianKurtosisModel),
        "WLS kurtosis",
        lambda: timed(DiffusionKurtosisModel(gtab), data, mask),
    )


def against_default(label, scan, **options):
    compare(label, lambda: ours(*scan, **options), OUR_DEFAULT, lambda: ours(*scan))


def edge_on_six_slices(scan):
    gtab, data, mask = scan
    six = slice(mask.shape[2] // 2 - 3, mask.shape[2] // 2 + 3)
    data, mask = data[:, :, six], mask[:, :, six]
    compare(
        "edge, six slices of siemens_b2000",
        lambda: ours(gtab, data, mask, regularization="edge"),
        "MP-PCA, then WLS",
        lambda: peer(gtab, denoised(data, mask), "WLS", mask),
    )


def start_table():
    """Returns clinical voxels of white matter, with their gradient table."""
    table(
        f"Wall time on {THREADS} threads over the peer's (our seconds): medians of {RUNS} runs",
        *("case", "peer", *INSTRUCTION_SETS, "converged"),
    )
    gtab, white = simulate("clinical", tissue("white", 20_000), 20)
    ours(gtab, white[:100])  # imports and tables
    return gtab, white


def headline(folder):
    """The cases that most users meet."""
    against_tensors("default, 20,000 white voxels, clinical, SNR 20", "WLS", *start_table())
    if scan := load_scan(folder, "siemens_b2000"):
        against_tensors("default, siemens_b2000", "WLS", *scan)
        files = Path(folder) / "siemens_b2000"
        compare_commands("dipy_fit_rician", "dipy_fit_dti", files, files.name)
    if scan := load_scan(folder, "twoshell_b2000"):
        against_kurtosis("kurtosis, twoshell_b2000", *scan)
        files = Path(folder) / "twoshell_b2000"
        compare_commands("dipy_fit_rician_dki", "dipy_fit_dki", files, files.name)


def share_of_calling_thread(run):
    own, whole = time.thread_time(), time.process_time()
    run()
    return (time.thread_time() - own) / (time.process_time() - whole)


def command_in_this_process(main, scan):
    flags = "--num_threads", str(THREADS), "--log_level", "ERROR"
    with tempfile.TemporaryDirectory() as out:
        assert not main([*(str(scan / each) for each in FILES), "--out_dir", out, *flags])


def many_cores(folder):
    """What stays on the calling thread caps the gain from more cores, by Amdahl's law."""
    if not ((scan := load_scan(folder, "siemens_b2000")) and load_scan(folder, "twoshell_b2000")):
        return
    siemens, twoshell = Path(folder, "siemens_b2000"), Path(folder, "twoshell_b2000")
    command_in_this_process(workflows.main_dki, twoshell)  # imports and tables
    gains = [ours(*scan, num_threads=1).wall / ours(*scan).wall for _ in range(RUNS)]
    print(f"\nGain of thread 2 in the default fit of siemens_b2000: {np.median(gains):.2f}.")
    table(
        f"On {THREADS} threads, {kernels.preferred()}",
        *("case", "CPU time on the calling thread", "implied gain of 16 cores", "of 64"),
    )

    def report(label, run, n_runs=RUNS):
        share = np.median([share_of_calling_thread(run) for _ in range(n_runs)])
        row(label, f"{share:.1%}", *(f"{1 / (share + (1 - share) / n):.1f}" for n in (16, 64)))

    report("default, siemens_b2000", lambda: ours(*scan))
    report(
        "`dipy_fit_rician`, siemens_b2000", lambda: command_in_this_process(workflows.main, siemens)
    )
    with tempfile.TemporaryDirectory() as parent:
        (stacked := Path(parent, "stacked")).mkdir()
        stack(twoshell, 12, stacked)
        large, label = load_scan(parent, "stacked"), "twoshell_b2000 stacked 12 times"
        report(f"kurtosis, {label}", lambda: ours(*large, kind=RicianKurtosisModel), 1)
        report(
            f"`dipy_fit_rician_dki`, {label}",
            lambda: command_in_this_process(workflows.main_dki, stacked),
            1,
        )


def waiting(folder):
    gtab, white = start_table()
    if scan := load_scan(folder, "siemens_b2000"):
        price_of_unshrunk("dipy_fit_rician", Path(folder) / "siemens_b2000")
        against_default("learned prior, siemens_b2000", scan, prior="learned")
        against_default("no draws kept, siemens_b2000", scan, n_samples=0)
        against_default("outliers rejected, siemens_b2000", scan, outliers="reject")
        edge_on_six_slices(scan)
    against_tensors(
        "augmented, 1,000 clinical voxels", "NLLS", gtab, white[:1000], sampler="augmented"
    )
    grey = simulate("high_b", tissue("grey", 2000), 15)
    against_tensors("default, 2,000 grey voxels, high_b, SNR 15", "NLLS", *grey)
    for order, n in ((4, 5000), (6, 1000), (8, 400)):
        label = f"order {order}, {n:,} white voxels, multishell, SNR 20"
        against_tensors(label, "NLLS", *simulate("multishell", tissue("white", n), 20), order=order)
    data = living.noisy(living.voxels(TWO_SHELLS, 20_000, 0).signal, 20, 1)
    against_kurtosis("kurtosis, 20,000 living voxels, SNR 20", TWO_SHELLS, data)


def large_scan(folder):
    """A scan of a whole brain's size, where the time to start no longer counts."""
    if load_scan(folder, "twoshell_b2000"):
        start_table()
        with tempfile.TemporaryDirectory() as stacked:
            stack(Path(folder) / "twoshell_b2000", 12, Path(stacked))
            label = "twoshell_b2000 stacked 12 times"
            compare_commands("dipy_fit_rician_dki", "dipy_fit_dki", Path(stacked), label)
