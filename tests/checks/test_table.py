"""A gradient table that does not belong to the volumes."""

import numpy as np
import pytest
from dipy.core.gradients import gradient_table
from faults import fibres, only_finding, table

from dipy_rician import RicianKurtosisModel

pytestmark = pytest.mark.filterwarnings("error")
TWO_SHELLS = table(2, (1000, 20), (2000, 20))


def with_rows(gtab, directions=slice(None), b_values=slice(None)):
    return gradient_table(gtab.bvals[b_values], bvecs=gtab.bvecs[directions])


def shuffled(gtab):
    n_b0 = gtab.b0s_mask.sum()
    return np.r_[:n_b0, n_b0 + np.random.default_rng(1).permutation(len(gtab.bvals) - n_b0)]


@pytest.mark.parametrize(("n_b0", "n"), [(4, 30), (1, 20), (1, 12)])
def test_shuffled_directions(n_b0, n):
    gtab = table(n_b0, (1000, n))
    finding = only_finding("misfit", with_rows(gtab, shuffled(gtab)), fibres(gtab))
    assert finding.level == "unreliable" and "at b = 1000" in finding.message
    assert ("times the scatter of the b=0 volumes" in finding.message) == (n_b0 > 1)


@pytest.mark.parametrize(("shift", "volume"), [(1, 1), (-1, 30)])
def test_a_table_that_is_one_row_off(shift, volume):
    data = np.roll(fibres(table(1)), shift, axis=-1)
    assert f"volume {volume} (" in only_finding("misfit", table(1), data).message


@pytest.mark.parametrize("options", [{}, {"model": RicianKurtosisModel}], ids=["tensor", "dki"])
@pytest.mark.parametrize(
    "rows", [shuffled(TWO_SHELLS), np.r_[:2, 22:42, 2:22]], ids=["shuffled", "shells exchanged"]
)
def test_b_values_in_another_order(rows, options):
    data = fibres(TWO_SHELLS, (5, 5, 4))
    finding = only_finding("misfit", with_rows(TWO_SHELLS, b_values=rows), data, **options)
    assert finding.level == "unreliable"


def test_two_rows_that_changed_places():
    gtab, rows = table(), np.r_[:6, 20, 7:20, 6, 21:34]
    assert "volumes 6, 20 (" in only_finding("misfit", with_rows(gtab, rows), fibres(gtab)).message
