"""Compares a processed scan with its raw runs, and returns the options that a fit then needs.

The raw runs give σ (see run.py). The processed scan's scatter shows how far the pipeline narrowed
the noise, and its top shell shows whether the pipeline kept the noise floor.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from dipy.core.gradients import GradientTable
from numpy.typing import ArrayLike

from dipy_rician.findings.finding import Finding
from dipy_rician.inputs.gradients import check_table, read_scheme
from dipy_rician.inputs.image import check_data
from dipy_rician.inputs.scan import Scan, read_scan
from dipy_rician.noise.choice import RAISED, measure_noise
from dipy_rician.noise.model import FEWEST_COILS, GAUSSIAN, NoiseModel, chi_noise
from dipy_rician.noise.tissue import end_shells, sample_tissue, scatter_by_voxel
from dipy_rician.raw.run import (
    SIGMA_WIDTH,
    RunNoise,
    Series,
    blurred,
    mean_image,
    measure_run,
    sigma_map,
    unweighted_image,
)
from dipy_rician.signals.tensor import TENSORS
from dipy_rician.support.arguments import affine_matrix
from dipy_rician.support.blas import one_blas_thread
from dipy_rician.support.significance import FEWEST_FOR_NOISE
from dipy_rician.support.threads import count_threads
from dipy_rician.survey.pulsation import without_pulsation
from dipy_rician.survey.shells import FEWEST_RESIDUAL_DOF, shows_sigma

# Without a mask, the head is what has this share of the median tissue's signal at b=0. The
# background would distort the gain.
HEAD_SHARE = 0.2
# The floor is compared in this share of the mask, where the top shell is darkest. In simulated
# pipelines, those voxels had 1.1 to 1.2 of the floor's lift if it was kept, and at most 0.25 if
# not.
DARKEST = 0.3
# If the floor lifts those voxels by less than this share, its removal can neither be seen nor
# matter.
LEAST_LIFT = 0.015
# A scan whose scatter is over this many times smaller than the raw one is taken as denoised, though
# it may not look so. If it was only interpolated, its voxels' intervals come out too wide.
MOST_INTERPOLATION = 1.5
# A denoiser counts as having removed at least this share of σ, so that no voxel's σ can be 0.
LEAST_REMOVED = 0.1


@dataclass(frozen=True, repr=False)
class RawNoise:
    """What `noise_from_raw` returns. Print it to read it.

    Attributes
    ----------
    options : dict
        Keywords for any model, as in ``RicianKurtosisModel(gtab, **measured.options)``.
    sigma : ndarray
        The raw scan's σ, on the processed scan's grid and in its unit. It is 0 outside the mask.
    narrowing : float
        The raw scan's σ, divided by the σ that the processed scan's scatter implies.
    floor_left : float
        The noise floor lifts weak signals, and this share of that lift is left: about 1 if the
        floor was kept, and 0 if it was removed. It is NaN if the signal is too far above it to
        tell.
    findings : tuple of Finding
        Findings on the raw runs, which the commands add to the fit's verdict.
    """

    options: dict[str, Any]
    sigma: np.ndarray
    narrowing: float
    floor_left: float
    findings: tuple[Finding, ...] = ()

    def __repr__(self) -> str:
        left = "" if np.isnan(self.floor_left) else f", and {self.floor_left:.0%} of the floor"
        return (
            f"The raw scan's sigma is about {np.median(self.sigma[self.sigma > 0]):.3g} in the "
            f"processed scan's unit. Processing has left {1 / self.narrowing:.0%} of the raw "
            f"scatter{left}."
        )


def _mean_of_runs(maps: list[np.ndarray], weights: list[int]) -> np.ndarray:
    """Average over the runs that cover each voxel. It is NaN where none does."""
    masked = np.ma.masked_invalid(maps)
    return np.ma.filled(np.ma.average(masked, axis=0, weights=weights), np.nan)


def _floor_left(
    scan: Scan, runs: list[RunNoise], sigma: np.ndarray, noise_model: NoiseModel
) -> tuple[float, NoiseModel]:
    """Return the share of the floor's lift that is left, and the noise model that comes nearest.

    The lift is what the floor adds to the mean of the top shell. The share is NaN if it is unknown.
    """
    shells = [run.top_shell for run in runs if run.top_shell is not None]
    if not shells or not noise_model.has_floor:
        return np.nan, noise_model
    weights = [run.n_volumes for run in runs if run.top_shell is not None]
    processed = mean_image(scan, end_shells(scan.scheme).top)
    # The four images are the processed one, and then the three of `RunNoise.top_shell`.
    images = np.array([processed, *_mean_of_runs(shells, weights)]) / sigma
    both, width = np.isfinite(images).all(axis=0), runs[0].upsampling
    images[:, ~both] = np.nan
    # Choosing on a smooth mean of the two scans favours neither's noise, nor the sharper one.
    brightness = blurred(images[0] + images[1], width)[both]
    dark = brightness <= np.quantile(brightness, DARKEST)
    # Each image has two means: over the dark voxels, and over all.
    means = np.c_[images[:, both][:, dark].mean(axis=1), images[:, both].mean(axis=1)]
    _, acquired, _, signal = means
    if acquired[0] - signal[0] < LEAST_LIFT * acquired[0]:
        return np.nan, noise_model
    # A blur can distort the share in the dark voxels, and an error in the gain the share in all. So
    # take the higher one, and the floor counts as removed only if both are low.
    shares = (means - signal) / (acquired - signal)
    left, *expected = shares[:, shares[0].argmax()]
    noise_models = noise_model, chi_noise(FEWEST_COILS), GAUSSIAN
    return float(left), noise_models[np.abs(expected - left).argmin()]


def _sigma_after_denoising(scan: Scan, sigma: np.ndarray, width: np.ndarray) -> np.ndarray:
    """Return each voxel's σ: the noise that was removed, with its own scatter in quadrature.

    The removed noise is smooth in space, whereas what is left, such as pulsation, is not.
    """
    own = scatter_by_voxel(scan)
    logs = np.full(sigma.shape, np.nan)
    logs.flat[scan.voxels] = np.log(own.clip(1e-6 * sigma.flat[scan.voxels]))
    variance_left = np.exp(2 * blurred(logs, width))
    variance_removed = np.maximum(sigma**2 - variance_left, (LEAST_REMOVED * sigma) ** 2)
    return np.sqrt(variance_removed.flat[scan.voxels] + own**2)


@one_blas_thread()
def compare_with_raw(
    processed: Series,
    mask: ArrayLike | None,
    raw: Sequence[Series],
    n_threads: int,
    denoised: bool | None = None,
) -> RawNoise:
    """Do the work of `noise_from_raw`. `denoised` is what a pipeline's log says, if any."""
    scan = read_scan(processed.data, mask, None, processed.scheme, n_threads=n_threads)
    scan = replace(scan, signed=True)
    if mask is None and len(scan.voxels):
        dimmest = HEAD_SHARE * np.median(sample_tissue(scan).first)
        scan = scan.only(processed.unweighted.flat[scan.voxels] > dimmest)
    if len(scan.voxels) < FEWEST_FOR_NOISE:
        raise ValueError(
            f"Comparing the noise of two scans takes {FEWEST_FOR_NOISE} voxels with signal, but "
            f"the mask has {len(scan.voxels)}. Give the whole scan, with its brain mask."
        )
    # A short run, such as one of reversed phase encoding, is passed over.
    if not (raw := [run for run in raw if shows_sigma(run.scheme)]):
        raise ValueError(
            f"No raw run has enough volumes to show its noise. That takes "
            f"{FEWEST_RESIDUAL_DOF} more than tensors need. Give the runs that hold the weighted "
            f"volumes."
        )
    runs = [measure_run(processed, scan, run) for run in raw]
    weights = [run.n_volumes for run in runs]
    sigma = np.sqrt(_mean_of_runs([run.sigma**2 for run in runs], weights))
    sigma = np.where(np.isnan(sigma), blurred(sigma, 1), sigma)
    longest = runs[np.argmax(weights)]
    floor_left, noise_model = _floor_left(scan, runs, sigma, longest.noise_model)

    width = SIGMA_WIDTH * longest.upsampling
    # The two scans' scatter compares only if pulsation counts alike in both.
    steady = without_pulsation(scan, noise_model) if longest.pulsates else scan
    scatter = sigma_map(steady, noise_model, width)
    narrowing = float(np.median((sigma / scatter).flat[scan.voxels]))
    if denoised is None:
        found = measure_noise(scan, noise_model)
        denoised = narrowing > MOST_INTERPOLATION or bool(found and found.looks_denoised)
    options: dict[str, Any] = {"noise": "gaussian"}
    if noise_model.has_floor:
        kind = "denoised" if denoised else "resampled" if narrowing > RAISED else "rice"
        options = {"noise": kind, "n_coils": max(noise_model.coils, 1.0)}
        options["rice_corrected"] = noise_model.coils < 1
    if denoised:
        sigma.flat[steady.voxels] = _sigma_after_denoising(steady, sigma, width)
        options["noise_extent"] = tuple(longest.extent.clip(1).round(2).tolist())
    sigma = sigma * scan.mask
    if denoised or options["noise"] == "resampled":
        options["sigma"] = sigma
    return RawNoise(options, sigma, narrowing, floor_left, tuple(longest.findings))


def _series(gtab: GradientTable, data: ArrayLike, affine: ArrayLike | None, name: str) -> Series:
    """Check the table and the image of a scan, which errors call by this `name`."""
    try:
        scheme = read_scheme(gtab, TENSORS)
        image = check_data(data, scheme.n_given)
    except ValueError as error:
        raise ValueError(f"{name} cannot be used. {error}") from None
    matrix = None if affine is None else affine_matrix(affine)
    return Series(scheme, image, unweighted_image(scheme, image), matrix, name)


def _is_short(gtab: GradientTable) -> bool:
    """Tell whether a run has too few directions for tensors."""
    check_table(gtab)
    return int(np.count_nonzero(~gtab.b0s_mask)) < TENSORS.fewest_above_floor


def _for_each_run(name: str, value: Any, is_one: bool, n_runs: int) -> list:
    """Return an argument as a list with an entry for each raw run."""
    if not is_one and len(value) != n_runs:
        raise ValueError(f"Give one {name}, or a list with one for each of the {n_runs} raw runs.")
    return [value] * n_runs if is_one else list(value)


def noise_from_raw(
    gtab: GradientTable,
    data: ArrayLike,
    *,
    raw: ArrayLike | Sequence[ArrayLike],
    mask: ArrayLike | None = None,
    raw_gtab: GradientTable | Sequence[GradientTable] | None = None,
    affine: ArrayLike | None = None,
    raw_affine: ArrayLike | Sequence[ArrayLike] | None = None,
) -> RawNoise:
    """Measure the noise of a processed scan against the raw scan that it was made from.

    Denoising and interpolation hide the noise level that a fit needs. The raw scan still shows it,
    and also shows whether the pipeline has removed the noise floor.

    Parameters
    ----------
    gtab : GradientTable
        The table of the processed scan.
    data : array_like (..., volumes)
        The processed scan.
    raw : array_like (..., volumes), or a list of them
        The magnitudes as they came from the scanner, in any unit: one run, or a list of runs. Each
        needs a volume at the lowest b-value. Runs with too few directions are passed over.
    mask : array_like, optional
        The brain, on the processed scan's grid.
    raw_gtab : GradientTable, or a list of them, optional
        The table of each raw run. By default it is `gtab`.
    affine, raw_affine : array_like (4, 4), optional
        The affines of the processed scan and of the raw one, or for the latter a list with one for
        each run. With them, the raw runs may lie on any grid, and are registered rigidly. Without
        them, all lie on one grid.

    Returns
    -------
    RawNoise
        Its ``options`` are keywords for any model, and its ``sigma`` is a map.

    Raises
    ------
    ValueError
        If the raw scan shows another head, or seems denoised itself.

    Examples
    --------
    >>> measured = noise_from_raw(gtab, data, raw=raw, mask=mask)  # doctest: +SKIP
    >>> fit = RicianKurtosisModel(gtab, **measured.options).fit(data, mask=mask)  # doctest: +SKIP
    """
    processed = _series(gtab, data, affine, "The processed scan")
    is_list = isinstance(raw, list | tuple) and (not raw or np.ndim(raw[0]) == processed.data.ndim)
    images: list = list(raw) if is_list else [raw]  # type: ignore[arg-type]
    if not images:
        raise ValueError("raw is an empty list. Give the raw scan, or a list of its runs.")
    if (affine is None) != (raw_affine is None):
        raise ValueError(
            "Give both affine and raw_affine, or neither if the scans lie on one grid."
        )
    if affine is not None and processed.data.ndim != 4:
        raise ValueError("Affines need 4-D scans. For a list of voxels, leave them out.")
    table = gtab if raw_gtab is None else raw_gtab
    tables = _for_each_run("raw_gtab", table, not isinstance(table, list | tuple), len(images))
    affines = _for_each_run("raw_affine", raw_affine, np.ndim(raw_affine) < 3, len(images))  # type: ignore[arg-type]
    names = [f"Raw run {i}" if len(images) > 1 else "The raw scan" for i in range(len(images))]
    listed = zip(tables, images, affines, names, strict=True)
    runs = [
        _series(table, *rest) for table, *rest in listed if len(images) == 1 or not _is_short(table)
    ]
    for run in runs:
        shape, own = run.unweighted.shape, processed.unweighted.shape
        if len(shape) != len(own) or (affine is None and shape != own):
            raise ValueError(
                f"{run.name} has voxels of shape {shape}, and the processed scan of shape {own}. "
                f"Give both as 4-D images, with affine and raw_affine."
            )
    return compare_with_raw(processed, mask, runs, count_threads(None))
