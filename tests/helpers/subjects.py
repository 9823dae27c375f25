"""Small scans on disk, and the command run on them in this process."""

import functools
import json
from pathlib import Path

import living
import nibabel as nib
import numpy as np
import phantom
from dipy.workflows.base import IntrospectiveArgumentParser

from dipy_rician.workflows import main

AFFINE = np.array([[-2.0, 0, 0, 9], [0, 2, 0, -7], [0, 0, 3, 4], [0, 0, 0, 1]])
SHAPE = (6, 5, 3)
AXIS = np.array([2.0, 1, 2]) / 3
SNR = 40
TWO_SHELLS = living.shells(3, (1000, 20), (2000, 20))
NAMES = ("dwi.nii.gz", "dwi.bval", "dwi.bvec", "mask.nii.gz")


@functools.cache
def scan(protocol="short", seed=0, n_coils=1):
    """The table, whole-numbered data of one bundle along `AXIS`, and a mask without one row."""
    gtab = phantom.protocol(protocol)
    clean = phantom.signal(gtab, phantom.cylinders(np.broadcast_to(AXIS, (*SHAPE, 3))))
    data = phantom.add_noise(clean, SNR, seed, n_coils).round().astype(np.float32)
    data.flags.writeable = False
    mask = np.ones(SHAPE, np.uint8)
    mask[0] = 0
    return gtab, data, mask


def save(path, values, affine=AFFINE):
    nib.Nifti1Image(values, affine).to_filename(path)
    return path


def load(path):
    return np.asanyarray(nib.load(path).dataobj)


def write_subject(folder, affine=AFFINE, **kind):
    """The command's four files."""
    gtab, data, mask = scan(**kind)
    Path(folder).mkdir(parents=True, exist_ok=True)
    files = [Path(folder) / name for name in NAMES]
    save(files[0], data, affine)
    np.savetxt(files[1], gtab.bvals[None], "%g")
    np.savetxt(files[2], gtab.bvecs.T)
    save(files[3], mask, affine)
    return files


def write_tissue(folder, seed=0, snr=SNR):
    """The command's four files, for living tissue on two shells."""
    files = write_subject(folder)
    clean = living.voxels(TWO_SHELLS, np.prod(SHAPE), seed).signal
    save(files[0], living.noisy(clean, snr, seed).reshape(*SHAPE, -1).astype(np.float32))
    np.savetxt(files[1], TWO_SHELLS.bvals[None], "%g")
    np.savetxt(files[2], TWO_SHELLS.bvecs.T)
    return files


def read_record(folder):
    return json.loads((Path(folder) / "record.json").read_text())


def names_in(folder):
    return {path.name for path in Path(folder).iterdir()}


def dipy_command(flow, *arguments):
    """Run a workflow through DIPY's own parser."""
    parser = IntrospectiveArgumentParser()
    parser.add_workflow(flow)
    flow.run(**parser.get_flow_args([str(each) for each in arguments]))


def run(files, out_dir, *options, command=main):
    """The exit code of a quick fit."""
    quick = ["--target_ess", 60, "--n_samples", 30, "--num_threads", 1]
    return command([str(each) for each in (*files, "--out_dir", out_dir, *quick, *options)])
