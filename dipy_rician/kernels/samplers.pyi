"""Types for samplers_portable, samplers_avx2 and samplers_avx512, the builds of samplers.pyx."""

from typing import Literal

import numpy as np

from dipy_rician.kernels.records import (
    Approximation,
    Assessment,
    ComponentFits,
    DrawMoments,
    Judgement,
    RawDraws,
)
from dipy_rician.noise.model import NoiseModel
from dipy_rician.sampling.field.lattice import Blocks
from dipy_rician.sampling.field.state import FieldState
from dipy_rician.sampling.problem import Problem
from dipy_rician.sampling.settings import Settings
from dipy_rician.survey.outliers.reference import Reference

N_LANES: int

def sample_voxels(
    problem: Problem,
    settings: Settings,
    signal: np.ndarray,
    log_sigma: np.ndarray,
    keys: np.ndarray,
    stop: np.ndarray,
    to_apparent: np.ndarray | None = None,
    own_priors: np.ndarray | None = None,
) -> RawDraws: ...
def assess(
    problem: Problem, signal: np.ndarray, points: np.ndarray, to_apparent: np.ndarray | None = None
) -> Assessment: ...
def find_modes(
    problem: Problem,
    signal: np.ndarray,
    log_sigma: np.ndarray,
    to_apparent: np.ndarray | None = None,
) -> np.ndarray: ...
def approximate_posteriors(
    problem: Problem,
    signal: np.ndarray,
    log_sigma: np.ndarray,
    to_apparent: np.ndarray | None = None,
) -> Approximation: ...
def fit_components(
    problem: Problem,
    signal: np.ndarray,
    centres: np.ndarray,
    spreads: np.ndarray,
    steps: int,
    to_apparent: np.ndarray | None = None,
) -> ComponentFits: ...
def judge_measurements(
    reference: Reference,
    signal: np.ndarray,
    suspicion: np.ndarray,
    trust: np.ndarray,
    sigma: np.ndarray,
) -> Judgement: ...

class FieldWorker:
    def __init__(
        self, problem: Problem, settings: Settings, state: FieldState, stop: np.ndarray
    ) -> None: ...
    @property
    def passes_per_update(self) -> int: ...
    def find_modes(self, first: int, end: int) -> None: ...
    def refresh(self, first: int, end: int) -> None: ...
    def sweep(self, tasks: np.ndarray, counters: np.ndarray, batch: int, tuning: bool) -> None: ...
    def begin_blocks(self, first: int, end: int) -> None: ...
    def evaluate_trials(self, first: int, end: int) -> None: ...
    def update_blocks(
        self, first: int, end: int, blocks: Blocks, forward: np.ndarray, sweep: int, deciding: bool
    ) -> None: ...
    def finish_blocks(self, first: int, end: int, batch: int) -> None: ...

def scalar_maps(tensors: np.ndarray, axes: np.ndarray) -> dict[str, np.ndarray]: ...
def kurtosis_maps(
    harmonics: np.ndarray, to_d: np.ndarray, to_v: np.ndarray, rule: np.ndarray
) -> np.ndarray: ...
def moments_of_draws(draws: np.ndarray, to_tensor: np.ndarray) -> DrawMoments: ...
def probe_function(
    name: Literal["exp", "log", "bessel"], x: np.ndarray, noise: NoiseModel | None = None
) -> np.ndarray: ...
def probe_random(
    name: Literal["uniform", "normal", "gamma", "counts"],
    n: int,
    seed: int,
    parameter: float = 0,
    coils: float = 1,
) -> np.ndarray: ...
def probe_mixing(draws: np.ndarray) -> tuple[float, float]: ...
def probe_pareto(weights: np.ndarray) -> float: ...
def probe_posterior(
    problem: Problem, signal: np.ndarray, point: np.ndarray
) -> tuple[float, np.ndarray, np.ndarray]: ...
def probe_likelihood_loop(problem: Problem, signal: np.ndarray, passes: int) -> float: ...
