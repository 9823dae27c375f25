"""Draw an atlas's regions over a scan's FA, as a row of square tiles in one PNG file.

A region has the same colour in every scan, so that the pictures of a study can be compared.
"""

import io
from pathlib import Path

import numpy as np
from nibabel import orientations
from nibabel.affines import voxel_sizes

from dipy_rician.workflows.atlases.anatomy import Anatomy

# Each tile cuts across an anatomical axis, at a quantile of the labelled voxels. The sagittal one
# is off the middle, where it would pass between the hemispheres.
TILES = ((2, 0.25), (2, 0.5), (2, 0.75), (1, 0.5), (0, 0.3))
CAPTION = (
    "Three axial slices and a coronal one, with the subject's left on the left, and a sagittal one "
    "with the front on the right."
)
# A tile has this many pixels along each side, which gives three or four to a voxel of a brain.
TILE_PIXELS = 288
# A thumbnail shows these tiles: the middle axial one and the coronal one.
THUMBNAIL_TILES = (1, 3)
# They have this many pixels along each side, so that 300 thumbnails take about 3 MB.
THUMBNAIL_PIXELS = 144
# This FA is white. Few voxels have more.
BRIGHTEST_FA = 0.8
# The mask is this grey where its FA is 0, so that its edge shows against the background.
DARKEST_GREY = 0.12
# A region's colour covers this share of the FA inside its outline.
TINT = 0.2
# Successive labels are this share of the colour wheel apart. It is the golden ratio, which keeps
# any few of them distinct.
HUE_STEP = 0.618034


def _colours(labels: np.ndarray) -> np.ndarray:
    """Return each label's red, green and blue along a new last axis."""
    from matplotlib.colors import hsv_to_rgb

    return hsv_to_rgb(np.stack(np.broadcast_arrays(labels * HUE_STEP % 1, 0.85, 1.0), axis=-1))


def _tile(grey: np.ndarray, labels: np.ndarray, voxels: tuple[np.ndarray, ...]) -> np.ndarray:
    """Tint and outline the regions on a grey slice. `voxels` has each pixel's indices in it."""
    colours, opacity = _colours(labels), TINT * (labels != 0)[..., None]
    tinted = opacity * colours + (1 - opacity) * grey[..., None]
    colours, tinted = (np.rint(255 * each).astype(np.uint8)[voxels] for each in (colours, tinted))
    shown = labels[voxels]
    around = np.pad(shown, 1, "edge")
    neighbours = around[2:, 1:-1], around[:-2, 1:-1], around[1:-1, 2:], around[1:-1, :-2]
    is_outline = np.any([each != shown for each in neighbours], axis=0) & (shown != 0)
    return np.where(is_outline[..., None], colours, tinted)


def draw_overlay(labels: np.ndarray, anatomy: Anatomy) -> bytes:
    """Return the PNG file that shows these labels, which are on the scan's grid."""
    from PIL import Image

    orientation = orientations.io_orientation(anatomy.affine)
    sizes = voxel_sizes(anatomy.affine)[np.argsort(orientation[:, 0])]
    grey = anatomy.mask * (
        DARKEST_GREY + (1 - DARKEST_GREY) * (anatomy.fa / BRIGHTEST_FA).clip(0, 1)
    )
    # A border of zeros stands for all that lies outside the field of view.
    grey, labels = (
        np.pad(orientations.apply_orientation(e, orientation), 1) for e in (grey, labels)
    )
    shown = np.argwhere((grey > 0) | (labels != 0))
    low, high = shown.min(axis=0), shown.max(axis=0)
    width = ((high - low + 2) * sizes).max()
    offsets = ((np.arange(TILE_PIXELS) + 0.5) / TILE_PIXELS - 0.5) * width
    # For each axis, these are the voxels that a tile's pixels show.
    voxels = np.rint((low + high)[:, None] / 2 + offsets / sizes[:, None]).astype(int)
    voxels = voxels.clip(0, np.array(labels.shape)[:, None] - 1)
    labelled, tiles = np.argwhere(labels) if labels.any() else shown, []
    for axis, quantile in TILES:
        level = int(np.quantile(labelled[:, axis], quantile, method="nearest"))
        across, up = np.delete(voxels, axis, axis=0)
        pixels = across, up[::-1, None]
        tiles.append(_tile(grey.take(level, axis), labels.take(level, axis), pixels))
    file = io.BytesIO()
    Image.fromarray(np.hstack(tiles)).save(file, "png")
    return file.getvalue()


def read_overlay(path: Path) -> bytes | None:
    """Return the content of an overlay's file, or None if it is missing or is another picture."""
    from PIL import Image

    try:
        with Image.open(path, formats=["png"]) as picture:
            if picture.size != (len(TILES) * TILE_PIXELS, TILE_PIXELS):
                return None
            picture.load()
        return path.read_bytes()
    except (OSError, SyntaxError, Image.DecompressionBombError):
        return None


def thumbnail(overlay: bytes) -> bytes:
    """Return a small JPEG file of two of an overlay's tiles, for the page of a whole study."""
    from PIL import Image

    tiles = np.hsplit(np.asarray(Image.open(io.BytesIO(overlay)).convert("RGB")), len(TILES))
    picture = Image.fromarray(np.hstack([tiles[i] for i in THUMBNAIL_TILES]))
    file = io.BytesIO()
    picture.reduce(TILE_PIXELS // THUMBNAIL_PIXELS).save(file, "jpeg", quality=70, optimize=True)
    return file.getvalue()
