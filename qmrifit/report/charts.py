"""Small plots as inline SVG. Every text that goes into them is escaped."""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from markupsafe import Markup, escape

from qmrifit.frozen import frozen
from qmrifit.report.colours import Scale, colour_table
from qmrifit.report.pictures import png_uri

_SERIES_COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#444444")
_BINS = 64


def number(value: float | None) -> str:
    """Three significant digits."""
    if value is None:
        return "n/a"
    return f"{value:,.0f}" if 999.5 <= abs(value) < 1e7 else f"{value:#.3g}".rstrip(".")


@frozen
class _Axis:
    low: float
    high: float
    start: float
    stop: float

    @classmethod
    def around(cls, values: Sequence[float], start: float, stop: float) -> "_Axis":
        low, high = min(values), max(values)
        margin = 0.07 * (high - low) or 0.07 * abs(high) or 1.0
        return cls(low - margin, high + margin, start, stop)

    def __call__(self, value: float) -> float:
        return round(self.start + (value - self.low) / (self.high - self.low) * (self.stop - self.start), 1)

    def ticks(self, most: int) -> list[tuple[float, str]]:
        least = (self.high - self.low) / most
        power = 10.0 ** math.floor(math.log10(least))
        step = next(factor * power for factor in (1, 2, 5, 10) if factor * power >= least)
        counts = range(math.ceil(self.low / step), math.floor(self.high / step) + 1)
        return [(self(count * step), f"{count * step:.6g}") for count in counts]


def _svg(title: str, width: int, height: int, parts: Iterable[Markup]) -> Markup:
    return Markup('<svg class="chart" role="img" aria-label="{}" viewBox="0 0 {} {}">{}</svg>').format(
        title, width, height, Markup().join(parts)
    )


def _text(x: float, y: float, text: str, anchor: str = "middle") -> Markup:
    return Markup(f'<text x="{x}" y="{y}" text-anchor="{anchor}">{escape(text)}</text>')


def _line(x1: float, y1: float, x2: float, y2: float, kind: str = "rule") -> Markup:
    return Markup(f'<path class="{kind}" d="M{x1} {y1}L{x2} {y2}"/>')


def _dot(x: float, y: float, colour: str, title: str = "", radius: float = 2.8) -> Markup:
    hint = f"<title>{escape(title)}</title>" if title else ""
    return Markup(f'<circle cx="{x}" cy="{y}" r="{radius}" fill="{colour}">{hint}</circle>')


def _bottom_axis(axis: _Axis, y: float, most: int) -> list[Markup]:
    parts = [_line(axis.start, y, axis.stop, y)]
    for x, label in axis.ticks(most):
        parts += [_line(x, y, x, y + 4), _text(x, y + 15, label)]
    return parts


def histogram(sample: np.ndarray, scale: Scale, units: str, width: int) -> Markup:
    """Standing on the colour bar, so that one axis serves both."""
    axis = _Axis(scale.low, scale.high, 20, width - 80)
    counts, edges = np.histogram(sample, np.linspace(scale.low, scale.high, _BINS + 1))
    tops = 40 - 36 * counts / max(1, counts.max())
    steps = "".join(f"V{top:.1f}H{axis(edge)}" for top, edge in zip(tops, edges[1:]))
    bar = png_uri(colour_table(scale.colours)[None, ::4])
    parts = [
        Markup('<path class="bars" d="M20 40{}V40z"/>').format(steps),
        Markup('<image x="20" y="41" width="{}" height="10" preserveAspectRatio="none" href="{}"/>').format(
            width - 100, bar
        ),
        *_bottom_axis(axis, 51, width // 60),
        _text(width - 66, 50, "no unit" if units == "1" else units, "start"),
    ]
    return _svg(f"Histogram and colour bar, in {units}", width, 70, parts)


def series_colours(curves: Mapping[str, Any]) -> dict[str, str]:
    names = dict.fromkeys(curves["series"] or [""])
    return {name: _SERIES_COLOURS[index % len(_SERIES_COLOURS)] for index, name in enumerate(names)}


def voxel_curve(curves: Mapping[str, Any], voxel: Mapping[str, Any]) -> Markup:
    """Measured points over the fitted signal, and below them the residuals in percent of the peak."""
    places = curves["x"]
    measured, fitted = (np.nan_to_num(voxel[key], posinf=0, neginf=0) for key in ("measured", "fitted"))
    residuals = 100 * (measured - fitted) / (np.abs(measured).max() or 1.0)
    reach = max(float(np.abs(residuals).max()), 0.1)
    across, up = _Axis.around(places, 56, 362), _Axis.around([0.0, *measured, *fitted], 132, 6)
    below = _Axis.around([-reach, reach], 184, 146)
    parts = [*_bottom_axis(across, 190, 6), _text(209, 221, curves["label"])]
    for y, label in up.ticks(5):
        parts += [_line(56, y, 362, y, "grid"), _text(51, y + 4, label, "end")]
    parts += [
        _line(56, below(0), 362, below(0)),
        _text(51, below(0) + 4, f"±{float(f'{reach:.2g}'):g} %", "end"),
    ]
    names = curves["series"] or [""] * len(places)
    for name, colour in series_colours(curves).items():
        own = sorted((index for index, item in enumerate(names) if item == name), key=lambda at: places[at])
        points = " ".join(f"{across(places[index])},{up(fitted[index])}" for index in own)
        parts.append(Markup('<polyline class="fit" stroke="{}" points="{}"/>').format(colour, points))
        for index in own:
            x = across(places[index])
            parts += [
                _dot(x, up(measured[index]), colour),
                _dot(x, below(residuals[index]), colour, radius=2),
            ]
    return _svg("Measured and fitted signal of one voxel", 370, 226, parts)


@frozen
class Point:
    name: str
    value: float
    outlier: bool
    link: str


def distribution(points: Sequence[Point], title: str) -> Markup:
    """A dot for each scan, over the box of the quartiles."""
    values = [point.value for point in points]
    lower, median, upper = map(float, np.percentile(values, (25, 50, 75)))
    # At least 5 % either way, so that close agreement looks close.
    axis = _Axis.around([*values, 0.95 * median, 1.05 * median], 24, 496)
    parts = [
        Markup('<path class="box" d="M{} 4H{}V28H{}z"/>').format(axis(lower), axis(upper), axis(lower)),
        _line(axis(median), 2, axis(median), 30),
        *_bottom_axis(axis, 32, 7),
    ]
    for index, point in enumerate(points):
        y = round(7 + 18 * ((0.5 + 0.618 * index) % 1), 1)
        colour, radius = ("#d1341f", 4) if point.outlier else ("#0072b2b0", 3.2)
        dot = _dot(axis(point.value), y, colour, f"{point.name}: {number(point.value)}", radius)
        parts.append(Markup(f'<a href="{escape(point.link)}">{dot}</a>'))
    return _svg(title, 520, 50, parts)
