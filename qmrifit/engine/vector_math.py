"""The functions of `math` for lanes, to within a few units of float32's last place.

Each reduces its argument to a short range, where a few terms of the Taylor series are enough.
"""

import math
from collections.abc import Callable
from typing import Any

from qmrifit.engine.dialect import Lanes, inline, where

# Split in two, so that a whole multiple of the first part is exact in float32.
_LN2_HIGH, _PI_HIGH = 0.693359375, 3.140625
_LN2_LOW, _PI_LOW = math.log(2) - _LN2_HIGH, math.pi - _PI_HIGH
_LOG2_E, _ROOT_TWO, _TAN_EIGHTH = 1 / math.log(2), math.sqrt(2), math.tan(math.pi / 8)


def power_of_two(exponent: Lanes) -> Lanes:
    """For a whole exponent from -127, which gives 0, to 128, which gives infinity."""
    return 2.0**exponent


def binary_exponent(x: Lanes) -> Lanes:
    return math.floor(math.log2(x))


@inline
def _exp_parts(x: Lanes) -> tuple[Lanes, Lanes]:
    """exp(x) = scale (1 + rest)."""
    x = min(max(x, -88.0), 88.7)
    k = math.floor(x * _LOG2_E + 0.5)
    r = x - k * _LN2_HIGH - k * _LN2_LOW
    tail = 1 / 24 + r * (1 / 120 + r * (1 / 720 + r * (1 / 5040)))
    return power_of_two(k), r + r * r * (1 / 2 + r * (1 / 6 + r * tail))


def exp(x: Lanes) -> Lanes:
    scale, rest = _exp_parts(x)
    return scale * (1.0 + rest)


def expm1(x: Lanes) -> Lanes:
    scale, rest = _exp_parts(x)
    return scale * rest + (scale - 1.0)


def log(x: Lanes) -> Lanes:
    k = binary_exponent(x * _ROOT_TWO)
    mantissa = x * power_of_two(-k)
    s = (mantissa - 1.0) / (mantissa + 1.0)
    z = s * s
    value = k * _LN2_HIGH + (k * _LN2_LOW + s * (2.0 + z * (2 / 3 + z * (2 / 5 + z * (2 / 7 + z * (2 / 9))))))
    return where(x > 0.0, where(x < math.inf, value, x), where(x == 0.0, -math.inf, math.nan))


def log1p(x: Lanes) -> Lanes:
    # The quotient undoes the rounding of 1 + x.
    rounded = 1.0 + x
    return where(rounded == 1.0, x, math.log(rounded) * x / (rounded - 1.0))


@inline
def _sine_beside(x: Lanes, half_turns: Lanes, parity: Lanes) -> Lanes:
    """sin(x - half_turns pi), negated where `parity` is odd."""
    r = x - half_turns * _PI_HIGH - half_turns * _PI_LOW
    z = r * r
    tail = 1 / 362880 + z * (-1 / 39916800 + z * (1 / 6227020800))
    sine = r + r * z * (-1 / 6 + z * (1 / 120 + z * (-1 / 5040 + z * tail)))
    return where(math.floor(0.5 * parity) == 0.5 * parity, sine, -sine)


def sin(x: Lanes) -> Lanes:
    k = math.floor(x * (1 / math.pi) + 0.5)
    return _sine_beside(x, k, k)


def cos(x: Lanes) -> Lanes:
    k = math.floor(x * (1 / math.pi))
    return _sine_beside(x, k + 0.5, k + 1.0)


def tan(x: Lanes) -> Lanes:
    return math.sin(x) / math.cos(x)


def atan(x: Lanes) -> Lanes:
    t = min(abs(x), 1.0 / abs(x))
    r = where(t > _TAN_EIGHTH, (t - 1.0) / (t + 1.0), t)
    z = r * r
    tail = 1 / 9 + z * (-1 / 11 + z * (1 / 13 + z * (-1 / 15 + z * (1 / 17))))
    angle = r + r * z * (-1 / 3 + z * (1 / 5 + z * (-1 / 7 + z * tail)))
    angle += where(t > _TAN_EIGHTH, math.pi / 4, 0.0)
    angle = where(abs(x) > 1.0, math.pi / 2 - angle, angle)
    return where(x < 0.0, -angle, angle)


def acos(x: Lanes) -> Lanes:
    return 2.0 * math.atan(math.sqrt((1.0 - x) / (1.0 + x)))


FUNCTIONS: dict[Callable[..., Any], Callable[[Lanes], Lanes]] = {
    getattr(math, function.__name__): function
    for function in (exp, expm1, log, log1p, sin, cos, tan, atan, acos)
}
