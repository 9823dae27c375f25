"""Images and masks as people have them give the clean result, or a message with the cause."""

import warnings

import numpy as np
import phantom
import pytest
from dipy.core.gradients import gradient_table
from fits import assert_same_fit, quiet_fit, random_axes, white_matter

from dipy_rician import ConvergenceWarning, RicianBayesModel

pytestmark = pytest.mark.filterwarnings("error")
GTAB, DATA = white_matter((3, 2))
DATA = DATA.round()
DATA.flags.writeable = False
MASK = np.array([[1, 0], [1, 1], [0, 1]], bool)


def assert_same_posterior(a, b, a_unit=1.0):
    """Within Monte Carlo error, for data that differ in their rounding."""
    error = np.sqrt(1 / a.diagnostics.ess + 1 / b.diagnostics.ess)
    for name, unit in (("md", 1), ("fa", 1), ("S0_hat", a_unit), ("sigma", a_unit)):
        difference = getattr(a, name) / unit - getattr(b, name)
        assert (np.abs(difference) < 5 * error * b.posterior.std(name)).all(), name


@pytest.mark.parametrize(
    "convert",
    [
        lambda data: data.astype(np.int16),
        lambda data: data.astype(np.uint64),
        lambda data: data.astype(np.float32),
        lambda data: data.astype(np.longdouble),
        lambda data: data.astype(">i2"),
        lambda data: data.astype(">f8"),
        lambda data: np.asfortranarray(data),
        lambda data: np.repeat(data, 2, axis=-1)[..., ::2],
        lambda data: data.tolist(),
    ],
)
def test_types_and_layouts_of_data(convert):
    assert_same_fit(quiet_fit(GTAB, convert(DATA), MASK), quiet_fit(GTAB, DATA, MASK))


def test_memory_mapped_data(tmp_path):
    np.save(tmp_path / "dwi.npy", np.asfortranarray(DATA, ">i2"))
    mapped = np.load(tmp_path / "dwi.npy", mmap_mode="r")
    assert_same_fit(quiet_fit(GTAB, mapped), quiet_fit(GTAB, DATA))


@pytest.mark.parametrize("unit", [1e-200, 1e-6, 37.126816, 1e200])
@pytest.mark.parametrize("sigma", [None, 50.0])
def test_the_unit_of_the_signal_does_not_matter(unit, sigma):
    scaled = quiet_fit(GTAB, DATA * unit, sigma=sigma and sigma * unit)
    plain = quiet_fit(GTAB, DATA, sigma=sigma)
    np.testing.assert_allclose(scaled.coefficients, plain.coefficients, rtol=1e-4)
    for name in ("S0_hat", "sigma"):
        np.testing.assert_allclose(getattr(scaled, name) / unit, getattr(plain, name), rtol=1e-4)
    spreads = [fit.posterior.std("S0_hat") for fit in (scaled, plain)]
    np.testing.assert_allclose(spreads[0] / unit, spreads[1], rtol=1e-4)


@pytest.mark.parametrize(
    "mask",
    [MASK * 0.5, MASK * np.uint8(255), MASK[..., None], MASK.tolist(), np.where(MASK, 1, np.nan)],
)
def test_kinds_of_mask(mask):
    assert_same_fit(quiet_fit(GTAB, DATA, mask), quiet_fit(GTAB, DATA, MASK))


@pytest.mark.parametrize(
    ("data", "mask", "message"),
    [
        (DATA, MASK.T, r"mask has shape \(2, 3\).* shape \(3, 2\)"),
        (DATA, MASK.astype(str), "numbers or booleans"),
        (DATA[..., :-1], None, r"has 65 volumes.* have 64"),
        (np.ones((8, 8, 4)), None, r"has 65 volumes.*\(8, 8, 4\)"),
        (1.0, None, "has 65 volumes"),
        (DATA[:0], None, "no voxel"),
        (DATA + 0j, None, r"complex.*np\.abs"),
        ("dwi.nii.gz", None, "real numbers"),
    ],
)
def test_errors_name_the_cause(data, mask, message):
    with pytest.raises(ValueError, match=message):
        RicianBayesModel(GTAB).fit(data, mask=mask)


@pytest.mark.parametrize(
    ("sigma", "message"),
    [
        (np.ones(6), r"shape \(6,\)"),
        (-np.ones((3, 2)), "positive"),
        (np.zeros((3, 2)), "6 of the 6"),
    ],
)
def test_bad_maps_of_sigma(sigma, message):
    with pytest.raises(ValueError, match=message):
        RicianBayesModel(GTAB, sigma=sigma).fit(DATA)


def test_a_map_of_sigma_is_kept_and_its_holes_are_flagged():
    sigma = np.array([[40, 0], [50, 60], [np.nan, 55]])
    fit = quiet_fit(GTAB, DATA, sigma=sigma)
    np.testing.assert_array_equal(fit.diagnostics.unfitted, ~MASK)
    np.testing.assert_array_equal(fit.sigma, np.nan_to_num(sigma))
    assert not fit.posterior.std("sigma").any()


@pytest.mark.parametrize("gap", [np.nan, np.inf, -np.inf])
def test_a_missing_measurement_is_as_if_never_made(gap):
    kept = np.arange(65) % 3 != 1
    shorter = gradient_table(GTAB.bvals[kept], bvecs=GTAB.bvecs[kept])
    fit = quiet_fit(GTAB, np.where(kept, DATA, gap))
    assert_same_posterior(fit, quiet_fit(shorter, DATA[..., kept]))


def test_a_masked_array_has_missing_measurements():
    gaps = np.random.default_rng(0).random(DATA.shape) < 0.2
    gaps[..., 0] = False
    fit = quiet_fit(GTAB, np.ma.array(DATA.astype(int), mask=gaps))
    assert_same_fit(fit, quiet_fit(GTAB, np.where(gaps, np.nan, DATA)))


def test_repeats_that_differ_by_slice():
    gtab = phantom.protocol("short", repeats=4)
    clean = phantom.signal(gtab, phantom.cylinders(random_axes((60, 2))))
    data = phantom.add_noise(clean, 30, 0)
    data[:, 0, 22:] = np.nan
    fit = quiet_fit(gtab, data)
    spread = fit.posterior.std("md").mean(axis=0)
    assert (np.abs(fit.md.mean(axis=0) - 2.3e-3 / 3) < 4 * spread / np.sqrt(60)).all()
    # Four times the data halve it; the wider tails of few measurements add up to a tenth.
    assert 1.8 < spread[0] / spread[1] < 2.4


def test_zeros_are_measurements():
    gtab, data = white_matter((6,), "multishell", snr=10)
    low = data < 100
    zeros, tiny, gaps = (quiet_fit(gtab, np.where(low, y, data)) for y in (0, 1e-3, np.nan))
    assert_same_posterior(zeros, tiny)
    assert zeros.md.mean() > gaps.md.mean()


@pytest.mark.filterwarnings("ignore::dipy_rician.ConvergenceWarning")
@pytest.mark.parametrize(("count", "warns"), [(2, False), (30, True)])
def test_negative_values_count_as_zero_and_many_draw_a_warning(count, warns):
    data = DATA.copy()
    data.flat[np.argsort(data, axis=None)[:count]] = -3
    with warnings.catch_warnings(record=True, action="always") as record:
        fit = RicianBayesModel(GTAB).fit(data)
    said = [entry.filename for entry in record if "not magnitude data" in str(entry.message)]
    assert said == ([__file__] if warns else [])
    assert_same_fit(fit, quiet_fit(GTAB, np.maximum(data, 0)))


@pytest.mark.parametrize(
    ("volumes", "value"),
    [(np.s_[:], 0), (np.s_[:], np.nan), (np.s_[7:], np.nan), (0, np.nan), (3, 1e300)],
)
def test_a_voxel_that_cannot_be_fitted_is_flagged_and_disturbs_no_other(volumes, value):
    data = DATA.copy()
    data[~MASK, volumes] = value
    with pytest.warns(ConvergenceWarning, match="2 could not be fitted") as record:
        fit = RicianBayesModel(GTAB).fit(data)
    assert len(record) == 1
    np.testing.assert_array_equal(fit.diagnostics.unfitted, ~MASK)
    assert not fit.model_params[~MASK].any() and not fit.diagnostics.converged[~MASK].any()
    assert_same_fit(fit[MASK], quiet_fit(GTAB, DATA)[MASK])


def test_an_image_of_zeros():
    fit = quiet_fit(GTAB, np.zeros((2, 65)))
    assert fit.diagnostics.unfitted.all()
    assert not fit.fa.any() and not fit.posterior.interval("md")[1].any()


def test_a_background_of_noise_is_flagged_and_leaves_the_tissue_alone():
    data = phantom.add_noise(np.zeros((200, 65)), 20, 0)
    data[:2] = DATA[0]
    with pytest.warns(UserWarning, match="hardly decays|noise-limited|prior decides|model expects"):
        fit = quiet_fit(GTAB, data)
    assert np.isfinite(fit.model_params).all() and np.isfinite(fit.posterior.std("fa")).all()
    trusted = fit.diagnostics.converged & ~fit.diagnostics.noise_limited
    assert trusted[:2].all() and trusted[2:].mean() < 0.5
    assert_same_fit(fit[:2], quiet_fit(GTAB, DATA[0]))


@pytest.mark.parametrize("sampler", ["marginal", "augmented"])
@pytest.mark.parametrize("order", [2, 4])
def test_noise_free_data_give_back_their_tensor(sampler, order):
    tensors = np.r_[phantom.cylinders(random_axes((3,))), [0.8e-3 * np.eye(3), 3e-3 * np.eye(3)]]
    data = phantom.signal(GTAB, tensors)
    fit = quiet_fit(GTAB, data, sampler=sampler, order=order, target_ess=50, max_sweeps=1000)
    np.testing.assert_allclose(fit.quadratic_form, tensors, atol=3e-7, rtol=0)
    np.testing.assert_allclose(fit.S0_hat, phantom.S0, rtol=3e-4)


def test_the_input_is_never_changed():
    data, mask, sigma = DATA.copy(), MASK * 1.0, np.full((3, 2), 50.0)
    data[0, 0, 3:6] = -1, np.nan, np.inf
    gtab = gradient_table(np.maximum(GTAB.bvals, 5), bvecs=np.r_[[[1, 0, 0]], GTAB.bvecs[1:]])
    given = [data, mask, sigma, gtab.bvals, gtab.bvecs]
    copies = [array.copy() for array in given]
    quiet_fit(gtab, data, mask, sigma=sigma)
    np.testing.assert_equal(given, copies)
