"""Exponential decay, S = S0[group] * exp(-R * t), with one rate for all groups.

Tables: times; group edges; bounds of R. Outputs: 1/R, R, S0.
"""

import math

from qmrifit.engine.driver import voxel_driver
from qmrifit.engine.jit import Array, inline, jit, part, table
from qmrifit.engine.solver import least_squares
from qmrifit.engine.status import AT_BOUND, FITTED, NO_SIGNAL, PARTLY_FITTED


@inline
def _model(p: float, _q: float, context: tuple[Array, float], g: Array, dp: Array, _dq: Array) -> None:
    """p is the rate times `scale`. Times count from the first, and a repeated gap needs no new
    exponential.
    """
    times, scale = context
    rate = p / scale
    gap, factor, value = 0.0, 1.0, 1.0
    g[0], dp[0] = 1.0, 0.0
    for i in range(1, g.size):
        if times[i] == times[0]:
            value = 1.0
        else:
            if abs(times[i] - times[i - 1] - gap) > 1e-12:
                gap = times[i] - times[i - 1]
                factor = math.exp(min(-rate * gap, 300.0))
            value *= factor
        g[i] = value
        dp[i] = (times[0] - times[i]) / scale * value


_solve = least_squares(_model, False)


@inline
def has_dropout(y: Array) -> bool:
    """Whether a sample is missing (not positive) although the signal has not died away."""
    for i in range(y.size):
        if y[i] <= 0.0:
            before = y[i - 1] if i > 0 else y[0]
            after = y[i + 1] if i + 1 < y.size else before
            if i == 0 or min(before, after) > 0.4 * y[0]:
                return True
    return False


@jit
def fit_decay(
    y: Array, times: Array, edges: Array, bounds: Array, work: Array, s0: Array, curve: Array
) -> tuple[int, float]:
    """Returns the status and R, and writes each group's S0. Needs three work vectors."""
    drop = area = span = 0.0
    for group in range(edges.size - 1):
        first, last = int(edges[group]), int(edges[group + 1]) - 1
        if has_dropout(part(y, first, last + 1 - first)):
            return NO_SIGNAL, 0.0
        drop += y[first] - y[last]
        span = max(span, times[last] - times[first])
        for i in range(first, last):
            area += 0.5 * (y[i] + y[i + 1]) * (times[i + 1] - times[i])
    # A decay's drop over its area is its rate, which gives a start without logarithms.
    start = drop / area if area > 0.0 else 1.0 / span
    scale = 1.0 / max(start, 1.0 / span)
    limits = (bounds[0] * scale, bounds[1] * scale)
    status, p, _, _ = _solve(
        y, edges, (times, scale), (start * scale, 0.0), limits, (0.0, 0.0), work, s0, curve
    )
    rate = p / scale
    back = math.exp(rate * times[0])
    for group in range(edges.size - 1):
        s0[group] *= back
        if not s0[group] > 0.0:
            return NO_SIGNAL, rate
    return status, rate


@inline
def fit_echoes(
    y: Array, times: Array, edges: Array, bounds: Array, work: Array, s0: Array, curve: Array
) -> tuple[int, float, float]:
    """The signals at TE 0 for a T1 fit, with the status, R2* and T2*; one echo each is taken as it is."""
    if edges.size - 1 == y.size:
        for i in range(y.size):
            s0[i] = curve[i] = y[i]
            if not y[i] > 0.0:
                return NO_SIGNAL, 0.0, 0.0
        return FITTED, 0.0, 0.0
    status, rate = fit_decay(y, times, edges, bounds, work, s0, curve)
    if status == AT_BOUND and rate < 2.0 * bounds[0]:
        # Noise hides a slow decay, as in CSF, but the signal at TE 0 is then known all the better.
        return PARTLY_FITTED, 0.0, 0.0
    return status, rate, 1.0 / rate


@jit
def _fit(y: Array, _fixed: Array, tables: Array, work: Array, out: Array, curve: Array) -> int:
    s0 = part(work, 3 * y.size, 1)
    status, rate = fit_decay(y, table(tables, 0), table(tables, 1), table(tables, 2), work, s0, curve)
    out[0], out[1], out[2] = 1.0 / rate, rate, s0[0]
    return status


entry = voxel_driver(_fit)
