"""Philips scales each series for display, so only its floating-point values compare between series.

    display = stored x RescaleSlope + RescaleIntercept
    floating point = display / (RescaleSlope x ScaleSlope)

Before v1.0.20210317, dcm2niix wrote display values where it said floating point, so the
sidecar's flag is the last thing to be believed.
"""

import math
import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from qmrifit.bids.fields import as_boolean, as_number, as_text
from qmrifit.frozen import frozen
from qmrifit.images.volume import Stored, finite

_FIRST_RIGHT_VERSION = 20210317
# The brightest stored value of any real image lies in here.
_STORED_PEAK = (16, 65535)
_SAMPLE_VOXELS = 1 << 18


@frozen
class Rescaling:
    """Takes an image's values, after its NIfTI slope, to floating point."""

    factor: float
    offset: float
    # False if the values do not show their scale, so that the converter's version or flag had to.
    is_certain: bool = True


def rescaling(volume: Stored, fields: Mapping[str, Any]) -> Rescaling | None:
    """None unless the sidecar has a PhilipsScaleSlope."""
    scale = as_number(fields.get("PhilipsScaleSlope"))
    if scale is None or scale <= 0:
        return None
    display, real_world = (as_number(fields.get(key)) for key in ("PhilipsRescaleSlope", "PhilipsRWVSlope"))
    slopes = [slope for slope in (display, real_world) if slope and slope > 0] or [1.0]
    intercept = as_number(fields.get("PhilipsRescaleIntercept")) or 0.0
    # The stored value of no signal, which real and imaginary images put in the middle of their range.
    zero = -intercept / slopes[0]
    # What one stored unit may have become: floating point, or a display value.
    steps = [1 / scale, *slopes]

    if volume.slope != 1:
        for step in steps:
            if math.isclose(volume.slope, step, rel_tol=1e-3):
                return _from_step(step, scale)

    # The image was saved again. Its values are still multiples of one stored unit, unless it was resampled.
    values = _sample(volume)
    peak = float(np.abs(values).max(initial=0))
    possible = [step for step in steps if _STORED_PEAK[0] <= peak / step <= _STORED_PEAK[1]]
    for step in sorted(possible, reverse=True):
        if _are_multiples(values + zero * step, step):
            return _from_step(step, scale)
    if _are_multiples(values, 1) and 0 <= values.min() <= peak <= 4095:
        return Rescaling(1 / scale, -zero / scale, is_certain=False)
    said = slopes[0] if _says_display(fields) else 1 / scale
    step = said if said in possible or not possible else possible[0]
    return _from_step(step, scale, is_certain=False)


def _from_step(step: float, scale: float, is_certain: bool = True) -> Rescaling:
    return Rescaling(1.0 if step == 1 / scale else 1 / (step * scale), 0.0, is_certain)


def _sample(volume: Stored) -> np.ndarray:
    """The distinct values around the image's middle, less the zeros of a mask."""
    start = max(0, (volume.grid.size - _SAMPLE_VOXELS) // 2)
    values = np.unique(finite(volume.read(start, min(volume.grid.size, start + _SAMPLE_VOXELS))).real)
    return values[values != 0].astype(float)


def _are_multiples(values: np.ndarray, step: float) -> bool:
    """Also after rounding to whole numbers, where the step is large enough to show through that."""
    rounded = step > 1.2 and not np.any(values % 1)
    slack = 0.05 * step + (0.5 if rounded else 0)
    by_chance = min(1.0, 2 * slack / step) ** values.size
    return by_chance < 1e-3 and bool(np.abs(values - step * np.rint(values / step)).max() <= slack)


def _says_display(fields: Mapping[str, Any]) -> bool:
    version = re.search(r"\b20\d{6}\b", as_text(fields.get("ConversionSoftwareVersion")))
    is_old = version is not None and int(version.group()) < _FIRST_RIGHT_VERSION
    return is_old or as_boolean(fields.get("UsePhilipsFloatNotDisplayScaling")) is False
