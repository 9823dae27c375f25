"""Our file of peaks reads back as DIPY's does, and is smaller."""

import h5py
import numpy as np
import pytest
from dipy.io.peaks import save_pam
from fits import masked_fit
from subjects import AFFINE

from dipy_rician.workflows.files.pam import write_pam


def scattered_fit(inside, order):
    """Voxels of a small fit, repeated over a mask."""
    fit = masked_fit(order=order)
    rows = np.full(inside.shape, -1)
    rows[inside] = np.resize(fit._rows[fit._rows >= 0], inside.sum())
    return fit._with(fit._estimates, rows)


def write_both(folder, inside, order=2):
    fit, paths = scattered_fit(inside, order), (folder / "ours.pam5", folder / "theirs.pam5")
    write_pam(paths[0], fit[inside].peaks(npeaks=2, affine=AFFINE), inside)
    save_pam(paths[1], fit.peaks(npeaks=2, affine=AFFINE))
    return paths


@pytest.mark.parametrize("order", [2, 4])
@pytest.mark.parametrize("shape", [(1, 1, 1), (7, 5, 1), (2, 10, 6), (8, 7, 11)])
def test_the_content_is_that_of_save_pam(tmp_path, shape, order):
    inside = np.random.default_rng(0).random(shape) < 0.05
    inside[-1, -1, -1] = True
    ours, theirs = write_both(tmp_path, inside, order)
    with h5py.File(ours) as found, h5py.File(theirs) as expected:
        assert dict(found.attrs) == dict(expected.attrs)
        assert set(found["pam"]) == set(expected["pam"])
        for name, values in expected["pam"].items():
            np.testing.assert_array_equal(found["pam"][name][:], values[:], strict=True)


def test_empty_space_takes_no_room(tmp_path):
    inside = np.linalg.norm(np.indices((30, 30, 30)) - 15, axis=0) < 8
    ours, theirs = (path.stat().st_size for path in write_both(tmp_path, inside))
    assert ours < 2.5 * inside.mean() * theirs
