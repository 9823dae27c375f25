"""Products in pieces are the whole product."""

import numpy as np
import pytest

from dipy_rician.support.arrays import product


@pytest.mark.parametrize("order", ["C", "F"])
@pytest.mark.parametrize("shape", [(390, 45), (6, 1), (600, 500)])
@pytest.mark.parametrize("n", [0, 1, 14, 28, 100])
def test_product(n, shape, order):
    rng = np.random.default_rng(n)
    rows, matrix = rng.normal(size=(n, shape[0] + 2))[:, 1:-1], rng.normal(size=shape[::-1]).T
    found = product(rows, matrix, order)
    np.testing.assert_allclose(found, rows @ matrix, atol=1e-11, strict=True)
    assert found.flags[order]
