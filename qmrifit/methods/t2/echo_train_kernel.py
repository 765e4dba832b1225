"""One T2 and the refocusing angle, from a table of CPMG echo trains interpolated bicubically.

The trains are even in the shortfall d = 180 degrees - angle, so d^2 is fitted: it has no flat end at 180
degrees. Each voxel reads its own rows of the table, so the vectors here run along the echoes.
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
    Nothing,
    PerSignal,
    Status,
    clip,
    declared,
    fill,
    inline,
    jit,
    part,
)
from qmrifit.engine.lookup import best_match
from qmrifit.engine.separable import Curves, Search, separable_solver
from qmrifit.engine.status import FITTED, NO_SIGNAL
from qmrifit.engine.voxel_loop import VoxelKernel
from qmrifit.engine.voxels import VoxelModel
from qmrifit.methods.common.decay_kernel import has_dropout
from qmrifit.methods.t2.epg_kernel import echo_trains

# By how many noise variances a fit at a lower angle must lower the sum of squares.
_VARIANCES = 8.0
# By what factor it must, if its T2 is under half the first echo time: this far above the bound in ln T2.
_MARGIN_OF_UNLIKELY, _UNLIKELY = 10.0, 0.7
_T2_STEP, _ANGLE_STEP = 0.1, math.radians(2)
_LEAST_D_SQUARED = 1e-8


@declared
class Protocol:
    # By d, ln T2 and echo, with a spare node beyond each end.
    trains: Doubles
    first_log_t2: float
    t2_nodes: int
    angle_nodes: int
    edges: Integers
    # The starts, as rows of one d each, and their trains of length 1.
    start_log_t2: Doubles
    start_d: Doubles
    unit_trains: Floats
    # A result below this ln T2 is in doubt.
    doubtful: float


class Parameters(Cells):
    log_t2: Lanes
    s0: Lanes
    cos_angle: Lanes


class Work(Cells):
    curves: Curves
    amplitude: PerSignal


class Maps(Cells):
    T2map: Lanes
    R2map: Lanes
    S0map: Amplitude
    RefocusingAngle: Lanes


class _Spline(NamedTuple):
    """The first of four nodes, their weights, and the weights' derivatives."""

    node: int
    weights: tuple[float, float, float, float]
    slopes: tuple[float, float, float, float]


@inline
def _catmull_rom(position: float, nodes: int) -> _Spline:
    node = int(clip(position, 0.0, nodes - 4.0))
    t = position - node
    u = 1.0 - t
    weights = (
        -0.5 * t * u * u,
        1.0 + t * t * (1.5 * t - 2.5),
        1.0 + u * u * (1.5 * u - 2.5),
        -0.5 * u * t * t,
    )
    slopes = (0.5 * u * (3.0 * t - 1.0), t * (4.5 * t - 5.0), u * (5.0 - 4.5 * u), 0.5 * t * (3.0 * t - 2.0))
    return _Spline(node, weights, slopes)


@jit
def _shape(log_t2: float, d_squared: float, protocol: Protocol, curves: Curves) -> None:
    g, by_p, by_q, n, d = curves.g, curves.by_p, curves.by_q, curves.g.size, math.sqrt(d_squared)
    by_t2 = _catmull_rom((log_t2 - protocol.first_log_t2) / _T2_STEP, protocol.t2_nodes)
    by_d = _catmull_rom(d / _ANGLE_STEP, protocol.angle_nodes)
    (w0, w1, w2, w3), (s0, s1, s2, s3) = by_t2.weights, by_t2.slopes
    fill(curves.flat, 0.0)
    for j in range(4):
        four = part(protocol.trains, ((by_d.node + j) * protocol.t2_nodes + by_t2.node) * n, 4 * n)
        weight, q_weight = by_d.weights[j], by_d.slopes[j] / (2.0 * d * _ANGLE_STEP)
        for i in range(n):
            a, b, c, e = four[i], four[n + i], four[2 * n + i], four[3 * n + i]
            value = w0 * a + w1 * b + w2 * c + w3 * e
            g[i] += weight * value
            by_p[i] += weight / _T2_STEP * (s0 * a + s1 * b + s2 * c + s3 * e)
            by_q[i] += q_weight * value


_solve = separable_solver(_shape, two_parameters=True)


@jit
def signal(at: Parameters, _known: Nothing, protocol: Protocol, work: Work, curve: LaneArray) -> None:
    d = math.acos(-at.cos_angle)
    _shape(at.log_t2, max(d * d, _LEAST_D_SQUARED), protocol, work.curves)
    for i in range(curve.size):
        curve[i] = at.s0 * work.curves.g[i]


@jit
def estimate(y: LaneArray, _known: Nothing, protocol: Protocol, work: Work, found: Parameters) -> Status:
    if has_dropout(y):
        return NO_SIGNAL
    n, columns, shortest = y.size, protocol.start_log_t2.size, protocol.first_log_t2
    longest, widest = shortest + _T2_STEP * (protocol.t2_nodes - 3), _ANGLE_STEP * (protocol.angle_nodes - 3)
    least, status = math.inf, NO_SIGNAL
    # A shorter T2 at a low angle can mimic a longer one near 180 degrees. So after a doubtful result every
    # angle gets a start, from 180 degrees down, and a lower one must fit better than noise could make it.
    for row in range(-1, protocol.start_d.size):
        first, count = (0, protocol.start_d.size * columns) if row < 0 else (row * columns, columns)
        best = first + int(best_match(y, part(protocol.unit_trains, first * n, count * n)))
        d = protocol.start_d[best // columns]
        t2s = Search(protocol.start_log_t2[best % columns], shortest, longest)
        angles = Search(d * d, _LEAST_D_SQUARED, widest * widest)
        trial = _solve(y, protocol.edges, protocol, t2s, angles, y[0] > 0.0, work.curves, work.amplitude)
        if row < 0 and trial.p < protocol.doubtful:
            continue
        likely = trial.status == FITTED and trial.p > shortest + _UNLIKELY
        margin = 1.0 + _VARIANCES / max(n - 3, 1) if likely else _MARGIN_OF_UNLIKELY
        if trial.cost * (1.0 if status != FITTED else margin) < least:
            least, status = trial.cost, trial.status
            found.log_t2, found.s0, found.cos_angle = (
                trial.p,
                work.amplitude[0],
                -math.cos(math.sqrt(trial.q)),
            )
        if row < 0:
            break
    return status


@jit
def derive(at: Parameters, _known: Nothing, _protocol: Protocol, _work: Work, out: Maps) -> Status:
    out.T2map, out.R2map, out.S0map = math.exp(at.log_t2), math.exp(-at.log_t2), at.s0
    out.RefocusingAngle = math.acos(at.cos_angle) * (180.0 / math.pi)
    return FITTED


ECHO_TRAIN = VoxelKernel("echo_train", estimate, signal, derive, lanes=False)


def epg_model(spacing: float, numbers: Sequence[int], t1: float = 0.0) -> VoxelModel:
    log_t2 = np.arange(math.log(spacing * numbers[0] / 4) - _T2_STEP, math.log(15.0) + 2 * _T2_STEP, _T2_STEP)
    shortfall = np.arange(-1, 67) * _ANGLE_STEP
    trains = echo_trains(np.exp(log_t2), np.pi - shortfall, spacing, numbers, t1)
    some_angles, some_t2 = slice(3, -1, 7), slice(2, -1, 3)
    starts = trains[some_angles, some_t2]
    protocol = Protocol(
        trains=trains,
        first_log_t2=log_t2[1],
        t2_nodes=log_t2.size,
        angle_nodes=shortfall.size,
        edges=[0, len(numbers)],
        start_log_t2=log_t2[some_t2],
        start_d=shortfall[some_angles],
        unit_trains=starts / np.linalg.norm(starts, axis=-1, keepdims=True),
        # The first echo is what tells a low angle from a long T2.
        doubtful=math.log(2.5 * spacing) if numbers[0] == 1 else math.inf,
    )
    return VoxelModel(ECHO_TRAIN, protocol, parameters=3)
