"""Pictures of maps for the report, with one pixel for each voxel, and their legends.

Colours are arrays whose last axis holds red, green and blue, each from 0 to 1. Matplotlib is
imported only when a picture is made, since that takes a large part of a second.
"""

import base64
import io
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from nibabel import orientations
from nibabel.affines import voxel_sizes

# Each colour scale is a list of evenly spaced colours, from that of 0 to that of its top.
GREY = ("#000000", "#ffffff")
HEAT = ("#10103c", "#6a1f8c", "#c8406a", "#f8902c", "#fcf4a0")
MOST_SLICES = 5  # This many fit side by side on the page.


class Key(NamedTuple):
    """An entry of a legend that says what one colour means."""

    colour: str
    text: str


class ColourBar(NamedTuple):
    """An entry of a legend that shows a colour scale, from 0 to the value `top`."""

    scale: Sequence[str]
    top: str


Legend = Sequence[Key | ColourBar]


class MapFigure(NamedTuple):
    """A row of slices through one map, as the template shows it."""

    title: str
    legend: Legend
    images: list[str]  # Each slice is a PNG file in a data URI.
    aspect: float  # This is a slice's width over its height, in millimetres and not in voxels.


def rgb(colour: str) -> tuple[float, float, float]:
    """Convert a colour such as "#ff7a00" to its red, green and blue."""
    from matplotlib.colors import to_rgb

    return to_rgb(colour)


def colourise(values: np.ndarray, top: float, scale: Sequence[str]) -> np.ndarray:
    """Colour values from 0 to `top` along `scale`. Those beyond it take the colour of its end."""
    from matplotlib.colors import LinearSegmentedColormap

    return LinearSegmentedColormap.from_list("scale", list(scale))(values / top)[..., :3]


def data_uri(png: io.BytesIO) -> str:
    """Return a PNG file as text that a page can hold in place of a link to it."""
    return "data:image/png;base64," + base64.b64encode(png.getvalue()).decode()


def _as_png(colours: np.ndarray) -> str:
    from matplotlib.image import imsave

    file = io.BytesIO()
    imsave(file, np.rint(255 * colours).astype(np.uint8), format="png", origin="upper")
    return data_uri(file)


class Slices:
    """A few slices through the mask, anatomically upright however the image is stored.

    Parameters
    ----------
    mask : ndarray of bool (x, y, z)
        The voxels that the slices should pass through.
    affine : ndarray (4, 4)
        The image's affine.
    cropped : bool, optional
        Whether to show the mask alone, on black. Otherwise the whole field of view is shown.

    Attributes
    ----------
    description : str
        A sentence for the reader on the plane and the order of the slices.
    """

    def __init__(self, mask: np.ndarray, affine: np.ndarray, cropped: bool = True) -> None:
        self._orientation = orientations.io_orientation(affine)
        sizes = voxel_sizes(affine)[np.argsort(self._orientation[:, 0])]
        mask = orientations.apply_orientation(mask, self._orientation)
        # For each anatomical axis, these are the indices at which the mask has voxels.
        used = [np.unique(coordinates) for coordinates in np.nonzero(mask)]
        extent = [np.ptp(each) + 1 for each in used] * sizes
        # The slices are axial, unless the image is a thin slab in another plane.
        self._axis = int(extent.argmin()) if extent.min() < extent[2] / 3 else 2
        across, up = (axis for axis in range(3) if axis != self._axis)
        count = min(MOST_SLICES, len(used[self._axis]))
        places = (np.arange(count) + 0.5) / count
        # Quantiles of the voxels' positions keep away from the nearly empty ends of the head.
        levels = np.quantile(np.nonzero(mask)[self._axis], places, method="nearest")
        self._levels = np.unique(levels)
        if not cropped:
            mask, extent = np.ones_like(mask), mask.shape * sizes
            used = [np.arange(n) for n in mask.shape]
        self._box = tuple(slice(used[axis][0], used[axis][-1] + 1) for axis in (across, up))
        self._inside = self._cut(mask)
        self._aspect = float(extent[across] / extent[up])
        self.description = (
            "Sagittal slices, the leftmost first, with the front of the head on the right.",
            "Coronal slices, the rearmost first, with the subject's left on the left.",
            "Axial slices, the lowest first, with the subject's left on the left.",
        )[self._axis]

    def _cut(self, upright: np.ndarray) -> np.ndarray:
        """Cut the slices from a volume in RAS order, each with its top row first."""
        stack = np.moveaxis(upright, self._axis, 0)[self._levels]
        return stack[:, *self._box].swapaxes(1, 2)[:, ::-1]

    def cut(self, volume: np.ndarray) -> np.ndarray:
        """Return a volume's values on the slices, with the shape (slices, rows, columns, ...)."""
        return self._cut(orientations.apply_orientation(volume, self._orientation))

    def figure(self, title: str, legend: Legend, colours: np.ndarray) -> MapFigure:
        """Make a figure from colours of the shape (slices, rows, columns, 3)."""
        images = [_as_png(each) for each in colours * self._inside[..., None]]
        return MapFigure(title, legend, images, self._aspect)
