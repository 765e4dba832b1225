"""Inversion recovery, S = a + b exp(-TI/T1), on magnitudes with their polarity restored, or signed data.

There is one signal for each TI, in rising order; for complex data, real parts and then imaginary parts.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from qmrifit.engine.dialect import (
    Amplitude,
    Cells,
    Doubles,
    Floats,
    Integers,
    LaneArray,
    Lanes,
    Nothing,
    PerSignal,
    Status,
    any_of,
    declared,
    dot,
    gather,
    inline,
    jit,
    part,
    where,
)
from qmrifit.engine.separable import Curves, Search, separable_solver
from qmrifit.engine.status import FITTED, NO_SIGNAL
from qmrifit.engine.voxel_loop import VoxelKernel
from qmrifit.engine.voxels import VoxelFit, VoxelModel
from qmrifit.toolkit.declaration import T1_BOUNDS

# Inversion times count as close within this share of the time since the first image.
_CLOSE = 0.15


@declared
class Protocol:
    first_time: float
    # Each TI less the first.
    delays: Doubles
    # Of the real parts, and of the imaginary parts if there are any.
    edges: Integers
    is_magnitude: bool
    # A grid from bound to bound, and for each node its centred curve of length 1.
    log_t1: Doubles
    unit_curves: Floats


class Parameters(Cells):
    log_t1: Lanes
    # For each part: a, and b as it is at the first TI.
    offset: LaneArray
    swing: LaneArray


class Work(Cells):
    centred: PerSignal
    means: LaneArray
    swings: LaneArray
    curves: Curves
    # How many of the first magnitudes are really negative.
    negated: Lanes
    # The fit with the next best polarity, and the root of how much larger its sum of squares is.
    rival_log_t1: Lanes
    gap: Lanes


class Maps(Cells):
    T1map: Lanes
    R1map: Lanes
    rival_t1: Lanes
    gap: Amplitude


@jit
def signal(at: Parameters, _known: Nothing, protocol: Protocol, work: Work, curve: LaneArray) -> None:
    n, r1 = protocol.delays.size, math.exp(-at.log_t1)
    for i in range(n):
        left = math.exp(-protocol.delays[i] * r1)
        for side in range(at.offset.size):
            value = at.offset[side] + at.swing[side] * left
            curve[side * n + i] = where(i < work.negated, -value, value)


@inline
def _shape(log_t1: Lanes, _q: Lanes, delays: Doubles, curves: Curves) -> None:
    """Centred, like the data, which eliminates a."""
    g, slopes, r1, n = curves.g, curves.by_p, math.exp(-log_t1), delays.size
    mean = mean_slope = 0.0
    for i in range(n):
        g[i] = math.exp(-delays[i] * r1)
        slopes[i] = delays[i] * r1 * g[i]
        mean, mean_slope = mean + g[i], mean_slope + slopes[i]
    for i in range(n):
        g[i] -= mean * (1.0 / n)
        slopes[i] -= mean_slope * (1.0 / n)
    for i in range(n, g.size):
        g[i], slopes[i] = g[i - n], slopes[i - n]


_solve = separable_solver(_shape, two_parameters=False)


@jit
def _centre(y: LaneArray, negated: Lanes, n: int, work: Work) -> None:
    for side in range(work.means.size):
        total = 0.0
        for i in range(side * n, (side + 1) * n):
            work.centred[i] = where(i < negated, -y[i], y[i])
            total += work.centred[i]
        work.means[side] = total * (1.0 / n)
        for i in range(side * n, (side + 1) * n):
            work.centred[i] -= work.means[side]


@jit
def _best_start(centred: LaneArray, protocol: Protocol) -> Lanes:
    n, start, best = protocol.delays.size, 0.0, -1.0
    for node in range(protocol.log_t1.size):
        score = 0.0
        for side in range(protocol.edges.size - 1):
            along = dot(part(centred, side * n, n), part(protocol.unit_curves, node * n, n))
            score += along * along
        start, best = where(score > best, protocol.log_t1[node], start), max(best, score)
    return start


@jit
def _polarities(y: LaneArray, protocol: Protocol) -> tuple[Lanes, Lanes]:
    """The fewest and the most magnitudes that may be negative; or none, if most are zero.

    The null lies beside the smallest; but noise can reorder those at equal or close times.
    """
    least, null, zeros = y[0], 0.0 * y[0], 0.0
    if not protocol.is_magnitude:
        return null, null
    for i in range(y.size):
        zeros += where(y[i] <= 0.0, 1.0, 0.0)
        null, least = where(y[i] < least, protocol.delays[i], null), min(least, y[i])
    fewest = most = 0.0
    for i in range(y.size):
        fewest += where(null - protocol.delays[i] > _CLOSE * null, 1.0, 0.0)
        most += where(protocol.delays[i] - null <= _CLOSE * null, 1.0, 0.0)
    return fewest, where(2.0 * zeros >= y.size, -1.0, most)


@jit
def estimate(y: LaneArray, _known: Any, protocol: Protocol, work: Work, found: Parameters) -> Status:
    delays, grid, n = protocol.delays, protocol.log_t1, protocol.delays.size
    negated, most = _polarities(y, protocol)
    best_cost = rival_cost = math.inf
    status = NO_SIGNAL
    while any_of(negated <= most):
        splits_repeats = (
            (negated > 0.0) & (negated < n) & (gather(delays, negated) == gather(delays, negated - 1.0))
        )
        wanted = (negated <= most) & ~splits_repeats
        _centre(y, negated, n, work)
        search = Search(_best_start(work.centred, protocol), grid[0], grid[grid.size - 1])
        trial = _solve(
            work.centred,
            protocol.edges,
            delays,
            search,
            Search(0.0, 0.0, 0.0),
            wanted,
            work.curves,
            work.swings,
        )
        best, second = wanted & (trial.cost < best_cost), wanted & (trial.cost < rival_cost)
        work.rival_log_t1 = where(best, found.log_t1, where(second, trial.p, work.rival_log_t1))
        rival_cost = where(best, best_cost, where(second, trial.cost, rival_cost))
        best_cost, status = where(best, trial.cost, best_cost), where(best, trial.status, status)
        found.log_t1, work.negated = where(best, trial.p, found.log_t1), where(best, negated, work.negated)
        # The centred curve is 1 less the mean at the first TI.
        mean = 1.0 - work.curves.g[0]
        for side in range(work.means.size):
            found.swing[side] = where(best, work.swings[side], found.swing[side])
            found.offset[side] = where(best, work.means[side] - work.swings[side] * mean, found.offset[side])
        negated += 1.0
    has_rival = rival_cost < math.inf
    work.rival_log_t1 = where(has_rival, work.rival_log_t1, found.log_t1)
    work.gap = where(has_rival, math.sqrt(rival_cost - best_cost), 0.0)
    return status


@jit
def derive(at: Parameters, _known: Nothing, _protocol: Protocol, work: Work, out: Maps) -> Status:
    out.T1map, out.rival_t1, out.gap = math.exp(at.log_t1), math.exp(work.rival_log_t1), work.gap
    out.R1map = 1.0 / out.T1map
    return FITTED


INVERSION = VoxelKernel("inversion", estimate, signal, derive)


def rival_share(fit: VoxelFit, noise: float) -> np.ndarray:
    """The root of the chance that noise has favoured the wrong polarity, which no derivative shows."""
    odds = np.exp(-0.5 * np.minimum(fit["gap"] / noise, 12) ** 2)
    return np.sqrt(odds / (1 + odds))


def _add_rival(fit: VoxelFit, noise: float) -> None:
    share, rival = rival_share(fit, noise), fit["rival_t1"]
    rival_r1 = np.divide(1, rival, out=np.zeros_like(rival), where=rival > 0)
    for key, other in (("T1map", rival), ("R1map", rival_r1)):
        np.hypot(fit.error(key), share * (other - fit[key]), out=fit.error(key))


def model(inversion_times: Sequence[float], data: str = "magnitude") -> VoxelModel:
    """Times in rising order. `data` is magnitude, signed, or complex."""
    first, (shortest, longest) = inversion_times[0], T1_BOUNDS
    delays, sides = np.array(inversion_times) - first, 2 if data == "complex" else 1
    # A recovery that is over before the first image cannot be measured.
    log_t1 = np.linspace(math.log(max(shortest, first / 12)), math.log(longest), 32)
    curves = np.exp(-delays / np.exp(log_t1)[:, None])
    curves -= curves.mean(axis=1, keepdims=True)
    protocol = Protocol(
        first_time=first,
        delays=delays,
        edges=len(delays) * np.arange(sides + 1),
        is_magnitude=data == "magnitude",
        log_t1=log_t1,
        unit_curves=curves / np.linalg.norm(curves, axis=1, keepdims=True),
    )
    return VoxelModel(
        INVERSION,
        protocol,
        parameters=1 + 2 * sides,
        sizes=dict.fromkeys(("offset", "swing", "means", "swings"), sides),
        signed=data != "magnitude",
        widen_errors=_add_rival,
    )
