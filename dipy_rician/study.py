"""One prior for all the subjects of a study."""

import warnings
from collections.abc import Iterable, Mapping
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from dipy_rician.checks.convergence import UNLEARNED
from dipy_rician.diagnostics import ConvergenceWarning
from dipy_rician.inputs.scan import survey
from dipy_rician.inputs.sigma_by_volume import with_sigma_by_voxel
from dipy_rician.model import BayesModel
from dipy_rician.outliers import without_outliers
from dipy_rician.priors.learned import LearnedPrior
from dipy_rician.sampling.engines import count_threads
from dipy_rician.sampling.learning import Sample, learn, sample_tissue
from dipy_rician.sampling.pipeline import pose_job

# Of all scans together, but each keeps a few, however many there are.
STUDY_VOXELS, FEWEST_A_SCAN = 16_384, 32
# The keywords of `fit` that describe a scan.
KNOWN = {"exclude", "grad_dev"}


def _is_scan(scan: object) -> bool:
    if not (isinstance(scan, tuple | list) and len(scan) in (3, 4)):
        return False
    known = scan[3] if len(scan) == 4 else {}
    return isinstance(scan[0], BayesModel) and isinstance(known, Mapping) and set(known) <= KNOWN


def _sample_scan(
    model: BayesModel, data: ArrayLike, mask: ArrayLike | None, known: Mapping | None = None
) -> Sample:
    protocol = model._protocol
    options = with_sigma_by_voxel(model._options, protocol, np.shape(data))
    options = replace(options, prior="learned", regularization=None, sigma=options.known_sigma)
    scan = survey(data, mask, options.known_sigma, protocol, **(known or {}))
    job = without_outliers(pose_job(options, protocol, scan))
    return sample_tissue(options, protocol, job.scan, job.scale)


def _sample(scan: tuple, number: int) -> Sample:
    if not _is_scan(scan):
        raise TypeError(
            f"Each scan must be (model, data, mask), with a model of dipy_rician and None for no "
            f"mask, but scan {number} (counting from 0) is not. Put even a single scan in a list. "
            f"A fourth entry is a dict of {' or '.join(sorted(KNOWN))}."
        )
    try:
        sample = _sample_scan(*scan)
    except ValueError as error:
        raise ValueError(f"Scan {number} (counting from 0): {error}") from error
    if not len(sample.signal):
        warnings.warn(
            f"Scan {number} (counting from 0) has no tissue above the noise in its mask, so it "
            f"adds nothing to the prior. Check its mask and its b-values.",
            stacklevel=3,
        )
    return sample


def learn_prior(scans: Iterable[tuple]) -> LearnedPrior:
    """Learn one prior from several scans, so that it shrinks all subjects alike.

    Parameters
    ----------
    scans : iterable of (model, data, mask)
        Each as in ``model.fit(data, mask)``. Only a sample of each scan's voxels is kept, so a
        generator that loads them holds one at a time. Scans may differ in gain, noise and
        directions, and should have the same shells. The models must be of one kind and order.
        Their `sigma`, `n_coils`, `outliers` and `diffusivity_scale` count, and their `prior` does
        not. A fourth entry, such as ``{"exclude": marks}``, gives `exclude` or `grad_dev`.

    Returns
    -------
    LearnedPrior

    Warns
    -----
    ConvergenceWarning
        If learning had not converged when it stopped.
    UserWarning
        For each scan in which no tissue was found.

    Examples
    --------
    >>> prior = learn_prior((model, load(name), mask_of(name)) for name in names)  # doctest: +SKIP
    >>> fit = RicianBayesModel(gtab, prior=prior).fit(data, mask=mask)  # doctest: +SKIP
    """
    samples: list[Sample] = []
    for scan in scans:
        samples.append(_sample(scan, len(samples)))
        del scan  # or it would stay while the next is loaded
        first, last = samples[0].protocol.signal, samples[-1].protocol.signal
        if last != first:
            raise ValueError(
                f"One prior serves one signal model, but scan 0 has {first.label} and scan "
                f"{len(samples) - 1} has {last.label}. Learn a prior for each."
            )
        samples = [each.first(max(STUDY_VOXELS // len(samples), FEWEST_A_SCAN)) for each in samples]
    if not samples:
        raise ValueError("There is no scan to learn from. Give at least one (model, data, mask).")
    prior = learn(samples, count_threads(samples[0].options.num_threads))
    if not prior.converged:
        warnings.warn(UNLEARNED, ConvergenceWarning, stacklevel=2)
    return prior
