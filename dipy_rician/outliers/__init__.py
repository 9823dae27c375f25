"""Finding bad measurements, so that the samplers treat them as missing."""

from dataclasses import replace

from dipy_rician.outliers.search import find_outliers
from dipy_rician.sampling.pipeline import Job


def without_outliers(job: Job) -> Job:
    """The job itself, unless its options ask for rejection."""
    if job.options.outliers is None:
        return job
    return replace(job, scan=job.scan.without(find_outliers(job)))
