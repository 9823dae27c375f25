"""The parts that figures are built from: a grid of panels, and a slice of a fit."""

import math
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from dipy_rician.fit import BayesFit
from dipy_rician.support.arguments import choice, whole_number

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def _figure(width: float, height: float) -> "Figure":
    from matplotlib.figure import Figure  # Matplotlib takes most of a second to import.

    return Figure(figsize=(width, height), layout="constrained")


def grid(
    figure: Any, count: int, columns: int, width: float, height: float
) -> tuple["Figure", list[Any]]:
    """Return a figure and its `count` panels, in rows of nearly equal length.

    A row has at most `columns` panels. If `figure` is None, a new one is made, in which each panel
    takes `width` by `height` inches.
    """
    rows = math.ceil(count / columns)
    columns = math.ceil(count / rows)
    if figure is None:
        figure = _figure(columns * width, rows * height)
    return figure, [figure.add_subplot(rows, columns, i + 1) for i in range(count)]


class Plane:
    """One slice of a fit, with its first axis to the right and its second upwards."""

    def __init__(
        self, fit: BayesFit, axis: int, index: int | None, voxel_size: ArrayLike | None
    ) -> None:
        ndim = len(fit.shape)
        if ndim not in (2, 3):
            raise ValueError(f"Only a 2-D or 3-D fit has slices, but its shape is {fit.shape}.")
        axis = choice("axis", axis, (0, 1, 2))
        # These are the image's two axes that lie in the slice.
        self.axes = [each for each in range(3) if each != axis]
        # This index takes the slice out of a whole map. A 2-D fit is its own slice.
        self.where: tuple = ()
        if ndim == 3:
            used = np.flatnonzero(fit.mask.any(axis=tuple(self.axes)))
            if index is None:
                index = used[len(used) // 2] if len(used) else 0
            index = whole_number("index", index, -fit.shape[axis], fit.shape[axis] - 1)
            self.where = (slice(None),) * axis + (index,)
        self.fit = fit[self.where]
        self.inside = self.fit.mask & ~self.fit.diagnostics.unfitted
        if not self.inside.any():
            raise ValueError("This slice holds no fitted voxel. Give another index.")
        sizes = np.ones(3) if voxel_size is None else np.asarray(voxel_size, float)
        if sizes.shape not in ((3,), (ndim,)) or not (sizes > 0).all():
            raise ValueError(
                f"voxel_size must be a number above 0 for each axis, not {voxel_size!r}."
            )
        self.spacing = sizes[self.axes] if len(sizes) == 3 else sizes
        # Only the bounding box of the fitted voxels is drawn. From here on, `inside` is their mask
        # within that box.
        self.box = tuple(slice(each.min(), each.max() + 1) for each in np.nonzero(self.inside))
        self.inside = self.inside[self.box]
        width, height = self.inside.shape * self.spacing
        self.extent = (0, width, 0, height)
        # This is a panel's height over its width, limited so that a thin slice stays legible.
        self.aspect = float(np.clip(height / width, 0.3, 2))

    def show(self, panel: Any, values: np.ndarray, **style: Any) -> Any:
        """Draw scalars or RGB colours that are cropped to `box`, with black outside the mask."""
        outside = ~self.inside if values.ndim == 2 else ~self.inside[..., None].repeat(3, -1)
        panel.set(facecolor="black", xticks=[], yticks=[])
        pixels = np.ma.array(values, mask=outside).swapaxes(0, 1)
        return panel.imshow(
            pixels, origin="lower", extent=self.extent, interpolation="nearest", **style
        )
