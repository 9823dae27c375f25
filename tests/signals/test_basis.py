"""Tensors, harmonics and eigensystems, against references that share no code with them."""

import itertools

import numpy as np
import pytest
from dipy.core.geometry import cart2sphere
from dipy.reconst import dti
from dipy.reconst.dti import from_lower_triangular
from dipy.reconst.shm import real_sh_descoteaux
from fits import full_tensor, random_axes, sphere_quadrature, tensor_function
from scipy.spatial.transform import Rotation

from dipy_rician import (
    coefficient_names,
    kernels,
    project_to_order_2,
    sh_to_tensor,
    tensor_to_matrix,
    tensor_to_sh,
)
from dipy_rician.kernels.eigen import eigensystems
from dipy_rician.signals import basis

pytestmark = pytest.mark.filterwarnings("ignore:The legacy descoteaux07")
ORDERS = [2, 4, 6, 8, 10]
POINTS, WEIGHTS = sphere_quadrature(16)


def dipy_basis(order, directions):
    return real_sh_descoteaux(order, *cart2sphere(*directions.T)[1:])[0]


def random_entries(order):
    return np.random.default_rng(order).normal(size=len(coefficient_names(order)))


def test_names():
    assert coefficient_names(2) == ("Dxx", "Dxy", "Dyy", "Dxz", "Dyz", "Dzz")
    assert [len(set(coefficient_names(order))) for order in ORDERS] == [6, 15, 28, 45, 66]


@pytest.mark.parametrize("order", ORDERS)
def test_the_harmonics_are_those_of_dipy(order):
    directions = np.r_[random_axes((50,)), np.eye(3), -np.eye(3)]
    np.testing.assert_allclose(
        basis.harmonics(order, directions), dipy_basis(order, directions), atol=1e-11
    )


@pytest.mark.parametrize("order", ORDERS)
def test_the_bijection_agrees_with_quadrature(order):
    entries = random_entries(order)
    expected = (WEIGHTS * tensor_function(entries, order, POINTS)) @ dipy_basis(order, POINTS)
    np.testing.assert_allclose(tensor_to_sh(entries), expected, atol=1e-11)
    np.testing.assert_allclose(sh_to_tensor(expected), entries, atol=1e-10)


@pytest.mark.parametrize("order", ORDERS)
def test_the_projection_is_the_least_squares_tensor(order):
    entries, root = random_entries(order), np.sqrt(WEIGHTS)
    design = np.array([tensor_function(unit, 2, POINTS) for unit in np.eye(6)])
    values = tensor_function(entries, order, POINTS)
    expected = np.linalg.lstsq((design * root).T, values * root)[0]
    np.testing.assert_allclose(project_to_order_2(entries), expected, atol=1e-11)


def test_the_closed_forms_of_order_4():
    entries = random_entries(4)
    d = dict(zip((name[1:] for name in coefficient_names(4)), entries, strict=True))
    projected = from_lower_triangular(project_to_order_2(entries))
    assert projected[0, 1] == pytest.approx(6 / 7 * (d["xxxy"] + d["xyyy"] + d["xyzz"]))
    pure, mixed = d["xxxx"] + d["yyyy"] + d["zzzz"], d["xxyy"] + d["xxzz"] + d["yyzz"]
    assert np.trace(projected) / 3 == pytest.approx((pure + 2 * mixed) / 5)
    u = random_axes((5,))
    only_yzzz = tensor_to_sh([name == "Dyzzz" for name in coefficient_names(4)])
    np.testing.assert_allclose(basis.harmonics(4, u) @ only_yzzz, 4 * u[:, 2] ** 3 * u[:, 1])


@pytest.mark.parametrize("order", [2, 4, 6, 8])
def test_the_matrix_has_the_eigenvalues_of_the_unfolded_tensor(order):
    entries = random_entries(order)
    ours = np.linalg.eigvalsh(tensor_to_matrix(entries))
    side = 3 ** (order // 2)
    unfolded = np.linalg.eigvalsh(full_tensor(entries, order).reshape(side, side))
    np.testing.assert_allclose(ours, unfolded[np.abs(unfolded) > 1e-9])


def test_the_rows_of_the_6_by_6_form():
    entries = random_entries(4)
    x, y, z = u = random_axes(())
    pairs = np.array([x * x, y * y, z * z, *np.sqrt(2) * np.array([x * y, x * z, y * z])])
    expected = tensor_function(entries, 4, u[None])[0]
    assert pairs @ tensor_to_matrix(entries) @ pairs == pytest.approx(expected)


@pytest.mark.parametrize("function", [tensor_to_sh, sh_to_tensor, project_to_order_2])
def test_leading_axes_and_bad_lengths(function):
    entries = np.random.default_rng(0).normal(size=(2, 3, 15))
    np.testing.assert_allclose(function(entries)[1, 2], function(list(entries[1, 2])))
    for shape in [(), (0,), (1,), (7,), (10,), (6, 3)]:
        with pytest.raises(ValueError, match="6, 15, 28"):
            function(np.ones(shape))


@pytest.mark.parametrize("order", [0, 3, -2, 2.0, True])
def test_bad_orders(order):
    with pytest.raises(ValueError, match="even integer"):
        coefficient_names(order)


def spectra():
    gaps = [0, 1e-15, 1e-13, 1e-10, 1e-8, 1e-5, 1e-2, 1]
    close = [[1 + a + b, 1 + a, 1] for a, b in itertools.product(gaps, gaps)]
    return [*close, [1, 0, 0], [1, 1, 0], [1, 0, -1], [0, 0, -1], [-1, -1, -1], [1, 1e-9, 1e-18]]


@pytest.mark.parametrize("scale", [1e-30, 1e-3, 1e30])
def test_eigensystems_agree_with_lapack(scale):
    turns = [*Rotation.random(20, 0).as_matrix(), *itertools.permutations(np.eye(3))]
    turns += list(Rotation.from_rotvec(1e-9 * random_axes((3,))).as_matrix())
    tensors = np.einsum("rij,sj,rkj->rsik", turns, spectra(), turns).reshape(-1, 3, 3)
    random = from_lower_triangular(np.random.default_rng(0).normal(size=(2000, 6)))
    tensors = np.r_[(tensors + tensors.mT) / 2, random]
    params = eigensystems(scale * tensors.reshape(-1, 9))
    evals, evecs = params[:, :3] / scale, params[:, 3:].reshape(-1, 3, 3)
    np.testing.assert_allclose(evals, np.linalg.eigvalsh(tensors)[:, ::-1], atol=1e-13, rtol=0)
    assert (np.diff(evals) <= 0).all()
    np.testing.assert_allclose(evecs.mT @ evecs - np.eye(3), 0, atol=1e-13)
    np.testing.assert_allclose(tensors @ evecs, evecs * evals[:, None], atol=1e-13, rtol=0)


@pytest.mark.parametrize("scale", [1e-30, 1e-3, 1e30])
def test_the_quick_maps_agree_with_lapack(scale):
    rng = np.random.default_rng(0)
    turns = Rotation.random(45, 0).as_matrix()
    evals = np.r_[spectra(), -np.sort(rng.normal(size=(200, 3)))]
    tensors = np.einsum("rij,sj,rkj->srik", turns, evals, turns)
    axes = random_axes((len(evals),))
    triangles = np.ascontiguousarray(scale * dti.lower_triangular(tensors).mT)
    scalar_maps = kernels.load(kernels.preferred()).scalar_maps
    maps = scalar_maps(triangles, axes)
    fa, squared_sine, *diffusivities = (maps[k].T for k in ("fa", "squared_sine", "md", "ad", "rd"))
    expected = [evals.mean(axis=1), evals[:, 0], evals[:, 1:].mean(axis=1)]
    # Where the two largest eigenvalues meet, the root of a cubic has half of the digits.
    apart = evals[:, 0] - evals[:, 1] > 1e-3
    errors = np.abs(np.array(diffusivities) / scale - np.array(expected)[:, None])
    assert errors.max() < 1e-7 and errors[..., apart].max() < 1e-11
    np.testing.assert_allclose(fa - dti.fractional_anisotropy(evals), 0, atol=1e-13)
    cosines = turns[:, :, 0] @ axes.T
    np.testing.assert_allclose(squared_sine[:, apart], 1 - cosines[:, apart] ** 2, atol=1e-9)
    assert ((squared_sine >= 0) & (squared_sine <= 1)).all()
    of_zeros = scalar_maps(np.zeros((1, 6, 1)), axes[:1])
    assert 0 <= of_zeros.pop("squared_sine") <= 1 and not np.any([*of_zeros.values()])


def test_a_zero_tensor_has_a_zero_eigensystem():
    assert not eigensystems(np.zeros((1, 9))).any()
