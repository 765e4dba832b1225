"""Inversion recovery, S = a + b exp(-TI/T1), on magnitudes with their polarity restored, or signed data.

Signals: one value for each TI, in rising order; for complex data, real parts and then imaginary parts.
Tables: TI less the first; group edges; a grid of ln T1 from bound to bound; its centred unit curves;
whether the data are magnitudes. Outputs: T1, R1; the same for the next best polarity, and the root of
how much larger its sum of squares is.
"""

import math

from qmrifit.engine.driver import voxel_driver
from qmrifit.engine.jit import Array, dot, inline, jit, part, table
from qmrifit.engine.solver import least_squares
from qmrifit.engine.status import NO_SIGNAL

# As a share of the time since the first image.
_CLOSE = 0.15


@inline
def _model(log_t1: float, _q: float, delays: Array, g: Array, dp: Array, _dq: Array) -> None:
    """Centred, like the data, which eliminates a."""
    rate, n = math.exp(-log_t1), delays.size
    mean = mean_slope = 0.0
    for i in range(n):
        g[i] = math.exp(-delays[i] * rate)
        dp[i] = delays[i] * rate * g[i]
        mean, mean_slope = mean + g[i] / n, mean_slope + dp[i] / n
    for i in range(n):
        g[i] -= mean
        dp[i] -= mean_slope
    for i in range(n, g.size):
        g[i], dp[i] = g[i - n], dp[i - n]


_solve = least_squares(_model, False)


@inline
def _centre(y: Array, negated: int, n: int, centred: Array, means: Array) -> None:
    for group in range(y.size // n):
        means[group] = 0.0
        for i in range(group * n, (group + 1) * n):
            centred[i] = -y[i] if i < negated else y[i]
            means[group] += centred[i] / n
        for i in range(group * n, (group + 1) * n):
            centred[i] -= means[group]


@inline
def _best_node(centred: Array, n: int, curves: Array) -> int:
    best, best_score = 0, -1.0
    for node in range(curves.size // n):
        score = 0.0
        for group in range(centred.size // n):
            score += dot(part(centred, group * n, n), part(curves, node * n, n)) ** 2
        if score > best_score:
            best, best_score = node, score
    return best


@inline
def _near_null(y: Array, delays: Array) -> tuple[int, int]:
    """The first and last magnitude that may lie next to the null, or -1 if most are zero.

    That is the smallest; but noise can reorder those at equal or close times, so they count too.
    """
    n, null, zeros = delays.size, 0, 0
    for i in range(n):
        zeros += y[i] <= 0.0
        if y[i] < y[null]:
            null = i
    first, last, reach = null, null, _CLOSE * delays[null]
    while first > 0 and delays[null] - delays[first - 1] <= reach:
        first -= 1
    while last < n - 1 and delays[last + 1] - delays[null] <= reach:
        last += 1
    return (-1 if 2 * zeros >= n else first), last


@jit
def _fit(y: Array, _fixed: Array, tables: Array, work: Array, out: Array, curve: Array) -> int:
    delays, grid, magnitudes = table(tables, 0), table(tables, 2), table(tables, 4)[0] != 0.0
    n, size = delays.size, y.size
    centred, fitted = part(work, 3 * size, size), part(work, 4 * size, size)
    means, amplitudes = part(work, 5 * size, 2), part(work, 5 * size + 2, 2)
    first, last = _near_null(y, delays) if magnitudes else (0, -1)
    if first < 0:
        return NO_SIGNAL

    best_cost, rival_cost, best_status = math.inf, math.inf, NO_SIGNAL
    for negated in range(first, last + 2):
        if 0 < negated < n and delays[negated] == delays[negated - 1]:
            continue
        _centre(y, negated, n, centred, means)
        start, bounds = (grid[_best_node(centred, n, table(tables, 3))], 0.0), (grid[0], grid[grid.size - 1])
        status, log_t1, _, explained = _solve(
            centred, table(tables, 1), delays, start, bounds, (0.0, 0.0), work, amplitudes, fitted
        )
        cost = dot(centred, centred) - explained
        if best_cost <= cost < rival_cost:
            rival_cost, out[2], out[3] = cost, math.exp(log_t1), math.exp(-log_t1)
        if cost < best_cost:
            rival_cost, out[2], out[3] = best_cost, out[0], out[1]
            best_cost, best_status = cost, status
            out[0], out[1] = math.exp(log_t1), math.exp(-log_t1)
            for i in range(size):
                value = fitted[i] + means[int(i >= n)]
                curve[i] = -value if i < negated else value
    if rival_cost == math.inf:
        rival_cost, out[2], out[3] = best_cost, out[0], out[1]
    out[4] = math.sqrt(rival_cost - best_cost)
    return best_status


entry = voxel_driver(_fit)
