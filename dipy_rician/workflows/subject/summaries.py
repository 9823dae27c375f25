"""All the maps and means that a run takes from the draws, in one pass over them."""

from collections.abc import Sequence

import numpy as np
from dipy.reconst.dti import lower_triangular

from dipy_rician.fit import BayesFit
from dipy_rician.posterior import Quantities, cone_of
from dipy_rician.regions.sums import Averager, Part
from dipy_rician.results.summaries import central_interval
from dipy_rician.sampling.engines import count_threads, in_order
from dipy_rician.support.arrays import CHUNK_VALUES, chunks
from dipy_rician.unshrunk.maps import Unshrinker
from dipy_rician.unshrunk.own_data import OwnData

KURTOSES = {"mk": "Mean kurtosis", "ak": "Axial kurtosis", "rk": "Radial kurtosis"}
# These are written only if --save_metrics names them.
MORE_KURTOSES = {
    "mkt": "The mean of the kurtosis tensor",
    "rtk": "Radial tensor kurtosis",
    "kfa": "The kurtosis tensor's fractional anisotropy",
}
SCALARS = {
    "fa": "Fractional anisotropy",
    "md": "Mean diffusivity",
    "ad": "Axial diffusivity",
    "rd": "Radial diffusivity",
    **KURTOSES,
    **MORE_KURTOSES,
}
CONE_PROBABILITY = 0.9


def _deviation(draws: np.ndarray) -> np.ndarray:
    """Along the last axis. Draws come from float32, so no square overflows."""
    centred = draws - draws.mean(axis=-1, keepdims=True)
    return np.sqrt(np.vecdot(centred, centred) / max(draws.shape[-1] - 1, 1))


def _uncertainty(drawn: Quantities, names: Sequence[str], prob: float | None) -> dict:
    found = {
        "cone": cone_of(drawn.tensors, CONE_PROBABILITY),
        "tensor_std": _deviation(drawn.tensors.lower_triangular),
    }
    for name in names:
        found[f"{name}_std"] = _deviation(np.moveaxis(drawn[name], 1, -1))
        if prob and name in SCALARS:
            found[f"{name}_low"], found[f"{name}_high"] = central_interval(drawn[name], prob, 1)
    return found


def summarise_draws(
    fit: BayesFit,
    data: np.ndarray,
    names: Sequence[str],
    prob: float | None,
    unshrunk: Sequence[str],
    averager: Averager | None,
) -> dict[str, np.ndarray]:
    """With a row for each fitted voxel: ``cone``, ``fa_std``, ``fa_unshrunk`` and the like.

    With `prob`, scalars also have ``fa_low`` and ``fa_high``. ``tensor_std`` is a lower triangle.
    The `averager` is given the `unshrunk` maps.
    """
    voxels, estimates = np.flatnonzero(fit._rows >= 0), fit._estimates
    if not (n_samples := estimates.draws.shape[1]):
        posterior = fit[fit._rows >= 0].posterior
        maps = {f"{name}_std": posterior.std(name) for name in names}
        return maps | {"tensor_std": lower_triangular(posterior.std("quadratic_form"))}
    own = OwnData(fit, data)

    def summarise(part: slice) -> tuple[slice, dict[str, np.ndarray], Part | None]:
        if not unshrunk:
            return (
                part,
                _uncertainty(Quantities(fit, fit._rows.flat[voxels[part]]), names, prob),
                None,
            )
        chunk = Unshrinker(fit, voxels[part], own.measurements(voxels[part]))
        found, results = _uncertainty(chunk.drawn, names, prob), list(map(chunk, unshrunk))
        for name, each in zip(unshrunk, results, strict=True):
            found |= {f"{name}_unshrunk": each.value[:, 0], f"{name}_unshrunk_std": each.std[:, 0]}
        return part, found, averager.part(chunk, results) if averager else None

    # In smaller chunks, threads would spend their time waiting for the interpreter.
    size = CHUNK_VALUES // (max(n_samples, 50) * estimates.parameters.shape[1])
    maps, parts = {}, chunks(len(voxels), size)
    for part, found, sums in in_order(summarise, parts, count_threads(fit._options.num_threads)):
        for key, values in found.items():
            if key not in maps:
                maps[key] = np.zeros((len(voxels), *values.shape[1:]), np.float32)
            maps[key][part] = values
        if averager and sums:
            averager.add(sums)
    return maps
