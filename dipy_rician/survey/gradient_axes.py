"""Gradient axes that are flipped or swapped, relative to the image's.

Fibres go on in the direction that they point in. So under the right one of the 24 flips and
swaps, an anisotropic voxel resembles the neighbours that it points at more than the others.
"""

import itertools

import numpy as np

from dipy_rician.findings.finding import finding
from dipy_rician.signals import basis
from dipy_rician.support.arrays import product
from dipy_rician.survey.pilot import BLOCK, Pilot
from dipy_rician.survey.state import Survey

# Row i picks the table's component for the image's axis i. As g and −g are one direction, at
# most one sign need change. The identity comes first, and flips before swaps.
TURNS = np.array(
    [
        np.eye(3)[list(order)] * np.where(np.arange(3) == flipped, -1, 1)[:, None]
        for order in itertools.permutations(range(3))
        for flipped in (None, 0, 1, 2)
    ]
)
FLIPPED_X, N_UNSWAPPED = 1, 4
STEPS = np.array([step for step in itertools.product((-1, 0, 1), repeat=3) if any(step)])
# The size of the harmonics of degree 2, relative to that of degree 0, at an FA of 0.25 and of 1.
ANISOTROPY = (0.13, 0.9)
FEWEST_VOXELS = 50
FEWEST_BLOCKS = 12
# So many voxels show the right frame in a head by 6 standard errors or more.
MOST_VOXELS = 20_000
# In standard errors: the lead that counts, and that within which two turns are tied.
SIGNIFICANT = 4.0
TIED = 2.0
# The best must beat the table as it is by this share of its own score.
LEAD = 0.3
# The best score for each unit of anisotropy from which an image plainly holds fibres. Smooth random
# directions give up to 0.19, and heads 0.1 to 0.4.
PLAIN_FIBRES = 0.22
# A thin image cannot tell some signs apart. More ties mean that no turn shows fibres.
MOST_TIED = 4


def _resemblances(shapes: np.ndarray, rows: np.ndarray, places: np.ndarray) -> np.ndarray:
    """Of voxels to their neighbours at `STEPS`, less what is usual that far off; 0 for none."""
    padded = np.pad(rows, 1, constant_values=-1)
    neighbours = padded[*(places[:, :, None] + 1 + STEPS.T[:, None])]
    own, theirs = shapes[rows[*places]][:, None], shapes[neighbours.clip(0)]
    alike = np.vecdot(own, theirs) / np.maximum(np.vecdot(own, own), np.vecdot(theirs, theirs))
    present = neighbours >= 0
    # Else the shape of the image or of its voxels would favour one axis.
    for kind in np.unique(np.abs(STEPS), axis=0):
        if (pairs := present & (np.abs(STEPS) == kind).all(axis=1)).any():
            alike[pairs] -= alike[pairs].mean()
    return alike * present


def _pointing(fibres: np.ndarray, lines: np.ndarray) -> np.ndarray:
    """The eighth power of their cosines. Squares are much quicker than a power."""
    return np.square(np.square(np.square(product(fibres, lines.T))))


def turn_scores(pilot: Pilot, shape: tuple[int, ...], voxel_size: tuple[float, ...]) -> np.ndarray:
    """Return how well fibres go on under each of `TURNS`, as (turns, blocks of voxels)."""
    harmonics, rows = pilot.coefficients, np.full(shape, -1)
    rows[*pilot.places.T] = np.arange(len(harmonics))
    shapes = harmonics[:, 1:] / np.where(harmonics[:, :1] > 0, harmonics[:, :1], np.inf)
    size = np.linalg.norm(shapes, axis=1)
    usable = (size > ANISOTROPY[0]) & (size < ANISOTROPY[1])
    if usable.sum() < FEWEST_VOXELS:
        return np.zeros((len(TURNS), 1))
    places = pilot.places[usable].T
    alike = _resemblances(shapes, rows, places) * size[usable, None]
    # A fibre points equally at the neighbours on its two sides, and STEPS lists those in reverse.
    half = len(STEPS) // 2
    alike, lines = alike[:, :half] + alike[:, : half - 1 : -1], STEPS[:half] * voxel_size
    lines = lines / np.linalg.norm(lines, axis=1, keepdims=True)
    tensors = basis.tensor_to_matrix(basis.sh_to_tensor(harmonics[usable]))
    fibres = np.linalg.eigh(tensors)[1][..., -1]
    scores = np.array([np.vecdot(_pointing(fibres, lines @ turn), alike) for turn in TURNS])
    # Voxels of one block are taken to share their errors. Directions that merely vary smoothly
    # share them further than true fibres do, and could otherwise favour a turn by chance.
    side = 2 if scores.sum(axis=1).max() > PLAIN_FIBRES * size[usable].sum() else BLOCK
    blocks = np.unique(np.ravel_multi_index(places // side, shape), return_inverse=True)[1]
    return np.array([np.bincount(blocks, score) for score in scores])


def _lead(scores: np.ndarray, first: int, second: int) -> float:
    """Return by how many standard errors one turn beats another. Blocks err independently."""
    differences = scores[first] - scores[second]
    error = np.linalg.norm(differences - differences.mean())
    return float(differences.sum() / error) if error and len(differences) >= FEWEST_BLOCKS else 0.0


def better_turns(scores: np.ndarray) -> list[int]:
    """The indices in `TURNS` that the image clearly prefers to 0 and cannot tell apart."""
    totals = scores.sum(axis=1)
    best, unswapped = int(totals.argmax()), int(totals[:N_UNSWAPPED].argmax())
    if _lead(scores, best, unswapped) < SIGNIFICANT:  # swaps are many, and rarely the fault
        best = unswapped
    if _lead(scores, best, 0) < SIGNIFICANT or totals[0] > (1 - LEAD) * totals[best]:
        return []
    close = np.flatnonzero(totals > (1 - LEAD / 2) * totals[best])
    tied = [int(i) for i in close if _lead(scores, best, int(i)) < TIED]
    return tied if len(tied) <= MOST_TIED else []


def _components(turn: np.ndarray) -> list[str]:
    """Return what should stand for x, y and z, such as ["-x", "y", "z"]."""
    pairs = zip(np.abs(turn).argmax(axis=1), turn.sum(axis=1), strict=True)
    return [f"-{'xyz'[axis]}" if sign < 0 else "xyz"[axis] for axis, sign in pairs]


def find_wrong_axes(survey: Survey) -> None:
    """Report a table whose axes are not the image's. Only a 3-D image shows which is which."""
    if survey.view.mask.ndim != 3:
        return
    scores = turn_scores(survey.pilot(most=MOST_VOXELS), survey.view.mask.shape, survey.voxel_size)
    survey.mirror_lead = _lead(scores, FLIPPED_X, 0)
    if better := better_turns(scores):
        components, *rivals = (_components(TURNS[i]) for i in better)  # The simplest comes first.
        details = {"components": components, "rivals": rivals, "right_handed": None, "frame": None}
        survey.findings.append(finding("gradient_axes.turned", "caution", **details))
