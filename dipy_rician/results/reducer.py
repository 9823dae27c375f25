"""The reduction of a chunk's draws to what a fit keeps, converted to the user's units."""

from typing import NamedTuple, Protocol

import numpy as np

from dipy_rician.results.estimates import Estimates
from dipy_rician.results.moments import moments_of
from dipy_rician.results.summaries import CHUNK_DRAWS
from dipy_rician.sampling.checkpoint import Record
from dipy_rician.sampling.chunk import ChunkPosterior
from dipy_rician.sampling.pipeline import Job
from dipy_rician.sampling.settings import has_mixed
from dipy_rician.support.arrays import chunks

# Log S0 and log σ are clipped to ± this, so that the draws of a chain that diverges, as one may
# under the flat prior, still fit in a float.
LARGEST_LOG = 25.0
# A voxel is flagged as constrained if its data alone put the mean kurtosis this many standard
# errors below 0. Where the truth is 0, noise flags 2% of the voxels.
CONSTRAINED_BEYOND = 2.0


class Summariser(Protocol):
    """A command's way to summarise draws during sampling, so that it need not keep them.

    Its `repr` must tell what it computes, because a checkpoint is resumed only under the same one.
    It must also be picklable, for Dask.
    """

    @property
    def bytes_per_voxel(self) -> int:
        """The memory that a voxel needs for its summaries, and for the command's later outputs."""

    def __call__(self, estimates: Estimates) -> Record:
        """Return the `Estimates.summaries` of a few voxels, each from its own draws alone."""


class Keep(NamedTuple):
    """What a fit keeps beside its means and diagnostics."""

    # Whether to keep the draws, or with n_samples=0 their means and standard deviations.
    posterior: bool = True
    summariser: Summariser | None = None


class Reducer:
    """Turns a chunk's posterior into the record that the `Collector` and a checkpoint store.

    It is sent to the worker that samples the chunk, so it holds no reference to the scan.
    """

    def __init__(self, job: Job, keep: Keep) -> None:
        self._problem, self._settings = job.problem, job.settings
        self._signal, self._narrowing = job.problem.signal, job.noise.narrowing
        self._scale, self._summariser = job.scale, keep.summariser
        # These factors convert the coefficients. S0 and σ, at the two ends, are converted apart.
        self._factors = np.r_[1, self._signal.units(job.scale), 1]
        self.n_draws = job.options.n_samples if keep.posterior else 0
        self.moment_names = self._signal.moment_names if keep.posterior and not self.n_draws else ()

    def __call__(
        self, units: np.ndarray | float, known_sigma: np.ndarray | None, chunk: ChunkPosterior
    ) -> Record:
        """Return arrays with a row for each voxel, under keys such as "draws" and "maps.ess".

        The keys name their places in `Estimates`, except for "failed", which marks the voxels whose
        results are not finite. `units` are what the voxels' signal was divided by for the kernels.
        """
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
        moments = moments_of(self._signal, drawn) if self.moment_names else {}
        return {
            "failed": failed,
            "parameters": drawn.parameters,
            # A view would keep all the draws alive.
            "draws": drawn.draws if self.n_draws else drawn.draws[:, :0].copy(),
            **{f"maps.{name}": values for name, values in maps.items()},
            **{f"moments.{name}": values for name, values in moments.items()},
            **self._summarise(drawn),
        }

    def _convert(
        self, chunk: ChunkPosterior, units: np.ndarray | float, known_sigma: np.ndarray | None
    ) -> Estimates:
        """Return the chunk's means and all of its draws, in the form and units of `Estimates`."""
        means, points, maps = chunk.means, chunk.draws, {}
        if self._problem.n_gains:
            gains = np.s_[-1 - self._problem.n_gains : -1]
            maps = {"log_gains": means[:, gains], "log_gain_draws": points[..., gains]}
            means, points = (np.delete(each, gains, axis=-1) for each in (means, points))
        parameters = means * self._factors
        # The factors are tiled, because NumPy broadcasts slowly along a last axis as short as x.
        draws = points * np.tile(self._factors.astype(np.float32), (points.shape[1], 1))
        for end in (0, -1):  # These entries are log S0 and log σ.
            mean = means[:, end].clip(-LARGEST_LOG, LARGEST_LOG)
            parameters[:, end] = np.exp(mean) * units
            relative = points[..., end] - mean[:, None].astype(np.float32)
            draws[..., end] = np.exp(relative.clip(-LARGEST_LOG, LARGEST_LOG))
        if known_sigma is not None:
            parameters[:, -1], draws[..., -1] = known_sigma, 1
        # A fit reports the raw scan's σ, which in a resampled scan is above the kernels'.
        parameters[:, -1] *= self._narrowing
        return Estimates(parameters, draws, maps, facts={"diffusivity_scale": self._scale})

    def _maps(self, chunk: ChunkPosterior, units: np.ndarray | float) -> dict[str, np.ndarray]:
        """Return the voxels' diagnostics, and their deviance information criterion (DIC)."""
        noise, settings = self._problem.noise, self._settings
        effective_parameters = chunk.mean_deviance - chunk.deviance_at_mean
        # Adding this to the kernels' deviance gives the one in the image's own unit.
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
            "constrained": chunk.clearance < -CONSTRAINED_BEYOND,
            "effective_parameters": effective_parameters,
            "dic": chunk.mean_deviance + effective_parameters + constant,
        }

    def _summarise(self, drawn: Estimates) -> Record:
        """Return the record's summaries, if a command asks for any.

        They are computed for a few voxels at a time, since maps take many times the memory of the
        draws.
        """
        if not self._summariser:
            return {}
        size = CHUNK_DRAWS // self._settings.n_samples
        parts = [self._summariser(drawn.take(part)) for part in chunks(len(drawn.draws), size)]
        return {f"summaries.{k}": np.concatenate([part[k] for part in parts]) for k in parts[0]}
