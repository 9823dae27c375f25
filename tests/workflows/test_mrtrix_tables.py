"""MRtrix's four-column tables are in the scanner's frame."""

import numpy as np
import pytest
from fits import angle_between
from scipy.spatial.transform import Rotation
from subjects import AXIS, load, run, scan, write_subject

from dipy_rician.workflows.files.bvals_bvecs import read_gradients

GTAB, _, MASK = scan()
TURN = Rotation.from_rotvec([0.3, -0.9, 0.2]).as_matrix()
TABLE = np.c_[GTAB.bvecs, GTAB.bvals]


@pytest.mark.parametrize("axes", [TURN, TURN * [-1, 1, 1]], ids=["right-handed", "left-handed"])
@pytest.mark.parametrize("given_twice", [True, False])
def test_maps_follow_the_image_and_the_export_the_scanner(tmp_path, axes, given_twice):
    affine = np.eye(4)
    affine[:3, :3] = axes * [2, 2, 5]
    dwi, bvals, _, mask = write_subject(tmp_path, affine)
    table = tmp_path / "grad.b"
    np.savetxt(table, np.c_[GTAB.bvecs @ axes.T, GTAB.bvals], header="command_history: mrinfo")
    assert run([dwi, table if given_twice else bvals, table, mask], tmp_path, "--mrtrix") == 0
    assert np.median(angle_between(load(tmp_path / "evecs.nii.gz")[MASK > 0][..., 0], AXIS)) < 3
    x, y, z = axes @ AXIS
    expected = 1.4e-3 * np.array([x * x, y * y, z * z, x * y, x * z, y * z])
    expected[:3] += 0.3e-3
    found = load(tmp_path / "mrtrix_tensors.nii.gz")[MASK > 0].mean(axis=0)
    np.testing.assert_allclose(found, expected, atol=2e-5)


def test_a_heading_orders_the_columns(tmp_path):
    path = tmp_path / "grad.csv"
    np.savetxt(path, np.roll(TABLE, 1, axis=1), delimiter=",", header="bval,x,y,z", comments="")
    gtab = read_gradients(path, path, len(TABLE), 50, 0.01, np.eye(4))
    np.testing.assert_allclose(np.c_[gtab.bvecs, gtab.bvals], TABLE)


@pytest.mark.parametrize(
    ("bvals", "table", "message"),
    [
        (GTAB.bvals, np.roll(TABLE, 1, axis=1), "not MRtrix's x, y, z and b"),
        (GTAB.bvals, np.c_[np.arange(len(TABLE)), GTAB.bvecs], "not MRtrix's x, y, z and b"),
        (GTAB.bvals, TABLE[1:], "21 rows, but the image has 22"),
        (2 * GTAB.bvals, TABLE, "differ in the b-value of volumes 2, 3"),
        (TABLE, GTAB.bvecs, "give it for the directions too"),
    ],
)
def test_a_doubtful_table_is_refused(tmp_path, bvals, table, message):
    np.savetxt(tmp_path / "bval", bvals)
    np.savetxt(tmp_path / "grad", table)
    with pytest.raises(ValueError, match=message):
        read_gradients(tmp_path / "bval", tmp_path / "grad", len(TABLE), 50, 0.01, np.eye(4))
