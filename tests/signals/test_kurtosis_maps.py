"""The quick maps of draws, against their definitions and against DIPY's."""

import numpy as np
import pytest
from dipy.reconst import dki
from fits import sphere_quadrature
from scipy.spatial.transform import Rotation

from dipy_rician.signals import basis
from dipy_rician.signals.kurtosis_maps import LEAST_KURTOSIS, MOST_KURTOSIS, KurtosisMaps

pytestmark = pytest.mark.filterwarnings("error")
DIPYS = {
    "mk": lambda params: dki.mean_kurtosis(params, max_kurtosis=10),
    "ak": dki.axial_kurtosis,
    "rk": dki.radial_kurtosis,
    "mkt": dki.mean_kurtosis_tensor,
    "rtk": dki.radial_tensor_kurtosis,
    "kfa": dki.kurtosis_fractional_anisotropy,
}
EIGENVALUES = [
    (1, 1, 1),
    (1 + 1e-9, 1, 1 - 1e-9),
    (1.01, 1, 0.99),
    (1.7, 0.3, 0.3),
    (1.2, 1.2, 0.2),
    (1.5, 0.6, 0.3),
    (2, 0.02, 0.02),
    (2, 0.2, 0.02),
    (2, 2, 0.02),
]


def form(matrices, directions):
    return np.einsum("...i,nij,...j->n...", directions, matrices, directions)


class Voxels:
    """Turned at random. V is D times another positive form, so that K stays within its bounds."""

    def __init__(self, evals, n=6):
        rng = np.random.default_rng(0)
        self.axes = Rotation.random(n, rng=rng).as_matrix()
        self.tensors = 1e-3 * self.axes * evals @ self.axes.mT
        mixing = np.eye(3) + 0.3 * rng.normal(size=(n, 3, 3))
        root = np.sqrt(1e-3 * np.abs(evals)) * self.axes
        self.others = root @ mixing @ mixing.mT @ root.mT
        points, weights = sphere_quadrature(6)
        d = form(self.tensors, points) * weights
        harmonics = (
            d @ basis.harmonics(2, points),
            (d * form(self.others, points)) @ basis.harmonics(4, points),
        )
        self.parameters = np.c_[np.ones(n), *harmonics, np.ones(n)]

    def kurtosis(self, directions):
        """Along directions in each voxel's eigenframe."""
        others, tensors = (self.axes.mT @ each @ self.axes for each in (self.others, self.tensors))
        return form(others, directions) / form(tensors, directions)


@pytest.mark.parametrize("evals", EIGENVALUES, ids=str)
def test_mk_is_the_mean_over_the_sphere(evals):
    voxels, (points, weights) = Voxels(evals), sphere_quadrature(80)
    expected = voxels.kurtosis(points) @ weights / (4 * np.pi)
    np.testing.assert_allclose(KurtosisMaps(voxels.parameters).mk, expected, rtol=1e-4)


@pytest.mark.parametrize(
    "evals", [each for each in EIGENVALUES if each[0] > each[1] + 1e-3], ids=str
)
def test_ak_and_rk_are_along_and_round_the_main_direction(evals):
    voxels, angles = Voxels(evals), np.pi * np.arange(200) / 200
    maps, ring = KurtosisMaps(voxels.parameters), np.c_[0 * angles, np.cos(angles), np.sin(angles)]
    np.testing.assert_allclose(maps.ak, voxels.kurtosis(np.eye(3)[0]), rtol=1e-6)
    np.testing.assert_allclose(maps.rk, voxels.kurtosis(ring).mean(axis=1), rtol=1e-6)


@pytest.mark.parametrize("evals", EIGENVALUES, ids=str)
def test_a_kurtosis_that_is_the_same_in_all_directions_needs_no_clear_axis(evals):
    voxels, (points, weights) = Voxels(evals), sphere_quadrature(6)
    variance = 0.8 * form(voxels.tensors, points) ** 2
    voxels.parameters[:, 7:-1] = (variance * weights) @ basis.harmonics(4, points)
    maps = KurtosisMaps(voxels.parameters)
    np.testing.assert_allclose([maps.ak, maps.rk], 0.8, rtol=1e-5)


@pytest.mark.parametrize("name", DIPYS)
def test_maps_equal_dipys_within_its_bounds_and_beyond(name):
    """DIPY's mk is approximate where eigenvalues are close, so these are far apart."""
    parameters = Voxels((1.5, 0.6, 0.3), n=30).parameters
    parameters[:, 7:-1] *= np.resize([1, 0, -0.1, -5, 50], 30)[:, None]
    maps = KurtosisMaps(parameters.reshape(10, 3, -1))
    values = getattr(maps, name)
    np.testing.assert_allclose(values, DIPYS[name](maps.model_params), rtol=2e-4, strict=True)
    assert name == "kfa" or (values.min(), values.max()) == (LEAST_KURTOSIS, MOST_KURTOSIS)


@pytest.mark.parametrize("evals", [(1.5, 0.5, -0.1), (1, -0.5, -0.5), (0, 0, 0)], ids=str)
@pytest.mark.parametrize("name", ["mk", "ak", "rk", "rtk"])
def test_maps_are_0_where_the_tensor_is_not_positive(name, evals):
    np.testing.assert_array_equal(getattr(KurtosisMaps(Voxels(evals).parameters), name), 0)


@pytest.mark.parametrize("name", [*DIPYS, "kt"])
@pytest.mark.parametrize("unit", [1e-6, 1e3])
def test_the_unit_of_diffusivity_does_not_matter(name, unit):
    parameters = Voxels((1.5, 0.6, 0.3)).parameters
    scaled = parameters * unit ** np.repeat([0, 1, 2, 0], [1, 6, 15, 1])
    np.testing.assert_allclose(
        *(getattr(KurtosisMaps(each), name) for each in (scaled, parameters))
    )
