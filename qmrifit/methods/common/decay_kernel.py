"""Exponential decay, S = S0 exp(-R t): alone, or with one rate for the echoes of several scans."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from qmrifit.engine.dialect import (
    Amplitude,
    Cells,
    Doubles,
    Integers,
    LaneArray,
    Lanes,
    Mask,
    Nothing,
    Range,
    Status,
    declared,
    inline,
    jit,
    part,
    where,
)
from qmrifit.engine.separable import Curves, Search, separable_solver
from qmrifit.engine.status import AT_BOUND, FITTED, NO_SIGNAL, PARTLY_FITTED
from qmrifit.engine.voxel_loop import VoxelKernel
from qmrifit.engine.voxels import VoxelModel
from qmrifit.toolkit.declaration import RATE_BOUNDS
from qmrifit.toolkit.series import edges as group_edges


@declared
class Echoes:
    """Those of several scans, one scan after another. The first is the earliest."""

    times: Doubles
    # Where each scan begins, and the last ends.
    edges: Integers
    rates: Range


def echoes_of(times: Sequence[float], sizes: Sequence[int], fastest: float = math.inf) -> Echoes:
    slowest, limit = RATE_BOUNDS
    return Echoes(times=times, edges=group_edges(sizes), rates=Range(low=slowest, high=min(limit, fastest)))


@jit
def decay_from(first: float, rate: Lanes, times: Doubles, curve: LaneArray) -> None:
    """exp(-rate (t - first)). A gap that repeats needs no new exponential."""
    gap, factor, value = 0.0, 1.0, 1.0
    for i in range(times.size):
        if times[i] == first:
            value = 1.0
        else:
            since = times[i] - (times[i - 1] if i else first)
            if abs(since - gap) > 1e-12:
                gap, factor = since, math.exp(min(-rate * since, 60.0))
            value *= factor
        curve[i] = value


class _Scaled(NamedTuple):
    times: Doubles
    # The solver's parameter is the rate in this unit.
    unit: Lanes


@inline
def _shape(scaled_rate: Lanes, _q: Lanes, context: _Scaled, curves: Curves) -> None:
    times = context.times
    decay_from(times[0], scaled_rate * context.unit, times, curves.g)
    for i in range(times.size):
        curves.by_p[i] = (times[0] - times[i]) * context.unit * curves.g[i]


_solve = separable_solver(_shape, two_parameters=False)


@jit
def has_dropout(y: LaneArray) -> Mask:
    """Whether a sample is missing (not positive) although the signal has not died away."""
    missing = ~(y[0] > 0.0)
    for i in range(1, y.size):
        missing |= (y[i] <= 0.0) & (min(y[i - 1], y[i + 1 if i + 1 < y.size else i - 1]) > 0.4 * y[0])
    return missing


@jit
def fit_decay(y: LaneArray, echoes: Echoes, curves: Curves, s0: LaneArray) -> tuple[Status, Lanes]:
    """Returns the status and R, and writes each scan's S0."""
    times, edges = echoes.times, echoes.edges
    drop, area, span = 0.0 * y[0], 0.0 * y[0], 0.0
    whole = y[0] > 0.0
    for scan in range(edges.size - 1):
        first, last = edges[scan], edges[scan + 1] - 1
        whole &= ~has_dropout(part(y, first, last + 1 - first))
        drop += y[first] - y[last]
        span = max(span, times[last] - times[first])
        for i in range(first, last):
            area += (y[i] + y[i + 1]) * (0.5 * (times[i + 1] - times[i]))
    # A decay's drop over its area is its rate, which gives a start without logarithms.
    start = where(area > 0.0, drop / area, 1.0 / span)
    unit = max(start, 1.0 / span)
    search = Search(start / unit, echoes.rates.low / unit, echoes.rates.high / unit)
    found = _solve(y, edges, _Scaled(times, unit), search, Search(0.0, 0.0, 0.0), whole, curves, s0)
    rate = found.p * unit
    back = math.exp(rate * times[0])
    for scan in range(s0.size):
        s0[scan] *= back
        whole &= s0[scan] > 0.0
    return where(whole, found.status, NO_SIGNAL), rate


@jit
def fit_echoes(y: LaneArray, echoes: Echoes, curves: Curves, s0: LaneArray) -> tuple[Status, Lanes]:
    """The status, R2* and the signals at TE 0, for a T1 fit. One echo a scan is taken as it is."""
    if s0.size == y.size:
        whole = y[0] > 0.0
        for i in range(y.size):
            s0[i], whole = y[i], whole & (y[i] > 0.0)
        return where(whole, FITTED, NO_SIGNAL), 0.0 * y[0]
    status, rate = fit_decay(y, echoes, curves, s0)
    # Noise hides a slow decay, as in CSF, but the signal at TE 0 is then known all the better.
    return where((status == AT_BOUND) & (rate < 2.0 * echoes.rates.low), PARTLY_FITTED, status), rate


@jit
def echo_signals(s0: LaneArray, rate: Lanes, echoes: Echoes, curve: LaneArray) -> None:
    first = echoes.times[0]
    decay_from(first, rate, echoes.times, curve)
    lead = math.exp(-rate * first)
    for scan in range(s0.size):
        for i in range(echoes.edges[scan], echoes.edges[scan + 1]):
            curve[i] *= lead * s0[scan]


@inline
def decay_maps(status: Status, rate: Lanes) -> tuple[Lanes, Lanes]:
    """R2* and T2* after `fit_echoes`, or 0 where there is none."""
    measured = (status == FITTED) & (rate > 0.0)
    return where(measured, rate, 0.0), where(measured, 1.0 / rate, 0.0)


class Parameters(Cells):
    rate: Lanes
    s0: LaneArray


class Maps(Cells):
    time: Lanes
    rate: Lanes
    S0map: Amplitude


@jit
def estimate(y: LaneArray, _known: Nothing, echoes: Echoes, work: Curves, found: Parameters) -> Status:
    status, found.rate = fit_decay(y, echoes, work, found.s0)
    return status


@jit
def signal(at: Parameters, _known: Nothing, echoes: Echoes, _work: Curves, curve: LaneArray) -> None:
    echo_signals(at.s0, at.rate, echoes, curve)


@jit
def derive(at: Parameters, _known: Nothing, _echoes: Echoes, _work: Curves, out: Maps) -> Status:
    out.time, out.rate, out.S0map = 1.0 / at.rate, at.rate, at.s0[0]
    return FITTED


DECAY = VoxelKernel("decay", estimate, signal, derive)


def model(times: Sequence[float], time_map: str, rate_map: str) -> VoxelModel:
    """Times in rising order."""
    # A decay that is over before the second image cannot be measured.
    echoes = echoes_of(times, [len(times)], fastest=12 / sorted(set(times))[1])
    return VoxelModel(
        DECAY, echoes, parameters=2, sizes={"s0": 1}, renamed={"time": time_map, "rate": rate_map}
    )
