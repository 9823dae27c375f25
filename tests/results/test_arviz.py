"""The export to ArviZ, in either of its major versions."""

import sys

import numpy as np
import pytest
from fits import masked_fit

arviz = pytest.importorskip("arviz")


def test_one_voxel():
    fit = masked_fit(order=4)[1, 2, 0]
    exported = fit.to_arviz()
    posterior = exported.posterior
    assert posterior["coefficients"].dims == ("chain", "draw", "coefficient")
    np.testing.assert_array_equal(posterior["fa"], fit.posterior.draws("fa")[None])
    np.testing.assert_array_equal(
        posterior["coefficients"].sel(coefficient="Dxxyy", chain=0),
        fit.posterior.draws("coefficients")[:, 2],
    )
    summary = arviz.summary(exported, var_names=["sigma"], kind="stats", round_to="none")
    assert summary["sd"]["sigma"] == pytest.approx(fit.posterior.std("sigma"))


def test_a_slice_has_its_fitted_voxels_alone():
    fit = masked_fit()[:, 2]
    posterior = fit.to_arviz(["md", "evals", "quadratic_form"]).posterior
    assert posterior["evals"].dims == ("chain", "draw", "voxel", "eigenvalue")
    assert posterior["quadratic_form"].shape == (1, 100, 11, 3, 3)
    np.testing.assert_allclose(
        posterior["md"].sel(voxel="3,1", chain=0), fit.posterior.draws("md")[3, 1]
    )
    assert list(fit.to_arviz("fa").posterior.data_vars) == ["fa"]


def test_nothing_to_export():
    with pytest.raises(ValueError, match="no voxel"):
        masked_fit()[0].to_arviz()
    with pytest.raises(ValueError, match="n_samples"):
        masked_fit(n_samples=0).to_arviz()


def test_without_arviz(monkeypatch):
    monkeypatch.setitem(sys.modules, "arviz", None)
    with pytest.raises(ImportError, match="pip install arviz"):
        masked_fit().to_arviz()
