"""Tell an image of labels from one whose whole numbers are amounts.

Labels that were interpolated and then rounded, and probabilities in percent, both look like labels.
But where three neighbouring voxels in a line have three different labels, the middle one lies
between the others by chance, in a third to a half of the cases. Amounts do so nearly always.

A sound atlas of thin parcels that are numbered in order does so too. Its regions are each in one
piece, whereas the voxels that share an amount are scattered.
"""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from dipy_rician.support.wording import list_some, name_numbers

# An image with fewer values is never accused. The classes of tissue, such as fluid, grey and white
# matter, are truly numbered in the order in which they lie.
FEWEST_VALUES = 8
# Values are graded if the middle one lies between its neighbours in more than this share of the
# lines of three different ones. It is halfway between what chance gives and what amounts do.
GRADED = 0.7
# That counts only if such lines are at least this share of the borders between regions.
# Interpolation leaves one at about every second border.
FREQUENT = 0.1
# The pieces are counted in this many regions, since each count takes a pass over the image.
REGIONS_SAMPLED = 15
# Regions are scattered if they have more pieces than this on average. A sound one has one piece in
# each hemisphere.
MOST_PIECES = 2.5
# It takes this many thin regions without a name to accuse an atlas whose other regions have names.
FEWEST_UNNAMED = 3
# Probabilities are stored in whole percent, or in one byte.
HIGHEST_PROBABILITY = 255
# A map of probabilities is level only within this share of its two ends.
LEVEL_NEAR_ENDS = 0.1


class _Lines(NamedTuple):
    """What the lines of three neighbouring voxels show, along all axes."""

    # This many pairs of neighbours differ.
    borders: int
    # This many lines have three different values.
    distinct: int
    # In this many of those, the middle value lies between the others.
    graded: int
    # These voxels differ from both of their neighbours along some axis.
    is_thin: np.ndarray
    # These voxels equal all of their neighbours.
    is_level: np.ndarray


def _lines(labels: np.ndarray) -> _Lines:
    borders = distinct = graded = 0
    is_thin, is_level = np.zeros(labels.shape, bool), np.ones(labels.shape, bool)
    for axis in range(labels.ndim):
        values = np.moveaxis(labels, axis, 0)
        rises, differs = values[1:] > values[:-1], values[1:] != values[:-1]
        alone = differs[1:] & differs[:-1]
        borders += int(differs.sum())
        distinct += int((alone & (values[2:] != values[:-2])).sum())
        graded += int((alone & (rises[1:] == rises[:-1])).sum())
        np.moveaxis(is_thin, axis, 0)[1:-1] |= alone
        for side in np.s_[1:], np.s_[:-1]:
            np.moveaxis(is_level, axis, 0)[side] &= ~differs
    return _Lines(borders, distinct, graded, is_thin, is_level)


def _is_scattered(labels: np.ndarray, indices: np.ndarray) -> bool:
    """Tell whether the regions with these labels fall into many pieces."""
    some = indices[:: -(-len(indices) // REGIONS_SAMPLED)]
    pieces = [ndimage.label(labels == index, np.ones((3, 3, 3)))[1] for index in some]
    return bool(np.mean(pieces) > MOST_PIECES)


def _looks_like_probabilities(indices: np.ndarray, level_values: np.ndarray) -> bool:
    """Tell whether graded values are level only near 0 and near their highest."""
    shares = level_values / indices[-1]
    in_range = indices[0] > 0 and indices[-1] <= HIGHEST_PROBABILITY
    return bool(in_range and (np.minimum(shares, 1 - shares) <= LEVEL_NEAR_ENDS).all())


def blending_fault(labels: np.ndarray, names: dict[int, str]) -> str | None:
    """Say why an image's values are not labels, or return None if they may be."""
    indices, sizes = np.unique(labels[labels != 0], return_counts=True)
    if len(indices) <= FEWEST_UNNAMED:
        return None
    (box,) = ndimage.find_objects(ndimage.maximum_filter((labels != 0).astype(np.int8), 3))
    labels = labels[box]
    lines = _lines(labels)
    thin_voxels = np.searchsorted(indices, labels[lines.is_thin & (labels != 0)])
    is_thin = np.bincount(thin_voxels, minlength=len(indices)) > sizes / 2
    is_graded = (
        len(indices) >= FEWEST_VALUES
        and lines.graded > max(GRADED * lines.distinct, FREQUENT * lines.borders)
        and _is_scattered(labels, indices)
    )
    is_named = np.isin(indices, list(names))
    unnamed = indices[is_thin & ~is_named].tolist()
    lacks_only_thin = (~is_thin).any() and is_named[~is_thin].all()
    if is_named.any() and len(unnamed) >= FEWEST_UNNAMED and (is_graded or lacks_only_thin):
        evidence = (
            f"The table of names lacks the {name_numbers('region', unnamed)}, which are one voxel "
            f"thin and lie at the borders of others"
        )
    elif is_graded and _looks_like_probabilities(indices, np.unique(labels[lines.is_level])):
        return (
            f"Its {len(indices)} values change gradually from voxel to voxel, so it looks like a "
            f"probability map. Threshold it, and give each region one number. If it is of labels "
            f"that were interpolated, give the original."
        )
    elif is_graded:
        examples = [names.get(index, str(index)) for index in indices[is_thin].tolist()]
        evidence = "Its borders are lined with the numbers that lie between those on either side"
        evidence += f", as in the thin regions {list_some(examples)}" if examples else ""
    else:
        return None
    return (
        f"{evidence}. So its labels seem to have been interpolated. Resample the original atlas "
        f"with nearest neighbours, or give it as it is, since it may be on any grid."
    )
