"""One T2 and the refocusing angle, from a table of CPMG echo trains interpolated bicubically.

The trains are even in d = 180 degrees - angle, so d^2 is fitted: it has no flat end at 180 degrees.

Tables: first ln T2, its step, the T2 nodes, the step of d, the d nodes; trains by d and T2, with a spare
node beyond each end; group edges; (ln T2, d) of some starting points; their unit trains.
Outputs: T2, R2, S0, the angle in degrees.
"""

import math

from qmrifit.kernels.decay import has_dropout
from qmrifit.kernels.driver import voxel_driver
from qmrifit.kernels.jit import Array, clip, fill, inline, jit, part, table
from qmrifit.kernels.lookup import best_match
from qmrifit.kernels.solver import least_squares
from qmrifit.kernels.status import NO_SIGNAL

_Weights = tuple[float, float, float, float]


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
    axes, starts, amplitude = table(tables, 0), table(tables, 3), part(work, 3 * y.size, 1)
    best = best_match(y, table(tables, 4))
    start = (starts[2 * best], starts[2 * best + 1] ** 2)
    t2_bounds = (axes[0], axes[0] + axes[1] * (axes[2] - 3.0))
    d_bounds = (1e-8, (axes[3] * (axes[4] - 3.0)) ** 2)
    status, log_t2, d_squared, _ = _solve(
        y, table(tables, 2), tables, start, t2_bounds, d_bounds, work, amplitude, curve
    )
    out[0], out[1], out[2] = math.exp(log_t2), math.exp(-log_t2), amplitude[0]
    out[3] = 180.0 - math.sqrt(d_squared) * 180.0 / math.pi
    return status


entry = voxel_driver(_fit)
