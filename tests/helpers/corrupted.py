"""Living tissue with known outliers."""

import living
import numpy as np
import phantom


def tissue(gtab, *shape):
    return living.voxels(gtab, np.prod(shape), 11).signal.reshape(*shape, -1)


def measured(clean, gain=1.0, snr=20, n_coils=1):
    """Noisy data whose signal has been multiplied by `gain`, and where that is not 1."""
    hit = np.broadcast_to(np.not_equal(gain, 1), clean.shape)
    return phantom.add_noise(clean * gain, snr, 12, n_coils), hit


def dropout(gtab, n_slices, share=0.1):
    """A gain for each slice and volume."""
    return living.dropouts(np.ones((n_slices, len(gtab.bvals))), gtab, share, 13)[0]


def assert_found(marks, hit, least=0.97, most_lost=0.005):
    assert marks[hit].mean() >= least
    assert marks[~hit].mean() <= most_lost
