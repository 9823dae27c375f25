"""Figures hold the fit's numbers, the right way up."""

import io
import runpy
import sys
from pathlib import Path

import numpy as np
import pytest
from subjects import AXIS, load, scan

from dipy_rician import RicianBayesModel, viz

pytest.importorskip("matplotlib")


@pytest.fixture(scope="module")
def fit():
    gtab, data, mask = scan()
    return RicianBayesModel(gtab, target_ess=60, n_samples=30).fit(data, mask)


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
    fit = RicianBayesModel(gtab, regularization="gaussian", target_ess=20).fit(data, mask)
    lines = {
        panel.get_ylabel(): panel.lines[0].get_ydata() for panel in drawn(viz.plot_traces(fit))
    }
    np.testing.assert_array_equal(lines["log posterior"], fit.diagnostics.log_posterior)
    np.testing.assert_array_equal(lines["η"], fit.hyperparameter_traces["eta"])


@pytest.mark.parametrize(
    ("draw", "message"),
    [
        (lambda fit: viz.plot_maps(fit, "fx"), "no map 'fx'"),
        (lambda fit: viz.plot_maps(fit, {"a": np.zeros(3)}), r"shape \(3,\)"),
        (lambda fit: viz.plot_maps(fit, index=3), "index must be"),
        (lambda fit: viz.plot_maps(fit, axis=0, index=0), "no fitted voxel"),
        (lambda fit: viz.plot_maps(fit[fit.mask]), "2-D or 3-D"),
        (lambda fit: viz.plot_glyphs(fit[np.full((41, 41), 2), 2, 1]), "Give a region"),
        (lambda fit: viz.plot_traces(fit), "Give one voxel"),
        (lambda fit: viz.plot_traces(fit[0, 0, 0]), "not fitted"),
        (lambda fit: viz.plot_traces(fit[2, 2, 1], "evals"), "names of scalars"),
    ],
)
def test_refusals(fit, draw, message):
    with pytest.raises(ValueError, match=message):
        draw(fit)


def test_without_matplotlib(fit, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.figure", None)
    with pytest.raises(ImportError, match="need matplotlib"):
        viz.plot_maps(fit)


def test_the_demo_runs_over_its_own_outputs(tmp_path, monkeypatch, capsys):
    (tmp_path / "fa.nii.gz").write_text("from an earlier run")
    monkeypatch.setattr(sys, "argv", ["demo.py", str(tmp_path)])
    runpy.run_path(str(Path(__file__).parents[1] / "examples/demo.py"), run_name="__main__")
    assert str(tmp_path / "demo.png") in capsys.readouterr().out
    assert (tmp_path / "demo.png").read_bytes().startswith(b"\x89PNG")
    assert 0.6e-3 < np.median(load(tmp_path / "md.nii.gz")) < 1.1e-3
