"""All that a run takes from the draws, a few voxels at a time and as they are sampled."""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from dipy_rician.posterior import NamedQuantities, cone_of
from dipy_rician.results.estimates import Estimates
from dipy_rician.results.summaries import central_interval
from dipy_rician.signals.signal_model import SignalModel
from dipy_rician.unshrunk.covariance import posterior_covariance

CONE_PROBABILITY = 0.9
# For each voxel: the other summaries, and the maps and peaks on their way to files.
OUTPUT_BYTES = 2000


def chosen_scalars(signal: SignalModel, outputs: Collection[str]) -> list[str]:
    """Name the scalar maps among the `outputs`, or if there is none, those that are usual."""
    scalars = signal.scalars()
    usual = [name for name, each in scalars.items() if each.written == "always"]
    return [name for name in scalars if name in outputs] or usual


def _moments(draws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Along the last axis. Draws come from float32, so no square overflows."""
    mean = draws.mean(axis=-1)
    centred = draws - mean[..., None]
    return mean, np.sqrt(np.vecdot(centred, centred) / max(draws.shape[-1] - 1, 1))


@dataclass(frozen=True)
class DrawSummariser:
    """Makes ``cone``, and the standard deviation of each map under a key such as ``fa_std``.

    With `prob`, scalars also have ``fa_low`` and ``fa_high``. ``fa_mean`` and ``covariance`` are
    what the verdict and the unshrunk maps need of the draws.
    """

    signal: SignalModel
    names: tuple[str, ...]
    prob: float | None

    @classmethod
    def of(
        cls, signal: SignalModel, outputs: Collection[str], prob: float | None
    ) -> "DrawSummariser":
        """The report and the verdict need the usual scalars, whichever are written."""
        names = *chosen_scalars(signal, ()), *chosen_scalars(signal, outputs)
        return cls(signal, tuple(dict.fromkeys(names)), prob)

    @property
    def bytes_per_voxel(self) -> int:
        size = len(self.signal.degrees) + 1
        return 2 * size * (size + 1) + OUTPUT_BYTES

    def __call__(self, estimates: Estimates) -> dict[str, np.ndarray]:
        rows = np.arange(len(estimates.parameters))
        drawn = NamedQuantities(self.signal, estimates, rows)
        units = self.signal.units(estimates.facts["diffusivity_scale"])
        exact = {"covariance": posterior_covariance(estimates, rows, units).astype(np.float32)}
        maps = {
            "cone": cone_of(drawn.tensors, CONE_PROBABILITY),
            "lower_triangular_std": _moments(drawn.tensors.lower_triangular)[1],
        }
        for each in self.signal.own_arrays:
            if each.has_std:
                maps[f"{each.attribute}_std"] = _moments(drawn[each.attribute].mT)[1]
        for name in self.names:
            exact[f"{name}_mean"], maps[f"{name}_std"] = _moments(drawn[name])
            if self.prob:
                bounds = central_interval(drawn[name], self.prob, 1)
                maps[f"{name}_low"], maps[f"{name}_high"] = bounds
        return exact | {key: values.astype(np.float32) for key, values in maps.items()}
