"""Finds gradient axes that are flipped or swapped, relative to the image's.

Fibres continue in the direction that they point in. So under the right axes, an anisotropic voxel
resembles the neighbours that it points at more than the others. That is scored for all 24 flips
and swaps of the axes, which are called permutations here.
"""

import itertools
from typing import NamedTuple

import numpy as np

from dipy_rician.findings.finding import finding
from dipy_rician.signals import basis
from dipy_rician.support.arrays import product
from dipy_rician.support.significance import FEWEST_TO_SURVEY, MARGIN_OF_ERROR, is_significant
from dipy_rician.support.threads import by_rows
from dipy_rician.survey.pilot import BLOCK_SIDE, Pilot
from dipy_rician.survey.state import Survey

# Row i picks the table's component for the image's axis i. As g and −g are one direction, at
# most one sign need change. The identity comes first, and flips before swaps.
PERMUTATIONS = np.array(
    [
        np.eye(3)[list(order)] * np.where(np.arange(3) == flipped, -1, 1)[:, None]
        for order in itertools.permutations(range(3))
        for flipped in (None, 0, 1, 2)
    ]
)
# These are the index of the permutation that negates x, and the number of those without a swap.
FLIPPED_X = 1
N_UNSWAPPED = 4
# These lead to a voxel's 26 neighbours. The second half is the first one, negated and reversed.
OFFSETS = np.array([step for step in itertools.product((-1, 0, 1), repeat=3) if any(step)])
# A voxel is scored if the norm of its harmonics of degree 2, over its MD, lies in this range. That
# is an FA from 0.25, below which the direction is mostly noise, to 1.
ANISOTROPY_RANGE = (0.13, 0.9)
# A standard error comes from the scatter between blocks of voxels, and needs this many of them.
FEWEST_BLOCKS = 12
# So many voxels show the right frame in a head by 6 standard errors or more.
VOXELS_FOR_AXES = 20_000
# The best permutation must beat the given table by this share of its own score, since a large image
# makes even a slight lead significant. Those within half of this share may be tied with it.
LEAST_LEAD = 0.3
# An image plainly holds fibres if the best score per unit of anisotropy is above this. Smooth
# random directions give up to 0.19, and heads 0.1 to 0.4.
PLAIN_FIBRES = 0.22
# A thin image cannot tell some signs apart, so this many permutations may tie. More ties mean that
# none shows fibres.
MOST_TIED = 4


def _resemblances(
    shapes: np.ndarray, rows: np.ndarray, places: np.ndarray, n_threads: int
) -> np.ndarray:
    """Return how much more than usual each voxel resembles its neighbours, as (voxels, offsets).

    `rows` is an image of indices into `shapes`, with -1 outside the pilot, and `places` is
    (axes, voxels). The result is 0 for a missing neighbour.
    """
    padded = np.pad(rows, 1, constant_values=-1)

    def compare(part: slice) -> tuple[np.ndarray, np.ndarray]:
        neighbours = padded[*(places[:, part, None] + 1 + OFFSETS.T[:, None])]
        own, theirs = shapes[rows[*places[:, part]]][:, None], shapes[neighbours.clip(0)]
        larger = np.maximum(np.vecdot(own, own), np.vecdot(theirs, theirs))
        return np.vecdot(own, theirs) / larger, neighbours >= 0

    alike, present = by_rows(compare, places.shape[1], len(OFFSETS), n_threads)
    # Subtract the mean for each kind of offset, or the shape of the image or of its voxels would
    # favour one axis.
    for kind in np.unique(np.abs(OFFSETS), axis=0):
        if (pairs := present & (np.abs(OFFSETS) == kind).all(axis=1)).any():
            alike[pairs] -= alike[pairs].mean()
    return alike * present


def _alignment(fibres: np.ndarray, lines: np.ndarray) -> np.ndarray:
    """Return the eighth power of the cosine between each fibre and each line, by quick squaring."""
    return np.square(np.square(np.square(product(fibres, lines.T))))


def permutation_scores(
    pilot: Pilot, shape: tuple[int, ...], voxel_size: tuple[float, ...], n_threads: int
) -> np.ndarray:
    """Return how well the fibres continue, as (permutations, blocks of voxels)."""
    harmonics, rows = pilot.coefficients, np.full(shape, -1)
    rows[*pilot.places.T] = np.arange(len(harmonics))
    shapes = harmonics[:, 1:] / np.where(harmonics[:, :1] > 0, harmonics[:, :1], np.inf)
    size = np.linalg.norm(shapes, axis=1)
    usable = (size > ANISOTROPY_RANGE[0]) & (size < ANISOTROPY_RANGE[1])
    if usable.sum() < FEWEST_TO_SURVEY:
        return np.zeros((len(PERMUTATIONS), 1))
    places = pilot.places[usable].T
    alike = _resemblances(shapes, rows, places, n_threads) * size[usable, None]
    # A fibre points equally at the neighbours on its two sides, so their resemblances are added.
    half = len(OFFSETS) // 2
    alike, lines = alike[:, :half] + alike[:, : half - 1 : -1], OFFSETS[:half] * voxel_size
    lines = lines / np.linalg.norm(lines, axis=1, keepdims=True)
    tensors = basis.tensor_to_matrix(basis.sh_to_tensor(harmonics[usable]))

    def score(part: slice) -> list[np.ndarray]:
        fibres = np.linalg.eigh(tensors[part])[1][..., -1]
        return [np.vecdot(_alignment(fibres, lines @ each), alike[part]) for each in PERMUTATIONS]

    scores = np.array(by_rows(score, len(tensors), len(OFFSETS), n_threads))
    # Voxels of one block are taken to share their errors. Directions that merely vary smoothly
    # share them further than true fibres do, so the blocks are larger unless fibres are plain.
    side = 2 if scores.sum(axis=1).max() > PLAIN_FIBRES * size[usable].sum() else BLOCK_SIDE
    blocks = np.unique(np.ravel_multi_index(places // side, shape), return_inverse=True)[1]
    return np.array([np.bincount(blocks, each) for each in scores])


class _Lead(NamedTuple):
    """The difference between the scores of two permutations."""

    size: float
    error: float  # The standard error is infinite if the blocks do not show it.

    @property
    def in_errors(self) -> float:
        return self.size / self.error


def _lead(scores: np.ndarray, first: int, second: int) -> _Lead:
    """Compare two permutations, taking the errors of the blocks as independent."""
    differences = scores[first] - scores[second]
    error = np.linalg.norm(differences - differences.mean())
    if not error or len(differences) < FEWEST_BLOCKS:
        return _Lead(0.0, np.inf)
    return _Lead(float(differences.sum()), float(error))


def better_permutations(scores: np.ndarray) -> list[int]:
    """Return the best permutation and its ties, by index, if it clearly beats the given table."""
    totals = scores.sum(axis=1)
    best, unswapped = int(totals.argmax()), int(totals[:N_UNSWAPPED].argmax())
    if not is_significant(*_lead(scores, best, unswapped)):  # Swaps are rarely the fault.
        best = unswapped
    if not is_significant(*_lead(scores, best, 0)) or totals[0] > (1 - LEAST_LEAD) * totals[best]:
        return []
    close = np.flatnonzero(totals > (1 - LEAST_LEAD / 2) * totals[best])
    tied = [int(i) for i in close if _lead(scores, best, int(i)).in_errors < MARGIN_OF_ERROR]
    return tied if len(tied) <= MOST_TIED else []


def _components(permutation: np.ndarray) -> list[str]:
    """Return what should stand for x, y and z, such as ["-x", "y", "z"]."""
    pairs = zip(np.abs(permutation).argmax(axis=1), permutation.sum(axis=1), strict=True)
    return [f"-{'xyz'[axis]}" if sign < 0 else "xyz"[axis] for axis, sign in pairs]


def find_wrong_axes(survey: Survey) -> None:
    """Report a table whose axes are not the image's. Only a 3-D image shows which is which."""
    if survey.view.mask.ndim != 3:
        return
    view, pilot = survey.view, survey.pilot(most=VOXELS_FOR_AXES)
    scores = permutation_scores(pilot, view.mask.shape, survey.voxel_size, view.n_threads)
    survey.mirror_lead = _lead(scores, FLIPPED_X, 0).in_errors
    if better := better_permutations(scores):
        # The simplest permutation comes first.
        components, *rivals = (_components(PERMUTATIONS[i]) for i in better)
        details = {"components": components, "rivals": rivals, "right_handed": None, "frame": None}
        survey.findings.append(finding("gradient_axes.turned", "caution", **details))
