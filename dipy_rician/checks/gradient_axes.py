"""Gradient axes that are flipped or swapped, relative to the image's.

Fibres go on in the direction that they point in. So under the right one of the 24 flips and
swaps, an anisotropic voxel resembles the neighbours that it points at more than the others.
"""

import itertools

import numpy as np

from dipy_rician.checks.finding import Finding
from dipy_rician.checks.inspection import Inspection
from dipy_rician.signals import basis
from dipy_rician.support.arrays import product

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
FEWEST_VOXELS, MOST_VOXELS = 50, 8000
BLOCK = 2  # voxels a side, within which errors are taken to be shared
SIGNIFICANT, TIED = 4.5, 2.0  # standard errors
# The best must beat the table as it is by this share of its own score.
LEAD = 0.3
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


def turn_scores(inspection: Inspection) -> np.ndarray:
    """How well fibres go on under each of `TURNS`, as (turns, blocks of voxels)."""
    rows, harmonics = inspection.rows, inspection.estimates.parameters[:, 1:7]
    shapes = harmonics[:, 1:] / np.where(harmonics[:, :1] > 0, harmonics[:, :1], np.inf)
    size = np.linalg.norm(shapes, axis=1)
    usable = (size > ANISOTROPY[0]) & (size < ANISOTROPY[1])
    voxels = inspection.pick(inspection.has_signal & usable[rows.clip(0)], MOST_VOXELS)
    if len(voxels) < FEWEST_VOXELS:
        return np.zeros((len(TURNS), 1))
    places = np.array(np.unravel_index(voxels, rows.shape))
    alike = _resemblances(shapes, rows, places) * size[rows[*places], None]
    tensors = basis.tensor_to_matrix(basis.sh_to_tensor(harmonics[rows[*places]]))
    fibres = np.linalg.eigh(tensors)[1][..., -1]
    affine = np.eye(4) if inspection.affine is None else inspection.affine
    lines = STEPS * np.linalg.norm(affine[:3, :3], axis=0)
    lines /= np.linalg.norm(lines, axis=1, keepdims=True)
    blocks = np.unique(np.ravel_multi_index(places // BLOCK, rows.shape), return_inverse=True)[1]
    scores = (np.vecdot(_pointing(fibres, lines @ turn), alike) for turn in TURNS)
    return np.array([np.bincount(blocks, score) for score in scores])


def _lead(scores: np.ndarray, first: int, second: int) -> float:
    """In standard errors."""
    differences = scores[first] - scores[second]
    return float(differences.sum() / (np.linalg.norm(differences) or np.inf))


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


def _describe(turn: np.ndarray) -> tuple[str, str]:
    """The fault, and the components that put it right."""
    order, signs = np.abs(turn).argmax(axis=1), turn.sum(axis=1)
    moved = ["xyz"[i] for i in range(3) if order[i] != i]
    faults = []
    if moved:
        faults.append(
            "x, y and z in another order" if moved[2:] else " and ".join(moved) + " swapped"
        )
    faults += [f"{'xyz'[i]} flipped" for i in order[signs < 0]]
    right = ", ".join(
        ("-" if sign < 0 else "") + "xyz"[i] for i, sign in zip(order, signs, strict=True)
    )
    return ", and ".join(faults), f"({right})"


def _remedy(inspection: Inspection, index: int) -> str:
    affine, reader, right = inspection.affine, inspection.reader, _describe(TURNS[index])[1]
    if inspection.directions == "from scanner":
        return (
            "A four-column table is taken to be in the scanner's frame: check that this one is, "
            "and that it belongs to this image."
        )
    if inspection.directions == "from fsl":
        if index == FLIPPED_X:
            return "The table does not follow FSL's convention: give --bvec_frame voxel."
        right = _describe(TURNS[index] @ TURNS[FLIPPED_X])[1]
        return f"Replace each direction (x, y, z) by {right}, and give --bvec_frame voxel."
    replace = f"Replace each direction (x, y, z) by {right}, and fit again."
    if index != FLIPPED_X or (affine is not None and np.linalg.det(affine[:3, :3]) < 0):
        return replace
    convention = "FSL's convention, which negates x where the affine's determinant is positive"
    if affine is None:
        return f"That may be {convention}. {replace}"
    cure = reader.either(
        "Make the gradient table from bvecs * [-1, 1, 1], and fit again.",
        "Give --bvec_frame fsl.",
    )
    return f"That is {convention}, as it is here. {cure}"


def gradient_axes_findings(inspection: Inspection) -> list[Finding]:
    """Only an image with its three axes shows which is which."""
    if inspection.rows.ndim != 3 or not (better := better_turns(turn_scores(inspection))):
        return []
    index, *rivals = better  # the simplest is the likeliest
    message = (
        f"The gradient directions have {_describe(TURNS[index])[0]}, relative to the image's "
        "axes: fibres go on from voxel to voxel only once that is undone. FA, MD and other "
        f"scalar maps are right, but peaks and tracts are wrong. {_remedy(inspection, index)}"
    )
    if rivals:
        others = ", or ".join(_describe(TURNS[i])[0] for i in rivals)
        message += f" This image cannot tell that from having {others}: check on a known tract."
    return [Finding("gradient_axes", "caution", message)]
