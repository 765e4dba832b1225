"""What a participant's page shows of one fit."""

import math
import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from posixpath import basename

import numpy as np
from markupsafe import Markup

from qmrifit.bids.fields import as_number
from qmrifit.engine import status
from qmrifit.errors import CollectionError
from qmrifit.images.nifti import read_image
from qmrifit.images.volume import Storage, Stored, Volume, scaled
from qmrifit.report import charts
from qmrifit.report.colours import STATUS_COLOURS, choose_scale, status_palette
from qmrifit.report.fits import Fit, MapEntry, count_statuses, fitted_share, has_estimate
from qmrifit.report.pictures import draw_planes, panel_size, png_uri
from qmrifit.report.planes import View
from qmrifit.toolkit.job import OWN

_SAMPLE_VOXELS = 200_000
_PHASE = re.compile(r"_(part-(pha|phase|real|imag)_|phase(diff|1|2)\.)")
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
    single_slice: bool = False
    curves: list[Markup] = field(default_factory=list)
    series: dict[str, str] = field(default_factory=dict)
    # Why a map of the record cannot be shown.
    faults: list[str] = field(default_factory=list)


def draw_section(fit: Fit, roots: Mapping[str, str], new_storage: Callable[[], Storage]) -> Section:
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
        with new_storage() as storage:
            section.panels += painter.ready_b1_panels(roots, storage)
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
        self.section.geometry, self.section.single_slice = _describe(view), len(view.planes) == 1
        if len(volumes) == 3:
            channels = (np.nan_to_num(np.stack(cuts, axis=-1)) for cuts in zip(*map(view.cut, volumes)))
            images = [png_uri((255 * np.abs(colours).clip(0, 1)).astype(np.uint8)) for colours in channels]
            panel.planes = draw_planes(view, images, title)
            return panel
        return self._paint(panel, suffix, volume, view, codes)

    def ready_b1_panels(self, roots: Mapping[str, str], storage: Storage) -> list[Panel]:
        """A B1 map that came with the data. One that qmrifit made has a section of its own."""
        _, dataset, path = self.fit.record["needs"].get("B1", "::").split(":", 2)
        if (
            dataset == OWN
            or dataset not in roots
            or not (image := _first_volume([roots[dataset]], path, storage))
        ):
            return []
        nominal = as_number(self.fit.sidecar(self.fit.record["outputs"][0]).get("B1MapNominalValue"))
        if not nominal:
            return []
        panel = Panel("B1+ map, as supplied", path, "b1", "percent", basename(path))
        return [self._paint(panel, "TB1map", scaled(image, 100 / nominal), View(image.grid, image), None)]

    def _paint(self, panel: Panel, suffix: str, volume: Volume, view: View, codes: Stored | None) -> Panel:
        sample = self._sample(volume, codes, panel.units)
        if panel.kind == "b1" and (measured := sample[sample != 100]).size:
            sample = measured  # Some tools pad a B1 map with the nominal value.
        scale = choose_scale(suffix, "map" if panel.kind == "b1" else panel.kind, sample)
        images = []
        for index, cut in enumerate(view.cut(volume)):
            estimated = has_estimate(cut, self.code_cuts[index] if codes else None, panel.units)
            images.append(png_uri(*scale.paint(cut, estimated | (np.nan_to_num(cut) != 0))))
        panel.planes = draw_planes(view, images, panel.title)
        panel.histogram = charts.histogram(sample, scale, panel.units, panel_size(view)[0])
        if sample.size:
            panel.quartiles = tuple(map(float, np.percentile(sample, (25, 50, 75))))
        return panel

    def _sample(self, volume: Volume, codes: Stored | None, units: str) -> np.ndarray:
        count = self.counts[[status.FITTED, status.PARTLY_FITTED]].sum() if codes else volume.grid.size
        stride, parts = max(1, int(count) // _SAMPLE_VOXELS), []
        # A stride that shares a factor with a row's length would keep to some columns.
        while math.gcd(stride, volume.grid.size) > 1:
            stride += 1
        for slab in volume.grid.slabs:
            values = volume.read(*slab)[::stride]
            parts.append(values[has_estimate(values, codes.raw(*slab)[::stride] if codes else None, units)])
        return np.concatenate(parts)

    def mask_panels(self, roots: Mapping[str, str], storage: Storage) -> list[Panel]:
        """The outline goes over an input, since a masked map cannot show what the mask missed."""
        inputs, view = self.fit.record["inputs"], self.view
        path = next((path for path in inputs if ".nii" in path and not _PHASE.search(path)), inputs[0])
        image = _first_volume(roots.values(), path, storage)
        masks = [cut != status.OUTSIDE_MASK for cut in self.code_cuts]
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
            Panel(
                "Mask over an input",
                path,
                "input",
                note=basename(path),
                planes=draw_planes(view, grey, "Mask", masks),
            ),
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
