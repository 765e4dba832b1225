"""One T2 and the refocusing angle, from a table of CPMG echo trains interpolated bicubically.

The trains are even in d = 180 degrees - angle, so d^2 is fitted: it has no flat end at 180 degrees.

Tables: first ln T2, its step, the T2 nodes, the step of d, the d nodes, the starts for each d, the ln T2
below which a result is in doubt; trains by d and T2, with a spare node beyond each end; group edges;
(ln T2, d) of the starts; their unit trains.
Outputs: T2, R2, S0, the angle in degrees.
"""

import math

from qmrifit.engine.driver import voxel_driver
from qmrifit.engine.jit import Array, clip, copy, dot, fill, inline, jit, part, table
from qmrifit.engine.lookup import best_match
from qmrifit.engine.solver import least_squares
from qmrifit.engine.status import FITTED, NO_SIGNAL
from qmrifit.methods.common.decay_kernel import has_dropout

_Weights = tuple[float, float, float, float]
# By how many noise variances a fit at a lower angle must lower the sum of squares.
_VARIANCES = 8.0
# By what factor it must, if its T2 is under half the first echo time: this far above the bound in ln T2.
_MARGIN_OF_UNLIKELY, _UNLIKELY = 10.0, 0.7


@inline
def _catmull_rom(position: float, nodes: int) -> tuple[int, _Weights, _Weights]:
    """The first of four nodes, their weights, and the weights' derivatives."""
    node = int(clip(position, 0.0, nodes - 4.0))
    t = position - node
    u = 1.0 - t
    weights = (
        -0.5 * t * u * u,
        1.0 + t * t * (1.5 * t - 2.5),
        1.0 + u * u * (1.5 * u - 2.5),
        -0.5 * u * t * t,
    )
    slopes = (0.5 * u * (3.0 * t - 1.0), t * (4.5 * t - 5.0), u * (5.0 - 4.5 * u), 0.5 * t * (3.0 * t - 2.0))
    return node, weights, slopes


@inline
def _model(log_t2: float, d_squared: float, tables: Array, g: Array, dp: Array, dq: Array) -> None:
    axes, trains, n = table(tables, 0), table(tables, 1), g.size
    d = math.sqrt(d_squared)
    column, by_t2, t2_slopes = _catmull_rom((log_t2 - axes[0]) / axes[1], int(axes[2]))
    row, by_d, d_slopes = _catmull_rom(d / axes[3], int(axes[4]))
    fill(g, 0.0)
    fill(dp, 0.0)
    fill(dq, 0.0)
    for j in range(4):
        block = part(trains, ((row + j) * int(axes[2]) + column) * n, 4 * n)
        a, b, c, e = part(block, 0, n), part(block, n, n), part(block, 2 * n, n), part(block, 3 * n, n)
        weight, p_weight, q_weight = by_d[j], by_d[j] / axes[1], d_slopes[j] / (2.0 * d * axes[3])
        for i in range(n):
            value = by_t2[0] * a[i] + by_t2[1] * b[i] + by_t2[2] * c[i] + by_t2[3] * e[i]
            slope = t2_slopes[0] * a[i] + t2_slopes[1] * b[i] + t2_slopes[2] * c[i] + t2_slopes[3] * e[i]
            g[i] += weight * value
            dp[i] += p_weight * slope
            dq[i] += q_weight * value


_solve = least_squares(_model, True)


@jit
def _fit(y: Array, _fixed: Array, tables: Array, work: Array, out: Array, curve: Array) -> int:
    if has_dropout(y):
        return NO_SIGNAL
    axes, starts, unit_trains, n = table(tables, 0), table(tables, 3), table(tables, 4), y.size
    amplitude, fitted = part(work, 3 * n, 1), part(work, 4 * n, n)
    t2_bounds = (axes[0], axes[0] + axes[1] * (axes[2] - 3.0))
    d_bounds = (1e-8, (axes[3] * (axes[4] - 3.0)) ** 2)
    columns, total = int(axes[5]), dot(y, y)
    best_cost, best_status = math.inf, NO_SIGNAL
    # A shorter T2 at a low angle can mimic a longer one near 180 degrees. So after a doubtful result every
    # angle gets a start, from 180 degrees down, and a lower one must fit better than noise could make it.
    for row in range(-1, unit_trains.size // (n * columns)):
        first = max(row, 0) * columns
        best = first + best_match(y, unit_trains if row < 0 else part(unit_trains, first * n, columns * n))
        start = (starts[2 * best], starts[2 * best + 1] ** 2)
        status, log_t2, d_squared, explained = _solve(
            y, table(tables, 2), tables, start, t2_bounds, d_bounds, work, amplitude, fitted
        )
        if row < 0 and log_t2 < axes[6]:
            continue
        cost = max(total - explained, 0.0)
        likely = status == FITTED and log_t2 > axes[0] + _UNLIKELY
        margin = 1.0 + _VARIANCES / max(n - 3, 1) if likely else _MARGIN_OF_UNLIKELY
        if cost * (1.0 if best_status != FITTED else margin) < best_cost:
            best_cost, best_status = cost, status
            out[0], out[1], out[2] = math.exp(log_t2), math.exp(-log_t2), amplitude[0]
            out[3] = 180.0 - math.sqrt(d_squared) * 180.0 / math.pi
            copy(fitted, curve)
        if row < 0:
            break
    return best_status


entry = voxel_driver(_fit)
