"""Fully relaxed images at two or more angles: S = A |sin(B1 a)|.

Tables: angles; group edges; a grid of B1 from bound to bound; its unit curves. Output: B1 in percent.
"""

import math

from qmrifit.engine.driver import voxel_driver
from qmrifit.engine.jit import Array, inline, jit, part, table
from qmrifit.engine.lookup import best_match
from qmrifit.engine.solver import least_squares
from qmrifit.engine.status import NO_SIGNAL


@inline
def _model(b1: float, _q: float, flips: Array, g: Array, dp: Array, _dq: Array) -> None:
    for i in range(g.size):
        sine, slope = math.sin(b1 * flips[i]), flips[i] * math.cos(b1 * flips[i])
        g[i], dp[i] = (sine, slope) if sine >= 0.0 else (-sine, -slope)


_solve = least_squares(_model, False)


@jit
def _fit(y: Array, _fixed: Array, tables: Array, work: Array, out: Array, curve: Array) -> int:
    if y.size == 2 and not (y[0] > 0.0 and y[1] > 0.0):
        return NO_SIGNAL
    grid = table(tables, 2)
    start, bounds = (grid[best_match(y, table(tables, 3))], 0.0), (grid[0], grid[grid.size - 1])
    amplitude = part(work, 3 * y.size, 1)
    status, b1, _, _ = _solve(
        y, table(tables, 1), table(tables, 0), start, bounds, (0.0, 0.0), work, amplitude, curve
    )
    out[0] = 100.0 * b1
    return status


entry = voxel_driver(_fit)
