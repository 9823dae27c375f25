"""Peaks agree with DIPY's own, and its files and trackers take them."""

import numpy as np
import phantom
import pytest
from dipy.data import default_sphere, get_sphere
from dipy.direction import peak_directions, peaks_from_model
from dipy.io.peaks import load_pam, save_pam
from fits import angle_between, crossing_signal, masked_fit, quiet_fit

from dipy_rician import RicianBayesModel
from dipy_rician.signals import basis
from dipy_rician.signals.peaks import harmonic_peaks

pytestmark = pytest.mark.filterwarnings("ignore:The legacy descoteaux07")


class Lookup:
    """Lets ``peaks_from_model`` work on a finished fit: the data are the voxel's index."""

    def __init__(self, fit):
        self.fit = lambda index: fit[tuple(index)]


@pytest.mark.parametrize("sphere", [default_sphere, get_sphere(name="repulsion200")])
def test_at_order_2_the_peak_is_the_principal_eigenvector(sphere):
    fit = masked_fit()
    pam = fit.peaks(sphere=sphere, npeaks=2)
    np.testing.assert_array_equal(pam.peak_dirs[..., 0, :], fit.evecs[..., 0])
    fitted = fit.md > 0
    assert (pam.peak_indices[~fitted] == -1).all() and (pam.peak_indices[..., 1] == -1).all()
    axes = fit.evecs[fitted][..., 0]
    np.testing.assert_allclose(
        angle_between(sphere.vertices[pam.peak_indices[fitted, 0]], axes),
        angle_between(sphere.vertices, axes[:, None]).min(axis=1),
    )
    one = fit[1, 1, 1]
    extremes = one.odf(type(sphere)(xyz=one.evecs.T))
    assert pam.peak_values[1, 1, 1, 0] == pytest.approx(extremes[0])
    assert pam.qa[1, 1, 1, 0] == pytest.approx(np.ptp(extremes) / pam.peak_values.max())


def test_at_order_4_they_are_those_of_peaks_from_model():
    fit = masked_fit(order=4)
    indices = np.moveaxis(np.indices(fit.shape), 0, -1)
    theirs = peaks_from_model(Lookup(fit), indices, default_sphere, 0.1, 25, mask=fit.md > 0)
    ours = fit.peaks(relative_peak_threshold=0.1)
    for name in ("peak_dirs", "peak_values", "peak_indices", "qa", "shm_coeff", "B"):
        np.testing.assert_allclose(getattr(ours, name), getattr(theirs, name), atol=1e-9)
    # Ours is an integral over the sphere, and DIPY's a sum over its vertices.
    np.testing.assert_allclose(ours.gfa, theirs.gfa, atol=0.01)


@pytest.mark.parametrize("sphere", [default_sphere, get_sphere(name="repulsion724")])
@pytest.mark.parametrize(("threshold", "separation"), [(0, 1), (0.5, 25), (0.2, 60), (1, 90)])
def test_peaks_of_any_series_are_those_of_peak_directions(sphere, threshold, separation):
    series = np.random.default_rng(0).normal(size=(250, 45))
    series[:, 0] = np.linspace(1, 40, 250)
    ours = harmonic_peaks(series, sphere, 4, threshold, separation)
    for row, odf in enumerate(series @ basis.harmonics(8, sphere.vertices).T):
        directions, values, _ = peak_directions(
            odf, sphere, relative_peak_threshold=threshold, min_separation_angle=separation
        )
        count = min(len(values), 4)
        np.testing.assert_allclose(ours.values[row], np.r_[values, np.zeros(4)][:4])
        assert angle_between(ours.directions[row, :count], directions[:count]).max() < 1e-3


def test_an_isotropic_odf_has_no_peak():
    assert (harmonic_peaks(np.eye(45)[:1], default_sphere, 2, 0.5, 25).indices == -1).all()


@pytest.mark.parametrize(("degrees", "limit"), [(90, 7), (70, 9)])
def test_order_4_resolves_a_crossing(degrees, limit):
    gtab = phantom.protocol("high_b")
    axes, clean = crossing_signal(gtab, degrees)
    fit = quiet_fit(gtab, phantom.add_noise(np.tile(clean, (150, 1)), 30, 0), order=4)
    pam = fit.peaks()
    two = (pam.peak_indices >= 0).sum(axis=1) == 2
    assert two.mean() >= 0.9
    errors = angle_between(pam.peak_dirs[two, :2, None], axes).min(axis=1)
    assert errors.mean() < limit


@pytest.mark.parametrize("order", [2, 4])
def test_peaks_from_model_takes_the_model(order):
    gtab = phantom.protocol("clinical")
    axes = default_sphere.vertices[[3, 100, 250]]
    data = phantom.add_noise(phantom.signal(gtab, phantom.cylinders(axes)), 200, 0)
    pam = peaks_from_model(RicianBayesModel(gtab, order=order), data, default_sphere, 0.5, 25)
    np.testing.assert_array_equal(pam.peak_indices[:, :2], [[3, -1], [100, -1], [250, -1]])


@pytest.mark.parametrize("order", [2, 4])
def test_pam_files_round_trip(tmp_path, order):
    affine = np.diag([2.0, 2, 3, 1])
    pam = masked_fit(order=order).peaks(affine=affine)
    save_pam(tmp_path / "peaks.pam5", pam)
    loaded = load_pam(tmp_path / "peaks.pam5")
    for name in ("peak_dirs", "peak_values", "peak_indices", "qa", "gfa", "shm_coeff", "affine"):
        np.testing.assert_array_equal(getattr(loaded, name), getattr(pam, name))
    save_pam(tmp_path / "peaks.pam5", masked_fit(order=order).peaks(), affine=affine)
    np.testing.assert_array_equal(load_pam(tmp_path / "peaks.pam5").affine, affine)


@pytest.mark.parametrize("order", [2, 4])
@pytest.mark.parametrize("index", [(1, 1, 1), (0, 0, 0), 0])
def test_peaks_of_a_slice(order, index):
    fit = masked_fit(order=order)
    np.testing.assert_array_equal(fit[index].peaks().peak_indices, fit.peaks().peak_indices[index])


@pytest.mark.parametrize(
    "option",
    [
        {"npeaks": 0},
        {"relative_peak_threshold": 50},
        {"min_separation_angle": -1},
        {"affine": np.eye(3)},
    ],
)
def test_bad_options(option):
    with pytest.raises(ValueError, match=next(iter(option))):
        masked_fit().peaks(**option)
