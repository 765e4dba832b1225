"""Colour scales: which colours and which range suit a map."""

import runpy
from functools import cache
from importlib.util import find_spec
from pathlib import Path

import numpy as np

from qmrifit.engine import status
from qmrifit.frozen import frozen

# The consensus for relaxometry: a rate takes the colours of its time, reversed. Other maps are grey.
_BY_QUANTITY = {
    "T1map": "lipari",
    "R1map": "lipari_r",
    **dict.fromkeys(("T2map", "T2starmap", "T1rho"), "navia"),
    **dict.fromkeys(("R2map", "R2starmap"), "navia_r"),
    **dict.fromkeys(("MTRmap", "MTsat", "ihMTR", "MPFmap", "MTVmap", "MWFmap", "ExchangeRate"), "batlow"),
    **dict.fromkeys(("RefocusingAngle", "RB1map", "mk", "ak", "rk", "mkt"), "batlow"),
    **dict.fromkeys(("TB1map", "fieldmap", "B0map"), "vik"),
}
_ERROR_KINDS = ("stderr", "rmse", "noise")
# The middle of a symmetric scale, and the least that it spans either way.
_CENTRED = {"TB1map": (100.0, 10.0), "fieldmap": (0.0, 10.0), "B0map": (0.0, 10.0), "Chimap": (0.0, 0.05)}
_FIXED = {"FA": (0.0, 1.0)}
# The scales of other positive maps start at 0.
_OFF_ZERO = ("UNIT1", "RB1map", "RefocusingAngle")
STATUS_COLOURS = {
    status.OUTSIDE_MASK: "#000000",
    status.FITTED: "#8d99a6",
    status.NO_SIGNAL: "#0072b2",
    status.OUTSIDE_B1: "#cc79a7",
    status.AT_BOUND: "#f0a202",
    status.NOT_CONVERGED: "#e4321b",
    status.PARTLY_FITTED: "#009e73",
    status.FILLED: "#56b4e9",
}


@cache
def colour_table(name: str) -> np.ndarray:
    """256 rows of red, green and blue."""
    if name == "grey":
        return np.repeat(np.arange(256, dtype=np.uint8)[:, None], 3, axis=1)
    if name.endswith("_r"):
        return colour_table(name.removesuffix("_r"))[::-1]
    # Importing cmap reads its whole catalogue, so the table's own file is read where it is found.
    package = find_spec("cmap")
    path = Path((package and package.origin) or "").parent / "data" / "crameri" / f"{name}.py"
    if package and path.is_file():
        table = np.array(runpy.run_path(str(path))[name])
    else:
        from cmap import Colormap

        table = Colormap(f"crameri:{name}").lut(256)[:, :3]
    return (255 * table).round().astype(np.uint8)


@frozen
class Scale:
    colours: str
    low: float
    high: float

    def paint(self, values: np.ndarray, shown: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Indices into a palette, and the palette. Its first entry is black, for voxels not shown."""
        levels = (np.clip(values, self.low, self.high) - self.low) / (self.high - self.low) * 254 + 1.5
        palette = colour_table(self.colours).copy()
        palette[0] = 0
        return levels.astype(np.uint8) * shown, palette


def percentiles(values: np.ndarray, *percents: float) -> list[float]:
    """As NumPy's, which takes several times as long as sorting does."""
    places = np.array(percents) / 100 * (values.size - 1)
    return np.interp(places, np.arange(values.size), np.sort(values)).tolist()


def choose_scale(quantity: str, kind: str, sample: np.ndarray) -> Scale:
    """A range that spends its colours on tissue, not on the long tail of fluid and noise."""
    if kind in _ERROR_KINDS:
        colours, quantity = "acton", ""
    else:
        colours = _BY_QUANTITY.get(quantity, "grey")
    if quantity in _FIXED:
        return Scale(colours, *_FIXED[quantity])
    if sample.size == 0:
        return Scale(colours, 0.0, 1.0)
    least, tenth, lower, median, upper, most = percentiles(sample, 1, 10, 25, 50, 75, 99)
    if kind == "backdrop" and (bright := percentiles(sample, 90)[0]) > 0:
        # Tissue stays short of white, so that outlines show on it.
        return Scale(colours, min(0.0, tenth), 1.4 * bright)
    if quantity in _CENTRED:
        centre, narrowest = _CENTRED[quantity]
        reach = max(most - centre, centre - least, narrowest)
        return Scale(colours, centre - reach, centre + reach)
    reach = max(2 * (upper - lower), abs(median))
    low, high = max(least, lower - reach), min(most, upper + reach)
    if tenth >= 0 and high > 0 and quantity not in _OFF_ZERO:
        return Scale(colours, 0.0, 1.05 * high)
    # Without a margin, the rounding errors of a uniform map would fill the whole scale.
    margin = max(0.05 * abs(median), 0.02 * (high - low)) or 0.5
    return Scale(colours, low - margin, high + margin)


def status_palette() -> np.ndarray:
    """A code that has no colour of its own is white."""
    colours = (STATUS_COLOURS.get(code, "#ffffff") for code in range(max(status.LABELS) + 1))
    return np.array([list(bytes.fromhex(colour[1:])) for colour in colours], np.uint8)
