"""A small head in a template's space, and subjects who are warped copies of it."""

import h5py
import nibabel as nib
import numpy as np
import phantom
from nibabel.affines import apply_affine, from_matvec

SPACE = "MNI152NLin2009cAsym"
CENTRE, RADII = np.array([0.0, -18, 8]), np.array([20.0, 23, 17])
TEMPLATE, TEMPLATE_SHAPE = from_matvec(np.eye(3), CENTRE - 27.3), (56, 56, 56)
NAMES = {
    **{2: "Left-Cerebral-White-Matter", 3: "Left-Cerebral-Cortex", 4: "Left-Lateral-Ventricle"},
    **{41: "Right-Cerebral-White-Matter", 42: "Right-Cerebral-Cortex"},
    43: "Right-Lateral-Ventricle",
}
TO_LPS = np.array([-1, -1, 1])


def points_of(shape, affine):
    return apply_affine(affine, np.moveaxis(np.indices(shape), 0, -1))


def grid(shape, size):
    """QSIPrep's orientation, with the origin in the middle."""
    return from_matvec(np.diag(size * TO_LPS), -size * TO_LPS * (np.array(shape) - 1) / 2)


def aseg(points):
    """The labels at points of the template. The white matter has folds."""
    x, y, z = np.moveaxis((points - CENTRE) / RADII, -1, 0)
    r = np.sqrt(x**2 + y**2 + z**2)
    white = r < 0.68 + 0.1 * np.sin(5 * x + 1) * np.cos(4 * y) + 0.05 * np.sin(4 * z + 3 * y)
    labels = np.select([r < 0.25, white, r < 1], [4, 2, 3])
    return (labels + 39 * ((x > 0) & (labels > 0))).astype(np.int16)


def fa(labels):
    return np.select([np.isin(labels, (2, 41)), np.isin(labels, (3, 42))], [0.7, 0.1])


def scan(gtab, labels, seed, snr=25):
    tensors = np.where(np.isin(labels, (4, 43)), 2e-3, 0.8e-3)[..., None, None] * np.eye(3)
    tensors[np.isin(labels, (2, 41))] = phantom.cylinders(np.array([0.0, 1, 0]), 1.6e-3, 0.4e-3)
    return phantom.add_noise(phantom.signal(gtab, tensors) * (labels > 0)[..., None], snr, seed)


def write_atlas(path, values=None):
    """In the template's space. Unless other values are given it is `aseg`, with its names."""
    path.parent.mkdir(parents=True, exist_ok=True)
    if values is None:
        values, rows = aseg(points_of(TEMPLATE_SHAPE, TEMPLATE)), NAMES.items()
        table = path.with_name(path.name.removesuffix(".nii.gz") + ".tsv")
        table.write_text("index\tname\n" + "".join(f"{i}\t{name}\n" for i, name in rows))
    nib.Nifti1Image(values, TEMPLATE).to_filename(path)
    return path


def write_template(path):
    """In FMRIB's unit, in which an FA of 1 is 10,000."""
    return write_atlas(path, np.int16(1e4 * fa(aseg(points_of(TEMPLATE_SHAPE, TEMPLATE)))))


def write_transform(path, seed):
    """A composite as ANTs writes it. Returns its map from a scan's points to the template's."""
    rng = np.random.default_rng(seed)
    matrix, phases = np.eye(3) + rng.normal(0, 0.04, (3, 3)), rng.uniform(0, 6, 3)
    shift, pivot = TO_LPS * CENTRE + rng.normal(0, 0.7, 3), rng.normal(0, 5, 3)
    size, spacing, origin = (25, 27, 23), 3.0, TO_LPS * CENTRE - 36

    def bend(points):
        return 1.5 * np.sin(np.roll(points, 1, axis=-1) / 12 + phases)

    field = bend(points_of(size, from_matvec(spacing * np.eye(3), origin)))
    fixed = np.r_[size, origin, 3 * [spacing], np.eye(3).ravel()]
    parts = {
        "Composite": (),
        "DisplacementField": (np.moveaxis(field, -1, 0).ravel("F"), fixed),
        "Affine": (np.r_[matrix.ravel(), shift], pivot),
    }
    path.parent.mkdir(parents=True, exist_ok=True)
    with h5py.File(path, "w") as file:
        for i, (kind, numbers) in enumerate(parts.items()):
            group = file.create_group(f"TransformGroup/{i}")
            group["TransformType"] = [f"{kind}Transform_double_3_3".encode()]
            for name, values in zip(("Parameters", "FixedParameters"), numbers, strict=False):
                group[f"Transform{name}"] = values

    def to_template(points):
        moved = (TO_LPS * points - pivot) @ matrix.T + pivot + shift
        return TO_LPS * (moved + bend(moved))

    return to_template
