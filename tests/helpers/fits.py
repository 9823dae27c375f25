"""Small phantoms, their fits, and comparisons, for the tests of what a user holds."""

import functools
import itertools
import warnings

import numpy as np
import phantom
from scipy.special import roots_legendre

from dipy_rician import ConvergenceWarning, RicianBayesModel, coefficient_names

SHAPE = (5, 4, 3)


def quiet_fit(gtab, data, mask=None, **options):
    """A fit, for tests that do not depend on every voxel's convergence."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        return RicianBayesModel(gtab, **options).fit(data, mask=mask)


def random_axes(shape, seed=0):
    axes = np.random.default_rng(seed).normal(size=(*shape, 3))
    return axes / np.linalg.norm(axes, axis=-1, keepdims=True)


def white_matter(shape=SHAPE, protocol="clinical", snr=20, n_coils=1):
    """The table and the data of single fibres along `random_axes(shape)`."""
    gtab = phantom.protocol(protocol)
    clean = phantom.signal(gtab, phantom.cylinders(random_axes(shape)))
    return gtab, phantom.add_noise(clean, snr, 1, n_coils)


def crossing_signal(gtab, degrees):
    """The two axes, and the noise-free signal of equal fibres along them."""
    angle = np.radians(degrees)
    axes = np.array([[1, 0, 0], [np.cos(angle), np.sin(angle), 0]])
    return axes, phantom.signal(gtab, phantom.cylinders(axes)).mean(axis=0)


@functools.cache
def masked_fit(**options):
    """A fit with one face outside the mask, and a voxel at (2, 2, 2) that cannot be fitted."""
    gtab, data = white_matter()
    data[2, 2, 2] = 0
    mask = np.ones(SHAPE, bool)
    mask[0] = False
    return quiet_fit(gtab, data, mask, **options)


def angle_between(a, b):
    """In degrees, between unit vectors whose sign means nothing."""
    return np.degrees(np.arccos(np.minimum(np.abs(np.vecdot(a, b)), 1)))


def assert_same_fit(a, b):
    """Bit for bit, in all that a fit stores."""
    assert a.shape == b.shape
    np.testing.assert_array_equal(a.mask, b.mask)
    np.testing.assert_array_equal(a.diagnostics.unfitted, b.diagnostics.unfitted)
    left, right = (fit._estimates.take(fit._rows[fit._rows >= 0]) for fit in (a, b))
    assert left.facts == right.facts and left.prior == right.prior
    np.testing.assert_array_equal(left.parameters, right.parameters, strict=True)
    np.testing.assert_array_equal(left.draws, right.draws, strict=True)
    for group in ("maps", "moments", "traces"):
        assert list(getattr(left, group)) == list(getattr(right, group))
        for name, values in getattr(left, group).items():
            np.testing.assert_array_equal(values, getattr(right, group)[name], strict=True)


def sphere_quadrature(n):
    """Points and weights that are exact for polynomials of degree below 2n."""
    z, weights = roots_legendre(n)
    z, turn = np.meshgrid(z, np.pi * (np.arange(2 * n) + 0.3) / n)
    points = np.stack([np.sqrt(1 - z**2) * np.cos(turn), np.sqrt(1 - z**2) * np.sin(turn), z], -1)
    return points.reshape(-1, 3), np.tile(weights, 2 * n) * np.pi / n


def full_tensor(entries, order):
    """All 3 × ... × 3 entries, from the distinct ones by their names."""
    by_name = dict(zip(coefficient_names(order), entries, strict=True))
    cells = itertools.product("xyz", repeat=order)
    return np.reshape([by_name["D" + "".join(sorted(cell))] for cell in cells], (3,) * order)


def tensor_function(entries, order, directions):
    """The diffusivity by its definition: the tensor, contracted with each direction."""
    values = full_tensor(entries, order) @ directions.T
    for _ in range(order - 1):
        values = (values * directions.T).sum(axis=-2)
    return values
