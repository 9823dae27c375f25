"""Pictures for the report, as PNG and SVG, with no plotting library."""

import base64
import struct
import zlib
from collections.abc import Sequence

import numpy as np
from nibabel import orientations
from nibabel.affines import voxel_sizes

# Colour scales, as evenly spaced stops.
GREY = ("#000000", "#ffffff")
HEAT = ("#10103c", "#6a1f8c", "#c8406a", "#f8902c", "#fcf4a0")
BLUE, ORANGE, FAINT = "#1f6fb4", "#c85a00", "#777777"
MOST_SLICES = 5
WIDTH, HEIGHT, LEFT, RIGHT, TOP, BOTTOM = 460, 230, 80, 20, 12, 44
TABLE_WIDTH, TABLE_HEIGHTS, TALLEST_CELL = 800, (130, 300), 16


def rgb(colours: Sequence[str]) -> np.ndarray:
    return np.array([list(bytes.fromhex(colour[1:])) for colour in colours], float)


def colourise(values: np.ndarray, top: float, scale: Sequence[str]) -> np.ndarray:
    """0 to `top` along `scale`, with a last axis of red, green and blue."""
    stops = np.linspace(0, top, len(scale))
    return np.stack([np.interp(values, stops, channel) for channel in rgb(scale).T], axis=-1)


def png_uri(pixels: np.ndarray) -> str:
    """From (rows, columns, 3) values between 0 and 255."""

    def chunk(kind: bytes, body: bytes) -> bytes:
        checksum = zlib.crc32(kind + body)
        return struct.pack(">I", len(body)) + kind + body + struct.pack(">I", checksum)

    rows, columns, _ = pixels.shape
    # Each row starts with its filter, and 0 is none.
    lines = np.pad(np.rint(pixels).astype(np.uint8).reshape(rows, -1), ((0, 0), (1, 0)))
    content = (
        b"\x89PNG\r\n\x1a\n"
        + chunk(b"IHDR", struct.pack(">IIBBBBB", columns, rows, 8, 2, 0, 0, 0))
        + chunk(b"IDAT", zlib.compress(lines.tobytes(), 9))
        + chunk(b"IEND", b"")
    )
    return "data:image/png;base64," + base64.b64encode(content).decode()


class Slices:
    """A few slices through the mask, side by side and anatomically upright.

    Unless they are `cropped` to the mask, they show the whole field of view.
    """

    def __init__(self, mask: np.ndarray, affine: np.ndarray, cropped: bool = True) -> None:
        self._orientation = orientations.io_orientation(affine)
        sizes = voxel_sizes(affine)[np.argsort(self._orientation[:, 0])]
        mask = orientations.apply_orientation(mask, self._orientation)
        used = [np.unique(coordinates) for coordinates in np.nonzero(mask)]
        extent = [np.ptp(each) + 1 for each in used] * sizes
        # Axial, unless the image is a thin slab in another plane.
        self._axis = int(extent.argmin()) if extent.min() < extent[2] / 3 else 2
        across, up = (axis for axis in range(3) if axis != self._axis)
        count = min(MOST_SLICES, len(used[self._axis]))
        places = (np.arange(count) + 0.5) / count
        # Quantiles of the voxels keep away from the nearly empty ends of the head.
        levels = np.quantile(np.nonzero(mask)[self._axis], places, method="nearest")
        self._levels = np.unique(levels)
        if not cropped:
            mask, extent = np.ones_like(mask), mask.shape * sizes
            used = [np.arange(n) for n in mask.shape]
        self._box = tuple(slice(used[axis][0], used[axis][-1] + 1) for axis in (across, up))
        self._inside = self._cut(mask)
        self.aspect = float(extent[across] / extent[up])
        self.description = (
            "Sagittal slices, the leftmost first, with the front of the head on the right.",
            "Coronal slices, the rearmost first, with the subject's left on the left.",
            "Axial slices, the lowest first, with the subject's left on the left.",
        )[self._axis]

    def _cut(self, upright: np.ndarray) -> np.ndarray:
        stack = np.moveaxis(upright, self._axis, 0)[self._levels]
        return stack[:, *self._box].swapaxes(1, 2)[:, ::-1]

    def cut(self, volume: np.ndarray) -> np.ndarray:
        """(slices, rows, columns, ...)"""
        return self._cut(orientations.apply_orientation(volume, self._orientation))

    def html(self, pixels: np.ndarray, label: str) -> str:
        """Coloured slices, black outside the mask."""
        images = "".join(
            f'<img alt="{label}, slice {i}" style="aspect-ratio:{self.aspect:.4f}" '
            f'src="{png_uri(picture)}">'
            for i, picture in enumerate(pixels * self._inside[..., None], 1)
        )
        return f'<div class="slices">{images}</div>'


def table_picture(pixels: np.ndarray, across: str, up: str) -> str:
    """An SVG of coloured cells (rows, columns, 3), with row 0 at the bottom and numbered axes."""
    rows, columns, _ = pixels.shape
    width, height = TABLE_WIDTH - LEFT - RIGHT, np.clip(TALLEST_CELL * rows, *TABLE_HEIGHTS)
    base = TOP + height
    parts = [
        f'<image x="{LEFT}" y="{TOP}" width="{width}" height="{height}" '
        f'preserveAspectRatio="none" href="{png_uri(pixels[::-1])}"/>',
        f'<text x="{LEFT + width / 2}" y="{base + BOTTOM - 6}">{across}</text>',
        f'<text transform="translate(30 {TOP + height / 2}) rotate(-90)">{up}</text>',
    ]
    for i in _some_indices(columns):
        x = LEFT + width * (i + 0.5) / columns
        parts.append(f'<path d="M{x:.1f} {base}v4" stroke="#333"/>')
        parts.append(f'<text x="{x:.1f}" y="{base + 18}">{i}</text>')
    for i in _some_indices(rows):
        y = base - height * (i + 0.5) / rows
        parts.append(f'<path d="M{LEFT} {y:.1f}h-4" stroke="#333"/>')
        parts.append(f'<text class="y" x="{LEFT - 8}" y="{y + 4:.1f}">{i}</text>')
    return (
        f'<svg class="cells" role="img" aria-label="{up} against {across}" '
        f'viewBox="0 0 {TABLE_WIDTH} {base + BOTTOM}">{"".join(parts)}</svg>'
    )


def _some_indices(n: int) -> range:
    """Round ones, to label an axis with."""
    return range(0, n, max(1, round(np.diff(_ticks(0, n / 2))[0])))


def _ticks(low: float, high: float) -> np.ndarray:
    """Round numbers that span the range."""
    span = high - low or abs(high) or 1.0
    power = 10 ** np.floor(np.log10(span / 5))
    step = next(power * factor for factor in (1, 2, 5, 10) if span / (power * factor) <= 5)
    first = np.floor(low / step)
    return step * np.arange(first, max(np.ceil(high / step), first + 1) + 1) + 0.0


def contour_segments(x: np.ndarray, y: np.ndarray, z: np.ndarray, level: float) -> np.ndarray:
    """Marching squares: (segments, 2 ends, x and y), where z, of shape (x, y), equals `level`."""
    nodes = np.stack([*np.meshgrid(x, y, indexing="ij"), z - level], axis=-1)
    # Round each cell, so that its crossings come out in pairs.
    start = np.stack([nodes[:-1, :-1], nodes[1:, :-1], nodes[1:, 1:], nodes[:-1, 1:]], axis=2)
    end = np.roll(start, -1, axis=2)
    crossed = (start[..., 2] > 0) != (end[..., 2] > 0)
    start, end = start[crossed], end[crossed]
    points = start + (end - start) * start[:, 2:] / (start - end)[:, 2:]
    return points[:, :2].reshape(-1, 2, 2)


class Chart:
    """An SVG chart whose axes span the given values."""

    def __init__(
        self, x: np.ndarray, y: np.ndarray, x_label: str, y_label: str, height: int = HEIGHT
    ) -> None:
        self._height = height
        self._x = _ticks(np.nanmin(x), np.nanmax(x))
        self._y = _ticks(np.nanmin(y), np.nanmax(y))
        self._label = f"{y_label} against {x_label}"
        base, middle = height - BOTTOM, (TOP + height - BOTTOM) / 2
        self._parts = [
            f'<text x="{(LEFT + WIDTH - RIGHT) / 2}" y="{height - 6}">{x_label}</text>',
            f'<text transform="translate(13 {middle}) rotate(-90)">{y_label}</text>',
        ]
        for tick, (at, _) in zip(self._x, self._place(self._x, 0 * self._x), strict=True):
            self._parts.append(f'<text x="{at:.1f}" y="{base + 17}">{tick:g}</text>')
        for tick, (_, at) in zip(self._y, self._place(0 * self._y, self._y), strict=True):
            self._parts.append(
                f'<path d="M{LEFT} {at:.1f}H{WIDTH - RIGHT}" stroke="#ddd"/>'
                f'<text class="y" x="{LEFT - 8}" y="{at + 4:.1f}">{tick:g}</text>'
            )

    def _place(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        across = np.interp(x, self._x[[0, -1]], [LEFT, WIDTH - RIGHT])
        down = np.interp(y, self._y[[0, -1]], [self._height - BOTTOM, TOP])
        return np.c_[across, down][np.isfinite(y)]

    def line(self, x: np.ndarray, y: np.ndarray, colour: str, dashed: bool = False) -> None:
        points = " ".join(f"{a:.1f},{b:.1f}" for a, b in self._place(x, y))
        dashes = ' stroke-dasharray="5 4"' if dashed else ""
        self._parts.append(
            f'<polyline points="{points}" fill="none" stroke="{colour}" stroke-width="2"{dashes}/>'
        )

    def dots(self, x: np.ndarray, y: np.ndarray, colour: str) -> None:
        self._parts += [
            f'<circle cx="{a:.1f}" cy="{b:.1f}" r="3.5" fill="{colour}"/>'
            for a, b in self._place(x, y)
        ]

    def link(self, x: float, y: float, colour: str, href: str, title: str) -> None:
        """A dot to click on. Both texts are already escaped."""
        self._parts.append(f'<a href="{href}"><title>{title}</title>')
        self.dots(np.array([x]), np.array([y]), colour)
        self._parts.append("</a>")

    def _strokes(self, path: str, colour: str, width: float) -> None:
        self._parts.append(
            f'<path d="{path}" stroke="{colour}" stroke-width="{width}" stroke-linecap="round"/>'
        )

    def cloud(self, x: np.ndarray, y: np.ndarray, colour: str) -> None:
        """Thousands of specks, in a quarter of the text that `dots` would take."""
        path = "".join(f"M{a:.1f} {b:.1f}h0" for a, b in self._place(x, y))
        self._strokes(path, colour, 1.6 if len(x) > 500 else 3)

    def segments(self, ends: np.ndarray, colour: str) -> None:
        placed = self._place(*ends.reshape(-1, 2).T).reshape(-1, 4)
        self._strokes("".join("M{:.1f} {:.1f}L{:.1f} {:.1f}".format(*s) for s in placed), colour, 2)

    def html(self, caption: str) -> str:
        return (
            f'<figure class="chart"><svg role="img" aria-label="{self._label}" viewBox="0 0 '
            f'{WIDTH} {self._height}">{"".join(self._parts)}</svg>'
            f"<figcaption>{caption}</figcaption></figure>"
        )
