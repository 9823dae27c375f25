"""The arrays that DIPY's tensor and kurtosis models leave in ``model.extra``, for our models."""

from collections.abc import Collection

import numpy as np

from dipy_rician.inputs.gradients import Scheme
from dipy_rician.inputs.scan import Scan
from dipy_rician.results.estimates import Estimates, Prediction
from dipy_rician.support.arrays import CHUNK_VALUES, chunks


def _leverages(scheme: Scheme, predicted: Prediction, used: np.ndarray) -> np.ndarray:
    """Return the diagonal of the hat matrix of least squares on log S, with the weights S².

    `used` marks the measurements that were fitted, as (voxels, volumes). The others get 0.
    """
    s0 = predicted.parameters[:, :1]
    root_weights = (predicted.signal / s0).clip(1e-8, 1e8) * used
    basis = np.linalg.qr(root_weights[..., None] * scheme.design(1 / scheme.bvals.max()))[0]
    return (basis**2).sum(axis=-1) * used


def dipy_extra(
    keys: Collection[str], scan: Scan, estimates: Estimates, rows: np.ndarray
) -> dict[str, np.ndarray]:
    """Return an array of the data's shape for each key, with 0 where nothing was fitted.

    The key "robust" marks the measurements that were used, and "leverages" holds their leverages.
    `rows` is the image of each voxel's row in the estimates.
    """
    if not keys:
        return {}
    scheme, m = scan.scheme, scan.scheme.n_given
    extra = {key: np.zeros((rows.size, m), bool if key == "robust" else float) for key in keys}
    fitted = rows[rows >= 0]
    for part in chunks(len(fitted), CHUNK_VALUES // (m * estimates.parameters.shape[1])):
        some = fitted[part]
        used = ~np.isnan(scan.signal(some, scan.maxima[some]))
        predicted = estimates.predicted(scheme, some)
        for key, values in extra.items():
            found = used if key == "robust" else _leverages(scheme, predicted, used)
            values[scan.voxels[some]] = scheme.in_table(found)
    return {key: values.reshape(*rows.shape, m) for key, values in extra.items()}
