"""Two readout blocks after one preparation: T1 from MP2RAGE, or B1 from SA2RAGE.

The blocks share one phase. Their signed ratio s1/s2 is tabulated over a known value (rows) and the
logarithm of the unknown (columns).
"""

import math
from collections.abc import Sequence

import numpy as np

from qmrifit.engine.dialect import (
    Amplitude,
    Cells,
    Floats,
    LaneArray,
    Lanes,
    Status,
    declared,
    inline,
    jit,
    where,
)
from qmrifit.engine.lookup import FallingTable, between_rows, invert_falling
from qmrifit.engine.separable import Curves
from qmrifit.engine.status import AT_BOUND, FITTED
from qmrifit.engine.voxel_loop import VoxelKernel
from qmrifit.engine.voxels import VoxelModel
from qmrifit.methods.common.decay_kernel import Echoes, decay_maps, echo_signals, echoes_of, fit_echoes

# The order of the signals. The second block's later echoes follow, as magnitudes.
_FIRST_REAL, _FIRST_IMAGINARY, _SECOND_REAL, _SECOND_IMAGINARY = range(4)


@declared
class Axis:
    start: float
    step: float


@declared
class Protocol:
    ratios: FallingTable
    # |(s1, s2)| at the same nodes.
    lengths: Floats
    rows: Axis
    log_columns: Axis
    largest_ratio: float
    first_echo_time: float
    # Of the second block.
    echoes: Echoes


class Known(Cells):
    # B1 for MP2RAGE, T1 for SA2RAGE.
    row: Lanes


class Parameters(Cells):
    ratio: Lanes
    # The second block as it would be at the first block's echo time.
    real: Lanes
    imaginary: Lanes
    r2star: Lanes


class Work(Cells):
    echoes: LaneArray
    s0: LaneArray
    # The later echoes follow their own fit, whose amplitude is this multiple of the first echo's.
    s0_per_size: Lanes
    decay_status: Lanes
    curves: Curves


class Maps(Cells):
    unknown: Lanes
    R1map: Lanes
    M0map: Amplitude
    R2starmap: Lanes
    T2starmap: Lanes


@inline
def _lag(protocol: Protocol) -> float:
    return protocol.echoes.times[0] - protocol.first_echo_time


@inline
def _size_at_zero(at: Parameters, protocol: Protocol) -> Lanes:
    size = math.sqrt(at.real * at.real + at.imaginary * at.imaginary)
    return size * math.exp(at.r2star * protocol.first_echo_time)


@jit
def signal(at: Parameters, _known: Known, protocol: Protocol, work: Work, curve: LaneArray) -> None:
    curve[_FIRST_REAL], curve[_FIRST_IMAGINARY] = at.ratio * at.real, at.ratio * at.imaginary
    left = math.exp(-at.r2star * _lag(protocol))
    curve[_SECOND_REAL], curve[_SECOND_IMAGINARY] = left * at.real, left * at.imaginary
    if work.echoes.size > 1:
        work.s0[0] = work.s0_per_size * _size_at_zero(at, protocol)
        echo_signals(work.s0, at.r2star, protocol.echoes, work.echoes)
        for i in range(1, work.echoes.size):
            curve[_SECOND_IMAGINARY + i] = work.echoes[i]


@jit
def estimate(y: LaneArray, _known: Known, protocol: Protocol, work: Work, found: Parameters) -> Status:
    x1, y1, x2, y2 = y[_FIRST_REAL], y[_FIRST_IMAGINARY], y[_SECOND_REAL], y[_SECOND_IMAGINARY]
    work.echoes[0] = math.sqrt(x2 * x2 + y2 * y2)
    for i in range(1, work.echoes.size):
        work.echoes[i] = y[_SECOND_IMAGINARY + i]
    work.decay_status, found.r2star = fit_echoes(work.echoes, protocol.echoes, work.curves, work.s0)
    shift = math.exp(where(work.decay_status == FITTED, found.r2star, 0.0) * _lag(protocol))
    x2, y2 = shift * x2, shift * y2

    # The least-squares ratio of two signals that share one phase, in the form that cancels nothing.
    excess, product = x2 * x2 + y2 * y2 - x1 * x1 - y1 * y1, 2.0 * (x1 * x2 + y1 * y2)
    root = math.sqrt(excess * excess + product * product)
    ratio = found.ratio = where(excess > 0.0, product / (excess + root), (root - excess) / product)
    share = 1.0 / (1.0 + ratio * ratio)
    found.real, found.imaginary = share * (ratio * x1 + x2), share * (ratio * y1 + y2)
    if work.echoes.size > 1:
        work.s0_per_size = work.s0[0] / _size_at_zero(found, protocol)
    return work.decay_status


@jit
def derive(at: Parameters, known: Known, protocol: Protocol, work: Work, out: Maps) -> Status:
    row, columns = (known.row - protocol.rows.start) * (1.0 / protocol.rows.step), protocol.ratios.columns
    column = invert_falling(protocol.ratios, row, at.ratio)
    out.unknown = math.exp(protocol.log_columns.start + protocol.log_columns.step * column)
    out.R1map = 1.0 / out.unknown
    out.R2starmap, out.T2starmap = decay_maps(work.decay_status, at.r2star)

    node = min(math.floor(column) + 0.0, columns - 2.0)
    low = between_rows(protocol.lengths, columns, row, node)
    high = between_rows(protocol.lengths, columns, row, node + 1.0)
    length = math.sqrt((1.0 + at.ratio * at.ratio) * (at.real * at.real + at.imaginary * at.imaginary))
    out.M0map = (
        math.exp(out.R2starmap * protocol.first_echo_time) * length / (low + (column - node) * (high - low))
    )
    return where((abs(at.ratio) < protocol.largest_ratio) & (column >= 0.0), FITTED, AT_BOUND)


TWO_BLOCK = VoxelKernel("two_block", estimate, signal, derive)


def _main_fall(ratio: np.ndarray) -> tuple[int, int]:
    """The ends of the stretch that falls furthest. Where T1 is near TR, the ratio may ripple before it."""
    breaks = np.flatnonzero((np.diff(ratio) > 1e-7) | (ratio[1:] < -1e3))
    starts, stops = np.concatenate([[0], breaks + 1]), np.concatenate([breaks, [ratio.size - 1]])
    best = np.argmax(np.arctan(ratio[starts]) - np.arctan(ratio[stops]))
    return int(starts[best]), int(stops[best])


def _cartesian(rows: np.ndarray) -> np.ndarray:
    first, second, phase_difference, *later = rows
    signals = np.empty((len(rows) + 1, first.size), np.float32)
    np.multiply(first, np.cos(phase_difference), out=signals[_FIRST_REAL])
    np.multiply(first, np.sin(phase_difference), out=signals[_FIRST_IMAGINARY])
    signals[_SECOND_REAL], signals[_SECOND_IMAGINARY] = (
        np.where(np.minimum(first, second) < 0, np.nan, second),
        0,
    )
    for i, echo in enumerate(later, 1):
        signals[_SECOND_IMAGINARY + i] = echo
    return signals


def ratio_model(
    signals: tuple[np.ndarray, np.ndarray],
    rows: np.ndarray,
    log_columns: np.ndarray,
    unknown: str,
    largest_ratio: float = math.inf,
    echo_times: Sequence[float] = (0.0,),
    first_echo_time: float = 0.0,
) -> VoxelModel:
    """Inverts tabulated signals, where their ratio falls, for the map named `unknown`.

    Takes both magnitudes, their phase difference, and the second block's later echoes.
    """
    first, second = signals
    ratio = np.where(second > 0, first / np.where(second > 0, second, 1), -1e30).clip(-1e30, 1e30)
    firsts, lasts = zip(*map(_main_fall, ratio))
    protocol = Protocol(
        ratios=FallingTable(values=ratio, columns=log_columns.size, firsts=firsts, lasts=lasts),
        lengths=np.hypot(first, second),
        rows=Axis(start=rows[0], step=rows[1] - rows[0]),
        log_columns=Axis(start=log_columns[0], step=log_columns[1] - log_columns[0]),
        largest_ratio=largest_ratio,
        first_echo_time=first_echo_time,
        echoes=echoes_of(echo_times, [len(echo_times)]),
    )
    return VoxelModel(
        TWO_BLOCK,
        protocol,
        # The blocks' phases agree only in theory, so their mismatch is not taken as a measure of noise.
        parameters=4 + (len(echo_times) > 1),
        sizes={"echoes": len(echo_times), "s0": 1},
        renamed={"unknown": unknown},
        signed=True,
        prepare=_cartesian,
    )
