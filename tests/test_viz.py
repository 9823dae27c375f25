"""Figures hold the fit's numbers, the right way up."""

import io
import runpy
import sys
from pathlib import Path

import living
import numpy as np
import pytest
import reference
from dipy.core.gradients import gradient_table
from fits import quiet_fit, white_matter
from subjects import AXIS, TWO_SHELLS, load, scan

from dipy_rician import RicianBayesModel, RicianKurtosisModel, load_fit, viz
from dipy_rician.priors.mixture import mixture_tables
from dipy_rician.viz.prior_views import draw_prior


@pytest.fixture(scope="module")
def fit():
    gtab, data, mask = scan()
    return RicianBayesModel(gtab, target_ess=60, n_samples=30).fit(data, mask)


@pytest.fixture(scope="module")
def kurtosis():
    data = living.noisy(living.voxels(TWO_SHELLS, 400, 0).signal, 40, 0).reshape(20, 20, -1)
    return RicianKurtosisModel(TWO_SHELLS, target_ess=30, n_samples=20).fit(data)


def drawn(figure):
    """The panels, once the figure has rendered without pyplot."""
    assert figure.canvas.manager is None
    figure.savefig(io.BytesIO(), dpi=30)
    return figure.axes


def test_maps(fit):
    expected = {
        "fa": fit.fa,
        "color_fa": fit.color_fa,
        "md_std": fit.posterior.std("md"),
        "cone": fit.posterior.cone(),
        "variance": fit.sigma**2,
        "acceptance": fit.diagnostics.acceptance,
        "dic": fit.dic,
    }
    panels = drawn(viz.plot_maps(fit, list(expected)))
    for panel, values in zip(panels, expected.values(), strict=True):
        (image,) = panel.images
        assert image.origin == "lower"
        np.testing.assert_allclose(image.get_array(), values[1:, :, 1].swapaxes(0, 1), rtol=1e-6)


def test_own_maps_on_another_axis(fit):
    figure = viz.plot_maps(fit, {"Mine": -fit.md}, axis=1, index=4, voxel_size=(2, 2, 5))
    (panel,) = drawn(figure)
    assert panel.get_title() == "Mine"
    np.testing.assert_array_equal(panel.images[0].get_array(), -fit.md[1:, 4].T)
    assert list(panel.images[0].get_extent()) == [0, 10, 0, 15]


@pytest.mark.parametrize(("kind", "axis"), [("odf", 2), ("diffusivity", 0)])
def test_a_glyph_lies_along_its_fibre(fit, kind, axis):
    (panel,) = drawn(viz.plot_glyphs(fit[2:3, 2:3, :1], kind, axis=axis))
    points = np.concatenate([path.vertices for path in panel.collections[0].get_paths()]) - 0.5
    tip = points[np.linalg.norm(points, axis=1).argmax()]
    in_plane = np.delete(AXIS, axis)
    assert abs(tip @ in_plane) / np.linalg.norm(tip) / np.linalg.norm(in_plane) > 0.98
    assert 0.3 < np.linalg.norm(tip) < 0.5


def test_traces_of_a_voxel(fit):
    names = ["fa", "sigma"]
    for panel, name in zip(drawn(viz.plot_traces(fit[2, 2, 1], names)), names, strict=True):
        np.testing.assert_allclose(panel.lines[0].get_ydata(), fit.posterior.draws(name)[2, 2, 1])


def test_traces_of_a_field():
    gtab, data, mask = scan()
    fit = quiet_fit(gtab, data, mask, regularization="gaussian", target_ess=20)
    lines = {
        panel.get_ylabel(): panel.lines[0].get_ydata() for panel in drawn(viz.plot_traces(fit))
    }
    for name in ("log_posterior", "log_likelihood", "log_prior"):
        np.testing.assert_array_equal(lines[name.replace("_", " ")], getattr(fit.diagnostics, name))
    np.testing.assert_array_equal(lines["η"], fit.hyperparameter_traces["eta"])


def test_traces_of_an_older_saved_field():
    fit = load_fit(Path(__file__).parent / "results/data/format_1_edge.h5")
    labels = [panel.get_ylabel() for panel in drawn(viz.plot_traces(fit))]
    assert labels == ["log posterior", "η", "λ", "ρ"]


@pytest.mark.filterwarnings("ignore:1 negative values")
@pytest.mark.parametrize(("coils", "snr"), [(1, 5), (3, 20), (1, 5e4)])
def test_the_log_likelihood_of_a_voxel(coils, snr):
    gtab, data = white_matter((1,), "clinical", snr, coils)
    data[0, 7] = np.nan
    if snr < 10:
        data[0, 9] = -3
    fit = quiet_fit(gtab, data, n_coils=coils, n_samples=400)[0]
    (panel,) = drawn(viz.plot_traces(fit, [], data=data[0]))
    trace = panel.lines[0].get_ydata()

    x = reference.draws_of(fit)[:, 0]
    design = (
        -1e-3 * gtab.bvals[:, None] * reference.monomials(fit.model.coefficient_names, gtab.bvecs)
    )
    signal, sigma = np.exp(x[:, :1] + x[:, 1:-1] @ design.T), np.exp(x[:, -1:])
    expected = np.nansum(reference.log_density_of_data(data.clip(0), signal, sigma, coils), axis=1)
    np.testing.assert_allclose(trace, expected, atol=1e-3)
    if snr < 100:  # beyond that, the kernels' float32 shows in the DIC
        # The kept draws are worth at least a quarter of their number.
        error = trace.std() / np.sqrt(len(trace) / 4)
        assert abs(trace.mean() + (fit.dic - fit.effective_parameters) / 2) < 4 * error


def test_histograms_count_every_fitted_voxel_on_shared_bins(fit):
    part = fit[:3]
    acceptance, dic = drawn(viz.plot_histograms({"all": fit, "part": part}, bins=7))
    for each, first, second in zip((fit, part), acceptance.patches, dic.patches, strict=True):
        expected = np.histogram(each.diagnostics.acceptance[each.mask], 7, (0, 1))[0]
        np.testing.assert_array_equal(first.get_data().values, expected)
        counts, edges, _ = second.get_data()
        np.testing.assert_array_equal(edges, dic.patches[0].get_data().edges)
        np.testing.assert_array_equal(
            counts, np.bincount(np.digitize(each.dic[each.mask], edges[1:-1]), minlength=7)
        )


def test_figures_of_kurtosis(kurtosis):
    fit = kurtosis[:4, :3]
    expected = {name: getattr(fit, name)() for name in ("mk", "ak", "rk", "mkt", "rtk")}
    expected |= {"kfa": fit.kfa, "rk_std": fit.posterior.std("rk")}
    panels = drawn(viz.plot_maps(fit, list(expected)))
    for panel, values in zip(panels, expected.values(), strict=True):
        np.testing.assert_allclose(panel.images[0].get_array(), values.T)
    assert viz.plot_maps(fit).axes[-1].get_title() == "MK"

    counts, edges, _ = viz.plot_histograms(fit, "mk", bins=4).axes[0].patches[0].get_data()
    np.testing.assert_array_equal(counts, np.bincount(np.digitize(fit.mk().flat, edges[1:-1])))
    trace = viz.plot_traces(fit[1, 1]).axes[-1]
    assert trace.get_ylabel() == "MK"
    np.testing.assert_allclose(trace.lines[0].get_ydata(), fit.posterior.draws("mk")[1, 1])


def test_draws_of_a_prior_have_the_moments_of_the_mixture_that_the_kernels_see(kurtosis):
    prior, signal = kurtosis.prior, kurtosis._signal
    tables, weights = mixture_tables(prior._mixture, signal), prior._mixture.weights
    unit = np.eye(len(signal.degrees))
    precisions = tables.precision[..., None] * unit
    precisions += tables.coupling[..., None] * unit[signal.partners]
    squares = np.linalg.inv(precisions) + tables.mean[:, :, None] * tables.mean[:, None]
    expected = np.tensordot(weights, squares, 1)
    draws = draw_prior(prior, 100_000, np.random.default_rng(0))[:, 1:-1] / signal.units(1e-3)
    size = np.sqrt(np.diag(expected))
    found = draws.T @ draws / len(draws)
    np.testing.assert_allclose((found - expected) / np.outer(size, size), 0, atol=0.05)


def test_the_contours_of_a_prior_enclose_their_shares_of_its_scan(kurtosis):
    panels = drawn(viz.plot_prior(kurtosis))
    for panel, values in zip(panels, (kurtosis.fa, kurtosis.mk()), strict=True):
        dots, contours = panel.collections
        voxels = np.c_[1e3 * kurtosis.md.ravel(), values.ravel()]
        distances = np.abs(dots.get_offsets()[:, None] - voxels).sum(axis=-1).min(axis=1)
        assert len(distances) > 390 and distances.max() < 0.01
        outer, inner = (path.contains_points(voxels).mean() for path in contours.get_paths())
        assert outer > 0.8 and 0.35 < inner < 0.75


def test_a_prior_over_another_fit_in_another_unit():
    gtab, data, mask = scan()
    prior = quiet_fit(gtab, data, mask, prior="learned", target_ess=20).prior
    in_ms = gradient_table(gtab.bvals / 1000, bvecs=gtab.bvecs, b0_threshold=0.05)
    (panel,) = drawn(viz.plot_prior(quiet_fit(in_ms, data, mask, target_ess=20), prior=prior))
    dots, contours = panel.collections
    assert np.median(dots.get_offsets()[:, 0].data) == pytest.approx(2.3 / 3, rel=0.03)
    assert contours.get_paths()[0].contains_points(dots.get_offsets()).all()


def test_a_prior_needs_voxels_of_its_model(fit, kurtosis):
    with pytest.raises(ValueError, match="for kurtosis, but the fit is of order 2"):
        viz.plot_prior(fit, prior=kurtosis.prior)
    with pytest.raises(ValueError, match="no fitted voxel"):
        viz.plot_prior(kurtosis[:0])


def test_labels_of_histograms(fit):
    def labels(fits):
        return [text.get_text() for text in viz.plot_histograms(fits).legends[0].get_texts()]

    assert labels(fit[2, 2, 1]) == ["order 2"]
    assert labels([fit, fit[:3]]) == ["fit 1, order 2", "fit 2, order 2"]


@pytest.mark.parametrize(
    ("draw", "message"),
    [
        (lambda fit: viz.plot_maps(fit, "fx"), "no map 'fx'"),
        (lambda fit: viz.plot_maps(fit, "mk_std"), "Fit a RicianKurtosisModel"),
        (lambda fit: viz.plot_prior(fit), "no learned prior"),
        (lambda fit: viz.plot_maps(fit, {"a": np.zeros(3)}), r"shape \(3,\)"),
        (lambda fit: viz.plot_maps(fit, index=3), "index must be"),
        (lambda fit: viz.plot_maps(fit, axis=0, index=0), "no fitted voxel"),
        (lambda fit: viz.plot_maps(fit[fit.mask]), "2-D or 3-D"),
        (lambda fit: viz.plot_glyphs(fit[np.full((41, 41), 2), 2, 1]), "Give a region"),
        (lambda fit: viz.plot_traces(fit), "Give one voxel"),
        (lambda fit: viz.plot_traces(fit[0, 0, 0]), "not fitted"),
        (lambda fit: viz.plot_traces(fit[2, 2, 1], "evals"), "names of scalars"),
        (lambda fit: viz.plot_traces(fit[2, 2, 1], data=np.ones(3)), r"shape is \(3,\)"),
        (lambda fit: viz.plot_traces(fit, data=np.ones(3)), "for one voxel"),
        (lambda fit: viz.plot_histograms(fit, "color_fa"), "names of scalars"),
        (lambda fit: viz.plot_histograms(fit[0]), "no fitted voxel"),
        (lambda fit: viz.plot_histograms([]), "at least one fit"),
    ],
)
def test_refusals(fit, draw, message):
    with pytest.raises(ValueError, match=message):
        draw(fit)


def test_the_demo_runs_over_its_own_outputs(tmp_path, monkeypatch, capsys):
    (tmp_path / "fa.nii.gz").write_text("from an earlier run")
    monkeypatch.setattr(sys, "argv", ["demo.py", str(tmp_path)])
    runpy.run_path(str(Path(__file__).parents[1] / "examples/demo.py"), run_name="__main__")
    assert str(tmp_path / "demo.png") in capsys.readouterr().out
    assert (tmp_path / "demo.png").read_bytes().startswith(b"\x89PNG")
    assert 0.6e-3 < np.median(load(tmp_path / "md.nii.gz")) < 1.1e-3
