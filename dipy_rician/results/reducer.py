"""From a chunk's draws in the kernels' coordinates to what a fit keeps, in the user's units."""

from typing import NamedTuple, Protocol

import numpy as np

from dipy_rician.results.estimates import Estimates
from dipy_rician.results.summaries import CHUNK_DRAWS, average, standard_deviation
from dipy_rician.sampling.checkpoint import Record
from dipy_rician.sampling.chunk import ChunkPosterior
from dipy_rician.sampling.pipeline import Job
from dipy_rician.sampling.settings import has_mixed
from dipy_rician.support.arrays import chunks

# A chain that runs off, as under the flat prior, is held to what floats can store.
LARGEST_LOG = 25.0
# The data press against a bound if their own estimate lies this many standard errors beyond it.
PRESSING = 2.0


class Summariser(Protocol):
    """Its `repr` guards a checkpoint, and Dask pickles it."""

    @property
    def bytes_per_voxel(self) -> int:
        """Of the summaries, and of what their owner will make of the fit."""

    def __call__(self, estimates: Estimates) -> Record:
        """The `summaries` of a few voxels, each from its own draws alone."""


class Keep(NamedTuple):
    """What a fit keeps beside its means and diagnostics."""

    posterior: bool = True  # the draws; with n_samples=0, their moments
    summariser: Summariser | None = None


class Reducer:
    """It runs where a chunk was sampled, so it holds nothing of the scan."""

    def __init__(self, job: Job, keep: Keep) -> None:
        self._problem, self._settings = job.problem, job.settings
        self._signal, self._narrowing = job.problem.signal, job.noise.narrowing
        self._scale, self._summariser = job.scale, keep.summariser
        # S0 and σ, at the two ends, are converted apart.
        self._units = np.r_[1, self._signal.units(job.scale), 1]
        self.n_draws = job.options.n_samples if keep.posterior else 0
        self.moment_names = self._signal.moment_names if keep.posterior and not self.n_draws else ()

    def __call__(
        self, units: np.ndarray | float, known_sigma: np.ndarray | None, chunk: ChunkPosterior
    ) -> Record:
        """Arrays with a row for each voxel, named by their place in `Estimates`, as "maps.ess"."""
        numbers = np.c_[chunk.means, chunk.mean_deviance, chunk.deviance_at_mean]
        failed = ~(np.isfinite(numbers).all(axis=1) & np.isfinite(chunk.draws).all(axis=(1, 2)))
        if failed.any():
            chunk = ChunkPosterior(*(values.copy() for values in chunk))
            for values in chunk:
                values[failed] = 0
        drawn = self._convert(chunk, units, known_sigma)
        maps = self._maps(chunk, units) | drawn.maps
        if "log_gain_draws" in maps:
            maps["log_gain_draws"] = maps["log_gain_draws"][:, : self.n_draws]
        return {
            "failed": failed,
            "parameters": drawn.parameters,
            # A view would keep all the draws alive.
            "draws": drawn.draws if self.n_draws else drawn.draws[:, :0].copy(),
            **{f"maps.{name}": values for name, values in maps.items()},
            **self._summarise(drawn),
        }

    def _convert(
        self, chunk: ChunkPosterior, units: np.ndarray | float, known_sigma: np.ndarray | None
    ) -> Estimates:
        means, logs, maps = chunk.means, chunk.draws, {}
        if self._problem.n_gains:
            gains = np.s_[-1 - self._problem.n_gains : -1]
            maps = {"log_gains": means[:, gains], "log_gain_draws": logs[..., gains]}
            means, logs = (np.delete(each, gains, axis=-1) for each in (means, logs))
        parameters = means * self._units
        # Tiled, because NumPy is slow along a last axis as short as x.
        draws = logs * np.tile(self._units.astype(np.float32), (logs.shape[1], 1))
        for end in (0, -1):
            mean = means[:, end].clip(-LARGEST_LOG, LARGEST_LOG)
            parameters[:, end] = np.exp(mean) * units
            relative = logs[..., end] - mean[:, None].astype(np.float32)
            draws[..., end] = np.exp(relative.clip(-LARGEST_LOG, LARGEST_LOG))
        if known_sigma is not None:
            parameters[:, -1], draws[..., -1] = known_sigma, 1
        parameters[:, -1] *= self._narrowing
        return Estimates(parameters, draws, maps, facts={"diffusivity_scale": self._scale})

    def _maps(self, chunk: ChunkPosterior, units: np.ndarray | float) -> dict[str, np.ndarray]:
        noise, settings = self._problem.noise, self._settings
        effective = chunk.mean_deviance - chunk.deviance_at_mean
        constant = chunk.n_measurements * (4 * noise.coils * np.log(units) - 2 * noise.log_constant)
        limits = settings.target_ess, settings.max_rhat, settings.max_pareto_k
        return {
            "ess": np.where(np.isnan(chunk.ess), 0, chunk.ess),
            "rhat": chunk.rhat,
            "pareto_k": chunk.pareto_k,
            "acceptance": chunk.acceptance,
            "sweeps": chunk.sweeps,
            "passes": chunk.passes,
            "move": chunk.move,
            "divergences": chunk.divergences,
            "converged": has_mixed(chunk._asdict(), *limits),
            "noise_limited": chunk.above_floor < self._signal.fewest_above_floor,
            "nonpositive": ~chunk.positive,
            "constrained": chunk.clearance < -PRESSING,
            "effective_parameters": effective,
            "dic": chunk.mean_deviance + effective + constant,
        }

    def _summarise(self, drawn: Estimates) -> Record:
        """A few voxels at a time, since their maps take many times the room of their draws."""
        if not (self.moment_names or self._summariser):
            return {}
        size = CHUNK_DRAWS // self._settings.n_samples
        parts = [self._summaries(drawn.take(part)) for part in chunks(len(drawn.draws), size)]
        return {key: np.concatenate([part[key] for part in parts]) for key in parts[0]}

    def _summaries(self, drawn: Estimates) -> Record:
        own = self._summariser(drawn) if self._summariser else {}
        found = {f"summaries.{name}": values for name, values in own.items()}
        if self.moment_names:
            maps = self._signal.maps(drawn.drawn_parameters(slice(None), slice(None)))
            for name in self.moment_names:
                values = getattr(maps, name)
                moments = average(values, 1), standard_deviation(values, 1)
                found[f"moments.{name}"] = np.stack(moments, axis=1)
        return found
