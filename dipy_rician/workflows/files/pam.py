"""Write DIPY's PAM5 file of peaks, without storing the background round the head.

HDF5 stores a dataset in chunks, and reads a chunk that was never written as the fill value. So only
the chunks that hold a fitted voxel are written.
"""

from pathlib import Path
from typing import Any

import h5py
import numpy as np

from dipy_rician.signals.peaks import NO_PEAK

# This is the version of the format that DIPY's load_pam reads.
VERSION = "0.0.1"
# These are the file's maps, each with the value that it holds outside the mask.
MAPS = {
    **dict.fromkeys(("peak_dirs", "peak_values", "shm_coeff", "gfa", "qa"), 0),
    "peak_indices": NO_PEAK,
}
# A block is this many voxels wide. Smaller ones follow the mask better, but each costs a write.
BLOCK = 3


class _Blocks:
    """The small cubes of an image that hold a voxel marked `inside`. Each becomes an HDF5 chunk."""

    def __init__(self, inside: np.ndarray) -> None:
        self._image_shape, self._shape = inside.shape, np.minimum(inside.shape, BLOCK)
        # Each voxel has a block, and coordinates within that block. Both are (3, voxels).
        blocks, self._places = np.divmod(np.nonzero(inside), self._shape[:, None])
        corners = np.ravel_multi_index(blocks * self._shape[:, None], inside.shape)
        corners, self._block_of_voxel = np.unique(corners, return_inverse=True)
        self._corners = np.transpose(np.unravel_index(corners, inside.shape)).tolist()

    def store(self, group: h5py.Group, name: str, rows: np.ndarray, outside: int) -> None:
        """Write a map from a row for each voxel inside. All other voxels read as `outside`."""
        entry_shape = rows.shape[1:]
        chunk = (*self._shape, *entry_shape)
        dataset = group.create_dataset(
            name, self._image_shape + entry_shape, rows.dtype, chunks=chunk, fillvalue=outside
        )
        blocks = np.full((len(self._corners), *chunk), outside, rows.dtype)
        blocks[self._block_of_voxel, *self._places] = rows
        for corner, block in zip(self._corners, blocks, strict=True):
            dataset.id.write_direct_chunk(corner + [0] * len(entry_shape), block)


def write_pam(path: Path, peaks: Any, inside: np.ndarray) -> None:
    """Write the `PeaksAndMetrics` of the voxels marked `inside`, for DIPY's ``load_pam``.

    The file is not compressed: most of it is the ODF's harmonics, which hardly compress.
    """
    blocks = _Blocks(inside)
    # A network disk may refuse HDF5's lock, and HDF5 takes none if it is given an open file.
    with path.open("w+b") as raw, h5py.File(raw, "w", rdcc_nbytes=0) as file:
        file.attrs["version"] = VERSION
        group = file.create_group("pam")
        for name, outside in MAPS.items():
            blocks.store(group, name, getattr(peaks, name), outside)
        group["affine"], group["B"] = peaks.affine, peaks.B
        group["sphere_vertices"] = peaks.sphere.vertices
        group["total_weight"], group["ang_thr"] = [peaks.total_weight], [peaks.ang_thr]
