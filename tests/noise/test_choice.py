"""Telling what a pipeline has done to the noise, and fitting accordingly."""

import functools
import warnings

import living
import numpy as np
import pytest
import slab
from dipy.reconst.dki import DiffusionKurtosisModel
from dipy.reconst.dti import TensorModel
from faults import surveyed
from fits import assert_same_fit
from scipy import ndimage, stats

from dipy_rician import RicianBayesModel, RicianKurtosisModel, compare_models, learn_prior, load_fit
from dipy_rician.inputs.scan import read_scan
from dipy_rician.noise.choice import choose_noise, measure_noise
from dipy_rician.noise.model import GAUSSIAN, chi_noise
from dipy_rician.noise.patterns import unevenness
from dipy_rician.regions import region_mean

TABLES = {"two": living.shells(4, (1000, 24), (2000, 24)), "one": living.shells(3, (1000, 24))}
TWO, SNR, SIGMA = TABLES["two"], 12, 1000 / 12
QUICK = {"target_ess": 60, "n_samples": 60}


@functools.cache
def brain(table="two"):
    return slab.slab(TABLES[table], (18, 18, 8), 5)


@functools.cache
def scan(pipeline, table="two", n_coils=1):
    return slab.acquired(brain(table).signal, SNR, 6, pipeline, n_coils)


def chosen(data, asked="auto", table="two", sigma=None, mask=None, exclude=None):
    options = {"noise": asked, "sigma": sigma, "outliers": None, "runs": [0] * data.shape[-1]}
    return surveyed(TABLES[table], data, mask, exclude=exclude, **options).noise


def by_default(scan):
    return choose_noise(measure_noise(scan, chi_noise(1)), "auto")


def fitted(data, table="two", kind=RicianKurtosisModel, **options):
    """The fit, and what it said of noise."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        fit = kind(TABLES[table], **QUICK, **options).fit(data)
    return fit, [str(w.message) for w in caught if "converge" not in str(w.message)]


def findings(fit, data, *kinds):
    return [each.message for each in fit.check(data).findings if each.kind in kinds]


@pytest.mark.parametrize(
    ("pipeline", "kind"),
    [
        ("raw", "rice"),
        *((name, "resampled") for name in ("spline", "linear")),
        ("real", "gaussian"),
        ("denoised", "denoised"),
        ("denoised_spline", "denoised"),
    ],
)
def test_each_pipeline_is_told_in_any_unit(pipeline, kind):
    usual, scaled = chosen(scan(pipeline)), chosen(scan(pipeline) * 1e-150)
    assert usual.kind == scaled.kind == kind
    if kind == "denoised":
        assert usual.sigma == pytest.approx(SIGMA, rel=0.15) == scaled.sigma * 1e150


@pytest.mark.parametrize("seed", range(6))
def test_raw_scans_are_not_denoised_whatever_their_noise_and_gaps(seed):
    rng, table = np.random.default_rng(seed), ("one", "two")[seed % 2]
    clean = brain(table).signal * rng.uniform(0.3, 1, (18, 18, 8, 1))
    data = slab.acquired(clean, rng.uniform(5, 200), seed, n_coils=rng.choice([1, 4, 32]))
    gaps = rng.random(data.shape[2:]) < rng.uniform(0, 0.2)
    assert not chosen(np.where(gaps, 1e9, data), table=table, exclude=gaps).denoised


@pytest.mark.parametrize("width", [10, 12, 16])
def test_a_small_raw_region_without_fluid_is_not_denoised(width):
    gtab = living.shells(6, (1000, 60), (1500, 30))
    data = living.noisy(living.voxels(gtab, 1, 0).signal * np.ones((width, width, 4, 1)), 100, 1)
    scheme = RicianBayesModel(gtab)._scheme
    found = read_scan(data, None, None, scheme)
    assert abs(unevenness(found, np.arange(0, width**2 * 4, 37), (1, 1, 1)).overall) < 0.3
    assert not by_default(found).denoised


def test_a_scan_that_was_denoised_as_a_whole_is_flagged_whatever_sigma():
    rows = scan("raw").reshape(-1, 52)
    inverse = np.linalg.inv(rows.T @ rows)
    data = (rows - rows @ inverse / inverse.diagonal()).reshape(18, 18, 8, 52)  # each from the rest
    fit, _ = fitted(data, kind=RicianBayesModel, sigma=SIGMA)
    assert fit.noise == "denoised" and "Patch2Self" in findings(fit, data, "denoised")[0]
    assert not chosen(scan("denoised")).regressed


@pytest.mark.parametrize(
    ("shells", "pipeline"),
    [
        ((3, (1000, 20), (2000, 20)), "denoised_spline"),
        ((2, (1000, 15), (2000, 15)), "denoised_spline"),
        ((1, (1000, 15)), "denoised"),
        ((1, (1000, 12)), "denoised"),
    ],
    ids=str,
)
def test_short_scans_show_their_denoising(shells, pipeline):
    gtab = living.shells(*shells)
    scheme, clean = RicianBayesModel(gtab)._scheme, slab.slab(gtab, (20, 20, 8), 2).signal
    for name in pipeline, "spline", "linear":
        found = read_scan(slab.acquired(clean, 24, 3, name), None, None, scheme)
        choice = by_default(found)
        assert (choice.denoised, choice.regressed) == (name == pipeline, False)


@pytest.mark.parametrize("n", [6, 9])
def test_the_anisotropy_that_few_directions_leave_is_no_denoising(n):
    gtab = living.shells(2, (1000, n))
    scheme, clean = RicianBayesModel(gtab)._scheme, slab.slab(gtab, (20, 20, 8), 2).signal
    found = read_scan(slab.acquired(clean, 60, 3), None, None, scheme)
    assert not by_default(found).denoised


def test_a_small_denoised_image_is_not_blamed_on_patch2self():
    found = chosen(slab.acquired(brain().signal[:12, :12, :6], 25, 1, "denoised"))
    assert found.denoised and not found.regressed


def test_a_denoised_scan_keeps_each_voxels_own_scatter():
    rng, decayed = np.random.default_rng(0), brain().signal / brain().signal[..., :1] > 0.05
    shaken = brain().signal * (1 + 0.2 * decayed * rng.normal(size=decayed.shape))
    data = slab.acquired(shaken, 40, 1)
    declared, raw = (fitted(data, kind=RicianBayesModel, noise=n)[0] for n in ("denoised", "rice"))
    assert 0.75 < np.median(declared.sigma / raw.sigma) < 1.1
    assert np.corrcoef(declared.sigma.ravel(), raw.sigma.ravel())[0, 1] > 0.7


def test_missing_volumes_count_as_excluded_ones():
    top = TWO.bvals > 1500
    missing, excluded = (
        chosen(np.where(top, np.nan, scan("denoised"))),
        chosen(scan("denoised"), exclude=top),
    )
    assert missing == excluded and missing.denoised


def test_many_coils_keep_their_floor_when_resampled():
    model = RicianBayesModel(TWO, n_coils=64, noise="resampled", sigma=4 * SIGMA, **QUICK)
    with warnings.catch_warnings(action="ignore"):
        used = (fit := model.fit(scan("linear")[:4, :4]))._used
    assert used.n_coils == pytest.approx(128, rel=0.01)
    assert (2 * used.n_coils - 1) / fit._estimates.noise.narrowing**2 == pytest.approx(
        127, rel=0.01
    )


def test_a_wrong_sigma_does_not_silence_the_choice():
    assert fitted(scan("real"), sigma=3 * SIGMA)[0].plan["noise"][:2] == ("gaussian", "measured")


def test_a_simulation_without_noise_is_not_denoised():
    assert not chosen(brain().signal).denoised


def test_a_raw_scan_keeps_the_bits_of_rice_and_says_nothing():
    (auto, said), (told, _) = fitted(scan("raw")), fitted(scan("raw"), noise="rice")
    assert auto.noise == "rice" and not said
    np.testing.assert_array_equal(auto.posterior.draws("mkt"), told.posterior.draws("mkt"))


@pytest.mark.parametrize(
    ("pipeline", "options"),
    [
        ("real", {"outliers": "reject"}),
        ("denoised", {}),
        ("denoised_spline", {"noise": "denoised", "sigma": SIGMA}),
        ("linear", {"noise": "resampled"}),
        ("linear", {"noise": "resampled", "sigma": SIGMA}),
    ],
)
def test_kurtosis_is_mended(pipeline, options, tmp_path):
    data, white = scan(pipeline), brain().white > 0.8
    truth = DiffusionKurtosisModel(TWO).fit(brain().signal[white]).mk()
    (fit, said), (as_raw, _) = fitted(data, **options), fitted(data, noise="rice", n_coils=1)
    assert not said
    assert abs(np.mean(as_raw.mk()[white] - truth)) > 0.06
    assert abs(np.mean(fit.mk()[white] - truth)) < 0.05  # a raw scan gives 0.03
    assert np.median(fit.sigma[white]) == pytest.approx(SIGMA, rel=0.15)
    assert fit.outliers.mean() < 0.01
    low, high = fit[white].posterior.interval("mk")
    assert np.mean((low < truth) & (truth < high)) > 0.85
    region = region_mean("mk", white, fit=fit, data=data)
    assert abs(region.mean - truth.mean()) < max(0.03, 3 * region.std)
    assert 0.004 < region.std < 0.03
    assert not findings(fit, data, "denoised", "noise")
    fit.save(tmp_path / "fit.h5")
    assert_same_fit(loaded := load_fit(tmp_path / "fit.h5"), fit)
    assert (loaded.noise, loaded.model.noise) == (fit.noise, options.get("noise", "auto"))
    np.testing.assert_array_equal(loaded.unshrunk("md", data), fit.unshrunk("md", data))


@pytest.mark.parametrize("sigma", [None, SIGMA])
def test_intervals_hold_when_the_anatomy_was_resampled_too(sigma):
    data, clean, white = (
        ndimage.shift(each, (0.4, 0.3, 0.2, 0)[: each.ndim], mode="mirror")
        for each in (scan("denoised"), brain().signal, brain().white)
    )
    truth = DiffusionKurtosisModel(TWO).fit(clean[white > 0.8]).mk()
    fit = fitted(data, sigma=sigma)[0][white > 0.8]
    low, high = fit.posterior.interval("mk")
    assert fit.noise == "denoised" and np.mean((low < truth) & (truth < high)) > 0.85
    assert abs(np.mean(fit.mk() - truth)) < 0.05
    assert np.median(fit.sigma) == pytest.approx(SIGMA, rel=0.1)


def test_without_a_floor_a_denoised_scan_has_no_intervals_until_sigma_is_given():
    data, truth = scan("denoised", "one"), TensorModel(TABLES["one"]).fit(brain("one").signal).md
    fit, said = fitted(data, "one", RicianBayesModel)
    assert findings(fit, data, "denoised") == said and "noise_from_raw" in said[0]
    region = region_mean("md", brain("one").white > 0.9, fit=fit, data=data)
    withheld = fit.posterior.std("md"), *fit.posterior.interval("fa"), fit.posterior.cone()
    withheld += fit.posterior.std(lambda each: each.md.mean()), fit.unshrunk("md", data)[1]
    assert all(np.isnan(each).all() for each in (*withheld, region.std, region.low))
    assert np.isfinite(fit.md).all() and np.isfinite(region.mean)

    fit, said = fitted(data, "one", RicianBayesModel, sigma=SIGMA)
    low, high = fit.posterior.interval("md")
    assert fit.noise == "denoised" and not said
    assert np.mean(((low < truth) & (truth < high))[brain("one").fluid < 0.2]) > 0.85


def test_resampling_hides_no_denoising_at_low_b():
    clean = slab.slab(TABLES["one"], (28, 28, 10), 5).signal
    for pipeline, is_unknown in ("denoised_spline", True), ("spline", False):
        found = chosen(slab.acquired(clean, SNR, 6, pipeline), table="one")
        assert found.unknown_uncertainty == is_unknown


def test_smoothing_is_not_taken_for_denoising_at_low_b():
    raw = slab.acquired(slab.slab(TABLES["one"], (40, 40, 4), 33).signal, 15, 1)
    smooth = ndimage.gaussian_filter(raw, 0.7, axes=(0, 1, 2))
    assert not chosen(smooth, table="one").unknown_uncertainty


def test_a_background_gives_sigma_where_no_floor_does():
    clean = np.pad(brain("one").signal[:12], [(0, 8), (0, 0), (0, 0), (0, 0)])
    data = slab.acquired(clean, SNR, 1, "denoised")
    for mask in (None, clean[..., 0] > 0):
        found = chosen(data, table="one", mask=mask)
        assert (found.kind, found.source) == ("denoised", "background")
        assert found.sigma == pytest.approx(SIGMA, rel=0.07)


@pytest.mark.parametrize("pipeline", ["raw", "real", "denoised"])
@pytest.mark.parametrize("factor", [0.4, 1, 2.5])
def test_a_given_sigma_is_compared_with_the_data(pipeline, factor):
    bias = np.linspace(0.5, 2, 18)[:, None, None] * np.ones((18, 18, 8))
    ratio = chosen(scan(pipeline) * bias[..., None], sigma=factor * SIGMA * bias).given_over_shown
    assert ratio is None if factor == 1 else ratio == pytest.approx(factor, rel=0.15)


def test_the_raw_sigma_on_a_resampled_scan_names_the_remedy():
    fit, _ = fitted(scan("linear", "one"), "one", RicianBayesModel, sigma=SIGMA)
    (message,) = findings(fit, scan("linear", "one"), "noise")
    assert 'noise="resampled"' in message


def test_resampled_without_a_floor_falls_back_aloud():
    fit, (said,) = fitted(scan("linear", "one"), "one", RicianBayesModel, noise="resampled")
    assert fit.noise == "rice" and findings(fit, scan("linear", "one"), "noise") == [said]


def test_a_few_negative_values_are_no_caution():
    assert (scan("spline") < 0).any() and not fitted(scan("spline"))[1]
    (said,) = fitted(scan("real"), noise="rice")[1]
    assert 'noise="gaussian"' in said


def test_a_study_learns_its_prior_under_each_scans_noise():
    fit, _ = fitted(scan("denoised"))
    assert learn_prior([(fit.model, scan("denoised"), None)]) == fit.prior


def test_the_gaussian_law_has_its_density_and_its_dic():
    y, r = np.array([-3.0, 0, 2]), np.array([0.5, 1, 4])
    np.testing.assert_allclose(GAUSSIAN.log_likelihood(y, r, 2.0), stats.norm.logpdf(y, r, 2))
    data = scan("real")[0, 0]
    fit, rice = fitted(data, noise="gaussian")[0], fitted(data, kind=RicianBayesModel)[0]
    density = stats.norm.logpdf(data, fit.predict(TWO, S0=None), fit.sigma[:, None])
    np.testing.assert_allclose(
        fit.dic - 2 * fit.effective_parameters, -2 * density.sum(1), atol=0.1
    )
    with pytest.raises(ValueError, match="same gradient table, noise"):
        compare_models([fit, rice])


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ({"noise": "white"}, "noise must be one of"),
        ({"noise": "gaussian", "sampler": "augmented"}, "only magnitudes"),
        ({"noise": "denoised", "sigma": "pooled"}, "denoising has removed"),
    ],
)
def test_what_cannot_work_is_refused(options, reason):
    with pytest.raises(ValueError, match=reason):
        RicianBayesModel(TWO, **options)
