"""Turns a bundle of streamlines into the voxel weights of a tract profile.

Every streamline is resampled to the same number of points, called nodes. The profile's value at a
node is the mean over the streamlines of the map, interpolated trilinearly. That is a weighted mean
over voxels, so each node can be treated as a region.
"""

from collections.abc import Iterable
from typing import Any

import numpy as np
from dipy.io.stateful_tractogram import StatefulTractogram
from dipy.tracking.streamline import set_number_of_points
from nibabel.affines import apply_affine
from numpy.typing import ArrayLike
from scipy import sparse

from dipy_rician.support import arguments as checked


def _nodes(streamlines: Iterable[ArrayLike], n_points: int) -> np.ndarray:
    """Resample the streamlines evenly, and reverse those that run against the first one.

    The result has the shape (streamlines, n_points, 3). Streamlines of no length are left out.
    """
    lines = [np.asarray(streamline, float) for streamline in streamlines]
    if not all(line.ndim == 2 and line.shape[1] == 3 and np.isfinite(line).all() for line in lines):
        raise ValueError("Give a sequence of streamlines, each of finite points of shape (n, 3).")
    lines = [line for line in lines if np.diff(line, axis=0).any()]
    if not lines:
        raise ValueError("There is no streamline of two or more distinct points.")
    nodes = np.array(set_number_of_points(lines, nb_points=n_points))
    distance = np.linalg.norm(nodes - nodes[0], axis=2).sum(axis=1)
    reversed_distance = np.linalg.norm(nodes[:, ::-1] - nodes[0], axis=2).sum(axis=1)
    backwards = reversed_distance < distance
    nodes[backwards] = nodes[backwards, ::-1]
    return nodes


def _trilinear_weights(nodes: np.ndarray, shape: tuple[int, ...]) -> sparse.csc_array:
    """Return each voxel's interpolation weight at each node, summed over the streamlines.

    `nodes` are in voxel coordinates, with the shape (streamlines, nodes, 3).
    """
    size = (nodes.shape[1], int(np.prod(shape)))
    total = sparse.csc_array(size)
    for corner in np.ndindex(2, 2, 2):
        voxels = np.floor(nodes).astype(int) + corner
        in_image = ((voxels >= 0) & (voxels < shape)).all(axis=2)
        weights = (1 - np.abs(nodes - voxels)).prod(axis=2)[in_image]
        _, rows = np.nonzero(in_image)
        columns = np.ravel_multi_index(tuple(voxels[in_image].T), shape)
        total += sparse.csc_array((weights, (rows, columns)), size)
    return total


def _in_world(
    tractogram: StatefulTractogram, affine: ArrayLike | None, shape: tuple[int, ...]
) -> tuple[Any, ArrayLike]:
    """Return a copy of the streamlines in world coordinates, and the fitted image's affine."""
    if affine is None and tuple(tractogram.dimensions) != shape:
        raise ValueError(
            f"The tractogram's reference has shape {tuple(map(int, tractogram.dimensions))}, but "
            f"the fit has shape {shape}. Give the affine of the image that was fitted."
        )
    moved = StatefulTractogram.from_sft(tractogram.get_streamlines_copy(), tractogram)
    moved.to_rasmm()
    moved.to_center()
    return moved.streamlines, tractogram.affine if affine is None else affine


def profile_weights(
    streamlines: Any, affine: ArrayLike | None, shape: tuple[int, ...], n_points: int
) -> sparse.csc_array:
    """Return a profile's weights, with a row for each node and a column for each voxel."""
    if isinstance(streamlines, StatefulTractogram):
        streamlines, affine = _in_world(streamlines, affine, shape)
    if affine is None:
        raise ValueError("Give the image's affine, or the streamlines as a StatefulTractogram.")
    nodes = _nodes(streamlines, checked.whole_number("n_points", n_points, 2))
    to_voxels = np.linalg.inv(checked.affine_matrix(affine))
    return _trilinear_weights(apply_affine(to_voxels, nodes), shape)
