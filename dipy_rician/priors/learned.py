"""`LearnedPrior`, the object that a user gets and passes on, and the JSON file that stores it.

The learning itself is in sampling/learning.py.
"""

import json
import os
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from dipy_rician.priors.built_in import built_in_mixture
from dipy_rician.priors.mixture import Mixture
from dipy_rician.signals.registry import signal_model
from dipy_rician.signals.signal_model import SignalModel
from dipy_rician.support.atomic import atomic_path
from dipy_rician.support.text_files import MEGABYTE, read_text

PRIOR_FORMAT = "dipy_rician prior"
PRIOR_FORMAT_VERSION = 1
# A prior's file takes a few kilobytes, so a file of more than this many bytes is something else.
LARGEST_FILE = MEGABYTE
# A mixture's numbers are about 1 or less. A file is taken as damaged if one is this large, or if a
# covariance has an eigenvalue under the second limit.
LARGEST_ENTRY = 1e6
LEAST_VARIANCE = 1e-16
# The weights must sum to 1 within this tolerance, which allows for a file with rounded numbers.
WEIGHT_TOLERANCE = 1e-3


@dataclass(frozen=True, eq=False, repr=False)
class LearnedPrior:
    """A prior that was learned from a scan or a study. Pass it to a model as ``prior=``.

    It comes from ``fit.prior``, `learn_prior` or `load_prior`. It is a mixture of Gaussians on the
    signal model's parameters. It holds nothing about S0, the noise or any direction, so it serves
    scans of any gain, SNR and orientation.

    Attributes
    ----------
    n_voxels : int
        How many voxels it was learned from. With 0 it is the built-in prior.
    converged : bool
        Whether learning had settled when it stopped.
    """

    _signal: SignalModel
    _mixture: Mixture
    # The mixture's unit of diffusivity, in mm²/s.
    _scale: float
    # The largest b-value of the scans that it was learned from, in s/mm², as their median.
    _largest_b: float
    n_voxels: int = field(kw_only=True)
    converged: bool = field(kw_only=True)

    def __repr__(self) -> str:
        source = f"from {self.n_voxels:,} voxels with b up to {self._largest_b:g}"
        if not self.n_voxels:
            source = "built in"
        elif not self.converged:
            source += ", not converged"
        return f"<LearnedPrior for {self._signal.label}, {source}>"

    def __eq__(self, other: object) -> bool:
        return isinstance(other, LearnedPrior) and as_plain(self) == as_plain(other)

    def __hash__(self) -> int:
        return hash(json.dumps(as_plain(self)))

    def save(self, path: str | os.PathLike) -> None:
        """Write the prior to a JSON file. If the write fails, no partial file is left.

        Parameters
        ----------
        path : str or path-like
            The file, which is replaced if it exists. `load_prior` reads it.
        """
        with atomic_path(path) as temporary:
            temporary.write_text(json.dumps(as_plain(self), indent=1) + "\n", "utf-8")


def as_plain(prior: LearnedPrior) -> dict[str, Any]:
    """Return the prior as a dict that JSON can hold, in the format of doc/saving.md."""
    mixture = prior._mixture
    return {
        "format": PRIOR_FORMAT,
        "format_version": PRIOR_FORMAT_VERSION,
        "signal_model": {"name": prior._signal.name, **prior._signal.arguments},
        "diffusivity_scale": prior._scale,
        "largest_b": prior._largest_b,
        "n_voxels": prior.n_voxels,
        "converged": prior.converged,
        "weights": mixture.weights.tolist(),
        "means": mixture.means.tolist(),
        "covariances": [each.tolist() for each in mixture.covariances],
    }


def _check_mixture(mixture: Mixture, signal: SignalModel) -> None:
    """Raise a ValueError unless a mixture that was read from a file is valid for this model."""
    usual, n = built_in_mixture(signal), len(mixture.weights)
    found, expected = ((each.weights, each.means, *each.covariances) for each in (mixture, usual))
    if not 0 < n <= len(usual.weights):
        raise ValueError(f"it has {n} components, not 1 to {len(usual.weights)}")
    if [each.shape for each in found] != [(n, *each.shape[1:]) for each in expected]:
        raise ValueError(f"its arrays do not have the shapes of {signal.label}")
    if not all((np.abs(each) < LARGEST_ENTRY).all() for each in found):
        raise ValueError("it holds a number that is absurd or missing")
    if mixture.weights.min() <= 0 or abs(mixture.weights.sum() - 1) > WEIGHT_TOLERANCE:
        raise ValueError("its weights are not positive with a sum of 1")
    for each in mixture.covariances:
        if not np.allclose(each, each.mT) or np.linalg.eigvalsh(each).min() < LEAST_VARIANCE:
            raise ValueError("a covariance is not symmetric and positive definite")


def from_plain(plain: dict[str, Any]) -> LearnedPrior:
    """Rebuild a prior from the result of `as_plain`.

    A damaged dict raises KeyError, TypeError, ValueError or OverflowError.
    """
    signal = signal_model(**plain["signal_model"])
    mixture = Mixture(
        np.array(plain["weights"], float),
        np.array(plain["means"], float),
        tuple(np.array(each, float) for each in plain["covariances"]),
    )
    _check_mixture(mixture, signal)
    scale, largest_b = float(plain["diffusivity_scale"]), float(plain["largest_b"])
    if not (1e-40 < scale < 1e40 and 0 < largest_b < np.inf):
        raise ValueError("its diffusivity scale or its b-value is absurd")
    n_voxels, converged = int(plain["n_voxels"]), plain["converged"]
    if n_voxels < 0 or not isinstance(converged, bool):
        raise ValueError("n_voxels is negative, or converged is neither true nor false")
    return LearnedPrior(signal, mixture, scale, largest_b, n_voxels=n_voxels, converged=converged)


def _damaged(path: str | os.PathLike, reason: object) -> ValueError:
    return ValueError(f"{path} is truncated or damaged: {reason}. Copy it anew, or learn it again.")


def load_prior(path: str | os.PathLike) -> LearnedPrior:
    """Read a prior that ``LearnedPrior.save`` or a command wrote.

    Parameters
    ----------
    path : str or path-like
        The JSON file.

    Returns
    -------
    LearnedPrior
        Equal to the saved one, so that fits under the two are identical.

    Raises
    ------
    ValueError
        If the file is not a saved prior, is damaged, or is of a newer format.
    """
    remedy = "If it is not a prior but a saved fit, use load_fit(path).prior."
    content = read_text(Path(path), remedy, LARGEST_FILE)
    try:
        plain = json.loads(content)
    except (ValueError, RecursionError) as error:
        if PRIOR_FORMAT in content[:100]:
            place = f" at line {error.lineno}" if isinstance(error, json.JSONDecodeError) else ""
            raise _damaged(path, f"it is not valid JSON{place}") from error
        plain = None
    if not isinstance(plain, dict) or plain.get("format") != PRIOR_FORMAT:
        raise ValueError(
            f"{path} is not a prior that was written by LearnedPrior.save, as a command's "
            f"prior.json is. Give such a file, or for a saved fit use load_fit(path).prior."
        )
    try:
        if (version := int(plain["format_version"])) <= PRIOR_FORMAT_VERSION:
            return from_plain(plain)
    except (KeyError, TypeError, ValueError, OverflowError) as error:
        reason = "parts are missing" if isinstance(error, KeyError) else error
        raise _damaged(path, reason) from error
    raise ValueError(
        f"{path} is in format {version}, but this version of dipy_rician reads priors up to "
        f"format {PRIOR_FORMAT_VERSION}. Upgrade dipy_rician."
    )
