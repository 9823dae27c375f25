"""Small scans to spoil, and what the survey and the verdict say of them."""

import warnings

import living
import numpy as np
import phantom
import pytest
from dipy.core.gradients import gradient_table
from fits import random_axes

from dipy_rician import RicianBayesModel
from dipy_rician.findings.finding import RefusalError

ROUGH = {"target_ess": 20, "max_sweeps": 100, "n_samples": 0, "num_threads": 1}


def table(n_b0=4, *shells):
    """With each shell's directions in random order, as scanners have them."""
    gtab = living.shells(n_b0, *(shells or [(1000, 30)]))
    order = np.argsort(gtab.bvals + np.random.default_rng(0).random(len(gtab.bvals)))
    return gradient_table(gtab.bvals[order], bvecs=gtab.bvecs[order])


def fibres(gtab, shape=(6, 6, 6)):
    """Each voxel has its own direction."""
    tensors = phantom.cylinders(random_axes(shape), 1.5e-3, 0.45e-3)
    return phantom.add_noise(phantom.signal(gtab, tensors), 30, 1)


def ring(gtab, shape=(12, 12, 10)):
    """A ring of fibres in grey matter, tilted so that every flip and swap breaks it."""
    places = np.moveaxis(np.indices(shape), 0, -1) - (np.array(shape) - 1) / 2
    normal = np.array([0.5, 0.7, 1]) / np.linalg.norm([0.5, 0.7, 1])
    height, tangents = places @ normal, np.cross(normal, places)
    inside = np.hypot(np.linalg.norm(tangents, axis=-1) - 4.8, height) < 1.7
    tensors = np.where(inside[..., None, None], phantom.cylinders(tangents), 0.8e-3 * np.eye(3))
    return phantom.add_noise(phantom.signal(gtab, tensors), 30, 1)


def rough_fit(gtab, data, mask=None, model=RicianBayesModel, exclude=None, **options):
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        return model(gtab, **ROUGH | options).fit(data, mask, exclude=exclude)


def uniform(gtab, md, mk, snr, shape=(8, 8, 5)):
    """One isotropic medium."""
    x = gtab.bvals * md
    return phantom.add_noise(np.tile(phantom.S0 * np.exp(-x + x**2 * mk / 6), (*shape, 1)), snr, 1)


def named(verdict):
    """The findings and the notes, by names such as "gain.step", but for the sampler's effort."""
    found = (*verdict.notes, *reversed(verdict.findings))
    return {f"{each.kind}.{each.cause}": each for each in found if each.kind != "not_converged"}


def by_kind(fit, data):
    """The worst finding of each kind, but for those on the sampler's effort."""
    findings = reversed(fit.check(data).findings)
    return {each.kind: each for each in findings if each.kind != "not_converged"}


def surveyed(gtab, data, mask=None, model=RicianBayesModel, exclude=None, **options):
    """The job that a fit would sample, which holds its plan and its scan."""
    return model(gtab, **options)._survey(np.asarray(data), mask, exclude)[1].job


def told(gtab, data, **options):
    """The survey's findings and notes, by their names."""
    return {f"{e.kind}.{e.cause}": e for e in surveyed(gtab, data, **options).plan.findings}


def only_one(name, gtab, data, **options):
    """A fault must not set off the tests for other faults."""
    (found,) = surveyed(gtab, data, **options).plan.findings
    assert f"{found.kind}.{found.cause}" == name
    return found


def refusal(gtab, data, **options):
    """The finding for which the survey refuses a scan, and that a fit without it gets too."""
    with pytest.raises(RefusalError, match="give survey=False") as caught:
        surveyed(gtab, data, **options)
    found = caught.value.finding
    as_it_is = named(rough_fit(gtab, data, survey=False, **options).check(data))
    assert as_it_is[f"{found.kind}.{found.cause}"].level == "unreliable"
    return found
