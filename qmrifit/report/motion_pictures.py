"""The picture beside a motion warning: the edges of two scans, each in a colour of its own."""

from posixpath import basename

import numpy as np

from qmrifit.images.resample import resample
from qmrifit.report.colours import percentiles
from qmrifit.report.panels import Panel
from qmrifit.report.pictures import draw_view, png_uri
from qmrifit.report.planes import View
from qmrifit.report.sources import Sources

_MOST_SCANS = 4


def motion_panels(sources: Sources, view: View | None) -> list[Panel]:
    motion, panels = sources.fit.motion, []
    if not motion.get("warnings") or not motion.get("scans"):
        return []
    with sources.new_storage() as kept:
        reference = sources.input(motion["reference"]["uri"], kept, motion["reference"]["volume"])
        if reference is None:
            return []
        view = view or View(reference.grid, reference)
        still = _edges(view.cut(resample(reference, view.grid)))
    for scan in motion["scans"][:_MOST_SCANS]:
        with sources.new_storage() as storage:
            if (volume := sources.input(scan["uri"], storage, scan["volume"])) is None:
                continue
            moved = _edges(view.cut(resample(volume, view.grid)))
        images = [png_uri(np.stack([own, other, own], axis=-1)) for own, other in zip(moved, still)]
        legend = [("moved", _name(**scan)), ("still", _name(**motion["reference"]))]
        title, note = "Edges of two scans", "Edges that coincide are white."
        planes = draw_view(view, images, title)
        panels.append(Panel(title, scan["uri"], "motion", note=note, planes=planes, legend=legend))
    return panels


def _name(uri: str, volume: int, **_: object) -> str:
    return basename(uri) + (f" (volume {volume + 1})" if volume else "")


def _edges(cuts: list[np.ndarray]) -> list[np.ndarray]:
    """The steepness of each picture as grey levels. Unlike contrasts have their edges in the same places."""
    levels = []
    for cut in cuts:
        padded = np.pad(np.sqrt(np.abs(cut)), 1, "edge")
        steepness = np.hypot(padded[2:, 1:-1] - padded[:-2, 1:-1], padded[1:-1, 2:] - padded[1:-1, :-2])
        noise, steep = percentiles(steepness.ravel(), 50, 99.5)
        levels.append((255 * np.clip((steepness - noise) / (steep - noise or 1.0), 0, 1)).astype(np.uint8))
    return levels
