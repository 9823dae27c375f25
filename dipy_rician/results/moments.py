"""The means and standard deviations of all maps, for a fit that keeps no draws.

They must all be computed before the draws are discarded, so speed matters. Maps that are linear in
the diffusivity's spherical harmonics take their moments from the harmonics' mean and covariance.
The tensor's scalar maps are computed for each draw, by a kernel that keeps only their moments.
"""

import functools

import numpy as np

from dipy_rician import kernels
from dipy_rician.results.estimates import Estimates
from dipy_rician.results.summaries import CHUNK_DRAWS, mean_and_std
from dipy_rician.signals import basis
from dipy_rician.signals.signal_model import SignalModel
from dipy_rician.support.arrays import chunks

# These maps are linear in the diffusivity's harmonics.
LINEAR_NAMES = ("quadratic_form", "coefficients", "diffusivity_sh")
# These maps are columns of the parameters.
COLUMNS = {"S0_hat": 0, "sigma": -1}


@functools.cache
def _linear_maps(signal: SignalModel) -> dict[str, np.ndarray]:
    """Return each linear map's matrix, whose row j is the map when only harmonic j is 1."""
    own = signal.columns[signal.terms[0].name]
    # A row of parameters is S0, the harmonics and σ, so the diagonal starts in column 1.
    maps = signal.maps(np.eye(own.stop, len(signal.degrees) + 2, 1))
    return {name: getattr(maps, name) for name in LINEAR_NAMES}


def _of_linear_maps(
    signal: SignalModel, means: np.ndarray, covariances: np.ndarray
) -> dict[str, np.ndarray]:
    """Return the moments of the linear maps, from those of the parameters."""
    own = signal.columns[signal.terms[0].name]
    mean, covariance = means[:, 1:][:, own], covariances[:, 1:, 1:][:, own, own]
    found = {}
    for name, values in _linear_maps(signal).items():
        matrix, shape = values.reshape(len(values), -1), (len(mean), 2, *values.shape[1:])
        variance = np.vecdot(matrix.T @ covariance, matrix.T).clip(0)
        # Each voxel has a product of its own, so that its rounding does not depend on the chunks.
        found[name] = np.c_[(mean[:, None] @ matrix)[:, 0], np.sqrt(variance)].reshape(shape)
    return found


def _of_other_maps(
    signal: SignalModel, drawn: Estimates, names: list[str]
) -> dict[str, np.ndarray]:
    """Return the moments of maps that have no shortcut, such as MK, from their every draw."""
    parts: dict[str, list[np.ndarray]] = {name: [] for name in names}
    for rows in chunks(len(drawn.draws) if names else 0, CHUNK_DRAWS // drawn.draws.shape[1]):
        maps = signal.maps(drawn.drawn_parameters(rows, slice(None)))
        for name in names:
            by_draw = np.moveaxis(getattr(maps, name), 1, -1)
            parts[name].append(np.stack(mean_and_std(by_draw), axis=1))
    return {name: np.concatenate(each) for name, each in parts.items()}


def moments_of(signal: SignalModel, drawn: Estimates) -> dict[str, np.ndarray]:
    """Return the `Estimates.moments` of some voxels, from their draws."""
    draws, to_tensor = map(np.ascontiguousarray, (drawn.draws, basis.sh_to_tensor_matrix(2)))
    means, covariances, found = kernels.load(kernels.preferred()).moments_of_draws(draws, to_tensor)
    found["trace"] = 3 * found["md"]
    found |= _of_linear_maps(signal, means, covariances)
    for name, j in COLUMNS.items():  # Their stored draws are divided by their means.
        relative = np.c_[means[:, j], np.sqrt(covariances[:, j, j])]
        found[name] = drawn.parameters[:, j, None] * relative
    found |= _of_other_maps(signal, drawn, [k for k in signal.moment_names if k not in found])
    return {name: found[name] for name in signal.moment_names}
