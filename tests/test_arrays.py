"""What spares the threads of BLAS gives the usual results."""

import numpy as np
import pytest

from dipy_rician.support.arrays import left_singular, product


@pytest.mark.parametrize("order", ["C", "F"])
@pytest.mark.parametrize("shape", [(390, 45), (6, 1), (600, 500), (6, 0), (0, 6)])
@pytest.mark.parametrize("n", [0, 1, 14, 28, 100])
def test_product(n, shape, order):
    rng = np.random.default_rng(n)
    rows, matrix = rng.normal(size=(n, shape[0] + 2))[:, 1:-1], rng.normal(size=shape[::-1]).T
    found = product(rows, matrix, order)
    np.testing.assert_allclose(found, rows @ matrix, atol=1e-11, strict=True)
    assert found.flags[order]


@pytest.mark.parametrize("shape", [(64, 90), (96, 53), (288, 143)])
def test_left_singular(shape):
    matrix = np.random.default_rng(0).normal(size=shape)
    vectors, values = left_singular(matrix)
    np.testing.assert_allclose(vectors.T @ vectors, np.eye(min(shape)), atol=1e-12)
    np.testing.assert_allclose(vectors * values**2 @ vectors.T, matrix @ matrix.T, atol=1e-10)
    assert (np.diff(values) < 0).all()
