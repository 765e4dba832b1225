"""What a participant's page shows of one fit. A finished section holds pictures, and no volume."""

import re
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from posixpath import basename

import numpy as np
from markupsafe import Markup

from qmrifit.bids.fields import as_number
from qmrifit.engine import status
from qmrifit.engine.threads import Threads
from qmrifit.errors import CollectionError
from qmrifit.images.volume import Volume, scaled
from qmrifit.report import charts
from qmrifit.report.colours import status_palette
from qmrifit.report.fits import Fit, MapEntry, count_statuses, name_entities, quantity
from qmrifit.report.motion_pictures import motion_panels
from qmrifit.report.panels import Canvas, Panel
from qmrifit.report.pictures import draw_view, png_uri
from qmrifit.report.planes import View
from qmrifit.report.sources import Sources
from qmrifit.report.tissue_pictures import tissue_panels
from qmrifit.toolkit.job import OWN

_PHASE = re.compile(r"_(part-(pha|phase|real|imag)_|phase(diff|1|2)\.)")

_TITLES = {
    "stderr": "Standard error of {}",
    "rmse": "Residual (root mean square)",
    "noise": "Noise SD found by denoising",
}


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


def draw_section(sources: Sources, threads: Threads) -> Section:
    fit, section = sources.fit, Section(sources.fit)
    if fit.in_template:
        return section
    canvas = _read_status(sources, section)
    section.fitted_share = canvas.fitted_share if canvas else None
    maps = sorted([*fit.maps(), *fit.outputs("stderr", "rmse")], key=lambda item: item["kind"] in _TITLES)
    tasks: list[Callable[[], list[Panel]]] = [
        *(partial(_map_panel, sources, canvas, item) for item in maps),
        partial(tissue_panels, sources),
        partial(_ready_b1_panel, sources),
        partial(_mask_panels, fit, canvas),
        partial(motion_panels, sources, canvas.view if canvas else None),
    ]

    def attempt(task: Callable[[], list[Panel]]) -> list[Panel] | str:
        try:
            return task()
        except CollectionError as error:
            return str(error)

    for result in threads.stream(attempt, tasks):
        if isinstance(result, str):
            section.faults.append(result)
        else:
            section.panels += result
    if curves := fit.record["quality"].get("curves"):
        section.curves = [charts.voxel_curve(curves, voxel) for voxel in curves["voxels"]]
        section.series = charts.series_colours(curves)
    return section


def _read_status(sources: Sources, section: Section) -> Canvas | None:
    """Fills in the section's counts and geometry. Returns the canvas that the fit's maps share."""
    for output in sources.fit.outputs("status")[:1]:
        with sources.new_storage() as storage:
            try:
                codes = sources.output(output, storage)[0]
            except CollectionError as error:
                section.faults.append(str(error))
                return None
            counts, palette = count_statuses(codes), status_palette()
            view = View(codes.grid, codes, int(codes.grid.size - counts[status.OUTSIDE_MASK]))
            section.geometry, section.single_slice = _describe(view), not view.mosaic
            section.statuses = [
                (*status.LABELS[code], f"#{palette[code].tobytes().hex()}", int(count))
                for code, count in enumerate(counts)
                if count
            ]
            image = sources.input(_backdrop(sources.fit), storage)
            return Canvas(view, codes, image if image and image.grid.matches(view.grid) else None)
    return None


def _backdrop(fit: Fit) -> str:
    """The first input that shows anatomy. A record's sources are in the order of the job's inputs."""
    images = [uri for uri in fit.record["sources"] if ".nii" in uri]
    return next((uri for uri in images if not _PHASE.search(uri)), images[0])


def _map_panel(sources: Sources, canvas: Canvas | None, output: MapEntry) -> list[Panel]:
    suffix, kind = output["suffix"], output["kind"]
    name = f"{name_entities(output).get('param', '').upper() or suffix} {output['desc']}".strip()
    title = _TITLES.get(kind, "{}").format(name)
    note = "" if kind in _TITLES else output["description"]
    panel = Panel(title, output["path"], kind, sources.fit.units(output), note)
    with sources.new_storage() as storage:
        volumes = [] if suffix == "T2spectrum" else sources.output(output, storage)
        if len(volumes) != (3 if suffix == "colFA" else 1):
            return [replace(panel, note=f"{note} A series of volumes: open it in a viewer.")]
        if canvas is None or not canvas.view.grid.matches(volumes[0].grid):
            canvas = _own_canvas(volumes[0])
        if len(volumes) == 3:
            return [canvas.paint_directions(panel, volumes)]
        return [canvas.paint_map(panel, quantity(output), volumes[0])]


def _own_canvas(volume: Volume) -> Canvas:
    return Canvas(View(volume.grid, volume))


def _ready_b1_panel(sources: Sources) -> list[Panel]:
    """A B1 map that came with the data. One that qmrifit made has a section of its own."""
    fit = sources.fit
    uri = fit.record["needs"].get("B1", f"bids:{OWN}:")
    _, dataset, path = uri.split(":", 2)
    if dataset == OWN or not (
        nominal := as_number(fit.sidecar(fit.record["outputs"][0]).get("B1MapNominalValue"))
    ):
        return []
    with sources.new_storage() as storage:
        if (image := sources.input(uri, storage)) is None:
            return []
        panel = Panel("B1+ map, as supplied", path, "b1", "percent", basename(path))
        return [_own_canvas(image).paint_map(panel, "TB1map", scaled(image, 100 / nominal))]


def _mask_panels(fit: Fit, canvas: Canvas | None) -> list[Panel]:
    """The outline goes over an input, since a masked map cannot show what the mask missed."""
    if canvas is None:
        return []
    view, mask = canvas.view, {"mask": [cut != status.OUTSIDE_MASK for cut in canvas.code_cuts]}
    coded = [png_uri(cut.astype(np.uint8), status_palette()) for cut in canvas.code_cuts]
    codes = Panel("Status", fit.outputs("status")[0]["path"], "status")
    if not canvas.backdrop_cuts:
        return [replace(codes, title="Status and mask", planes=draw_view(view, coded, "Status", mask))]
    path = _backdrop(fit).split(":", 2)[2]
    return [
        canvas.paint_outlines(Panel("Mask over an input", path, "input", note=basename(path)), mask),
        replace(codes, planes=draw_view(view, coded, "Status")),
    ]


def _describe(view: View) -> str:
    shape = " × ".join(map(str, view.grid.shape))
    text = f"{shape} voxels of {' × '.join(f'{size:.3g}' for size in view.grid.spacing)} mm"
    if not view.oriented:
        return f"{text}; the header gives no orientation, so the planes have no labels"
    return f"{text}, oblique by {view.tilt:.0f}°" if view.tilt >= 1 else text
