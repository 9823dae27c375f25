"""Simulated scans as a BIDS dataset, named as QSIPrep names them or as raw data."""

import json

import nibabel as nib
import numpy as np

# QSIPrep's grid, whose determinant is positive.
LPS = np.diag([-2.0, -2, 2, 1])


def describe(root, pipeline="qsiprep"):
    """Raw data have no pipeline."""
    made = {"DatasetType": "derivative", "GeneratedBy": [{"Name": pipeline, "Version": "1.0.1"}]}
    content = {"Name": "Simulated", "BIDSVersion": "1.9.0", **(made if pipeline else {})}
    root.mkdir(parents=True, exist_ok=True)
    (root / "dataset_description.json").write_text(json.dumps(content))


def write_table(stem, gtab):
    np.savetxt(f"{stem}.bval", gtab.bvals[None], "%g")
    np.savetxt(f"{stem}.bvec", gtab.bvecs.T, "%.8f")


def add_scan(root, name, gtab, data, mask=None, labels=None, desc="_desc-preproc", affine=LPS):
    """`name` holds its entities, such as sub-01_ses-1_space-ACPC. A table of None is inherited."""
    folder = root.joinpath(*(each for each in name.split("_") if each[:3] in ("sub", "ses")), "dwi")
    folder.mkdir(parents=True, exist_ok=True)
    images = {f"{desc}_dwi": data, "_desc-brain_mask": mask, "_seg-lobes_dseg": labels}
    for ending, values in images.items():
        if values is not None:
            image = nib.Nifti1Image(np.asarray(values, np.float32), affine)
            image.to_filename(folder / f"{name}{ending}.nii.gz")
    if gtab is not None:
        write_table(folder / f"{name}{desc}_dwi", gtab)
    return folder
