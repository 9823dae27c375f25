"""What a pipeline did to the noise, and the options that allow for it."""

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

FEWEST_VOXELS = 100
# A shorter raw run, such as one of reversed phase encoding, is passed over.
FEWEST_SPARE = 3
# The floor is compared in this share of the mask, where the top shell is darkest.
DARKEST = 0.3
# If the floor lifts those voxels by less than this share, its removal can neither be seen nor
# matter.
LEAST_LIFT = 0.015
# A scan whose scatter is over this many times smaller than the raw one is taken as denoised, though
# it may not look so. If it was only interpolated, its voxels' intervals come out too wide.
MOST_INTERPOLATION = 1.5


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
        How many times smaller the processed scan's scatter is.
    floor_left : float
        The share that is left of what the noise floor adds to the signal: about 1 if the floor
        was kept, and 0 if it was removed. It is NaN if the signal is too far above it to tell.
    findings : tuple of Finding
        What a command found in the raw runs that the fit's verdict should hold.
    """

    options: dict[str, Any]
    sigma: np.ndarray
    narrowing: float
    floor_left: float
    findings: tuple[Finding, ...] = ()

    def __repr__(self) -> str:
        left = "" if np.isnan(self.floor_left) else f", and {self.floor_left:.0%} of its floor"
        return (
            f"The raw scan's sigma is about {np.median(self.sigma[self.sigma > 0]):.3g} in the "
            f"processed scan's unit. That scan has {1 / self.narrowing:.0%} of its scatter{left}."
        )


def _mean_of_runs(maps: list[np.ndarray], weights: list[int]) -> np.ndarray:
    """Average over the runs that cover each voxel. It is NaN where none does."""
    masked = np.ma.masked_invalid(maps)
    return np.ma.filled(np.ma.average(masked, axis=0, weights=weights), np.nan)


def _floor(
    scan: Scan, runs: list[RunNoise], sigma: np.ndarray, noise_model: NoiseModel
) -> tuple[float, NoiseModel]:
    """Return the share of the floor's lift that is left, and the noise model that has as much."""
    if (
        not (having := [run for run in runs if run.top_shell is not None])
        or not noise_model.has_floor
    ):
        return np.nan, noise_model
    theirs = _mean_of_runs([run.top_shell for run in having], [run.n_volumes for run in having])  # type: ignore[misc]
    images = np.array([mean_image(scan, end_shells(scan.scheme)[1]), *theirs]) / sigma
    both, width = np.isfinite(images).all(axis=0), runs[0].upsampling
    images[:, ~both] = np.nan
    # Choosing on a smooth mean of the two scans favours neither's noise, nor the sharper one.
    brightness = blurred(images[0] + images[1], width)[both]
    dark = brightness <= np.quantile(brightness, DARKEST)
    own, acquired, lowered, signal = np.c_[
        images[:, both][:, dark].mean(axis=1), images[:, both].mean(axis=1)
    ]
    if acquired[0] - signal[0] < LEAST_LIFT * acquired[0]:
        return np.nan, noise_model
    # A blur can mislead the share in the dark voxels, and the gain that in all. Both must be low.
    shares = (np.array([own, acquired, lowered, signal]) - signal) / (acquired - signal)
    left, *expected = shares[:, shares[0].argmax()]
    noise_models = noise_model, chi_noise(FEWEST_COILS), GAUSSIAN
    return float(left), noise_models[np.abs(expected - left).argmin()]


@one_blas_thread()
def compare_with_raw(
    processed: Series, mask: ArrayLike | None, raw: Sequence[Series], denoised: bool | None = None
) -> RawNoise:
    """Measure the noise. `denoised` is what a pipeline's log says, if there is one."""
    scan = replace(read_scan(processed.data, mask, None, processed.scheme), signed=True)
    if mask is None and len(scan.voxels):  # The background would take part in the gain.
        scan = scan.only(
            processed.unweighted.flat[scan.voxels] > 0.2 * np.median(sample_tissue(scan).first)
        )
    if len(scan.voxels) < FEWEST_VOXELS:
        raise ValueError(
            f"Comparing the noise of two scans takes {FEWEST_VOXELS} voxels with signal, but the "
            f"mask has {len(scan.voxels)}. Give the whole scan, with its brain mask."
        )
    if not (
        raw := [run for run in raw if len(run.scheme.bvals) >= run.scheme.n_unknowns + FEWEST_SPARE]
    ):
        raise ValueError(
            f"No raw run has enough volumes to show its noise. That takes {FEWEST_SPARE} more than "
            f"tensors need. Give the runs that hold the weighted volumes."
        )
    runs = [measure_run(processed, scan, run) for run in raw]
    weights = [run.n_volumes for run in runs]
    sigma = np.sqrt(_mean_of_runs([run.sigma**2 for run in runs], weights))
    sigma = np.where(np.isnan(sigma), blurred(sigma, 1), sigma)
    longest = runs[np.argmax(weights)]
    floor_left, noise_model = _floor(scan, runs, sigma, longest.noise_model)

    scatter = sigma_map(scan, noise_model, SIGMA_WIDTH * longest.upsampling)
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
        # The noise that was removed is smooth in space. What is left, such as pulsation, is not.
        own = scatter_by_voxel(scan)
        logs = np.full(sigma.shape, np.nan)
        logs.flat[scan.voxels] = np.log(own.clip(1e-6 * sigma.flat[scan.voxels]))
        left = np.exp(2 * blurred(logs, SIGMA_WIDTH * longest.upsampling))
        removed = np.maximum(sigma**2 - left, (0.1 * sigma) ** 2)
        sigma.flat[scan.voxels] = np.sqrt(removed.flat[scan.voxels] + own**2)
        options["noise_extent"] = tuple(longest.extent.clip(1).round(2).tolist())
    sigma = sigma * scan.mask
    if denoised or options["noise"] == "resampled":
        options["sigma"] = sigma
    return RawNoise(options, sigma, narrowing, floor_left, tuple(longest.findings))


def _series(gtab: GradientTable, data: ArrayLike, affine: ArrayLike | None, name: str) -> Series:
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
    names = [f"Raw run {i}" if images[1:] else "The raw scan" for i in range(len(images))]
    listed = zip(tables, images, affines, names, strict=True)
    runs = [_series(*each) for each in listed if not (images[1:] and _is_short(each[0]))]
    for run in runs:
        shape, own = run.unweighted.shape, processed.unweighted.shape
        if len(shape) != len(own) or (affine is None and shape != own):
            raise ValueError(
                f"{run.name} has voxels of shape {shape}, and the processed scan of shape {own}. "
                f"Give both as 4-D images, with affine and raw_affine."
            )
    return compare_with_raw(processed, mask, runs)
