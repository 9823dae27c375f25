"""From the kernels' coordinates to the user's units, one chunk of voxels at a time."""

import numpy as np

from dipy_rician.results.estimates import OUTSIDE, UNFITTED, Estimates
from dipy_rician.results.summaries import CHUNK_DRAWS, average, standard_deviation
from dipy_rician.sampling.chunk import ChunkPosterior
from dipy_rician.sampling.field.schedule import FieldExtras
from dipy_rician.sampling.pipeline import Job
from dipy_rician.support.arrays import chunks

FLAGS = ("converged", "noise_limited", "nonpositive", "constrained")
NUMBERS = ("ess", "rhat", "acceptance", "sweeps", "passes", "dic", "effective_parameters")
MAP_TYPES: dict[str, type] = {
    **dict.fromkeys(FLAGS, bool),
    **dict.fromkeys(NUMBERS, float),
    "pareto_k": np.float32,
    "move": np.uint8,
    "divergences": np.int32,
}
# A chain that runs off, as under the flat prior, is held to what floats can store.
LARGEST_LOG = 25.0
# The data press against a bound if their own estimate lies this many standard errors beyond it.
PRESSING = 2.0


class Collector:
    """Fills `estimates`. If no draws are kept, it summarises each chunk's and drops them."""

    def __init__(self, job: Job) -> None:
        scan, problem, settings = job.scan, job.problem, job.settings
        self._scan, self._problem, self._settings = scan, problem, settings
        self._signal = problem.signal
        # S0 and σ, at the two ends, are converted apart.
        self._units = np.r_[1, self._signal.units(job.scale), 1]
        keep_draws = job.options.n_samples > 0
        n, size = len(scan.voxels), len(self._units)
        self._narrowing = job.noise.narrowing
        self._failed = np.zeros(n, bool)
        self.estimates = Estimates(
            parameters=np.zeros((n, size)),
            draws=np.zeros((n, settings.n_samples if keep_draws else 0, size), np.float32),
            maps={name: np.zeros(n, kind) for name, kind in MAP_TYPES.items()},
            facts={
                "sampler": "augmented" if settings.augmented else "marginal",
                "diffusivity_scale": job.scale,
                "instruction_set": settings.instruction_set,
                "copies": np.flatnonzero(scan.copies).tolist(),
                "noise": job.noise._asdict(),
            },
            prior=job.prior,
        )
        if scan.left_out is not None:
            self.estimates.maps["outliers"] = scan.left_out
        if job.excluded is not None:
            self.estimates.maps["excluded"] = job.excluded
        if problem.n_gains:
            shape = n, self.estimates.draws.shape[1], problem.n_gains
            self.estimates.maps["log_gains"] = np.zeros((n, problem.n_gains))
            self.estimates.maps["log_gain_draws"] = np.zeros(shape, np.float32)
        if scan.deviations is not None:
            self.estimates.maps["gradient_deviations"] = scan.deviations
        if problem.noise_level:
            self.estimates.facts["noise_level"] = problem.noise_level._asdict()
        if not keep_draws:
            empty = self._signal.maps(np.zeros((0, 2, size)))
            for name in self._signal.moment_names:
                self.estimates.moments[name] = np.zeros((n, *getattr(empty, name).shape[1:]))

    def row_map(self) -> np.ndarray:
        rows = np.where(self._scan.mask, UNFITTED, OUTSIDE).astype(np.int32).ravel()
        rows[self._scan.voxels] = np.arange(len(self._scan.voxels))
        rows[self._scan.voxels[self._failed]] = UNFITTED
        return rows.reshape(self._scan.mask.shape)

    def add(self, rows: np.ndarray, units: np.ndarray | float, chunk: ChunkPosterior) -> None:
        numbers = np.c_[chunk.means, chunk.mean_deviance, chunk.deviance_at_mean]
        failed = ~(np.isfinite(numbers).all(axis=1) & np.isfinite(chunk.draws).all(axis=(1, 2)))
        self._failed[rows] = failed
        if failed.any():
            blanked = ChunkPosterior(*(values.copy() for values in chunk))
            for values in blanked:
                values[failed] = 0
            chunk = blanked
        if self._problem.n_gains:
            chunk = self._take_gains(rows, chunk)
        parameters = chunk.means * self._units
        # Tiled, because NumPy is slow along a last axis as short as x.
        draws = chunk.draws * np.tile(self._units.astype(np.float32), (chunk.draws.shape[1], 1))
        for end in (0, -1):
            mean = chunk.means[:, end].clip(-LARGEST_LOG, LARGEST_LOG)
            parameters[:, end] = np.exp(mean) * units
            relative = chunk.draws[..., end] - mean[:, None].astype(np.float32)
            draws[..., end] = np.exp(relative.clip(-LARGEST_LOG, LARGEST_LOG))
        if self._problem.sigma_known:
            parameters[:, -1], draws[..., -1] = self._scan.known_sigma(rows), 1
        parameters[:, -1] *= self._narrowing
        self.estimates.parameters[rows] = parameters
        if self.estimates.moments:
            self._add_moments(rows, Estimates(parameters, draws))
        else:
            self.estimates.draws[rows] = draws
        for name, values in self._maps(chunk, units).items():
            self.estimates.maps[name][rows] = values

    def _take_gains(self, rows: np.ndarray, chunk: ChunkPosterior) -> ChunkPosterior:
        """Store the runs' gains apart, and return the rest."""
        gains, maps = np.s_[-1 - self._problem.n_gains : -1], self.estimates.maps
        maps["log_gains"][rows] = chunk.means[:, gains]
        maps["log_gain_draws"][rows] = chunk.draws[:, : self.estimates.draws.shape[1], gains]
        means, draws = (np.delete(each, gains, axis=-1) for each in (chunk.means, chunk.draws))
        return chunk._replace(means=means, draws=draws)

    def add_field(self, extras: FieldExtras) -> None:
        self.estimates.maps.update(extras.maps)
        self.estimates.traces.update(extras.traces)
        self.estimates.facts.update(extras.facts)
        # A slow drift of the whole field hardly shows in any one voxel's ESS and R-hat.
        self.estimates.maps["converged"] &= extras.facts["settled"]

    def _maps(self, chunk: ChunkPosterior, units: np.ndarray | float) -> dict[str, np.ndarray]:
        noise, settings = self._problem.noise, self._settings
        effective = chunk.mean_deviance - chunk.deviance_at_mean
        constant = chunk.n_measurements * (4 * noise.coils * np.log(units) - 2 * noise.log_constant)
        mixed = (chunk.ess >= settings.target_ess) & (chunk.rhat < settings.max_rhat)
        return {
            "ess": np.where(np.isnan(chunk.ess), 0, chunk.ess),
            "rhat": chunk.rhat,
            "pareto_k": chunk.pareto_k,
            "acceptance": chunk.acceptance,
            "sweeps": chunk.sweeps,
            "passes": chunk.passes,
            "move": chunk.move,
            "divergences": chunk.divergences,
            "converged": mixed & ~(chunk.pareto_k > settings.max_pareto_k),
            "noise_limited": chunk.above_floor < self._signal.fewest_above_floor,
            "nonpositive": ~chunk.positive,
            "constrained": chunk.clearance < -PRESSING,
            "effective_parameters": effective,
            "dic": chunk.mean_deviance + effective + constant,
        }

    def _add_moments(self, rows: np.ndarray, chunk: Estimates) -> None:
        for part in chunks(len(rows), CHUNK_DRAWS // self._settings.n_samples):
            maps = self._signal.maps(chunk.drawn_parameters(part, slice(None)))
            for name, moments in self.estimates.moments.items():
                values = getattr(maps, name)
                moments[rows[part], 0] = average(values, 1)
                moments[rows[part], 1] = standard_deviation(values, 1)
