"""Living tissue on two shells, and fits of it that several files of tests share."""

import functools
import warnings

import living
import numpy as np

from dipy_rician import ConvergenceWarning, RicianKurtosisModel

TWO_SHELLS = living.shells(3, (1000, 20), (2000, 20))
SHAPE = (5, 4, 3)
QUICK = {"target_ess": 50, "max_sweeps": 400, "n_samples": 20}


def scan(gtab, n, snr=20, seed=0, n_coils=1):
    """The data of n voxels, and their labels."""
    signal, labels = living.voxels(gtab, n, seed)
    return living.noisy(signal, snr, seed + 1000, n_coils), labels


def fit_quietly(model, data, mask=None, **keywords):
    """For tests that do not depend on every voxel's convergence."""
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        return model.fit(data, mask, **keywords)


def image():
    """Data whose voxel (2, 2, 2) cannot be fitted, and a mask that leaves out one face."""
    data = scan(TWO_SHELLS, np.prod(SHAPE), snr=30)[0].reshape(*SHAPE, -1)
    data[2, 2, 2] = 0
    mask = np.ones(SHAPE, bool)
    mask[0] = False
    return data, mask


@functools.cache
def kurtosis_fit(**options):
    """Of `image`."""
    return fit_quietly(RicianKurtosisModel(TWO_SHELLS, **options), *image())
