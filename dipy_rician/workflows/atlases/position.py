"""Check that an atlas lies where the head is, and has the head's size.

The mask alone cannot tell, since it may hold only the white matter, or the whole image. So the
atlas is compared with `Anatomy.tissue`. What lies beyond the field of view is no evidence.
"""

import numpy as np
from nibabel.affines import apply_affine, voxel_sizes

from dipy_rician.workflows.atlases.anatomy import Anatomy
from dipy_rician.workflows.atlases.naming import LEFT_WORDS, RIGHT_WORDS, words_of
from dipy_rician.workflows.atlases.placement import Placed
from dipy_rician.workflows.files import images

# An atlas is misplaced if more than this share of it lies in air or bone. A thick atlas of the
# cortex, on a scan with signal loss near the sinuses, has about half as much there.
MOST_OFF_TISSUE = 0.25
# A lone region may have this share there, as a lesion at the brain's surface can.
MOST_OFF_TISSUE_IF_LONE = 0.5
# An atlas of the whole head is also misplaced if it has this share off the tissue, and a shift
# would mend that. An adult's brain has so much outside itself when it is moved by 8 mm.
NOTABLY_OFF_TISSUE = 0.08
# A shift mends an atlas if it leaves less than this share of what was off the tissue.
LEFT_AFTER_A_SHIFT = 0.3
# That shift must be at least this many mm, which is more than the distortion of a scan explains.
SHORTEST_SHIFT = 8.0
# An atlas spans the head if it has this share of the tissue's extent.
SPANNING = 0.7
# An atlas with the scan's matrix must have its voxel size too, to within this factor.
SAME_VOXEL_SIZE = 1.2


def _extents(voxels: np.ndarray, affine: np.ndarray) -> np.ndarray:
    """Return the width, length and height of the marked voxels in mm, without stray ones."""
    low, high = np.quantile(apply_affine(affine, np.argwhere(voxels)), [0.01, 0.99], axis=0)
    return high - low


def _mending_shift(labelled: np.ndarray, anatomy: Anatomy) -> float | None:
    """Return the length in mm of the shortest shift that lays the atlas on the tissue, if any."""
    from scipy import signal

    reach = np.array(labelled.shape) // 4
    off_tissue = np.pad(~anatomy.tissue, np.c_[reach, reach], "edge").astype(np.float32)
    misses = signal.correlate(off_tissue, labelled.astype(np.float32), "valid", "fft")
    shifts = np.argwhere(misses < LEFT_AFTER_A_SHIFT * misses[*reach]) - reach
    lengths = np.linalg.norm(shifts @ anatomy.affine[:3, :3].T, axis=1)
    return float(lengths.min()) if len(lengths) else None


def share_in_mask(placed: Placed, mask: np.ndarray) -> float:
    """Return the share of the whole atlas that lies in the mask."""
    volume = np.count_nonzero(placed.labels) + sum(placed.beyond.values())
    return np.count_nonzero(placed.labels[mask]) / (volume or 1)


def position_fault(placed: Placed, anatomy: Anatomy) -> str | None:
    """Say so if much of the atlas lies where the scan shows no tissue."""
    labelled, tissue, affine = placed.labels != 0, anatomy.tissue, anatomy.affine
    if not tissue.any():
        return None
    off = np.mean(~tissue[labelled])
    evidence = (
        f"{1 - share_in_mask(placed, anatomy.mask):.0%} of it misses the mask, and {off:.0%} of "
        f"what is in view lies where the scan shows no tissue."
    )
    is_lone = np.ptp(placed.labels[labelled]) == 0
    if off > (MOST_OFF_TISSUE_IF_LONE if is_lone else MOST_OFF_TISSUE):
        return evidence
    if (
        off > NOTABLY_OFF_TISSUE
        and (_extents(labelled, affine) >= SPANNING * _extents(tissue, affine)).all()
        and (shift := _mending_shift(labelled, anatomy))
        and shift >= SHORTEST_SHIFT
    ):
        return f"{evidence} A shift of {shift:.0f} mm would lay it on the head."
    return None


def voxel_size_fault(placed: Placed, anatomy: Anatomy) -> str | None:
    """Say so if the atlas was evidently made on the scan's grid, but has other voxel sizes."""
    unit = images.unit_in_mm(placed.image, images.unit_in_mm(anatomy.series))
    own, scans = unit * voxel_sizes(placed.image.affine), voxel_sizes(anatomy.affine)
    ratio = np.cbrt(own.prod() / scans.prod())
    if placed.original.shape != anatomy.mask.shape or max(ratio, 1 / ratio) < SAME_VOXEL_SIZE:
        return None
    return f"It has the scan's matrix, but its header makes it {ratio:.2g} times as large."


def size_fault(placed: Placed, anatomy: Anatomy) -> str | None:
    """Say so if the atlas is much too small for the head."""
    indices = np.unique(placed.original[placed.original != 0])
    seen = {*np.unique(placed.labels).tolist(), *placed.beyond} - {0}
    if 2 * len(seen) < len(indices):
        return f"Only {len(seen)} of its {len(indices)} regions are large enough to hold a voxel."
    # Only its names can show that an atlas is meant to reach from one side of the head to the
    # other.
    names = (words_of(placed.names.get(index, "")) for index in seen)
    cortices = set().union(*(words for words in names if {"cerebral", "cortex"} <= words))
    if cortices & LEFT_WORDS and cortices & RIGHT_WORDS and anatomy.has_signal.any():
        own, head = (_extents(e, anatomy.affine)[0] for e in (placed.labels, anatomy.has_signal))
        if own < SPANNING * head:
            return (
                f"It holds the cerebral cortex, but is {own:.0f} mm wide in a head of {head:.0f}."
            )
    return None
