"""DIPY's file of peaks, with no room taken for the empty space round the head."""

from pathlib import Path
from typing import Any

import h5py
import numpy as np

from dipy_rician.signals.peaks import NO_PEAK

VERSION = "0.0.1"  # the one that DIPY's load_pam reads
# The maps, each with what it holds outside the mask.
MAPS = {
    **dict.fromkeys(("peak_dirs", "peak_values", "shm_coeff", "gfa", "qa"), 0),
    "peak_indices": NO_PEAK,
}
# Voxels a side. Smaller blocks follow the mask more closely, but each costs a write.
BLOCK = 3


class _Blocks:
    """The blocks of an image that hold a voxel `inside`. HDF5 stores no others."""

    def __init__(self, inside: np.ndarray) -> None:
        self._image_shape, self._shape = inside.shape, np.minimum(inside.shape, BLOCK)
        blocks, self._places = np.divmod(np.nonzero(inside), self._shape[:, None])
        corners = np.ravel_multi_index(blocks * self._shape[:, None], inside.shape)
        corners, self._block_of_voxel = np.unique(corners, return_inverse=True)
        self._corners = np.transpose(np.unravel_index(corners, inside.shape)).tolist()

    def store(self, group: h5py.Group, name: str, rows: np.ndarray, outside: int) -> None:
        own = rows.shape[1:]
        chunk = (*self._shape, *own)
        dataset = group.create_dataset(
            name, self._image_shape + own, rows.dtype, chunks=chunk, fillvalue=outside
        )
        blocks = np.full((len(self._corners), *chunk), outside, rows.dtype)
        blocks[self._block_of_voxel, *self._places] = rows
        for corner, block in zip(self._corners, blocks, strict=True):
            dataset.id.write_direct_chunk(corner + [0] * len(own), block)


def write_pam(path: Path, peaks: Any, inside: np.ndarray) -> None:
    """From the `PeaksAndMetrics` of the voxels `inside`. It reads back as ``save_pam``'s file does.

    The ODF's harmonics are most of it, and compression would gain little on them.
    """
    blocks = _Blocks(inside)
    # On a file of Python's, HDF5 takes no lock, which a network disk could refuse.
    with path.open("w+b") as raw, h5py.File(raw, "w", rdcc_nbytes=0) as file:
        file.attrs["version"] = VERSION
        group = file.create_group("pam")
        for name, outside in MAPS.items():
            blocks.store(group, name, getattr(peaks, name), outside)
        group["affine"], group["B"] = peaks.affine, peaks.B
        group["sphere_vertices"] = peaks.sphere.vertices
        group["total_weight"], group["ang_thr"] = [peaks.total_weight], [peaks.ang_thr]
