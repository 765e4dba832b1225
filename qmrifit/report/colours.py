"""Colour scales: which colours and which range suit a map."""

from dataclasses import dataclass
from functools import cache
from importlib.util import find_spec
from pathlib import Path

import numpy as np

from qmrifit.engine import status

# The consensus for relaxometry: a rate takes the colours of its time, reversed.
_BY_SUFFIX = {
    "T1map": "lipari",
    "R1map": "lipari_r",
    **dict.fromkeys(("T2map", "T2starmap", "T1rho"), "navia"),
    **dict.fromkeys(("R2map", "R2starmap"), "navia_r"),
    **dict.fromkeys(("MTRmap", "MTsat", "MWFmap", "RefocusingAngle", "RB1map"), "batlow"),
    **dict.fromkeys(("TB1map", "fieldmap", "B0map"), "vik"),
}
_NEUTRAL = {"TB1map": 100.0, "fieldmap": 0.0, "B0map": 0.0}
# Fat, at up to 100 %, would leave no colours for myelin.
_FIXED = {"MWFmap": (0.0, 30.0), "FA": (0.0, 1.0)}
# The scales of all other maps start at 0.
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
    # Importing cmcrameri would import pyplot, which takes longer than the whole page.
    package = find_spec("cmcrameri")
    assert package and package.origin
    return (
        (255 * np.loadtxt(Path(package.origin).with_name("cmaps") / f"{name}.txt")).round().astype(np.uint8)
    )


@dataclass(frozen=True)
class Scale:
    colours: str
    low: float
    high: float

    def paint(self, values: np.ndarray, shown: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Indices into a palette, and the palette. Its first entry is black, for voxels not shown."""
        share = (np.clip(np.nan_to_num(values), self.low, self.high) - self.low) / (self.high - self.low)
        indices = np.where(shown, 1 + (254 * share).round(), 0).astype(np.uint8)
        palette = colour_table(self.colours).copy()
        palette[0] = 0
        return indices, palette


def choose_scale(suffix: str, kind: str, sample: np.ndarray) -> Scale:
    """A range that spends its colours on tissue, not on the long tail of fluid and noise."""
    colours = "acton" if kind in ("stderr", "rmse") else _BY_SUFFIX.get(suffix, "grey")
    if kind == "map" and suffix in _FIXED:
        return Scale(colours, *_FIXED[suffix])
    if sample.size == 0:
        return Scale(colours, 0.0, 1.0)
    least, lower, median, upper, most = map(float, np.percentile(sample, (1, 25, 50, 75, 99)))
    if kind == "map" and suffix in _NEUTRAL:
        centre = _NEUTRAL[suffix]
        reach = max(most - centre, centre - least, 10.0)
        return Scale(colours, centre - reach, centre + reach)
    reach = max(2 * (upper - lower), abs(median))
    low, high = max(least, lower - reach), min(most, upper + reach)
    if high > 0 and (kind != "map" or suffix not in _OFF_ZERO):
        return Scale(colours, 0.0, 1.05 * high)
    # Without a margin, the rounding errors of a uniform map would fill the whole scale.
    margin = max(0.05 * abs(median), 0.02 * (high - low)) or 0.5
    return Scale(colours, low - margin, high + margin)


def status_palette() -> np.ndarray:
    return np.array([list(bytes.fromhex(colour[1:])) for colour in STATUS_COLOURS.values()], np.uint8)
