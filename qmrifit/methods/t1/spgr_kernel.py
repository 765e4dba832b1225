"""The spoiled gradient echo at several flip angles, for DESPOT1.

S = M0 sin(a) (1 - E1) / (1 - E1 cos(a)) exp(-TE R2*),    E1 = exp(-TR R1),    a = B1 FlipAngle
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from qmrifit.engine.batch import then
from qmrifit.engine.dialect import (
    Amplitude,
    Cells,
    Doubles,
    Integers,
    LaneArray,
    Lanes,
    PerSignal,
    Range,
    Status,
    declared,
    dot,
    inline,
    jit,
    part,
    where,
)
from qmrifit.engine.separable import Curves, Search, separable_solver
from qmrifit.engine.status import AT_BOUND, FITTED
from qmrifit.engine.voxel_loop import VoxelKernel
from qmrifit.engine.voxels import VoxelModel
from qmrifit.methods.common.decay_kernel import Echoes, decay_maps, echo_signals, echoes_of, fit_echoes
from qmrifit.toolkit.declaration import T1_BOUNDS


@declared
class Scans:
    """Spoiled scans, each with its flip angle and TR."""

    flips: Doubles
    trs: Doubles
    # For the solver, which fits one amplitude to them all.
    edges: Integers
    t1_range: Range
    # True T1 = offset(B1) + gain(B1) T1, each a polynomial from its highest power down; empty for none.
    spoiling_offset: Doubles
    spoiling_gain: Doubles


def scans_of(flips: Sequence[float], trs: Sequence[float], correction: Sequence[float]) -> Scans:
    """`correction` holds the coefficients of the offset, then as many of the gain."""
    offset, gain = np.split(np.asarray(correction, float), 2)
    shortest, longest = T1_BOUNDS
    return Scans(
        flips=flips,
        trs=trs,
        edges=[0, len(flips)],
        t1_range=Range(low=shortest, high=longest),
        spoiling_offset=offset,
        spoiling_gain=gain,
    )


class T1Work(Cells):
    """Each array has a value for each scan."""

    # tan(a/2).
    tangents: LaneArray
    weights: LaneArray
    weighted: LaneArray
    amplitude: PerSignal
    curves: Curves


def t1_sizes(scans: int) -> dict[str, int]:
    return dict.fromkeys(("tangents", "weights", "weighted"), scans)


@inline
def spoiled_signal(tangent: Lanes, recovery: Lanes) -> Lanes:
    """The signal equation for M0 = 1, in tan(a/2) and 1 - E1, where float32 loses no digits."""
    return 2.0 * tangent * recovery / (recovery + tangent * tangent * (2.0 - recovery))


class _Weighted(NamedTuple):
    trs: Doubles
    work: T1Work


@inline
def _shape(log_t1: Lanes, _q: Lanes, context: _Weighted, curves: Curves) -> None:
    trs, work, r1 = context.trs, context.work, math.exp(-log_t1)
    tr = recovery = 0.0
    for i in range(trs.size):
        if trs[i] != tr:
            tr, recovery = trs[i], -math.expm1(-trs[i] * r1)
        unit = spoiled_signal(work.tangents[i], recovery)
        curves.g[i] = work.weights[i] * unit
        by_recovery = curves.g[i] * unit * work.tangents[i] / (recovery * recovery)
        curves.by_p[i] = -by_recovery * (1.0 - recovery) * tr * r1


_solve = separable_solver(_shape, two_parameters=False)


@jit
def set_tangents(flips: Doubles, b1: Lanes, tangents: LaneArray) -> None:
    for i in range(tangents.size):
        tangents[i] = abs(math.tan(b1 * (0.5 * flips[i])))


@jit
def line_fit(s0: LaneArray, tangents: LaneArray, trs: Doubles) -> tuple[Lanes, Lanes]:
    """R1 and M0 from the line S/t = M0 - S t / (2 R1 TR), t = 2 tan(a/2). Good while TR << T1."""
    mean_u = mean_v = uv = vv = 0.0
    for i in range(s0.size):
        mean_u += s0[i] / tangents[i] * (0.5 / s0.size)
        mean_v += s0[i] * tangents[i] * (1.0 / (trs[i] * s0.size))
    for i in range(s0.size):
        u, v = 0.5 * s0[i] / tangents[i] - mean_u, s0[i] * tangents[i] * (1.0 / trs[i]) - mean_v
        uv, vv = uv + u * v, vv + v * v
    r1 = -vv / uv
    return r1, mean_u + mean_v / r1


@jit
def fit_t1(s0: LaneArray, b1: Lanes, scans: Scans, work: T1Work) -> tuple[Status, Lanes, Lanes]:
    """The status, R1 and M0, from the signals at TE 0 and `work.weights`."""
    trs, limits = scans.trs, scans.t1_range
    set_tangents(scans.flips, b1, work.tangents)
    r1, m0 = line_fit(s0, work.tangents, trs)
    if trs.size == 2 and trs[0] == trs[1]:
        # Here the line is exact, with 2 tanh(R1 TR / 2) in the place of R1 TR.
        x = min(max(r1 * (0.5 * trs[0]), 0.0), 0.999999)
        r1 = math.log1p(2.0 * x / (1.0 - x)) * (1.0 / trs[0])
        return where((r1 * limits.low < 1.0) & (r1 * limits.high > 1.0), FITTED, AT_BOUND), r1, m0
    for i in range(s0.size):
        work.weighted[i] = work.weights[i] * s0[i]
    search = Search(-math.log(where(r1 > 0.0, r1, 1.0)), math.log(limits.low), math.log(limits.high))
    found = _solve(
        work.weighted, scans.edges, _Weighted(trs, work), search, Search(0.0, 0.0, 0.0), s0[0] > 0.0,
        work.curves, work.amplitude,
    )  # fmt: skip
    return found.status, math.exp(-found.p), work.amplitude[0]


@jit
def true_t1(r1: Lanes, b1: Lanes, scans: Scans) -> Lanes:
    """Corrected for imperfect spoiling."""
    offset, gain = 0.0, 0.0 if scans.spoiling_gain.size else 1.0
    for i in range(scans.spoiling_gain.size):
        offset, gain = offset * b1 + scans.spoiling_offset[i], gain * b1 + scans.spoiling_gain[i]
    return offset + gain / r1


@declared
class Protocol:
    scans: Scans
    echoes: Echoes


class Known(Cells):
    b1: Lanes


class Parameters(Cells):
    r1: Lanes
    m0: Lanes
    r2star: Lanes


class Work(Cells):
    # Each scan's signal at TE 0.
    s0: LaneArray
    decay_status: Lanes
    t1: T1Work


class Maps(Cells):
    T1map: Lanes
    R1map: Lanes
    M0map: Amplitude
    R2starmap: Lanes
    T2starmap: Lanes


@jit
def signal(at: Parameters, known: Known, protocol: Protocol, work: Work, curve: LaneArray) -> None:
    scans = protocol.scans
    set_tangents(scans.flips, known.b1, work.t1.tangents)
    for i in range(work.s0.size):
        work.s0[i] = at.m0 * spoiled_signal(work.t1.tangents[i], -math.expm1(-scans.trs[i] * at.r1))
    echo_signals(work.s0, at.r2star, protocol.echoes, curve)


@jit
def estimate(y: LaneArray, known: Known, protocol: Protocol, work: Work, found: Parameters) -> Status:
    edges, decay = protocol.echoes.edges, work.t1.curves.g
    work.decay_status, found.r2star = fit_echoes(y, protocol.echoes, work.t1.curves, work.s0)
    for scan in range(work.s0.size):
        # An angle with more echoes has a better S0.
        own = part(decay, edges[scan], edges[scan + 1] - edges[scan])
        work.t1.weights[scan] = math.sqrt(dot(own, own)) if 2 < work.s0.size < y.size else 1.0
    status, found.r1, found.m0 = fit_t1(work.s0, known.b1, protocol.scans, work.t1)
    return then(work.decay_status, status)


@jit
def derive(at: Parameters, known: Known, protocol: Protocol, work: Work, out: Maps) -> Status:
    out.T1map = true_t1(at.r1, known.b1, protocol.scans)
    out.R1map, out.M0map = 1.0 / out.T1map, at.m0
    out.R2starmap, out.T2starmap = decay_maps(work.decay_status, at.r2star)
    return where(out.T1map > 0.0, FITTED, AT_BOUND)


SPGR = VoxelKernel("spgr", estimate, signal, derive)


def model(
    flips: Sequence[float],
    trs: Sequence[float],
    sizes: Sequence[int] = (),
    echo_times: Sequence[float] = (),
    correction: Sequence[float] = (),
) -> VoxelModel:
    """`sizes` counts the echoes at each flip angle."""
    sizes = sizes or [1] * len(flips)
    echoes = echoes_of(echo_times if max(sizes) > 1 else [0.0] * len(sizes), sizes)
    return VoxelModel(
        SPGR,
        Protocol(scans=scans_of(flips, trs, correction), echoes=echoes),
        parameters=2 + (max(sizes) > 1),
        sizes={"s0": len(flips), **t1_sizes(len(flips))},
    )
