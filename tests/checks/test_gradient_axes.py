"""Flipped and swapped gradient axes."""

import re

import numpy as np
import pytest
from dipy.core.gradients import gradient_table
from faults import accusations, only_finding, ring, rough_fit, table

pytestmark = pytest.mark.filterwarnings("error")
GTAB = table(1, (1000, 12))
DATA = ring(GTAB)


def turned(components, bvecs=GTAB.bvecs):
    """With directions made of components such as "-y, x, z"."""
    columns = [
        (-1 if "-" in c else 1) * bvecs[:, "xyz".index(c[-1])] for c in components.split(",")
    ]
    return gradient_table(GTAB.bvals, bvecs=np.transpose(columns))


@pytest.mark.parametrize(
    ("components", "fault"),
    [
        ("x, -y, z", "y flipped"),
        ("x, y, -z", "z flipped"),
        ("y, x, z", "x and y swapped"),
        ("-z, y, x", "x and z swapped, and x flipped"),
        ("y, z, x", "x, y and z in another order"),
    ],
)
def test_the_fault_is_named_and_the_remedy_undoes_it(components, fault):
    wrong = turned(components)
    message = only_finding("gradient_axes", wrong, DATA).message
    assert f"have {fault}, relative" in message
    mended = turned(re.search(r"by \((.*?)\)", message)[1], wrong.bvecs)
    np.testing.assert_allclose(np.abs(np.vecdot(mended.bvecs, GTAB.bvecs))[1:], 1)


def test_the_affine_tells_whether_a_flip_is_fsls_convention():
    fit = rough_fit(turned("-x, y, z"), DATA)
    unknown, right_handed, left_handed = (
        accusations(fit.check(DATA, affine))[0].message
        for affine in (None, np.eye(4), np.diag([-1, 1, 1, 1]))
    )
    assert "may be FSL's convention" in unknown and "FSL" not in left_handed
    assert "That is FSL's convention" in right_handed and "bvecs * [-1, 1, 1]" in right_handed


def test_the_right_table_and_fits_without_three_axes_are_not_accused():
    assert not accusations(rough_fit(GTAB, DATA).check(DATA))
    assert not accusations(rough_fit(turned("y, x, z"), DATA)[:, 3].check(DATA[:, 3]))
