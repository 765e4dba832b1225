"""One figure of a participant's page: a map with its histogram, or outlines over an image."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from markupsafe import Markup

from qmrifit.engine import status
from qmrifit.frozen import frozen
from qmrifit.images.volume import Volume
from qmrifit.report import charts
from qmrifit.report.colours import choose_scale, percentiles
from qmrifit.report.fits import has_estimate, zero_counts
from qmrifit.report.pictures import Outlines, draw_view, panel_size, png_uri
from qmrifit.report.planes import View

_DIM = 0.2


@frozen
class Panel:
    title: str
    path: str
    kind: str = "map"
    units: str = ""
    note: str = ""
    planes: Markup | None = None
    histogram: Markup | None = None
    quartiles: Sequence[float] = ()
    # The CSS class of each colour in the picture, and what it marks.
    legend: Sequence[tuple[str, str]] = ()


class Canvas:
    """A view, with the fit's status and one of its inputs as a backdrop, where those are known."""

    def __init__(self, view: View, codes: Volume | None = None, backdrop: Volume | None = None) -> None:
        self.view = view
        self.code_cuts: list[np.ndarray] = []
        self.code_sample: np.ndarray | None = None
        self.backdrop_cuts: list[np.ndarray] = []
        self.backdrop_sample: np.ndarray = np.empty(0)
        if codes:
            self.code_cuts, self.code_sample = view.cut_and_sample(codes)
        if backdrop:
            self.backdrop_cuts, self.backdrop_sample = view.cut_and_sample(backdrop)
        # A mask keeps air and bone when in doubt. Their wild values must not set the range of colours.
        self.bright: np.ndarray | bool = True
        if (brightness := np.abs(self.backdrop_sample)).size:
            self.bright = brightness >= _DIM * percentiles(brightness, 90)[0]

    @property
    def fitted_share(self) -> float | None:
        """Of the mask's bright voxels: that air cannot be fitted is no fault."""
        if self.code_sample is None or not self.code_sample.size:
            return None
        fitted = status.has_estimate(self.code_sample)
        return float(np.mean(fitted, where=self.bright))

    def paint_map(self, panel: Panel, quantity: str, volume: Volume) -> Panel:
        view, (cuts, values) = self.view, self.view.cut_and_sample(volume)
        zeros = zero_counts(quantity, panel.units)
        good = has_estimate(values, self.code_sample, zeros)
        if panel.kind == "b1" and (good & (values != 100)).any():
            good &= values != 100  # Some tools pad a B1 map with the nominal value.
        sample, typical = values[good], values[good & self.bright]
        scale, images = choose_scale(quantity, panel.kind, typical if typical.size else sample), []
        for index, cut in enumerate(cuts):
            estimated = has_estimate(cut, self.code_cuts[index] if self.code_cuts else None, zeros)
            images.append(png_uri(*scale.paint(cut, estimated | (cut != 0))))
        return replace(
            panel,
            planes=draw_view(view, images, panel.title),
            histogram=charts.histogram(sample, scale, panel.units, panel_size(view)[0]),
            quartiles=percentiles(sample, 25, 50, 75) if sample.size else (),
        )

    def paint_directions(self, panel: Panel, volumes: Sequence[Volume]) -> Panel:
        """Three volumes as red, green and blue."""
        channels = (np.stack(cuts, axis=-1) for cuts in zip(*map(self.view.cut, volumes)))
        images = [png_uri((255 * np.abs(colours).clip(0, 1)).astype(np.uint8)) for colours in channels]
        return replace(panel, planes=draw_view(self.view, images, panel.title))

    def paint_outlines(self, panel: Panel, outlines: Outlines) -> Panel:
        """Over the backdrop."""
        scale = choose_scale("", "backdrop", self.backdrop_sample[self.backdrop_sample != 0])
        grey = [png_uri(*scale.paint(cut, cut != 0)) for cut in self.backdrop_cuts]
        return replace(panel, planes=draw_view(self.view, grey, panel.title, outlines))
