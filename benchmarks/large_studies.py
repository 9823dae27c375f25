"""What one job costs in a large study, and what it costs to refuse an input past a limit."""

import gzip
import os
import resource
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import dataset
import living
import nibabel as nib
import numpy as np
from common import row, table

SHAPE = (6, 5, 3)
GTAB = living.shells(3, (1000, 20), (2000, 20))
SIZES = (2, 1500)
REPEATS = 3
MEMORY_CAP = 2 * 10**9  # bytes
COMMAND = "import sys; from dipy_rician.workflows import main_bids; sys.exit(main_bids())"


def job(root, out, *flags, cap=None):
    """Run the participant level. Return its seconds, its CPU seconds and its messages."""
    limit = cap and (lambda: resource.setrlimit(resource.RLIMIT_AS, (cap, cap)))
    # Without -P, Python would import the checkout's folder, which has no compiled kernels.
    command = [sys.executable, "-P", "-c", COMMAND, root, out, "participant", "--num_threads", "1"]
    wall, cpu = time.perf_counter(), sum(os.times()[2:4])
    done = subprocess.run([*command, *flags], capture_output=True, text=True, preexec_fn=limit)
    assert done.returncode == bool(cap), done.stderr
    return time.perf_counter() - wall, sum(os.times()[2:4]) - cpu, done.stderr


def write_study(root, n_subjects):
    """The scans are tiny, so that a job's own fit hides nothing of what the study costs it."""
    dataset.describe(root)
    data = living.noisy(living.voxels(GTAB, np.prod(SHAPE), 0).signal, 40, 0).reshape(*SHAPE, -1)
    first = dataset.add_scan(root, "sub-0", GTAB, data, np.ones(SHAPE), np.ones(SHAPE))
    for i in range(1, n_subjects):
        (folder := root / f"sub-{i}/dwi").mkdir(parents=True)
        for path in first.iterdir():
            os.link(path, folder / path.name.replace("sub-0", f"sub-{i}"))
    return first


def jobs(folder):
    times = {}
    with tempfile.TemporaryDirectory() as temporary:
        for n in SIZES:
            write_study(Path(temporary, str(n)), n)
        for _ in range(REPEATS):
            for n in SIZES:
                root, out = Path(temporary, str(n)), Path(temporary, "out")
                for label in "01":
                    *seconds, _ = job(root, out, "--atlas", "lobes", "--participant_label", label)
                    times[label, n] = np.minimum(seconds, times.get((label, n), np.inf))
                shutil.rmtree(out)
    table(f"One job among {SIZES[1]:,} subjects, over one among {SIZES[0]}", "job", "time", "CPU")
    for label, name in ("0", "the first, which learns the prior"), ("1", "any later one"):
        row(name, *(f"{x:.2f}" for x in times[label, SIZES[1]] / times[label, SIZES[0]]))


def huge_image(shape, n_bytes):
    header = nib.Nifti1Header()
    header.set_data_shape(shape)
    header.set_data_dtype(np.int16)
    header["vox_offset"] = 352
    zeros = gzip.compress(bytes(10**6))
    return gzip.compress(header.binaryblock + bytes(4)) + zeros * (n_bytes // 10**6)


def refusals(folder):
    cases = {
        "a scan that claims 1000³ voxels": ("*_dwi.nii.gz", huge_image((1000, 1000, 1000, 43), 0)),
        "a mask that claims 1000³ voxels": ("*_mask.nii.gz", huge_image((1000,) * 3, 10**6)),
        "a gzipped atlas of 1000³ voxels": ("*_dseg.nii.gz", huge_image((1000,) * 3, 2 * 10**9)),
        "a .bval of 16 MB": ("*.bval", b"0 " * 2**23),
    }
    table("Refusals under a cap of 2 GB", "input", "seconds", "CPU seconds", "time over start-up")
    with tempfile.TemporaryDirectory() as temporary:
        out = Path(temporary, "out")
        start_up, *_ = job(Path(temporary, "nothing"), out, cap=MEMORY_CAP)
        for i, (name, (pattern, content)) in enumerate(cases.items()):
            (path,) = write_study(root := Path(temporary, str(i)), 1).glob(pattern)
            path.write_bytes(content)
            wall, cpu, message = job(root, out, "--atlas", "lobes", cap=MEMORY_CAP)
            assert f"{path} is too large" in message, message
            row(name, f"{wall:.1f}", f"{cpu:.1f}", f"{wall / start_up:.2f}")
