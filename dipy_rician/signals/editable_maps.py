"""Maps that follow what a script writes to `evals`, `evecs` and the like, as DIPY's do."""

import functools
from typing import Any

import numpy as np

from dipy_rician.signals.signal_model import SignalModel
from dipy_rician.signals.tensor_maps import TensorMaps
from dipy_rician.support.arrays import spread
from dipy_rician.support.editable import Editable


class EditableMaps(TensorMaps):
    """Of each voxel's row in a table of parameters, which edits leave as it is."""

    def __init__(self, signal: SignalModel, table: np.ndarray, rows: np.ndarray) -> None:
        self._signal, self._table, self._rows = signal, table, rows
        entries = {
            "model_params": lambda parameters: signal.maps(parameters).model_params,
            "model_S0": lambda parameters: parameters[:, :1],
            "sigma": lambda parameters: parameters[:, -1:],
        }
        self._editable = {
            name: Editable.of_rows(each, table, rows) for name, each in entries.items()
        }

    @functools.cached_property
    def _inside(self) -> np.ndarray:  # type: ignore[override]
        return np.asarray(self._rows >= 0)

    @property
    def _parameters(self) -> np.ndarray:  # type: ignore[override]
        return self._of_voxels(self._table)

    def _of_voxels(self, values: np.ndarray) -> np.ndarray:
        """The rows of `values` that belong to this fit's fitted voxels."""
        return values[self._rows[self._inside]]

    def _map(self, values: np.ndarray) -> np.ndarray:
        return spread(self._of_voxels(values), self._inside)

    @property
    def model_params(self) -> np.ndarray:
        """Eigenvalues, eigenvectors and any kurtosis tensor. As in DIPY, it may be written to."""
        return self._editable["model_params"].versions.current

    @model_params.setter
    def model_params(self, values: np.ndarray) -> None:
        self._editable["model_params"].replace(values)

    @property
    def model_S0(self) -> np.ndarray:
        """The posterior mean of the signal at b=0, also known as ``S0_hat``."""
        return self._editable["model_S0"].versions.current[..., 0]

    @model_S0.setter
    def model_S0(self, values: np.ndarray) -> None:
        self._editable["model_S0"].replace(np.expand_dims(values, -1))

    @property
    def sigma(self) -> np.ndarray:
        """The posterior mean of σ, the noise's standard deviation in each real channel."""
        return self._editable["sigma"].versions.current[..., 0]

    @sigma.setter
    def sigma(self, values: np.ndarray) -> None:
        self._editable["sigma"].replace(np.expand_dims(values, -1))

    def _take_edits(self, whole: "EditableMaps", index: Any) -> None:
        """For maps that are ``whole[index]``."""
        for name, each in whole._editable.items():
            self._editable[name] = each.part(index, self._editable[name])

    def __setstate__(self, edits: dict[str, np.ndarray]) -> None:
        for name, values in edits.items():
            self._editable[name].replace(values)

    def _edits(self) -> dict[str, np.ndarray]:
        """The arrays that have been written to."""
        return {
            name: each.versions.current for name, each in self._editable.items() if each.is_edited
        }

    def _as_edited(self) -> TensorMaps:
        if not (params := self._editable["model_params"]).is_edited:
            return self
        written = np.asarray(np.not_equal(*params.versions).any(axis=-1))
        now, before = (self._harmonics_of(each[written]) for each in params.versions)
        # A change of sign leaves a tensor as it was, and so its higher orders too.
        changed = (now != before).any(axis=1)
        written[written.copy()] = changed
        parameters = self._map(self._table)
        higher = parameters.shape[-1] - 2 - now.shape[1]
        parameters[written, 1:-1] = np.pad(now[changed], [(0, 0), (0, higher)])
        inside = np.where(written, parameters[..., 1:-1].any(axis=-1), self._inside)
        maps = self._signal.maps(parameters[inside])
        maps._inside, maps.model_params = inside, self.model_params
        return maps
