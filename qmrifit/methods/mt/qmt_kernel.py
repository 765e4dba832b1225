"""Ramani's two-pool model, as qmt.py states it. The first signal is MT off, which scales the others."""

import math
from collections.abc import Sequence

from qmrifit.engine.batch import then
from qmrifit.engine.dialect import (
    Cells,
    Doubles,
    Floats,
    LaneArray,
    Lanes,
    Mask,
    Signed,
    Status,
    clip,
    declared,
    gather,
    inline,
    jit,
    where,
)
from qmrifit.engine.marquardt import Limits, Marquardt, limits, marquardt_solver
from qmrifit.engine.status import AT_BOUND, FITTED, NO_SIGNAL, PARTLY_FITTED
from qmrifit.engine.voxel_loop import VoxelKernel
from qmrifit.engine.voxels import VoxelModel
from qmrifit.methods.mt.lineshape import super_lorentzian

_BOUND_R1 = 1.0
# The bound pool's T2 is fitted in these units, so that its logarithm is of order 1.
_T2_UNIT = 10e-6
# The bounds of F, R (1/s) and the two T2 (s).
_SIZES, _RATES, _FREE_T2S, _BOUND_T2S = (5e-4, 0.5), (0.5, 100.0), (0.003, 3.0), (3e-6, 50e-6)


@declared
class Line:
    """The absorption line over T2, and its change from node to node, along ln(offset T2)."""

    first_node: float
    step: float
    heights: Floats
    slopes: Floats


@declared
class Protocol:
    # For each MT-on image: in Hz, and the square of the mean amplitude in rad/s.
    offsets: Doubles
    powers: Doubles
    line: Line
    bounds: Limits


class Known(Cells):
    t1: Lanes
    b1: Lanes
    b0: Signed
    # A factor of 1 on the MT-off image. Its error carries that image's noise into the maps'.
    off_gain: Lanes


class Parameters(Cells):
    log_size: Lanes
    log_rate: Lanes
    log_free_t2: Lanes
    log_bound_t2: Lanes


class Work(Cells):
    off: Lanes
    # 1 for a parameter that has ended inside its bounds, else 0.
    has_rate: Lanes
    has_free_t2: Lanes
    has_bound_t2: Lanes
    solver: Marquardt


class Maps(Cells):
    MPFmap: Lanes
    ExchangeRate: Lanes
    bound_T2map: Lanes
    free_T2map: Lanes


@inline
def _absorption(line: Line, product: Lanes) -> Lanes:
    """By cubic interpolation, whose slope has no steps."""
    position = clip((math.log(product) - line.first_node) / line.step, 0.0, line.heights.size - 1.001)
    t, low = position - math.floor(position), gather(line.heights, position)
    rise = gather(line.heights, position + 1.0) - low
    bend = (1.0 - t) * (gather(line.slopes, position) - rise) - t * (
        gather(line.slopes, position + 1.0) - rise
    )
    return low + t * (rise + (1.0 - t) * bend)


@jit
def signal(at: Parameters, known: Known, protocol: Protocol, work: Work, curve: LaneArray) -> None:
    rate, bound_t2 = math.exp(at.log_rate), _T2_UNIT * math.exp(at.log_bound_t2)
    outflow, free_r2, r1 = rate * math.exp(at.log_size), math.exp(-at.log_free_t2), 1.0 / known.t1
    # The free pool's own rate, from the observed one. An exchange slower than that has no meaning.
    free_r1 = r1 - outflow * (_BOUND_R1 - r1) / max(_BOUND_R1 - r1 + rate, 0.25 * rate)
    curve[0] = work.off * known.off_gain
    for i in range(protocol.offsets.size):
        offset, power = abs(protocol.offsets[i] + known.b0), protocol.powers[i] * known.b1 * known.b1
        bound = _BOUND_R1 + math.pi * power * bound_t2 * _absorption(protocol.line, offset * bound_t2)
        free = free_r1 + power * free_r2 / (4.0 * math.pi * math.pi * offset * offset)
        left = (free_r1 * (bound + rate) + _BOUND_R1 * outflow) / (free * (bound + rate) + outflow * bound)
        curve[i + 1] = curve[0] * left


_solve = marquardt_solver(signal)


@inline
def _inside(value: Lanes, low: float, high: float) -> Mask:
    return (value > 1.001 * low) & (value < 0.999 * high)


@jit
def estimate(y: LaneArray, known: Known, protocol: Protocol, work: Work, found: Parameters) -> Status:
    work.off = y[0]
    found.log_size, found.log_rate = math.log(0.12), math.log(15.0)
    found.log_free_t2, found.log_bound_t2 = math.log(0.04), math.log(11e-6 / _T2_UNIT)
    status = _solve(y, known, protocol, work, found, protocol.bounds, work.solver)
    has_rate = _inside(math.exp(found.log_rate), *_RATES)
    has_free_t2 = _inside(math.exp(found.log_free_t2), *_FREE_T2S)
    has_bound_t2 = _inside(_T2_UNIT * math.exp(found.log_bound_t2), *_BOUND_T2S)
    work.has_rate, work.has_free_t2 = where(has_rate, 1.0, 0.0), where(has_free_t2, 1.0, 0.0)
    work.has_bound_t2 = where(has_bound_t2, 1.0, 0.0)
    # MPF stays sound where only the exchange is too fast to measure, say.
    status = then(status, where(has_rate & has_free_t2 & has_bound_t2, FITTED, PARTLY_FITTED))
    status = then(status, where(_inside(math.exp(found.log_size), *_SIZES), FITTED, AT_BOUND))
    return where(y[0] > 0.0, status, NO_SIGNAL)


@jit
def derive(at: Parameters, _known: Known, _protocol: Protocol, work: Work, out: Maps) -> Status:
    out.MPFmap = 100.0 / (1.0 + math.exp(-at.log_size))
    out.ExchangeRate = work.has_rate * math.exp(at.log_rate)
    out.bound_T2map = work.has_bound_t2 * _T2_UNIT * math.exp(at.log_bound_t2)
    out.free_T2map = work.has_free_t2 * math.exp(at.log_free_t2)
    return FITTED


RAMANI = VoxelKernel("ramani", estimate, signal, derive)


def _logs(bounds: tuple[float, float], unit: float = 1.0) -> tuple[float, float]:
    low, high = bounds
    return math.log(low / unit), math.log(high / unit)


def model(offsets: Sequence[float], amplitudes: Sequence[float]) -> VoxelModel:
    """For each MT-on image: its offset in Hz, and in rad/s the continuous wave of the same mean power."""
    nodes, heights, slopes = super_lorentzian()
    step = nodes[1] - nodes[0]
    protocol = Protocol(
        offsets=offsets,
        powers=[amplitude**2 for amplitude in amplitudes],
        line=Line(first_node=nodes[0], step=step, heights=heights, slopes=step * slopes),
        bounds=limits(
            Parameters,
            log_size=_logs(_SIZES),
            log_rate=_logs(_RATES),
            log_free_t2=_logs(_FREE_T2S),
            log_bound_t2=_logs(_BOUND_T2S, _T2_UNIT),
        ),
    )
    return VoxelModel(RAMANI, protocol, parameters=5)
