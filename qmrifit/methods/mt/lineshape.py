"""The super-Lorentzian absorption line of the bound pool, as a table.

    g = T2b sqrt(2/pi) ∫ exp(-2 (2 pi offset T2b / v)²) / |v| du,   v = 3u² - 1,   u from 0 to 1

g / T2b depends on the product offset * T2b alone, so one table serves every protocol and tissue.
"""

import math
from functools import cache
from typing import NamedTuple

import numpy as np

_PRODUCTS = (1e-5, 3.0)
_NODES, _POINTS = 256, 160


class Line(NamedTuple):
    # ln(offset * T2b), evenly spaced.
    nodes: np.ndarray
    # g / T2b, and its derivative along the nodes.
    heights: np.ndarray
    slopes: np.ndarray


@cache
def super_lorentzian() -> Line:
    nodes = np.log(np.geomspace(*_PRODUCTS, _NODES))
    points, weights = np.polynomial.legendre.leggauss(_POINTS)
    magic, nearest = 1 / math.sqrt(3), 1e-7
    heights, slopes = np.zeros((2, _NODES))
    # The integrand peaks ever closer to the magic angle, so each side is summed over ln(distance from it).
    for side, reach in ((-1, magic), (1, 1 - magic)):
        span = math.log(reach / nearest)
        distances = nearest * np.exp(span * (points + 1) / 2)
        widths = np.abs(3 * (magic + side * distances) ** 2 - 1)
        exponents = -2 * (2 * np.pi * np.exp(nodes)[:, None] / widths) ** 2
        terms = math.sqrt(2 / math.pi) * np.exp(exponents) / widths * distances * weights * span / 2
        heights += terms.sum(axis=1)
        slopes += (2 * exponents * terms).sum(axis=1)
    return Line(nodes, heights, slopes)
