"""The units of phase images."""

import math
from collections.abc import Iterable
from typing import NamedTuple

from qmrifit.images.volume import Volume, finite

_PI = math.pi
# Name, lowest and highest value, and the value that stands for zero. An image has the first that it fits.
_SCALES = (
    ("rad", -_PI, _PI, 0.0),
    ("rad", 0.0, 2 * _PI, 0.0),
    ("degrees", -180.0, 180.0, 0.0),
    ("degrees", 0.0, 360.0, 0.0),
    ("0 to 4095", 0.0, 4096.0, 2048.0),
    ("mrad", -1000 * _PI, 1000 * _PI, 0.0),
    ("-4096 to 4094", -4096.0, 4096.0, 0.0),
)
_STATED = {
    "siemens": _PI / 4096,
    "rad": 1.0,
    "radian": 1.0,
    "radians": 1.0,
    "mrad": 1e-3,
    "deg": _PI / 180,
    "degrees": _PI / 180,
}


def value_range(volumes: Iterable[Volume]) -> tuple[float, float]:
    low, high = math.inf, -math.inf
    for volume in volumes:
        for slab in volume.grid.slabs:
            values = finite(volume.read(*slab))
            low, high = min(low, float(values.min())), max(high, float(values.max()))
    return low, high


class PhaseScale(NamedTuple):
    name: str
    # These give radians.
    factor: float
    offset: float
    # Whether no other scale fits the values, and whether they reach both ends of this one.
    is_certain: bool
    is_filled: bool = False


def phase_scale(low: float, high: float, units: str, vendor: str = "") -> PhaseScale | None:
    """The scale of phase values that run from `low` to `high`.

    Only known ranges count. Stretching an image's own range would be wrong for masked data.
    """
    # Units that the values contradict are a converter's default. Unwrapped radians stay below 100.
    if (factor := _STATED.get(units.lower())) and max(high, -low) * factor < (100 if factor == 1 else 7):
        return PhaseScale(units, factor, 0.0, True)
    if units.lower() == "unsigned":
        return PhaseScale(units, _PI / 2048, -_PI, True)
    possible, integers = [], low % 1 == 0 == high % 1
    for name, least, most, zero in _SCALES:
        span = most - least
        scale = PhaseScale(name, 2 * _PI / span, -zero * 2 * _PI / span, is_certain=True)
        if least - 2e-3 * span <= low and high <= most + 2e-3 * span:
            # Noise in air, or one wrap, fills the right range. Siemens integers near mrad's may be chance.
            slack = span * (0.002 if name == "mrad" and integers and "siemens" in vendor.lower() else 0.03)
            is_filled = low < least + slack and high > most - slack
            if name == "rad" or is_filled:
                return scale._replace(is_filled=is_filled)
            possible.append(scale)
    if "philips" in vendor.lower():
        likely = "mrad"
    elif integers:
        likely = "0 to 4095" if low >= 0 and high > 2048 else "-4096 to 4094"
    else:
        likely = "-4096 to 4094" if len(possible) == 1 else ""
    likeliest = (scale for scale in possible if scale.name == likely)
    return next((scale._replace(is_certain=len(possible) == 1) for scale in likeliest), None)
