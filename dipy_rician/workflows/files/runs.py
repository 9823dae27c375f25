"""Turn the value of ``--runs`` into a label for each volume, which names the run it belongs to."""

from pathlib import Path

import numpy as np

from dipy_rician.support.text_files import LARGEST_NUMBERS
from dipy_rician.workflows.files.text_tables import read_lines

RUNS_REMEDY = (
    "Give --runs the number of volumes in each run, or a text file with a label for each volume."
)


def labels_of_lengths(lengths: tuple[int, ...], n_volumes: int) -> np.ndarray:
    """Return each volume's run, counted from 1, given the number of volumes in each run."""
    if sum(lengths) != n_volumes:
        raise ValueError(
            f"The lengths in --runs add up to {sum(lengths)}, but the image has {n_volumes} "
            f"volumes. {RUNS_REMEDY}"
        )
    return np.repeat(1 + np.arange(len(lengths)), lengths)


def read_run_labels(path: Path, n_volumes: int) -> np.ndarray:
    """Read a word or a number for each volume, from a file such as eddy's index file."""
    labels = " ".join(read_lines(path, RUNS_REMEDY, LARGEST_NUMBERS)).replace(",", " ").split()
    if len(labels) != n_volumes:
        raise ValueError(
            f"{path} holds {len(labels)} labels, but the image has {n_volumes} volumes. "
            f"{RUNS_REMEDY}"
        )
    return np.array(labels)
