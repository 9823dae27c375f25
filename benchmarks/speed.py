"""Where the samplers' time goes, beside DIPY's NLLS fit of the same data in the same run."""

import os
import shutil
import subprocess
import tempfile
import time
from pathlib import Path
from unittest import mock

import nibabel as nib
import numpy as np
import phantom
from common import THREADS, converged, load_scan, ours, peer, row, simulate, table, tissue

from dipy_rician import kernels
from dipy_rician.sampling.problem import pose_problem

# DIPY's NLLS takes about the same time for every voxel, so it is timed on a subset and scaled up.
PEER_VOXELS = 5000


def nlls_seconds_per_voxel(gtab, voxels):
    subset = voxels[:: -(-len(voxels) // PEER_VOXELS)]
    return peer(gtab, subset, "NLLS").wall / len(subset)


def bare_loop_seconds(fit, voxel):
    """For one evaluation of one voxel's likelihood, with nothing else going on."""
    problem = pose_problem(fit.model._options, fit.model._protocol, 1e-3)
    signal, passes = (voxel / voxel.max()).astype(np.float32)[None], 10**8 // len(voxel)
    start = time.perf_counter()
    kernels.load(kernels.preferred()).probe_likelihood_loop(problem, signal, passes)
    return (time.perf_counter() - start) / passes


def thread_gain(gtab, data, mask, options):
    if "regularization" in options:
        options = {**options, "max_sweeps": 24, "n_samples": 8}
    one, two = (ours(gtab, data, mask, **options, num_threads=n).wall for n in (1, THREADS))
    return one / two


def case(label, gtab, data, mask=None, **options):
    fit, wall, cpu = ours(gtab, data, mask, **options)
    voxels = data[fit.mask]
    nlls = len(voxels) * nlls_seconds_per_voxel(gtab, voxels)
    ess, passes = fit.diagnostics.ess.sum(), fit._estimates.maps["passes"].sum()
    row(
        label,
        f"{len(voxels):,}",
        f"{wall:.1f} ({cpu:.0f})",
        f"**{wall / nlls:.2f}**",
        converged(fit),
        f"{ess / wall:,.0f}",
        f"{passes / ess:.1f}",
        f"{passes * bare_loop_seconds(fit, voxels[0]) / cpu:.0%}",
        f"{thread_gain(gtab, data, mask, options):.2f}",
    )


def head(title):
    table(
        title,
        "case",
        "voxels",
        "seconds (CPU)",
        "× NLLS",
        "converged",
        "effective draws a second",
        "passes an effective draw",
        "time in the likelihood",
        "gain of thread 2",
    )


def voxelwise(folder):
    head(f"Independent voxels on {THREADS} threads, {kernels.preferred()}")
    gtab, clinical = simulate("clinical", tissue("white", 20_000), 20)
    ours(gtab, clinical[:100])  # imports and tables
    case("default, clinical, SNR 20", gtab, clinical)
    if scan := load_scan(folder, "siemens_b2000"):
        case("default, siemens_b2000", *scan)
    case("augmented, clinical, SNR 20", gtab, clinical[:2000], sampler="augmented")
    multishell, data = simulate("multishell", tissue("white", 5000), 20)
    for order, n in ((4, 5000), (6, 1000)):
        case(f"order {order}, multishell, SNR 20", multishell, data[:n], order=order)
    for name in kernels.available()[1:]:
        with mock.patch.dict(os.environ, {kernels.VARIABLE: name}):
            case(f"default, clinical, {name}", gtab, clinical[:5000])
    mrtrix(gtab, clinical)


def mrtrix(gtab, data):
    if not shutil.which("dwi2tensor"):
        print("\n(MRtrix is not installed)")
        return
    with tempfile.TemporaryDirectory() as folder:
        nib.save(
            nib.Nifti1Image(
                data.reshape(100, -1, 10, data.shape[-1]).astype(np.float32), np.eye(4)
            ),
            Path(folder) / "dwi.nii",
        )
        np.savetxt(Path(folder) / "grad.b", np.c_[gtab.bvecs, gtab.bvals])
        command = f"dwi2tensor -quiet -nthreads {THREADS} -grad grad.b dwi.nii dt.nii"
        start = time.perf_counter()
        subprocess.run(command.split(), cwd=folder, check=True)
        wall = time.perf_counter() - start
    ratio = wall / len(data) / nlls_seconds_per_voxel(gtab, data)
    print(f"\nMRtrix's dwi2tensor on the clinical voxels, files included: {ratio:.3f} × NLLS.")


def paper_size(folder):
    head(f"A gaussian field of the paper's size on {THREADS} threads, {kernels.preferred()}")
    scan = simulate("wide", phantom.brain((68, 69, 4)).tensors, 15, repeats=3)
    for order in (2, 4):
        case(f"order {order}", *scan, regularization="gaussian", order=order)
