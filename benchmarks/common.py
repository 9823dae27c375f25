"""What the benchmarks share: tissues, real scans, timing and tables."""

import shutil
import time
import warnings
from pathlib import Path
from typing import NamedTuple

import nibabel as nib
import numpy as np
import phantom
from dipy.core.gradients import gradient_table
from dipy.denoise.localpca import mppca
from dipy.reconst.dti import TensorModel

from dipy_rician import RicianBayesModel

THREADS = 2
FILES = ("dwi.nii.gz", "dwi.bval", "dwi.bvec", "mask.nii.gz")


class Timed(NamedTuple):
    fit: object
    wall: float
    cpu: float


def timed(model, data, mask=None):
    wall, cpu = time.perf_counter(), time.process_time()
    with warnings.catch_warnings(action="ignore"):
        fit = model.fit(data, mask=mask)
    _ = fit.fa  # ours is computed on demand
    return Timed(fit, time.perf_counter() - wall, time.process_time() - cpu)


def ours(gtab, data, mask=None, kind=RicianBayesModel, **options):
    options = {"num_threads": THREADS, "verbose": False, **options}
    return timed(kind(gtab, **options), data, mask)


def peer(gtab, data, method, mask=None):
    return timed(TensorModel(gtab, fit_method=method), data, mask)


def denoised(data, mask):
    """By MP-PCA, in the mask that our fit gets. A scan's only two slices are not neighbours."""
    radius = 2 if data.shape[2] > 4 else np.array([2, 2, 0])
    with warnings.catch_warnings(action="ignore"):
        found = mppca(data, mask=mask, patch_radius=radius)
    return np.where(np.isfinite(found), found, data)  # DIPY leaves NaN at the image's edge


def value(fit, name):
    found = getattr(fit, name)
    return found() if callable(found) else found


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


def volumes(gtab, data, chosen):
    return gradient_table(gtab.bvals[chosen], bvecs=gtab.bvecs[chosen]), data[..., chosen]


def tissue(name, shape, seed=0):
    """Tensors of "white" matter along random axes, "grey" matter or "fluid"."""
    shape = tuple(np.atleast_1d(shape))
    if name == "white":
        return phantom.cylinders(np.random.default_rng(seed).normal(size=(*shape, 3)))
    return np.broadcast_to({"grey": 0.8e-3, "fluid": 3e-3}[name] * np.eye(3), (*shape, 3, 3))


def simulate(protocol, tensors, snr, seed=1, n_coils=1, repeats=1):
    gtab = phantom.protocol(protocol, repeats)
    return gtab, phantom.add_noise(phantom.signal(gtab, tensors), snr, seed, n_coils)


def mean_diffusivity(tensors):
    return np.trace(tensors, axis1=-2, axis2=-1) / 3


def md_bias(fit, tensors):
    return f"{np.mean(fit.md / mean_diffusivity(tensors)) - 1:+.1%}"


def converged(fit):
    return f"{fit.diagnostics.converged[fit.mask].mean():.1%}"


def covers(fit, name, truth):
    low, high = fit.posterior.interval(name)
    return (low < truth) & (truth < high)


def load_scan(folder, name):
    """The table, data and mask in `folder/name`, or None if there is no such scan."""
    if folder is None or not (path := Path(folder) / name).is_dir():
        print(f"({name} is skipped: give the folder of real scans with --data)\n")
        return None
    gtab = gradient_table(np.loadtxt(path / "dwi.bval"), bvecs=np.loadtxt(path / "dwi.bvec").T)
    data = nib.load(path / "dwi.nii.gz").get_fdata(dtype=np.float32)
    return gtab, data, nib.load(path / "mask.nii.gz").get_fdata() > 0


def stack(scan, times, folder):
    """Write a scan's files to `folder`, with its slices repeated. Returns the masked voxels."""
    for name in FILES[1:3]:
        shutil.copyfile(scan / name, folder / name)
    for name in FILES[::3]:
        image = nib.load(scan / name)
        values = np.concatenate([np.asanyarray(image.dataobj)] * times, axis=2)
        nib.Nifti1Image(values, image.affine, image.header).to_filename(folder / name)
    return np.count_nonzero(values)


def split(gtab):
    """Two sets of volumes, both well conditioned. They share a b=0 only if there is just one."""
    weighted, b0 = np.flatnonzero(~gtab.b0s_mask), np.flatnonzero(gtab.b0s_mask)
    rows = np.einsum("mi,mj->mij", gtab.bvecs, gtab.bvecs)[:, *np.triu_indices(3)]
    rng, shells, candidates = np.random.default_rng(0), gtab.bvals.round(-2), []
    for _ in range(500):
        order = rng.permutation(weighted)
        order = order[np.argsort(shells[order], kind="stable")]
        candidates.append((order[::2], order[1::2]))
    first, second = min(candidates, key=lambda parts: max(np.linalg.cond(rows[p]) for p in parts))
    return np.r_[b0[::2], first], np.r_[b0[1::2] if len(b0) > 1 else b0, second]


def table(title, *columns):
    """Print the head of a Markdown table; `row` adds to it."""
    print(f"\n{title}\n")
    row(*columns)
    row(*["---"] * len(columns))


def row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)
