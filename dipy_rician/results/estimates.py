"""The numbers behind a fit, with one row for each fitted voxel."""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from dipy_rician.inputs.gradients import Scheme
from dipy_rician.noise.choice import NoiseChoice
from dipy_rician.priors.learned import LearnedPrior
from dipy_rician.signals.signal_model import SignalModel
from dipy_rician.support.arrays import matvec

# In a fit's map of rows, for the voxels that have none.
OUTSIDE = -1
UNFITTED = -2


class Prediction(NamedTuple):
    """What a fit expects of some voxels' measurements, with a row for each."""

    parameters: np.ndarray  # that give from the table the signal that a voxel's own gradients gave
    signal: np.ndarray  # free of noise
    sigma: np.ndarray  # a column, for the law that was fitted
    gains: np.ndarray  # of each volume's run, which `signal` includes


@dataclass(frozen=True)
class Estimates:
    """Slices of a fit share one of these.

    Attributes
    ----------
    parameters : (voxels, n + 2) float64
        Posterior means of S0, the signal model's n harmonics, and σ.
    draws : (voxels, draws, n + 2) float32
        Of the same, but S0 and σ are relative to their means, so that any unit fits float32.
    maps : dict of (voxels, ...) arrays
        Diagnostics and DIC, by name. If the scan had them, also the packed `outliers`;
        `gradient_deviations`; and `log_gains` and `log_gain_draws`.
    moments : dict of (voxels, 2, ...) arrays
        Means and standard deviations by name, for a fit that keeps no draws.
    traces : dict of (sweeps, ...) arrays
        Of a field fit: its hyperparameters and log densities, burn-in included.
    facts : dict
        Plain values about the run: `sampler`, `diffusivity_scale`, `instruction_set`, `burn_in`,
        `noise` and `noise_level`.
    prior : LearnedPrior or None
        The mixture that the voxels were sampled under.
    summaries : dict of (voxels, ...) arrays
        What a command took from the draws as they were made. They are not saved.
    """

    parameters: np.ndarray
    draws: np.ndarray
    maps: dict[str, np.ndarray] = field(default_factory=dict)
    moments: dict[str, np.ndarray] = field(default_factory=dict)
    traces: dict[str, np.ndarray] = field(default_factory=dict)
    facts: dict[str, Any] = field(default_factory=dict)
    prior: LearnedPrior | None = None
    summaries: dict[str, np.ndarray] = field(default_factory=dict)

    def take(self, rows: np.ndarray | slice) -> "Estimates":
        return replace(
            self,
            parameters=self.parameters[rows],
            draws=self.draws[rows],
            maps={name: values[rows] for name, values in self.maps.items()},
            moments={name: values[rows] for name, values in self.moments.items()},
            summaries={name: values[rows] for name, values in self.summaries.items()},
        )

    def left_out(self, rows: np.ndarray) -> np.ndarray | None:
        """Return the packed marks of what these rows left out, or None if no row left out any."""
        return self.maps["outliers"][rows] if "outliers" in self.maps else None

    @property
    def noise(self) -> NoiseChoice:
        return NoiseChoice(**self.facts.get("noise", {}))

    def log_gains(self, rows: np.ndarray) -> np.ndarray:
        """Of each later run's S0 over the first's, as (rows, runs − 1)."""
        return (
            self.maps["log_gains"][rows] if "log_gains" in self.maps else np.zeros((len(rows), 0))
        )

    def drawn_log_gains(self, rows: np.ndarray) -> np.ndarray:
        none = np.zeros((*self.draws.shape[:2], 0))
        return self.maps.get("log_gain_draws", none)[rows]

    def predicted(self, scheme: Scheme, rows: np.ndarray, drawn: bool = False) -> Prediction:
        """At the rows' posterior means, or at each draw of a single row."""
        parameters, log_gains = self.parameters[rows], self.log_gains(rows)
        if drawn:
            (parameters,) = self.drawn_parameters(rows, slice(None))
            (log_gains,) = self.drawn_log_gains(rows)
        if (matrices := self.to_apparent(scheme.signal, rows)) is not None:
            parameters = np.c_[matvec(matrices, parameters[:, :-1]), parameters[:, -1]]
        gains = np.exp(log_gains @ scheme.later_runs.T)
        with np.errstate(over="ignore"):  # draws that ran off
            signal = gains * scheme.predict(parameters)
        return Prediction(parameters, signal, parameters[:, -1:] / self.noise.narrowing, gains)

    def to_apparent(
        self, signal: SignalModel, rows: np.ndarray, n_gains: int = 0
    ) -> np.ndarray | None:
        """The signal model's matrices for these rows; None if no gradients deviate."""
        deviations = self.maps.get("gradient_deviations")
        return None if deviations is None else signal.to_apparent(deviations[rows], n_gains)

    def drawn_parameters(self, rows: np.ndarray | slice, which: slice) -> np.ndarray:
        """Draws in the form of `parameters`, as (rows, draws, n + 2)."""
        values = self.draws[rows, which].astype(float)
        values[..., [0, -1]] *= self.parameters[rows][:, None, [0, -1]]
        return values


def point_estimates(parameters: np.ndarray) -> Estimates:
    """Estimates without a posterior."""
    return Estimates(parameters, np.zeros((len(parameters), 0, parameters.shape[1]), np.float32))


def compact(estimates: Estimates, rows: np.ndarray) -> tuple[Estimates, np.ndarray]:
    """Drop what a slice does not show, and renumber its rows."""
    used = np.unique(rows[rows >= 0])
    if len(used) == len(estimates.parameters):
        return estimates, rows
    renumbered = np.where(rows >= 0, np.searchsorted(used, rows), rows)
    return estimates.take(used), renumbered.astype(rows.dtype)
