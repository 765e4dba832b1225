"""Spoiled gradient echo, S = M0 sin(a) (1 - E1) / (1 - E1 cos(a)), for DESPOT1.

Tables: echo times; edges of the flip angles' groups; bounds of R2*; flip angles; TRs; bounds of T1;
spoiling polynomials. Fixed: B1. Outputs: T1, R1, M0, R2*, T2*.
"""

import math

from qmrifit.engine.driver import voxel_driver
from qmrifit.engine.jit import Array, dot, inline, jit, part, table
from qmrifit.engine.solver import least_squares
from qmrifit.engine.status import AT_BOUND, FITTED, PARTLY_FITTED
from qmrifit.methods.common.decay_kernel import fit_echoes


@inline
def _model(
    log_t1: float, _q: float, context: tuple[Array, Array, Array], g: Array, dp: Array, _dq: Array
) -> None:
    tangents, trs, weights = context
    rate = math.exp(-log_t1)
    tr = e1 = 0.0
    for i in range(g.size):
        if trs[i] != tr:
            tr = trs[i]
            e1 = math.exp(-tr * rate)
        # With h = tan(a/2): S = 2 h (1 - E1) / (1 - E1 + h^2 (1 + E1)).
        h = tangents[i]
        inverse = 1.0 / (1.0 - e1 + h * h * (1.0 + e1))
        g[i] = weights[i] * 2.0 * h * (1.0 - e1) * inverse
        dp[i] = -weights[i] * 4.0 * h * h * h * inverse * inverse * e1 * tr * rate


_solve = least_squares(_model, False)


@inline
def line_fit(s0: Array, tangents: Array, trs: Array) -> tuple[float, float]:
    """R1 and M0 from the line S/t = M0 - S t / (2 R1 TR), t = 2 tan(a/2). Good while TR << T1."""
    su = sv = suv = svv = 0.0
    for i in range(s0.size):
        u, v = s0[i] / (2.0 * tangents[i]), s0[i] * tangents[i] / trs[i]
        su, sv, suv, svv = su + u, sv + v, suv + u * v, svv + v * v
    slope = (s0.size * suv - su * sv) / (s0.size * svv - sv * sv)
    return -1.0 / slope, (su - slope * sv) / s0.size


@inline
def fit_t1(
    s0: Array, weights: Array, flips: Array, trs: Array, b1: float, bounds: Array, work: Array, fitted: Array
) -> tuple[int, float, float]:
    """The status, T1 and M0. Needs seven work vectors as long as `s0`."""
    n = s0.size
    tangents, weighted, spare = part(work, 3 * n, n), part(work, 4 * n, n), part(work, 5 * n, 3)
    for i in range(n):
        tangents[i] = abs(math.tan(0.5 * b1 * flips[i]))
    rate, m0 = line_fit(s0, tangents, trs)
    if n == 2 and trs[0] == trs[1]:
        # Here the line is exact, with 2 tanh(R1 TR / 2) in the place of R1 TR.
        x = 0.5 * rate * trs[0]
        t1 = trs[0] / math.log((1.0 + x) / (1.0 - x)) if 0.0 < x < 1.0 else 0.0
        fitted[0], fitted[1] = s0[0], s0[1]
        return (FITTED if bounds[0] < t1 < bounds[1] else AT_BOUND), t1, m0
    for i in range(n):
        weighted[i] = weights[i] * s0[i]
    spare[0], spare[1] = 0.0, n
    start = -math.log(rate) if rate > 0.0 else 0.0
    limits = (math.log(bounds[0]), math.log(bounds[1]))
    status, log_t1, _, _ = _solve(
        weighted, part(spare, 0, 2), (tangents, trs, weights), (start, 0.0), limits, (0.0, 0.0), work,
        part(spare, 2, 1), fitted,
    )  # fmt: skip
    for i in range(n):
        fitted[i] /= weights[i]
    return status, math.exp(log_t1), spare[2]


@inline
def correct_spoiling(t1: float, b1: float, polynomials: Array) -> float:
    if polynomials.size == 0:
        return t1
    offset = (polynomials[0] * b1 + polynomials[1]) * b1 + polynomials[2]
    return offset + t1 * ((polynomials[3] * b1 + polynomials[4]) * b1 + polynomials[5])


@jit
def _fit(y: Array, fixed: Array, tables: Array, work: Array, out: Array, curve: Array) -> int:
    edges, flips = table(tables, 1), table(tables, 3)
    n, base = flips.size, 8 * y.size
    s0, weights, fitted = part(work, base, n), part(work, base + n, n), part(work, base + 2 * n, n)
    decay_status, out[3], out[4] = fit_echoes(y, table(tables, 0), edges, table(tables, 2), work, s0, curve)
    if decay_status != FITTED and decay_status != PARTLY_FITTED:
        return decay_status
    # An angle with more echoes has a better S0.
    for group in range(n):
        echoes = part(curve, int(edges[group]), int(edges[group + 1] - edges[group]))
        weights[group] = math.sqrt(dot(echoes, echoes)) / s0[group] if n > 2 else 1.0
    status, t1, m0 = fit_t1(s0, weights, flips, table(tables, 4), fixed[0], table(tables, 5), work, fitted)
    for group in range(n):
        for i in range(int(edges[group]), int(edges[group + 1])):
            curve[i] *= fitted[group] / s0[group]
    t1 = correct_spoiling(t1, fixed[0], table(tables, 6))
    out[0], out[1], out[2] = t1, 1.0 / t1, m0
    if status != FITTED:
        return status
    return decay_status if t1 > 0.0 else AT_BOUND


entry = voxel_driver(_fit)
