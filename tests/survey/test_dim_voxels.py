"""Tensors at the noise floor, where the default borrows a prior from the scan."""

import living
import numpy as np
import phantom
import slab
from faults import surveyed
from tissue import fit_quietly

from dipy_rician import RicianBayesModel

B2000 = living.shells(3, (2000, 30))


def md_of(gtab, data, **options):
    fit = fit_quietly(RicianBayesModel(gtab, target_ess=60, **options), data)
    return fit.md, *fit.posterior.interval("md")


def test_the_interval_of_fluid_reaches_free_water_and_bright_voxels_keep_their_bits():
    brain = slab.slab(B2000, (16, 16, 6), 5)
    data, fluid = phantom.add_noise(brain.signal, 20, 1), brain.fluid > 0.99
    (md, low, high), (weak, _, weak_high) = (md_of(B2000, data, survey=s) for s in (True, False))
    assert np.mean(((low < 3e-3) & (high > 3e-3))[fluid]) > 0.8 > np.mean(weak_high[fluid] > 3e-3)
    assert md[fluid].mean() > 2.55e-3
    np.testing.assert_array_equal(md[brain.white > 0.9], weak[brain.white > 0.9])


def test_grey_matter_at_the_floor_is_not_taken_for_fluid():
    gtab, brain = phantom.protocol("high_b"), phantom.brain((16, 16, 4))
    data, grey = phantom.add_noise(phantom.signal(gtab, brain.tensors), 15, 1), brain.labels == 0
    (md, low, high), (weak, *_) = (md_of(gtab, data, survey=each) for each in (True, False))
    assert abs(md[grey].mean() / 0.8e-3 - 1) < 0.07 < weak[grey].mean() / 0.8e-3 - 1
    assert np.mean(((low < 0.8e-3) & (high > 0.8e-3))[grey]) > 0.8


def test_a_scan_that_is_clear_of_the_floor_learns_nothing():
    data = phantom.add_noise(slab.slab(B2000, (12, 12, 6), 5).signal, 20, 1)
    assert surveyed(B2000, data).plan["dim_voxels"].value > 0
    bright = data[data[..., 3:].mean(axis=-1) > 200]
    assert surveyed(B2000, bright).plan["dim_voxels"].value is None
