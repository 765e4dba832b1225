"""Balanced SSFP at TE = TR/2 with T1 known, for DESPOT2 and DESPOT2-FM.

    S = M0 sqrt(E2) (1 - E1) sin(a) sqrt(1 - 2 E2 cos(th) + E2^2) / (d - E2 (1 - E1) (1 + cos(a)) cos(th))
    d = 1 - E1 cos(a) - E2^2 (E1 - cos(a)),    th = increment + phi,    phi = 2 pi f0 TR

Where the data depend on cos(phi) alone, that is fitted in the place of phi: it has no flat ends.

Tables: flip angles; TRs; cosines and sines of the increments; group edges; a grid of ln T2 from bound to
bound; a grid of phi or cos(phi); whether it is cos(phi); and for each volume and node, E2^2, E2 cos(th)
and the part of the numerator that holds T2. Fixed: B1, T1. Outputs: T2, R2, M0, f0.
"""

import math
from typing import Any

from qmrifit.engine.driver import voxel_driver
from qmrifit.engine.jit import Array, copy, fill, inline, jit, part, table
from qmrifit.engine.solver import least_squares
from qmrifit.engine.status import NO_SIGNAL

_STARTS = 3


@inline
def _model(log_t2: float, q: float, context: Any, g: Array, dp: Array, dq: Array) -> None:
    tables, terms = context
    trs, cosines, sines, n = table(tables, 1), table(tables, 2), table(tables, 3), g.size
    if table(tables, 7)[0] != 0.0:
        cos_phi, sin_phi, d_cos, d_sin = q, 0.0, 1.0, 0.0
    else:
        cos_phi, sin_phi = math.cos(q), math.sin(q)
        d_cos, d_sin = -sin_phi, cos_phi
    rate = math.exp(-log_t2)
    tr = root_e2 = 0.0
    for i in range(n):
        if trs[i] != tr:
            tr = trs[i]
            root_e2 = math.exp(-0.5 * tr * rate)
        gain, constant, by_square, by_cosine = terms[i], terms[n + i], terms[2 * n + i], terms[3 * n + i]
        e2, c = root_e2 * root_e2, cosines[i] * cos_phi - sines[i] * sin_phi
        radicand = 1.0 - 2.0 * e2 * c + e2 * e2
        denominator = constant - e2 * (by_square * e2 + by_cosine * c)
        both = 1.0 / (radicand * denominator)
        over_radicand, over_denominator = both * denominator, both * radicand
        g[i] = gain * root_e2 * math.sqrt(radicand) * over_denominator
        by_e2 = (e2 - c) * over_radicand + (2.0 * by_square * e2 + by_cosine * c) * over_denominator
        dp[i] = g[i] * tr * rate * (0.5 + e2 * by_e2)
        dq[i] = (
            g[i]
            * e2
            * (by_cosine * over_denominator - over_radicand)
            * (cosines[i] * d_cos - sines[i] * d_sin)
        )


_solve = least_squares(_model, True)


@inline
def _score_grid(y: Array, tables: Array, terms: Array, scores: Array, norms: Array) -> None:
    """The sum of squares that each node explains. The inner loop runs over nodes, and vectorises."""
    n, nodes = y.size, scores.size
    fill(scores, 0.0)
    fill(norms, 0.0)
    for i in range(n):
        squares, cosines = part(table(tables, 8), i * nodes, nodes), part(table(tables, 9), i * nodes, nodes)
        numerators = part(table(tables, 10), i * nodes, nodes)
        gain, constant, by_square, by_cosine, value = (
            terms[i],
            terms[n + i],
            terms[2 * n + i],
            terms[3 * n + i],
            y[i],
        )
        for node in range(nodes):
            g = gain * numerators[node] / (constant - by_square * squares[node] - by_cosine * cosines[node])
            scores[node] += g * value
            norms[node] += g * g
    for node in range(nodes):
        scores[node] = scores[node] * scores[node] / norms[node]


@inline
def _profile(scores: Array, t2_grid: Array, profile: Array, best_t2: Array) -> None:
    """For each phi, the best score and its ln T2, by a parabola through the best node's neighbours."""
    size = t2_grid.size
    for row in range(profile.size):
        line, best = part(scores, row * size, size), 0
        for node in range(size):
            if line[node] > line[best]:
                best = node
        profile[row], best_t2[row] = line[best], t2_grid[best]
        if 0 < best < size - 1:
            rise, bend = line[best + 1] - line[best - 1], 2.0 * line[best] - line[best - 1] - line[best + 1]
            if bend > 0.0:
                profile[row] += rise * rise / (8.0 * bend)
                best_t2[row] += rise / (2.0 * bend) * (t2_grid[1] - t2_grid[0])


@inline
def _mirrored(phi: float, cosines: Array, sines: Array) -> float:
    """phi on the other side of the nearest dark band, where a twin minimum lies too close for the grid."""
    cos_phi, sin_phi, nearest, distance = math.cos(phi), math.sin(phi), -2.0, 0.0
    for i in range(cosines.size):
        along = cosines[i] * cos_phi - sines[i] * sin_phi
        if along > nearest:
            nearest, distance = along, sines[i] * cos_phi + cosines[i] * sin_phi
    return phi - 2.0 * distance


@jit
def _fit(y: Array, fixed: Array, tables: Array, work: Array, out: Array, curve: Array) -> int:
    flips, trs, t2_grid, phi_grid = table(tables, 0), table(tables, 1), table(tables, 5), table(tables, 6)
    n, rows, by_cosine = y.size, phi_grid.size, table(tables, 7)[0] != 0.0
    nodes = rows * t2_grid.size
    terms, fitted, amplitude = part(work, 3 * n, 4 * n), part(work, 7 * n, n), part(work, 8 * n, 1)
    base = 8 * n + 1
    scores, norms = part(work, base, nodes), part(work, base + nodes, nodes)
    base += 2 * nodes
    profile, best_t2, peaks = (
        part(work, base, rows),
        part(work, base + rows, rows),
        part(work, base + 2 * rows, rows),
    )
    tr = e1 = 0.0
    for i in range(n):
        if rows == 1 and not y[i] > 0.0:
            return NO_SIGNAL
        if trs[i] != tr:
            tr = trs[i]
            e1 = math.exp(-tr / fixed[1])
        sine, cosine = abs(math.sin(fixed[0] * flips[i])), math.cos(fixed[0] * flips[i])
        terms[i], terms[n + i] = (1.0 - e1) * sine, 1.0 - e1 * cosine
        terms[2 * n + i], terms[3 * n + i] = e1 - cosine, (1.0 - e1) * (1.0 + cosine)
    _score_grid(y, tables, terms, scores, norms)
    _profile(scores, t2_grid, profile, best_t2)

    # Refine the best few local maxima: the grid cannot rank narrow valleys near a dark band.
    for row in range(rows):
        before = profile[row - 1] if row > 0 else -1.0
        after = profile[row + 1] if row + 1 < rows else -1.0
        peaks[row] = profile[row] if profile[row] >= max(before, after) else -1.0
    t2_bounds = (t2_grid[0], t2_grid[t2_grid.size - 1])
    phi_bounds = (phi_grid[0], phi_grid[rows - 1]) if by_cosine else (-10.0, 10.0)
    best_score, best_status, best = -1.0, NO_SIGNAL, (0.0, 0.0)
    for attempt in range(_STARTS + (not by_cosine)):
        top = 0
        for row in range(rows):
            if peaks[row] > peaks[top]:
                top = row
        if attempt == _STARTS:
            start = (best[0], _mirrored(best[1], table(tables, 2), table(tables, 3)))
        elif peaks[top] > max(0.9 * best_score, 0.0):
            start, peaks[top] = (best_t2[top], phi_grid[top]), -1.0
        else:
            continue
        status, log_t2, q, score = _solve(
            y, table(tables, 4), (tables, terms), start, t2_bounds, phi_bounds, work, amplitude, fitted
        )
        if score > best_score:
            best_score, best_status, best = score, status, (log_t2, q)
            turns = (math.acos(q) if by_cosine else q) / (2.0 * math.pi)
            out[0], out[1], out[2] = math.exp(log_t2), math.exp(-log_t2), amplitude[0]
            out[3] = (turns if by_cosine else turns - math.floor(turns + 0.5)) / trs[0]
            copy(fitted, curve)
    return best_status


entry = voxel_driver(_fit)
