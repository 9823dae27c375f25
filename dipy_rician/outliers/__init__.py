"""Finding bad measurements, so that the samplers treat them as missing."""

import warnings

from dipy_rician.sampling.pipeline import Job


def without_outliers(job: Job) -> Job:
    """The job itself, unless its options ask for rejection."""
    if job.options.outliers is not None:
        warnings.warn("As yet no outliers are rejected. Give them as exclude.", stacklevel=3)
    return job
