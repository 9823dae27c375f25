"""The one rule by which checks tell an effect from chance."""

import numpy as np
import pytest

from dipy_rician.support.significance import is_significant, median_with_error


@pytest.mark.parametrize(("n_comparisons", "needed"), [(1, 4), (100, 5)])
def test_more_comparisons_need_a_larger_effect(n_comparisons, needed):
    effects = 0.1 * np.array([-needed - 0.05, needed - 0.05, needed + 0.05, np.nan])
    assert is_significant(effects, 0.1, n_comparisons).tolist() == [False, False, True, False]


def test_the_error_of_a_median_is_about_its_scatter():
    samples = np.random.default_rng(0).normal(size=(500, 200))
    medians, errors = np.transpose([median_with_error(each) for each in samples])
    assert errors.mean() == pytest.approx(medians.std(), rel=0.15)
