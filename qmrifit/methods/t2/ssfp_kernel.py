"""Balanced SSFP at TE = TR/2 with T1 known, for DESPOT2 and DESPOT2-FM.

    S = M0 sqrt(E2) (1 - E1) sin(a) sqrt(1 - 2 E2 cos(th) + E2^2) / d
    d = (1 - E1) (1 + cos(a)) (1 - E2 cos(th)) + (E1 - cos(a)) (1 - E2^2),    th = increment + phi

phi is 2 pi f0 TR. Where the data depend on cos(phi) alone, that is fitted in its place: it has no flat ends.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from qmrifit.engine.dialect import (
    Amplitude,
    Cells,
    Doubles,
    Floats,
    Integers,
    LaneArray,
    Lanes,
    PerSignal,
    Status,
    any_of,
    declared,
    dot,
    jit,
    where,
)
from qmrifit.engine.separable import Curves, Search, separable_solver
from qmrifit.engine.status import FITTED, NO_SIGNAL
from qmrifit.engine.voxel_loop import VoxelKernel
from qmrifit.engine.voxels import VoxelModel

_T2_NODES, _PHASE_NODES, _STARTS = 20, 24, 3


@declared
class Grid:
    log_t2: Doubles
    phases: Doubles
    # For each phase, T2 and image: the factors of the equation that hold T2.
    numerators: Floats
    band_factors: Floats
    t2_factors: Floats


@declared
class Protocol:
    flips: Doubles
    trs: Doubles
    # Of the increments.
    cosines: Doubles
    sines: Doubles
    edges: Integers
    # Whether a "phase" is cos(phi).
    by_cosine: bool
    grid: Grid


class Known(Cells):
    b1: Lanes
    t1: Lanes


class Parameters(Cells):
    log_t2: Lanes
    m0: Lanes
    phase: Lanes


class Work(Cells):
    # For each image, the factors that hold B1 and T1: of the numerator, and of both terms of d.
    gain: PerSignal
    band_weight: PerSignal
    t2_weight: PerSignal
    curves: Curves
    amplitude: PerSignal
    # For each T2 of the grid at one phase: the sum of squares that it explains.
    scores: LaneArray
    # For each phase: the best score, its ln T2, and the score again if it is a peak that is still to try.
    profile: LaneArray
    best_log_t2: LaneArray
    peaks: LaneArray


class Maps(Cells):
    T2map: Lanes
    R2map: Lanes
    M0map: Amplitude
    B0map: Lanes


class _Context(NamedTuple):
    protocol: Protocol
    work: Work


@jit
def _set_factors(known: Known, protocol: Protocol, work: Work) -> None:
    tr = recovery = 0.0
    for i in range(protocol.flips.size):
        if protocol.trs[i] != tr:
            tr, recovery = protocol.trs[i], -math.expm1(-protocol.trs[i] / known.t1)
        half = known.b1 * (0.5 * protocol.flips[i])
        sine, cosine = math.sin(half), math.cos(half)
        work.gain[i] = recovery * abs(2.0 * sine * cosine)
        work.band_weight[i], work.t2_weight[i] = (
            recovery * 2.0 * cosine * cosine,
            2.0 * sine * sine - recovery,
        )


@jit
def _shape(log_t2: Lanes, phase: Lanes, context: _Context, curves: Curves) -> None:
    """The signal equation and its derivatives, in 1 - E2 and 1 - cos(th), where float32 loses no digits."""
    protocol, work = context.protocol, context.work
    cos_phi, sin_phi, d_cos, d_sin = phase, 0.0, 1.0, 0.0
    if not protocol.by_cosine:
        cos_phi, sin_phi = math.cos(phase), math.sin(phase)
        d_cos, d_sin = -sin_phi, cos_phi
    r2 = math.exp(-log_t2)
    tr = loss = root_e2 = 0.0
    for i in range(protocol.trs.size):
        if protocol.trs[i] != tr:
            tr = protocol.trs[i]
            half_loss = -math.expm1(r2 * (-0.5 * tr))
            root_e2, loss = 1.0 - half_loss, half_loss * (2.0 - half_loss)
        e2, c = 1.0 - loss, protocol.cosines[i] * cos_phi - protocol.sines[i] * sin_phi
        away = max(1.0 - c, 0.0)
        radicand = loss * loss + 2.0 * e2 * away
        d = work.band_weight[i] * (loss + e2 * away) + work.t2_weight[i] * loss * (1.0 + e2)
        both = 1.0 / (radicand * d)
        over_radicand, over_d = both * d, both * radicand
        g = curves.g[i] = work.gain[i] * root_e2 * math.sqrt(radicand) * over_d
        by_e2 = (away - loss) * over_radicand + (
            2.0 * work.t2_weight[i] * e2 + work.band_weight[i] * c
        ) * over_d
        curves.by_p[i] = g * tr * r2 * (0.5 + e2 * by_e2)
        by_c = g * e2 * (work.band_weight[i] * over_d - over_radicand)
        curves.by_q[i] = by_c * (protocol.cosines[i] * d_cos - protocol.sines[i] * d_sin)


_solve = separable_solver(_shape, two_parameters=True)


@jit
def signal(at: Parameters, known: Known, protocol: Protocol, work: Work, curve: LaneArray) -> None:
    _set_factors(known, protocol, work)
    phases = protocol.grid.phases
    _shape(at.log_t2, where(phases.size > 1, at.phase, phases[0]), _Context(protocol, work), work.curves)
    for i in range(curve.size):
        curve[i] = at.m0 * work.curves.g[i]


@jit
def _score_phase(y: LaneArray, grid: Grid, row: int, work: Work) -> None:
    """The best score at one phase and its ln T2, by a parabola through the best node's neighbours."""
    scores, nodes = work.scores, grid.log_t2.size
    for node in range(nodes):
        along = length = 0.0
        for i in range(y.size):
            at = (row * nodes + node) * y.size + i
            d = work.band_weight[i] * grid.band_factors[at] + work.t2_weight[i] * grid.t2_factors[at]
            g = work.gain[i] * grid.numerators[at] / d
            along, length = along + g * y[i], length + g * g
        scores[node] = along * along / length
    best, log_t2, rise, bend = scores[0], grid.log_t2[0], 0.0, 0.0
    for node in range(1, nodes):
        higher, before, after = scores[node] > best, scores[node - 1], scores[min(node + 1, nodes - 1)]
        best, log_t2 = max(best, scores[node]), where(higher, grid.log_t2[node], log_t2)
        rise = where(higher, after - before, rise)
        bend = where(higher, where(node + 1 < nodes, 2.0 * best - before - after, 0.0), bend)
    offset = where(bend > 0.0, rise / (2.0 * bend), 0.0)
    work.profile[row] = best + 0.25 * rise * offset
    work.best_log_t2[row] = log_t2 + offset * (grid.log_t2[1] - grid.log_t2[0])


@jit
def _take_peak(grid: Grid, work: Work) -> tuple[Lanes, Lanes, Lanes]:
    """The score, ln T2 and phase of the highest peak that has not been tried."""
    top, log_t2, phase = -1.0, 0.0, 0.0
    for row in range(grid.phases.size):
        higher = work.peaks[row] > top
        top = max(top, work.peaks[row])
        log_t2, phase = where(higher, work.best_log_t2[row], log_t2), where(higher, grid.phases[row], phase)
    for row in range(grid.phases.size):
        work.peaks[row] = where(phase == grid.phases[row], -1.0, work.peaks[row])
    return top, log_t2, phase


@jit
def _mirrored(phi: Lanes, protocol: Protocol) -> Lanes:
    """phi on the other side of the nearest dark band, where a twin minimum lies too close for the grid."""
    cos_phi, sin_phi, nearest, distance = math.cos(phi), math.sin(phi), -2.0, 0.0
    for i in range(protocol.cosines.size):
        along = protocol.cosines[i] * cos_phi - protocol.sines[i] * sin_phi
        distance = where(
            along > nearest, protocol.sines[i] * cos_phi + protocol.cosines[i] * sin_phi, distance
        )
        nearest = max(nearest, along)
    return phi - 2.0 * distance


@jit
def estimate(y: LaneArray, known: Known, protocol: Protocol, work: Work, found: Parameters) -> Status:
    grid, rows, total = protocol.grid, protocol.grid.phases.size, dot(y, y)
    has_signal = total > 0.0
    for i in range(y.size if rows == 1 else 0):
        has_signal &= y[i] > 0.0
    _set_factors(known, protocol, work)
    for row in range(rows):
        _score_phase(y, grid, row, work)
    for row in range(rows):
        neighbours = max(work.profile[max(row - 1, 0)], work.profile[min(row + 1, rows - 1)])
        work.peaks[row] = where(work.profile[row] >= neighbours, work.profile[row], -1.0)

    # Refine the best few peaks: the grid cannot rank narrow valleys near a dark band.
    lowest, highest = (grid.phases[0], grid.phases[rows - 1]) if protocol.by_cosine else (-10.0, 10.0)
    least, status = total, NO_SIGNAL
    for attempt in range(_STARTS if protocol.by_cosine else _STARTS + 1):
        score, log_t2, phase = _take_peak(grid, work)
        if attempt == _STARTS:
            score, log_t2, phase = (
                where(least < total, total, 0.0),
                found.log_t2,
                _mirrored(found.phase, protocol),
            )
        wanted = has_signal & (score > 0.9 * (total - least))
        if any_of(wanted):
            t2s, phases = (
                Search(log_t2, grid.log_t2[0], grid.log_t2[grid.log_t2.size - 1]),
                Search(phase, lowest, highest),
            )
            trial = _solve(
                y, protocol.edges, _Context(protocol, work), t2s, phases, wanted, work.curves, work.amplitude
            )
            best = wanted & (trial.cost < least)
            least, status = where(best, trial.cost, least), where(best, trial.status, status)
            found.log_t2, found.phase = where(best, trial.p, found.log_t2), where(best, trial.q, found.phase)
            found.m0 = where(best, work.amplitude[0], found.m0)
    return status


@jit
def derive(at: Parameters, _known: Known, protocol: Protocol, _work: Work, out: Maps) -> Status:
    out.T2map, out.M0map = math.exp(at.log_t2), at.m0
    out.R2map = 1.0 / out.T2map
    turns = at.phase / (2.0 * math.pi)
    turns = math.acos(at.phase) / (2.0 * math.pi) if protocol.by_cosine else turns - math.floor(turns + 0.5)
    out.B0map = turns / protocol.trs[0]
    return FITTED


SSFP = VoxelKernel("ssfp", estimate, signal, derive)


def is_unsigned(increments: Sequence[float]) -> bool:
    """Whether the increments differ only by half turns, so that the data hide the off-resonance's sign."""
    return all(abs(math.sin(increment - increments[0])) < 1e-3 for increment in increments)


def model(flips: Sequence[float], trs: Sequence[float], increments: Sequence[float]) -> VoxelModel:
    """With one increment the voxel is taken to be on resonance."""
    turns = np.array(increments, float)
    one = bool(np.all(np.cos(turns - turns[0]) > 1 - 1e-9))
    by_cosine = is_unsigned(increments)
    # With a single angle at some increments, the valleys are narrow.
    fine = 2 if not by_cosine and len(flips) < 2 * len(set(increments)) else 1
    if one:
        phi = np.zeros(1)
    elif by_cosine:
        if abs(math.sin(turns[0])) > 1e-3:
            turns -= turns[0]
        phi = np.pi * np.sin(np.linspace(np.pi / 2, 0, _PHASE_NODES // 2 + 1)) ** 2
    else:
        phi = np.linspace(-np.pi, np.pi, _PHASE_NODES * fine**2, endpoint=False) + 0.02
    log_t2 = np.linspace(math.log(max(1e-3, max(trs) / 4)), math.log(15.0), _T2_NODES * fine)
    e2, c = np.broadcast_arrays(
        np.exp(-np.array(trs) / np.exp(log_t2)[:, None]), np.cos(turns + phi[:, None, None])
    )
    grid = Grid(
        log_t2=log_t2,
        phases=np.cos(phi) if by_cosine else phi,
        numerators=np.sqrt(e2 * (1 - 2 * e2 * c + e2**2)),
        band_factors=1 - e2 * c,
        t2_factors=1 - e2**2,
    )
    protocol = Protocol(
        flips=flips,
        trs=trs,
        cosines=np.cos(turns),
        sines=np.sin(turns),
        edges=[0, len(flips)],
        by_cosine=by_cosine,
        grid=grid,
    )
    sizes = {"scores": log_t2.size} | dict.fromkeys(("profile", "best_log_t2", "peaks"), phi.size)
    return VoxelModel(SSFP, protocol, parameters=3 - one, sizes=sizes)
