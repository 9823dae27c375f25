"""Check an atlas against what the names of its regions say."""

import re
from collections.abc import Collection

import numpy as np
from nibabel.affines import apply_affine

# A name's words are split at anything but letters, and before a capital that follows a small one.
WORD = re.compile(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])")
LEFT_WORDS = {"left", "lh", "l"}
RIGHT_WORDS = {"right", "rh", "r"}
# Tables call the label 0 by one of these words, if they mean no region by it.
BACKGROUND_WORDS = {
    *("background", "bg", "unknown", "unclassified", "unlabeled", "unlabelled", "unassigned"),
    *("undefined", "clear", "none", "null", "empty", "air", "outside", "exterior"),
}
# The sides are exchanged if more than this share of each one's voxels lie on the other's side.
# Regions that are told apart by anything but their side have about a half there.
EXCHANGED = 0.8


def words_of(name: str) -> set[str]:
    """Return the words of a region's name, in lower case."""
    return {word.lower() for word in WORD.findall(name)}


def counting_fault(indices: Collection[int], names: dict[int, str]) -> str | None:
    """Say so if a table counts its regions from 0, and the atlas with these labels from 1."""
    words = words_of(names.get(0, ""))
    if not words or words & BACKGROUND_WORDS or max(indices, default=0) != max(names) + 1:
        return None
    return (
        f"Its table of names gives 0, which is the background, the name of a region ({names[0]}), "
        f"and has no name for the highest label, {max(indices)}. So the table seems to count from "
        f"0, and each region would get the next one's name. Add 1 to each index in the table."
    )


def mirroring_fault(labels: np.ndarray, affine: np.ndarray, names: dict[int, str]) -> str | None:
    """Say so if the regions that are named left lie to the right of those named right."""
    words = {index: words_of(name) for index, name in names.items() if index}

    def positions(side: set[str], other: set[str]) -> np.ndarray:
        """Return how far to the right each voxel of one side's regions lies."""
        own = [index for index, each in words.items() if each & side and not each & other]
        return apply_affine(affine, np.argwhere(np.isin(labels, own)))[:, 0]

    left, right = positions(LEFT_WORDS, RIGHT_WORDS), positions(RIGHT_WORDS, LEFT_WORDS)
    if not (len(left) and len(right)):
        return None
    middle = (left.mean() + right.mean()) / 2
    if min(np.mean(left > middle), np.mean(right < middle)) <= EXCHANGED:
        return None
    return (
        "The regions that are named left lie to the right of those named right. So the atlas is "
        "mirrored, or its table of names is, or the scan's header. Mend the one that is wrong."
    )
