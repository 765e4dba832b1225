"""What a participant's page shows of one fit."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from markupsafe import Markup

from qmrifit.errors import CollectionError
from qmrifit.images.nifti import read_image
from qmrifit.images.volume import Storage, Stored
from qmrifit.kernels import status
from qmrifit.report import charts
from qmrifit.report.colours import STATUS_COLOURS, choose_scale, status_palette
from qmrifit.report.fits import Fit, MapEntry, count_statuses, fitted_share, has_estimate
from qmrifit.report.pictures import draw_planes, png_uri
from qmrifit.report.planes import View

_SAMPLE_VOXELS = 200_000
# The first volume of a longer series is not worth inflating the whole file for.
_LARGEST_INPUT_BYTES = 1 << 28


@dataclass
class Panel:
    title: str
    path: str
    kind: str = "map"
    units: str = ""
    note: str = ""
    planes: Markup | None = None
    histogram: Markup | None = None
    quartiles: tuple[float, ...] = ()


@dataclass
class Section:
    fit: Fit
    panels: list[Panel] = field(default_factory=list)
    # Of each status that occurs: its name, description, colour and count.
    statuses: list[tuple[str, str, str, int]] = field(default_factory=list)
    fitted_share: float | None = None
    geometry: str = ""
    curves: list[Markup] = field(default_factory=list)
    series: dict[str, str] = field(default_factory=dict)
    # Why a map of the record cannot be shown.
    faults: list[str] = field(default_factory=list)


def draw_section(fit: Fit, roots: Iterable[str], new_storage: Callable[[], Storage]) -> Section:
    section = Section(fit)
    with new_storage() as kept:
        try:
            codes = fit.status_map(kept)
        except CollectionError as error:
            section.faults.append(str(error))
            codes = None
        painter = _Painter(section, codes)
        for output in fit.outputs("map") + fit.outputs("stderr", "rmse"):
            with new_storage() as storage:
                try:
                    section.panels.append(painter.map_panel(output, storage))
                except CollectionError as error:
                    section.faults.append(str(error))
        if codes:
            with new_storage() as storage:
                section.panels += painter.mask_panels(roots, storage)
            painter.add_statuses()
    if curves := fit.record["quality"].get("curves"):
        section.curves = [charts.voxel_curve(curves, voxel) for voxel in curves["voxels"]]
        section.series = charts.series_colours(curves)
    return section


class _Painter:
    def __init__(self, section: Section, codes: Stored | None) -> None:
        self.section, self.fit, self.codes = section, section.fit, codes
        if codes:
            self.view, self.counts = View(codes.grid, codes), count_statuses(codes)
            self.code_cuts = self.view.cut(codes)

    def map_panel(self, output: MapEntry, storage: Storage) -> Panel:
        suffix, kind, units = output["suffix"], output["kind"], self.fit.units(output)
        name = f"{suffix} {output['desc']}".strip()
        title = {"stderr": f"Standard error of {name}", "rmse": "Residual (root mean square)"}.get(kind, name)
        panel = Panel(title, output["path"], kind, units, output["description"] if kind == "map" else "")
        volumes = [] if suffix == "T2spectrum" else self.fit.read(output, storage)
        if len(volumes) != (3 if suffix == "colFA" else 1):
            panel.note += " A series of volumes: open it in a viewer."
            return panel
        volume = volumes[0]
        codes = self.codes if self.codes and self.codes.grid.matches(volume.grid) else None
        view = self.view if codes else View(volume.grid, volume)
        self.section.geometry = self.section.geometry or _describe(view)
        if len(volumes) == 3:
            channels = (np.nan_to_num(np.stack(cuts, axis=-1)) for cuts in zip(*map(view.cut, volumes)))
            images = [png_uri((255 * np.abs(colours).clip(0, 1)).astype(np.uint8)) for colours in channels]
            panel.planes = draw_planes(view, images, title)
            return panel
        sample = self._sample(volume, codes, units)
        scale = choose_scale(suffix, kind, sample)
        images = [
            png_uri(
                *scale.paint(cut, (cut != 0) | has_estimate(cut, self.code_cuts[n] if codes else None, units))
            )
            for n, cut in enumerate(view.cut(volume))
        ]
        panel.planes, panel.histogram = (
            draw_planes(view, images, title),
            charts.histogram(sample, scale, units),
        )
        if sample.size:
            panel.quartiles = tuple(map(float, np.percentile(sample, (25, 50, 75))))
        return panel

    def _sample(self, volume: Stored, codes: Stored | None, units: str) -> np.ndarray:
        count = self.counts[[status.FITTED, status.PARTLY_FITTED]].sum() if codes else volume.grid.size
        stride, parts = max(1, count // _SAMPLE_VOXELS), []
        for slab in volume.grid.slabs:
            values = volume.read(*slab)
            parts.append(
                values[has_estimate(values, codes.raw(*slab) if codes else None, units)][::stride].copy()
            )
        return np.concatenate(parts)

    def mask_panels(self, roots: Iterable[str], storage: Storage) -> list[Panel]:
        """The outline goes over an input, since a masked map cannot show what the mask missed."""
        path, view = self.fit.record["inputs"][0], self.view
        image = _first_volume(roots, path, storage)
        masks = [(cut != status.OUTSIDE_MASK) & (cut != status.FILLED) for cut in self.code_cuts]
        coded = [png_uri(cut.astype(np.uint8), status_palette()) for cut in self.code_cuts]
        name = self.fit.outputs("status")[0]["path"]
        if image is None or not image.grid.matches(view.grid):
            return [
                Panel("Status and mask", name, "status", planes=draw_planes(view, coded, "Status", masks))
            ]
        cuts = [np.nan_to_num(cut, posinf=0, neginf=0) for cut in view.cut(image)]
        scale = choose_scale("", "map", np.concatenate([cut[mask] for cut, mask in zip(cuts, masks)]))
        grey = [png_uri(*scale.paint(cut, cut != 0)) for cut in cuts]
        return [
            Panel("Mask over the first input", path, "input", planes=draw_planes(view, grey, "Mask", masks)),
            Panel("Status", name, "status", planes=draw_planes(view, coded, "Status")),
        ]

    def add_statuses(self) -> None:
        self.section.fitted_share = fitted_share(self.counts)
        self.section.statuses = [
            (*status.LABELS[code], STATUS_COLOURS[code], int(count))
            for code, count in enumerate(self.counts)
            if count
        ]


def _first_volume(roots: Iterable[str], path: str, storage: Storage) -> Stored | None:
    for file in (Path(root, path) for root in roots):
        try:
            if file.stat().st_size < _LARGEST_INPUT_BYTES:
                return read_image(file, path, storage)[0]
        except (OSError, CollectionError):
            continue
    return None


def _describe(view: View) -> str:
    shape = " × ".join(map(str, view.grid.shape))
    text = f"{shape} voxels of {' × '.join(f'{size:.3g}' for size in view.grid.spacing)} mm"
    if not view.oriented:
        return f"{text}; the header gives no orientation, so the planes have no labels"
    return f"{text}, oblique by {view.tilt:.0f}°" if view.tilt >= 1 else text
