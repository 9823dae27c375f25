"""The runs of a scan as a command is given them: by their lengths, or by a file of labels."""

from pathlib import Path

import numpy as np

from dipy_rician.support.text_files import LARGEST_NUMBERS
from dipy_rician.workflows.files.text_tables import read_lines

FORMS = (
    "Give --runs the number of volumes in each run, or a text file with a label for each volume."
)


def labels_of_lengths(lengths: tuple[int, ...], n_volumes: int) -> np.ndarray:
    if sum(lengths) != n_volumes:
        raise ValueError(
            f"The lengths in --runs add up to {sum(lengths)}, but the image has {n_volumes} "
            f"volumes. {FORMS}"
        )
    return np.repeat(1 + np.arange(len(lengths)), lengths)


def read_run_labels(path: Path, n_volumes: int) -> np.ndarray:
    """Words or numbers between spaces, commas or lines, as in eddy's index file."""
    labels = " ".join(read_lines(path, FORMS, LARGEST_NUMBERS)).replace(",", " ").split()
    if len(labels) != n_volumes:
        raise ValueError(
            f"{path} holds {len(labels)} labels, but the image has {n_volumes} volumes. {FORMS}"
        )
    return np.array(labels)
