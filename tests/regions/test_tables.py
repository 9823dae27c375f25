"""Regions, atlases and tracts agree with the unshrunk maps, and with each other."""

import nibabel as nib
import numpy as np
import phantom
import pytest
from dipy.io.stateful_tractogram import Space, StatefulTractogram
from fits import quiet_fit, white_matter
from hypothesis import given, settings
from hypothesis import strategies as st
from tissue import SHAPE, image, kurtosis_fit

from dipy_rician.regions import region_mean, region_table, tract_profile
from dipy_rician.unshrunk import maps

pytestmark = pytest.mark.filterwarnings("error")
DATA = image()[0]
ATLAS = 10 * np.indices(SHAPE)[0] + 5  # its first region is outside the mask


@settings(max_examples=10, deadline=None, derandomize=True)
@given(st.integers(0, 99), st.sampled_from([100, 700, 20_000]), st.floats(0.5, 0.99))
def test_table_region_and_map_agree(seed, chunk_draws, prob):
    fit, labels = kurtosis_fit(), np.random.default_rng(seed).choice([0, 3, 2035], SHAPE)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(maps, "CHUNK_DRAWS", chunk_draws)
        rows = region_table(["md", "mk"], labels, fit=fit, data=DATA, prob=prob)
    assert [(row["index"], row["map"]) for row in rows] == [
        (3, "md"),
        (3, "mk"),
        (2035, "md"),
        (2035, "mk"),
    ]
    for row in rows:
        region = labels == row["index"]
        values = fit.unshrunk(row["map"], DATA)[0][region & fit.mask]
        assert (row["mean"], row["voxels"]) == pytest.approx(
            (np.nanmean(values), np.isfinite(values).sum())
        )
        summary = region_mean(row["map"], region, fit=fit, data=DATA, prob=prob)
        mean, low, high, draws = summary
        assert (mean, summary.std, low, high) == pytest.approx(
            [row[k] for k in ("mean", "std", "low", "high")]
        )
        assert draws.mean() == pytest.approx(mean)


def test_rows_hold_plain_values_and_names():
    def ratio(fit):
        return fit.ad / fit.rd

    rows = region_table(ratio, ATLAS + 1e-9, fit=kurtosis_fit(), data=DATA, label_names={15: "a"})
    assert list(rows[1]) == [
        "index",
        "name",
        "map",
        "mean",
        "std",
        "low",
        "high",
        "voxels",
        "covered",
        "width",
    ]
    assert list(map(type, rows[1].values())) == [
        int,
        str,
        str,
        float,
        float,
        float,
        float,
        int,
        float,
        float,
    ]
    assert [(row["name"], row["map"]) for row in rows[:2]] == [("5", "ratio"), ("a", "ratio")]
    assert rows[0]["voxels"] == 0 and np.isnan(rows[0]["mean"])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"labels": ATLAS / 2}, "whole numbers"),
        ({"labels": ATLAS[1:]}, "map of labels has shape"),
        ({"labels": ATLAS == 5}, "no fitted voxel"),
        ({"labels": 0 * ATLAS}, "no fitted voxel"),
        ({"names": []}, "one or more maps"),
        ({"names": ["evals"]}, "several values"),
        ({"label_names": ["a"]}, "must map numbers to names"),
        ({"label_names": {"1": "a"}}, "must map numbers to names"),
        ({"data": 2 * DATA}, "not the data"),
    ],
)
def test_bad_tables(change, message):
    with pytest.raises(ValueError, match=message):
        region_table(**{"names": "fa", "labels": ATLAS, "data": DATA} | change, fit=kurtosis_fit())


def test_an_atlas_for_weights_and_missing_data_warn():
    fit = kurtosis_fit()
    with pytest.warns(UserWarning, match="region_table"):
        region_mean("fa", ATLAS, fit=fit, data=DATA)
    region_mean("fa", 255 * fit.mask, fit=fit, data=DATA)
    with pytest.warns(UserWarning, match="Without data"):
        region_mean(lambda f: f.fa, fit.mask, fit=fit)


def test_fluid_that_counts_by_chance_widens_the_interval():
    gtab, n, size = phantom.protocol("short"), 100, 20
    md = np.where(np.arange(size) < 2, 3e-3, 0.8e-3)
    clean = phantom.signal(gtab, np.tile(md, (n, 1))[..., None, None] * np.eye(3))
    data = phantom.add_noise(clean, 30, 0)
    fit = quiet_fit(gtab, data)
    assert 0.2 < fit.diagnostics.noise_limited[:, :2].mean() < 0.8
    rows = region_table("md", 1 + np.indices((n, size))[0], fit=fit, data=data)
    means, errors = (np.array([row[key] for row in rows]) for key in ("mean", "std"))
    assert means.std() < 1.3 * np.sqrt(np.mean(errors**2))  # the voxels' own errors would give 4


@pytest.mark.parametrize("space", [Space.RASMM, Space.VOX, Space.VOXMM])
def test_a_stateful_tractogram_in_any_space(space):
    affine = nib.affines.from_matvec(np.diag([-2.0, 2, 3]), [9, -4, 1])
    lines = [nib.affines.apply_affine(affine, np.linspace([1, 0.4, 0], [4, 3, 1.5], 5))]
    tractogram = StatefulTractogram(lines, nib.Nifti1Image(DATA, affine), Space.RASMM)
    tractogram.to_space(space)
    tractogram.to_corner()
    before, given = tractogram.streamlines[0].copy(), {"data": DATA, "n_points": 5}
    found = tract_profile("fa", tractogram, fit=kurtosis_fit(), **given)
    expected = tract_profile("fa", lines, affine, fit=kurtosis_fit(), **given)
    np.testing.assert_allclose(found[:3], expected[:3], rtol=1e-4)
    np.testing.assert_array_equal(tractogram.streamlines[0], before)
    with pytest.raises(ValueError, match="Give the affine of the image"):
        tract_profile("fa", tractogram, fit=kurtosis_fit()[1:], data=DATA[1:])
    with pytest.raises(ValueError, match="Give the image's affine"):
        tract_profile("fa", lines, fit=kurtosis_fit(), **given)


@pytest.mark.parametrize("options", [{}, {"regularization": "gaussian", "max_sweeps": 200}])
def test_two_scans_do_not_share_their_random_numbers(options):
    gtab, data = white_matter()
    scans = [phantom.add_noise(data, 200, seed) for seed in (2, 3)]
    draws = (quiet_fit(gtab, each, **options).posterior.draws("md") for each in scans)
    one, other = (each - each.mean(axis=-1, keepdims=True) for each in draws)
    # Of 6,000 draws, worth about 2,000 in a field.
    assert abs(np.corrcoef(one.ravel(), other.ravel())[0, 1]) < 4 / np.sqrt(2000)
