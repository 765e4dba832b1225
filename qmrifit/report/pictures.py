"""Planes as inline SVG: a small PNG for each, at the voxels' own resolution."""

import base64
import io
from collections.abc import Sequence

import numpy as np
from markupsafe import Markup
from PIL import Image

from qmrifit.report.planes import View

_MARGIN = 14
# A row of voxels, or a thin slab seen from its side, stays visible.
_THINNEST = 14


def png_uri(pixels: np.ndarray, palette: np.ndarray | None = None) -> str:
    """`pixels` holds indices into the palette, or without one red, green and blue."""
    image = Image.fromarray(np.ascontiguousarray(pixels))
    if palette is not None:
        image.putpalette(palette.tobytes())
    stream = io.BytesIO()
    image.save(stream, "PNG", compress_level=3)
    return "data:image/png;base64," + base64.b64encode(stream.getvalue()).decode()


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
    return (570, 200) if len(view.planes) > 1 else (375, 300)


def draw_planes(view: View, images: Sequence[str], title: str, masks: Sequence[np.ndarray] = ()) -> Markup:
    """Side by side on one scale. `images` are data URIs, and `masks` are drawn as outlines."""
    planes, (panel_width, panel_height) = view.planes, panel_size(view)
    scale = min(
        (panel_width - 2 * _MARGIN * len(planes)) / sum(plane.width for plane in planes),
        (panel_height - 2 * _MARGIN) / max(plane.height for plane in planes),
    )
    gap = (panel_width - scale * sum(plane.width for plane in planes)) / len(planes)
    parts, left = [], gap / 2
    for number, (plane, uri) in enumerate(zip(planes, images)):
        width, height = max(_THINNEST, scale * plane.width), max(_THINNEST, scale * plane.height)
        x, y = left + (scale * plane.width - width) / 2, (panel_height - height) / 2
        box = Markup(
            'x="{:.1f}" y="{:.1f}" width="{:.1f}" height="{:.1f}" preserveAspectRatio="none"'
        ).format(x, y, width, height)
        parts.append(Markup('<image data-plane="{}" {} href="{}"/>').format(plane.name, box, uri))
        if masks:
            rows, columns = masks[number].shape
            parts.append(
                Markup('<svg {} viewBox="0 0 {} {}"><path class="outline" d="{}"/></svg>').format(
                    box, columns, rows, outline_path(masks[number])
                )
            )
        middle, level = x + width / 2, panel_height / 2
        places = ((x - 6, level), (x + width + 6, level), (middle, y + height + 7), (middle, y - 7))
        for label, (across, down) in zip(plane.labels, places):
            parts.append(Markup('<text x="{:.1f}" y="{:.1f}">{}</text>').format(across, down + 3.5, label))
        left += scale * plane.width + gap
    return Markup('<svg class="planes" role="img" aria-label="{}" viewBox="0 0 {} {}">{}</svg>').format(
        title, panel_width, panel_height, Markup().join(parts)
    )
