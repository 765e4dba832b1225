"""DESPOT1-HIFI: M0, T1 and B1 from spoiled gradient echoes, followed by inversion-prepared magnitudes.

The spoiled images fix about B1² T1, so the search is along B1 alone. Where the prepared signal is negative,
up to three values of B1 fit equally well: the one nearest to a known guide is refined.
"""

import math
from collections.abc import Sequence

import numpy as np

from qmrifit.engine.batch import then
from qmrifit.engine.dialect import (
    Amplitude,
    Cells,
    Doubles,
    LaneArray,
    Lanes,
    Status,
    clip,
    declared,
    fill,
    inline,
    jit,
    part,
    where,
)
from qmrifit.engine.marquardt import Limits, Marquardt, limits, marquardt_solver
from qmrifit.engine.status import AT_BOUND, FITTED
from qmrifit.engine.voxel_loop import VoxelKernel
from qmrifit.engine.voxels import VoxelModel
from qmrifit.methods.t1.hifi_images import Prepared
from qmrifit.methods.t1.spgr_kernel import line_fit, set_tangents, spoiled_signal
from qmrifit.toolkit.declaration import T1_BOUNDS

# The outputs that hold each B1 which fits, as a ratio; or 0.
SOLUTIONS = ("solutions0", "solutions1", "solutions2")
_LOWEST_B1, _HIGHEST_B1, _NODES = 0.25, 2.2, 40
_SHORTEST_T1, _LONGEST_T1 = T1_BOUNDS


@declared
class Blocks:
    """Of each prepared image, as `Prepared` has them."""

    flips: Doubles
    trs: Doubles
    waits: Doubles
    rests: Doubles
    before: Doubles
    after: Doubles
    efficiency: float


@declared
class Protocol:
    flips: Doubles
    trs: Doubles
    blocks: Blocks
    # Misfits that differ by less than this share of the peak signal count as equal.
    slack: float
    bounds: Limits


class Known(Cells):
    guide: Lanes


class Parameters(Cells):
    m0: Lanes
    log_t1: Lanes
    b1: Lanes


class Work(Cells):
    tangents: LaneArray
    # The prepared images' residuals at the last node, and their change to this one.
    residuals: LaneArray
    changes: LaneArray
    # The minima along B1.
    solutions: LaneArray
    costs: LaneArray
    solver: Marquardt


class Maps(Cells):
    T1map: Lanes
    R1map: Lanes
    M0map: Amplitude
    TB1map: Lanes
    solutions: LaneArray


@jit
def _prepared_signal(blocks: Blocks, i: int, r1: Lanes, b1: Lanes) -> Lanes:
    """For M0 = 1. Each pulse and TR keeps the share q of Mz's distance from the spoiled steady state."""
    tangent, recovery = abs(math.tan(b1 * (0.5 * blocks.flips[i]))), -math.expm1(-blocks.trs[i] * r1)
    tipped = 2.0 * tangent * tangent / (1.0 + tangent * tangent)
    log_q, steady = (
        math.log1p(-tipped) - blocks.trs[i] * r1,
        recovery / (recovery + tipped * (1.0 - recovery)),
    )
    waited, rested = math.exp(-blocks.waits[i] * r1), math.exp(-blocks.rests[i] * r1)
    kept, inverted = math.exp((blocks.before[i] + blocks.after[i]) * log_q), blocks.efficiency * waited
    start = 1.0 - waited - inverted * (1.0 - rested + rested * steady * (1.0 - kept))
    start /= 1.0 + inverted * rested * kept
    return abs(tipped / tangent * (steady + (start - steady) * math.exp(blocks.before[i] * log_q)))


@jit
def signal(at: Parameters, _known: Known, protocol: Protocol, work: Work, curve: LaneArray) -> None:
    r1, spoiled = math.exp(-at.log_t1), protocol.flips.size
    set_tangents(protocol.flips, at.b1, work.tangents)
    for i in range(spoiled):
        curve[i] = at.m0 * spoiled_signal(work.tangents[i], -math.expm1(-protocol.trs[i] * r1))
    for i in range(curve.size - spoiled):
        curve[spoiled + i] = at.m0 * _prepared_signal(protocol.blocks, i, r1, at.b1)


_solve = marquardt_solver(signal)


@inline
def _despot1(y: LaneArray, b1: Lanes, protocol: Protocol, work: Work) -> tuple[Lanes, Lanes]:
    """R1 and M0 from the spoiled images alone."""
    set_tangents(protocol.flips, b1, work.tangents)
    return line_fit(part(y, 0, protocol.flips.size), work.tangents, protocol.trs)


@jit
def _find_minima(y: LaneArray, protocol: Protocol, work: Work) -> None:
    """Between two nodes of B1 the residuals are nearly linear, which places a minimum and gives its cost."""
    zero, spoiled, step = 0.0 * y[0], protocol.flips.size, math.log(_HIGHEST_B1 / _LOWEST_B1) / (_NODES - 1)
    fill(work.costs, zero + math.inf)
    fill(work.residuals, zero)
    count, falling = zero, zero > 0.0
    for node in range(_NODES):
        b1 = zero + _LOWEST_B1 * math.exp(node * step)
        r1, m0 = _despot1(y, b1, protocol, work)
        along = length = cost = zero
        for i in range(work.residuals.size):
            residual = m0 * _prepared_signal(protocol.blocks, i, r1, b1) - y[spoiled + i]
            work.changes[i], work.residuals[i] = residual - work.residuals[i], residual
            along, length = along + residual * work.changes[i], length + work.changes[i] * work.changes[i]
        # How far behind this node the minimum lies, in steps.
        back = along / length
        for i in range(work.residuals.size):
            least = work.residuals[i] - clip(back, 0.0, 1.0) * work.changes[i]
            cost += least * least
        is_minimum = (node > 0) & (r1 > 0.0) & (back > 0.0) & ((back <= 1.0) | falling)
        for k in range(work.costs.size):
            own = is_minimum & (min(count, work.costs.size - 1.0) == k) & (cost < work.costs[k])
            work.solutions[k] = where(own, b1 * math.exp(-step * min(back, 1.0)), work.solutions[k])
            work.costs[k] = where(own, cost, work.costs[k])
        count, falling = count + where(is_minimum, 1.0, 0.0), (node > 0) & (back <= 0.0)


@jit
def estimate(y: LaneArray, known: Known, protocol: Protocol, work: Work, found: Parameters) -> Status:
    _find_minima(y, protocol, work)
    best = min(work.costs[0], min(work.costs[1], work.costs[2]))
    nearest, found.b1 = 0.0 * y[0] + math.inf, known.guide
    for k in range(work.costs.size):
        fits = work.costs[k] < 4.0 * best + protocol.slack * protocol.slack
        work.solutions[k] = where(fits, work.solutions[k], 0.0)
        distance = where(fits, abs(math.log(work.solutions[k] / known.guide)), math.inf)
        found.b1, nearest = where(distance < nearest, work.solutions[k], found.b1), min(distance, nearest)
    r1, found.m0 = _despot1(y, found.b1, protocol, work)
    found.log_t1 = -math.log(r1)
    status = _solve(y, known, protocol, work, found, protocol.bounds, work.solver)
    t1 = math.exp(found.log_t1)
    inside = (found.b1 > 1.001 * _LOWEST_B1) & (found.b1 < 0.999 * _HIGHEST_B1) & (best < math.inf)
    inside &= (t1 > 1.001 * _SHORTEST_T1) & (t1 < 0.999 * _LONGEST_T1)
    return then(where(inside, FITTED, AT_BOUND), status)


@jit
def derive(at: Parameters, _known: Known, _protocol: Protocol, work: Work, out: Maps) -> Status:
    out.T1map, out.R1map = math.exp(at.log_t1), math.exp(-at.log_t1)
    out.M0map, out.TB1map = at.m0, 100.0 * at.b1
    for k in range(out.solutions.size):
        out.solutions[k] = work.solutions[k]
    return FITTED


HIFI = VoxelKernel("hifi", estimate, signal, derive)


def model(
    flips: Sequence[float],
    trs: Sequence[float],
    prepared: Sequence[Prepared],
    efficiency: float,
    slack: float = 2e-3,
) -> VoxelModel:
    blocks = Blocks(
        flips=[image.flip for image in prepared],
        trs=[image.tr for image in prepared],
        waits=[max(image.wait, 0) for image in prepared],
        rests=[max(image.rest, 0) for image in prepared],
        before=[image.before for image in prepared],
        after=[image.after for image in prepared],
        efficiency=efficiency,
    )
    bounds = limits(Parameters, log_t1=tuple(np.log(T1_BOUNDS)), b1=(_LOWEST_B1, _HIGHEST_B1))
    sizes = {"tangents": len(flips), "residuals": len(prepared), "changes": len(prepared)}
    sizes |= dict.fromkeys(("solutions", "costs"), len(SOLUTIONS))
    protocol = Protocol(flips=flips, trs=trs, blocks=blocks, slack=slack, bounds=bounds)
    return VoxelModel(HIFI, protocol, parameters=3, sizes=sizes)
