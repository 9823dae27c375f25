"""Flipped and swapped gradient axes."""

import numpy as np
import pytest
from dipy.core.gradients import gradient_table
from faults import named, only_one, ring, rough_fit, table, told

from dipy_rician import RicianBayesModel

pytestmark = pytest.mark.filterwarnings("error")
GTAB = table(1, (1000, 12))
DATA = ring(GTAB)


def turned(components, bvecs=GTAB.bvecs):
    """With directions made of components such as ["-y", "x", "z"]."""
    columns = [(-1 if "-" in c else 1) * bvecs[:, "xyz".index(c[-1])] for c in components]
    return gradient_table(GTAB.bvals, bvecs=np.transpose(columns))


@pytest.mark.parametrize("components", ["x -y z", "x y -z", "y x z", "-z y x", "y z x"])
def test_the_remedy_undoes_the_fault(components):
    wrong = turned(components.split())
    remedy = only_one("gradient_axes.turned", wrong, DATA).details["components"]
    mended = turned(remedy, wrong.bvecs)
    np.testing.assert_allclose(np.abs(np.vecdot(mended.bvecs, GTAB.bvecs))[1:], 1)


def test_the_fit_warns_and_the_affine_tells_whether_a_flip_is_fsls_convention():
    with pytest.warns(UserWarning, match="may be FSL's convention"):
        fit = RicianBayesModel(turned(["-x", "y", "z"]), target_ess=20).fit(DATA)
    right_handed, left_handed = (
        named(fit.check(DATA, affine))["gradient_axes.turned"].message
        for affine in (np.eye(4), np.diag([-1, 1, 1, 1]))
    )
    assert "bvecs * [-1, 1, 1]" in right_handed and "FSL" not in left_handed


def test_the_right_table_and_images_without_three_axes_are_not_accused():
    assert not told(GTAB, DATA) and not told(turned("yxz"), DATA[:, 3])


def test_a_fit_without_a_survey_is_checked_on_request():
    assert "gradient_axes.turned" in named(rough_fit(turned("yxz"), DATA, survey=False).check(DATA))
