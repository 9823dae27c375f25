"""Measures the noise of one raw run, and carries it to the processed scan's grid and unit.

A run is one series as it came from the scanner. It is registered to the processed scan, and goes
through the same survey as any scan, which leaves out its corrupted slices. Its σ is then multiplied
by the smooth ratio of the two b=0 images, called the gain here. That ratio holds any rescaling by
the pipeline, and any correction of a bias field.
"""

import warnings
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from dipy_rician.findings.finding import Finding, RefusalError
from dipy_rician.inputs.excerpt import Data
from dipy_rician.inputs.gradients import Scheme
from dipy_rician.inputs.image import read_voxels
from dipy_rician.inputs.scan import Scan
from dipy_rician.noise.model import FEWEST_COILS, NoiseModel, chi_noise
from dipy_rician.noise.neighbours import neighbours
from dipy_rician.noise.provenance import UNTOLD, Provenance
from dipy_rician.noise.scatter import (
    expected_magnitudes,
    sigma_from_scatter,
    smoothed,
    without_floor,
)
from dipy_rician.noise.tissue import end_shells, sample_tissue
from dipy_rician.options import Options
from dipy_rician.raw.alignment import covered, mismatch, register, resampled
from dipy_rician.sampling.pipeline import Job
from dipy_rician.support.arrays import CHUNK_VALUES, chunks
from dipy_rician.survey.steps import survey_scan

# The map of σ is made from at most this many voxels, to bound the time. Smoothing fills the rest.
VOXELS_FOR_SIGMA = 30_000
# That map is smoothed by a Gaussian with this standard deviation, in raw voxels. A wider one would
# be less noisy, and would follow the coils' pattern less well.
SIGMA_WIDTH = 2.0
# The gain is smoothed over this many raw voxels. A bias field is wider, and anatomy narrower.
GAIN_WIDTH = 3.0
# Shells of two scans are the same if their b-values differ by under this share, since pipelines
# round b-values and rescale them.
SAME_SHELL = 0.1
# Next neighbours' noise counts as at most this correlated, which limits its extent to ten voxels.
MOST_CORRELATION = 0.9


class Series(NamedTuple):
    """A raw run, or the processed scan."""

    scheme: Scheme
    data: Data
    unweighted: np.ndarray  # This is the mean image at the lowest b-value, without a mask.
    affine: np.ndarray | None
    name: str = "The raw scan"  # Error messages call the series by this name.
    provenance: Provenance = UNTOLD


class RunNoise(NamedTuple):
    """The noise of one raw run, as maps on the processed grid that are NaN where it has none."""

    noise_model: NoiseModel
    n_volumes: int
    sigma: np.ndarray
    upsampling: np.ndarray  # One raw voxel spans this many processed ones, along each axis.
    extent: np.ndarray  # This many processed voxels share the raw noise, along each axis.
    # These are three mean images of the run, in the processed scan's top shell: as acquired, with
    # the Rice bias corrected, and without any floor. They are None if the run lacks that shell.
    top_shell: np.ndarray | None
    # There is a finding here if the run's sidecar says that its floor is raised, as by a sum of
    # squares, but the run has no background or fluid in which to measure by how much.
    findings: list[Finding]
    pulsates: bool  # This tells whether `sigma` was measured with the b=0 values narrowed.


def unweighted_image(scheme: Scheme, data: Data) -> np.ndarray:
    """Return the mean magnitude at the lowest b-values, in every voxel of the image."""
    volumes, shape = scheme.volumes[end_shells(scheme).lowest], data.shape[:-1]
    image = np.zeros(np.prod(shape))
    for part in chunks(image.size, CHUNK_VALUES // scheme.n_given):
        values = read_voxels(data, shape, np.arange(part.start, part.stop))[:, volumes]
        image[part] = np.abs(np.nan_to_num(values, posinf=0, neginf=0)).mean(axis=1)
    return image.reshape(shape)


def mean_image(scan: Scan, volumes: np.ndarray) -> np.ndarray:
    """Average the repaired measurements of these volumes. It is NaN where there are none."""
    image, every = np.full(scan.mask.shape, np.nan), np.arange(len(scan.voxels))
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        (means,) = scan.by_rows(lambda rows: [np.nanmean(scan.read(rows)[:, volumes], 1)], every)
    image.flat[scan.voxels] = means
    return image


def blurred(image: np.ndarray, width: float | np.ndarray) -> np.ndarray:
    """Smooth an image whose missing values are NaN. They are filled, however far they lie."""
    known = np.isfinite(image)
    total, weights = (
        ndimage.gaussian_filter(e, width) for e in (np.where(known, image, 0), 1.0 * known)
    )
    nearest = ndimage.distance_transform_edt(
        weights < 1e-6, return_distances=False, return_indices=True
    )
    return total[*nearest] / weights[*nearest]


def sigma_map(scan: Scan, noise_model: NoiseModel, width: float | np.ndarray) -> np.ndarray:
    """Return the local geometric mean of σ, which a few pulsating voxels do not move."""
    rows = scan.sample(VOXELS_FOR_SIGMA)
    # A smooth function of direction and b is fitted in each voxel, in units of its largest value.
    smooth = smoothed(scan.signal(rows, scan.maxima[rows]).astype(float), scan.scheme)
    logs = np.full(scan.mask.shape, np.nan)
    logs.flat[scan.voxels[rows]] = np.log(
        sigma_from_scatter(smooth, noise_model) * scan.maxima[rows]
    )
    thinning = (len(scan.voxels) / len(rows)) ** (1 / scan.mask.ndim)
    return np.exp(blurred(logs, np.maximum(width, thinning)))


def _gain(processed: np.ndarray, raw: np.ndarray, width: np.ndarray) -> np.ndarray:
    """Return the smooth ratio of two images. Each further round lessens the bias at the rim."""
    both, gain = np.isfinite(processed + raw), np.ones(raw.shape)
    below = blurred(np.where(both, raw, np.nan), width)
    for _ in range(4):
        gain *= blurred(np.where(both, processed / gain, np.nan), width) / below
    return gain


def _to_raw(processed: Series, mask: np.ndarray, run: Series) -> np.ndarray:
    """Return the matrix from the processed voxels to the run's, or raise if they do not match."""
    if processed.affine is None or run.affine is None:
        to_raw = np.eye(mask.ndim + 1)
    else:
        to_raw = register(processed.unweighted, mask, processed.affine, run.unweighted, run.affine)
    # The mismatch is under 1 for two images of one head, and is NaN or infinite if it is unknown.
    if not mismatch(processed.unweighted, mask, run.unweighted, to_raw) < 1:
        raise ValueError(
            f"{run.name} does not show the same head as the processed scan, or could not be laid "
            f"over it. Check that the one was made from the other, and give the affines of both."
        )
    return to_raw


def _shell_like(scheme: Scheme, other: Scheme, volumes: np.ndarray) -> np.ndarray:
    """Mark the volumes that have the b-values of these `volumes` of the other scheme."""
    b, theirs = scheme.bvals / scheme.unit, other.bvals / other.unit
    chosen = theirs[volumes]
    slack = SAME_SHELL * max(chosen.max(), 0.1 * theirs.max())  # Even b=0 gets some slack.
    return (b >= chosen.min() - slack) & (b <= chosen.max() + slack)


def _surveyed(run: Series, mask: np.ndarray, n_threads: int) -> Job:
    """Survey the run, to measure its floor and to keep its dropout from passing for noise."""
    options = Options(bmin=0.0, bmax=np.inf, num_threads=n_threads)
    try:
        job = survey_scan(options, run.scheme, run.data, mask, provenance=run.provenance).job
    except ValueError as error:
        reason = error.finding.message if isinstance(error, RefusalError) else error
        raise ValueError(f"{run.name} cannot be used. {reason}") from None
    if job.noise.denoised or not (len(job.scan.voxels) and sample_tissue(job.scan).has_noise()):
        raise ValueError(
            f"{run.name} does not show its noise: it seems denoised itself, or has too few "
            f"volumes. Give the series as it came from the scanner."
        )
    return job


def measure_run(processed: Series, masked: Scan, run: Series) -> RunNoise:
    """Compare a raw run with the processed scan, whose voxels in the mask are `masked`."""
    shape, raw_shape = masked.mask.shape, run.unweighted.shape
    to_raw = _to_raw(processed, masked.mask, run)
    from_raw = np.linalg.inv(to_raw)
    raw_mask = resampled(1.0 * masked.mask, from_raw, raw_shape) > 0.5
    job = _surveyed(run, raw_mask & covered(shape, from_raw, raw_shape), masked.n_threads)
    raw_scan, noise_model = job.scan, job.options.noise_model
    seen = np.where(masked.mask & covered(raw_shape, to_raw, shape), 1, np.nan)
    per_raw_voxel = 1 / np.linalg.norm(to_raw[:-1, :-1], axis=0)

    def on_processed_grid(image: np.ndarray) -> np.ndarray:
        """Resample a raw image. Its gaps are filled first, so that NaN does not spread inwards."""
        return seen * resampled(np.where(np.isnan(image), blurred(image, 1), image), to_raw, shape)

    lowest, top = (
        _shell_like(raw_scan.scheme, masked.scheme, each) for each in end_shells(masked.scheme)
    )
    if not lowest.any():
        raise ValueError(f"{run.name} lacks the processed scan's lowest b-value. Give whole runs.")
    unweighted = mean_image(masked, end_shells(masked.scheme).lowest)
    gain = _gain(
        unweighted, on_processed_grid(mean_image(raw_scan, lowest)), GAIN_WIDTH * per_raw_voxel
    )
    sigma, top_shell = sigma_map(raw_scan, noise_model, SIGMA_WIDTH), None
    if top.any():
        acquired = mean_image(raw_scan, top)
        signal = without_floor(acquired.reshape(-1, 1), sigma.ravel(), noise_model).reshape(
            raw_shape
        )
        # A correction of the Rice bias leaves the floor of half a coil, which is `FEWEST_COILS`.
        lowered = sigma * expected_magnitudes(signal / sigma, chi_noise(FEWEST_COILS))
        top_shell = gain * [on_processed_grid(each) for each in (acquired, lowered, signal)]
    # Noise that is the same over blocks of n voxels has a correlation of 1 − 1/n in next
    # neighbours.
    blocks = 1 / (
        1
        - np.clip(
            neighbours(raw_scan, sample_tissue(raw_scan).rows).correlation, 0, MOST_CORRELATION
        )
    )
    extent = 1 / np.linalg.norm(to_raw[:-1, :-1] / blocks[:, None], axis=0)
    sigma = gain * on_processed_grid(sigma)
    found = [each for each in job.plan.findings if each.cause == "unmeasured"]
    n_volumes, pulsates = len(raw_scan.scheme.bvals), bool(raw_scan.repairs.pulsation_sigma)
    return RunNoise(
        noise_model, n_volumes, sigma, per_raw_voxel, extent, top_shell, found, pulsates
    )
