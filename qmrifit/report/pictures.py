"""Planes as inline SVG: a small PNG for each, at the voxels' own resolution."""

import base64
import struct
from collections.abc import Mapping, Sequence

import numpy as np
from markupsafe import Markup

from qmrifit.images.deflate import deflate_piece, zlib
from qmrifit.report.planes import Plane, View

# For each CSS class of line, what it surrounds in each of a view's pictures.
Outlines = Mapping[str, Sequence[np.ndarray]]
_MARGIN = 14
# A row of voxels, or a thin slab seen from its side, stays visible.
_THINNEST = 14
_MOSAIC_HEIGHT = 200
_PNG_SIGNATURE = b"\x89PNG\r\n\x1a\n"
_PNG_RGB, _PNG_PALETTE = 2, 3
_ZLIB_HEADER, _LAST_BLOCK = b"\x78\x01", b"\x03\0"


def png_uri(pixels: np.ndarray, palette: np.ndarray | None = None) -> str:
    """`pixels` holds indices into the palette, or without one red, green and blue.

    Pillow's import and its zlib would take longer than all the rest of a page's pictures.
    """
    height, width = pixels.shape[:2]
    # Each row starts with the number of its filter, and 0 is none.
    rows = np.zeros((height, 1 + pixels[0].size), np.uint8)
    rows[:, 1:] = pixels.reshape(height, -1)
    data = rows.tobytes()
    kind = _PNG_RGB if palette is None else _PNG_PALETTE
    chunks = [
        b"IHDR" + struct.pack(">IIBBxxx", width, height, 8, kind),
        *([] if palette is None else [b"PLTE" + palette.tobytes()]),
        b"IDAT" + _ZLIB_HEADER + deflate_piece(data) + _LAST_BLOCK + struct.pack(">I", zlib.adler32(data)),
        b"IEND",
    ]
    framed = (
        struct.pack(">I", len(item) - 4) + item + struct.pack(">I", zlib.crc32(item)) for item in chunks
    )
    return "data:image/png;base64," + base64.b64encode(_PNG_SIGNATURE + b"".join(framed)).decode()


def outline_path(inside: np.ndarray) -> str:
    """The edges between pixels inside and outside, in pixel units."""
    strokes = []
    for picture, form in ((inside, "M{1} {0}h{2}"), (inside.T, "M{0} {1}v{2}")):
        padded = np.pad(picture, 1)
        edges = padded[1:] != padded[:-1]
        lines, ends = np.nonzero(edges[:, 1:] != edges[:, :-1])
        runs = zip(lines[::2].tolist(), ends[::2].tolist(), (ends[1::2] - ends[::2]).tolist())
        strokes += [form.format(*run) for run in runs]
    return "".join(strokes)


def panel_size(view: View) -> tuple[int, int]:
    """In CSS pixels: the page fits two panels of three planes in a row, or three of a single slice."""
    return (570, 200) if view.mosaic else (375, 300)


def draw_view(view: View, images: Sequence[str], title: str, outlines: Outlines | None = None) -> Markup:
    """The planes side by side on one scale, and the mosaic below them. `images` are data URIs."""
    planes, (panel_width, panel_height) = view.planes, panel_size(view)

    def picture(number: int, attribute: str, x: float, y: float, width: float, height: float) -> Markup:
        plane = view.pictures[number]
        box = f'x="{x:.1f}" y="{y:.1f}" width="{width:.1f}" height="{height:.1f}" preserveAspectRatio="none"'
        text = f'<image {attribute}="{plane.name}" {box} href="{images[number]}"/>'
        if outlines:
            paths = "".join(
                f'<g class="{kind}"><path class="outline" d="{outline_path(masks[number])}"/></g>'
                for kind, masks in outlines.items()
            )
            rows, columns = plane.voxels.shape
            thin = ' class="thin"' if plane is view.mosaic else ""
            text += f'<svg{thin} {box} viewBox="0 0 {columns} {rows}">{paths}</svg>'
        return Markup(text)

    scale = min(
        (panel_width - 2 * _MARGIN * len(planes)) / sum(plane.width for plane in planes),
        (panel_height - 2 * _MARGIN) / max(plane.height for plane in planes),
    )
    gap = (panel_width - scale * sum(plane.width for plane in planes)) / len(planes)
    parts, left = [], gap / 2
    for number, plane in enumerate(planes):
        width, height = max(_THINNEST, scale * plane.width), max(_THINNEST, scale * plane.height)
        x, y = left + (scale * plane.width - width) / 2, (panel_height - height) / 2
        parts += [picture(number, "data-plane", x, y, width, height), *_labels(plane, x, y, width, height)]
        left += scale * plane.width + gap
    if mosaic := view.mosaic:
        scale = min((panel_width - _MARGIN) / mosaic.width, _MOSAIC_HEIGHT / mosaic.height)
        width, height = scale * mosaic.width, scale * mosaic.height
        parts.append(
            picture(len(planes), "data-mosaic", (panel_width - width) / 2, panel_height, width, height)
        )
        panel_height += round(height + _MARGIN / 2)
    return Markup('<svg class="planes" role="img" aria-label="{}" viewBox="0 0 {} {}">{}</svg>').format(
        title, panel_width, panel_height, Markup().join(parts)
    )


def _labels(plane: Plane, x: float, y: float, width: float, height: float) -> list[Markup]:
    middle, level = x + width / 2, y + height / 2
    places = ((x - 6, level), (x + width + 6, level), (middle, y + height + 7), (middle, y - 7))
    return [
        Markup(f'<text x="{across:.1f}" y="{down + 3.5:.1f}">{label}</text>')
        for label, (across, down) in zip(plane.labels, places)
    ]
