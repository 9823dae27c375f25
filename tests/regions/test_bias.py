"""What a region's mean rests on, and the bias that its interval allows for."""

import functools

import living
import numpy as np
import phantom
import pytest
import slab
from dipy.reconst.dki import DiffusionKurtosisModel
from tissue import fit_quietly

from dipy_rician import RicianKurtosisModel
from dipy_rician.regions import region_mean, region_table, tract_profile

GTAB = living.shells(6, (1000, 30), (2000, 30))


@functools.cache
def noisy_slab():
    brain = slab.slab(GTAB, (24, 24, 8), 9)
    data = phantom.add_noise(brain.signal, 10, 1)
    return brain, data, fit_quietly(RicianKurtosisModel(GTAB, target_ess=50, n_samples=50), data)


@pytest.mark.parametrize("tissue", ["white", "grey"])
def test_the_bias_of_a_large_region_is_within_its_error(tissue):
    brain, data, fit = noisy_slab()
    region = getattr(brain, tissue) > 0.8
    truth = DiffusionKurtosisModel(GTAB).fit(brain.signal[region])
    truths = {"md": truth.md, "fa": truth.fa, "ad": truth.ad, "ak": truth.ak(), "rk": truth.rk()}
    for row in region_table(truths, region, fit=fit, data=data):
        assert abs(row["mean"] - truths[row["map"]].mean()) < 3 * row["std"], row["map"]
        by_noise = np.sqrt(np.nanmean(fit[region].unshrunk(row["map"], data[region])[1] ** 2))
        # It is still well below a single voxel's. It is largest for the FA of grey matter.
        assert row["std"] < {"white": 0.15, "grey": 0.35}[tissue] * by_noise


def test_flagged_voxels_stay_out_and_the_row_says_so():
    brain, data, _ = noisy_slab()
    data = phantom.add_noise(brain.signal[brain.grey > 0.9][:60], 60, 1)
    data[:5, GTAB.b0s_mask] *= 0.75  # Ringing darkens b=0, which calls for a negative kurtosis.
    fit = fit_quietly(
        RicianKurtosisModel(GTAB, target_ess=50, survey=False), data, np.arange(60) < 50
    )
    fit._estimates.maps["converged"][10] = False
    (row,) = region_table("mk", np.ones(60), fit=fit, data=data)
    assert (row["voxels"], row["covered"]) == (44, pytest.approx(44 / 60))
    assert np.flatnonzero(np.isnan(fit.unshrunk("mk", data)[0])).tolist() == [0, 1, 2, 3, 4, 10]


@pytest.mark.filterwarnings("error")
def test_a_named_map_needs_the_data_and_a_share_does_not():
    brain, _, fit = noisy_slab()
    white = brain.white > 0.8
    for average in (
        lambda: region_mean("fa", white, fit=fit),
        lambda: region_table("fa", white, fit=fit),
        lambda: tract_profile("fa", [[[1, 1, 1], [5, 5, 5]]], np.eye(4), fit=fit),
    ):
        with pytest.raises(ValueError, match="Give data="):
            average()
    share = region_mean(lambda f: f.fa > 0.5, white, fit=fit)
    assert share.mean == pytest.approx(np.mean(fit.fa[white] > 0.5), abs=0.1)
