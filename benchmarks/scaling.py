"""Time and peak memory against the number of voxels, each size in a process of its own."""

import gzip
import multiprocessing
import re
import resource
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import dataset
import living
import nibabel as nib
import numpy as np
import phantom
from common import FILES, THREADS, load_scan, ours, peer, row, simulate, stack, table, tissue

from dipy_rician.workflows import main_dki

# As in the Human Connectome Project.
LARGE_GRID, LARGE_VOXELS = (145, 174, 145), 900_000
LARGE_TABLE = living.shells(18, (1000, 90), (2000, 90), (3000, 90))


def peak_bytes():
    if sys.platform == "linux":  # where a child inherits its parent's `ru_maxrss`
        return 1024 * int(re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1])
    unit = 1 if sys.platform == "darwin" else 1024
    return unit * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def apart(function, *arguments):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def measure(slices, options):
    """Seconds for ours and for WLS on one slice, and the peak bytes beyond the input."""
    gtab, one = simulate("clinical", tissue("white", (100, 80)), 20)
    data = np.empty((100, 80, slices, one.shape[-1]), np.float32)
    data[:] = one[:, :, None]
    before = peak_bytes()
    fit, wall, _ = ours(gtab, data, **options)
    fit.posterior.interval("fa")
    peak = peak_bytes() - before
    # One short call would be mostly a cold start, which scaling up would multiply.
    return wall, peak, np.median([peer(gtab, one, "WLS").wall for _ in range(5)])


def scaling(folder):
    table(
        'Scaling at 65 volumes: a fit, then `posterior.interval("fa")`',
        "fit",
        "voxels",
        "seconds",
        "× WLS",
        "peak MB beyond the input",
        "kB per added voxel",
    )
    field = {"regularization": "edge", "max_sweeps": 128}
    for label, options, sizes in (("default", {}, (10, 100)), ("edge, 128 sweeps", field, (2, 20))):
        last = None
        for slices in sizes:
            wall, peak, wls = apart(measure, slices, options)
            n = 8000 * slices
            added = f"{(peak - last[1]) / (n - last[0]) / 1e3:.1f}" if last else ""
            row(
                label,
                f"{n:,}",
                f"{wall:.1f}",
                f"{wall / wls / slices:.1f}",
                f"{peak / 1e6:,.0f}",
                added,
            )
            last = n, peak


def kurtosis_command(scan, *flags):
    """Its seconds, its peak bytes, and those of its checkpoint."""
    with tempfile.TemporaryDirectory() as out:
        checkpoint, start = Path(out) / "progress", time.perf_counter()
        flags += ("--checkpoint", checkpoint, "--num_threads", THREADS, "--log_level", "ERROR")
        arguments = *(scan / name for name in FILES), "--out_dir", out, *flags
        assert main_dki([str(each) for each in arguments]) == 0
        return time.perf_counter() - start, peak_bytes(), checkpoint.stat().st_size


def command_memory(folder):
    if not load_scan(folder, "twoshell_b2000"):
        return
    table(
        "`dipy_fit_rician_dki`, from twoshell_b2000 stacked 4 times to 12 times",
        *("flags", "peak MB at 12", "kB per added voxel", "checkpoint, kB per voxel"),
    )
    with tempfile.TemporaryDirectory() as small, tempfile.TemporaryDirectory() as large:
        scans = {4: Path(small), 12: Path(large)}
        few, many = (stack(Path(folder) / "twoshell_b2000", *each) for each in scans.items())
        for flags in ((), ("--save_fit",)):
            (_, low, _), (_, high, saved) = (
                apart(kurtosis_command, scan, *flags) for scan in scans.values()
            )
            cells = (f"{each / 1e3:.1f}" for each in ((high - low) / (many - few), saved / many))
            row(f"`{flags[0]}`" if flags else "none", f"{high / 1e6:,.0f}", *cells)


def write_large_scan(folder):
    """A ball of living tissue in float32, a volume at a time, and an atlas of cubes."""
    places = np.indices(LARGE_GRID)
    radii = np.linalg.norm(places.T - np.array(LARGE_GRID) / 2.01, axis=-1).T
    mask = radii < np.sort(radii, axis=None)[LARGE_VOXELS]
    cubes = np.ravel_multi_index(places // 20, np.array(LARGE_GRID) // 20 + 1)
    for name, values in ((FILES[3], mask), ("atlas.nii.gz", mask * (cubes + 1))):
        nib.Nifti1Image(values.astype(np.int16), np.eye(4)).to_filename(folder / name)
    dataset.write_table(folder / "dwi", LARGE_TABLE)
    header = nib.Nifti1Image(np.zeros((1, 1, 1, 1), np.float32), np.eye(4)).header
    header.set_data_shape((*LARGE_GRID, len(LARGE_TABLE.bvals)))
    clean, volume = living.voxels(LARGE_TABLE, 10_007, 0).signal, np.zeros(LARGE_GRID, np.float32)
    with gzip.open(folder / FILES[0], "wb", compresslevel=1) as file:
        header.write_to(file)
        for i, signal in enumerate(clean.T):
            volume[mask] = phantom.add_noise(np.resize(signal, mask.sum()), 20, i)
            file.write(volume.tobytes("F"))
    return mask.sum()


def whole_brain(folder):
    table(
        "`dipy_fit_rician_dki --labels --target_ess 50`",
        *("voxels", "volumes", "seconds", "peak GB", "checkpoint, GB"),
    )
    with tempfile.TemporaryDirectory() as scan:
        n = write_large_scan(Path(scan))
        flags = "--labels", Path(scan) / "atlas.nii.gz", "--target_ess", 50
        seconds, *sizes = apart(kurtosis_command, Path(scan), *flags)
    row(f"{n:,}", len(LARGE_TABLE.bvals), f"{seconds:.0f}", *(f"{s / 1e9:.1f}" for s in sizes))
