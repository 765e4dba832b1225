"""A regularised T2 spectrum with the refocusing angle fitted, and its myelin water fraction.

    S = K(angle) x,    x >= 0,    minimising |S - y|^2 + mu^2 |x|^2

Each column of K is the echo train of one T2.
"""

import math
from collections.abc import Sequence

import numpy as np

from qmrifit.engine.dialect import (
    Amplitudes,
    Cells,
    Doubles,
    LaneArray,
    Lanes,
    Nothing,
    PerSignal,
    Status,
    clip,
    copy,
    declared,
    dot,
    fill,
    inline,
    jit,
    part,
)
from qmrifit.engine.nnls import Nnls, nnls_sizes, solve_nnls
from qmrifit.engine.status import FITTED, NO_SIGNAL, NOT_CONVERGED
from qmrifit.engine.voxel_loop import VoxelKernel
from qmrifit.engine.voxels import VoxelModel
from qmrifit.methods.common.decay_kernel import has_dropout
from qmrifit.methods.t2.epg_kernel import echo_trains

_LOWEST_LOG_MU, _HIGHEST_LOG_MU = -8.0, 2.0
_COARSE_STEP, _RANK = 4, 7


@declared
class Protocol:
    log_t2: Doubles
    # In degrees.
    angles: Doubles
    # For each angle: K, by T2 and echo; K'K; and with the next angle's L, K'L + L'K.
    trains: Doubles
    grams: Doubles
    cross_grams: Doubles
    # For every few angles, from the second: the leading singular vectors of K.
    spans: Doubles
    by_chi2: bool
    chi2_factor: float
    by_lcurve: bool
    # For each T2, 1 if it lies in the window.
    in_myelin: Doubles
    in_middle: Doubles


class Parameters(Cells):
    angle: Lanes
    amplitudes: LaneArray


class Work(Cells):
    # K and K'K at the fitted angle.
    trains: LaneArray
    gram: LaneArray
    # The unregularised misfit at each angle, or -1 until it is known.
    costs: LaneArray
    # A lower bound of it, for each of the spans.
    bounds: LaneArray
    fitted: PerSignal
    nnls: Nnls
    # The unregularised spectrum of the voxel before.
    last: LaneArray


class Maps(Cells):
    MWFmap: Lanes
    # The geometric mean T2 of each window.
    myelin: Lanes
    middle: Lanes
    angle: Lanes
    spectrum: Amplitudes


@jit
def _mix(trains: Doubles, amplitudes: LaneArray, curve: LaneArray) -> None:
    fill(curve, 0.0)
    for j in range(amplitudes.size):
        if amplitudes[j] > 0.0:
            train, amplitude = part(trains, j * curve.size, curve.size), amplitudes[j]
            for i in range(curve.size):
                curve[i] += amplitude * train[i]


@jit
def _misfit(y: LaneArray, trains: Doubles, gram: Doubles, ridge: float, work: Work) -> float:
    """Solves, and returns the sum of squared residuals; infinity if the solver failed."""
    if not solve_nnls(gram, ridge, work.nnls):
        return math.inf
    _mix(trains, work.nnls.x, work.fitted)
    total = 0.0
    for i in range(y.size):
        total += (y[i] - work.fitted[i]) ** 2
    return total


@jit
def _correlate(trains: Doubles, y: LaneArray, target: LaneArray) -> None:
    for j in range(target.size):
        target[j] = dot(part(trains, j * y.size, y.size), y)


@inline
def _at_node(table: Doubles, node: int, like: LaneArray) -> Doubles:
    return part(table, node * like.size, like.size)


@jit
def _node_misfit(y: LaneArray, node: int, protocol: Protocol, work: Work) -> float:
    if not 0 <= node < work.costs.size:
        return math.inf
    if work.costs[node] < 0.0:
        trains = _at_node(protocol.trains, node, work.trains)
        _correlate(trains, y, work.nnls.target)
        work.costs[node] = _misfit(y, trains, _at_node(protocol.grams, node, work.gram), 0.0, work)
    return work.costs[node]


@inline
def _vertex(below: float, at: float, above: float) -> float:
    """Where a parabola through three values is least, in steps from the middle one."""
    return clip(0.5 * (below - above) / (below + above - 2.0 * at + 1e-300), -0.5, 0.5)


@jit
def _best_angle(y: LaneArray, protocol: Protocol, work: Work) -> float:
    """The fractional node of the angle with the least unregularised misfit."""
    costs, bounds, total = work.costs, work.bounds, dot(y, y)
    fill(costs, -1.0)
    # Amplitudes that may be negative fit at least as well, and need no NNLS. That rules most angles out.
    likely = 0
    for coarse in range(bounds.size):
        bounds[coarse] = total
        for vector in range(coarse * _RANK, (coarse + 1) * _RANK):
            bounds[coarse] -= dot(part(protocol.spans, vector * y.size, y.size), y) ** 2
        likely = coarse if bounds[coarse] < bounds[likely] else likely
    is_inner = 0 < likely < bounds.size - 1
    shift = _vertex(bounds[likely - 1], bounds[likely], bounds[likely + 1]) if is_inner else 0.0
    best = int((likely + shift) * _COARSE_STEP + 1.5)
    least = _node_misfit(y, best, protocol, work)
    for coarse in range(-1, bounds.size):
        node = best if coarse < 0 else coarse * _COARSE_STEP + 1
        if coarse >= 0 and (bounds[coarse] >= least or abs(node - best) < _COARSE_STEP):
            continue
        if _node_misfit(y, node, protocol, work) <= least:
            best, least = node, costs[node]
            for step in (1, -1):
                while _node_misfit(y, best + step, protocol, work) < least:
                    best += step
                    least = costs[best]
    if not 0 < best < costs.size - 1:
        return float(best)
    return best + _vertex(costs[best - 1], least, costs[best + 1])


@jit
def _set_angle(position: float, protocol: Protocol, work: Work) -> None:
    """K is interpolated linearly, so K'K is a parabola."""
    node = min(int(position), protocol.angles.size - 2)
    trains, gram, t = work.trains, work.gram, position - node
    low, high = _at_node(protocol.trains, node, trains), _at_node(protocol.trains, node + 1, trains)
    for i in range(trains.size):
        trains[i] = low[i] + t * (high[i] - low[i])
    low, high = _at_node(protocol.grams, node, gram), _at_node(protocol.grams, node + 1, gram)
    cross = _at_node(protocol.cross_grams, node, gram)
    for i in range(gram.size):
        gram[i] = (1.0 - t) * (1.0 - t) * low[i] + t * (1.0 - t) * cross[i] + t * t * high[i]


@jit
def _raise_misfit(y: LaneArray, plain: float, factor: float, work: Work) -> float:
    """Find the mu that raises the misfit by `factor`. ln(excess) is nearly a line in ln(mu)."""
    low, high = -16.0, _HIGHEST_LOG_MU
    log_mu = clip(0.5 * math.log(plain / (y[0] * y[0])) - 0.5, low, high)
    last_log_mu = last_error = 0.0
    misfit = plain
    for attempt in range(30):
        misfit = _misfit(y, work.trains, work.gram, math.exp(2.0 * log_mu), work)
        error = math.log(max((misfit - plain) / ((factor - 1.0) * plain), 1e-12))
        if abs(error) < 0.005 or high - low < 1e-3:
            break
        low, high = (low, log_mu) if error > 0.0 else (log_mu, high)
        slope = clip((error - last_error) / (log_mu - last_log_mu), 0.3, 6.0) if attempt else 2.5
        last_log_mu, last_error = log_mu, error
        log_mu -= error / slope
        if not low < log_mu < high:
            log_mu = 0.5 * (low + high)
    return misfit


@jit
def _corner(y: LaneArray, work: Work) -> float:
    """The ln(mu) where the L-curve bends most, among points far enough apart to show a bend."""
    ax = ay = bx = by = 0.0
    points, sharpest, b_log_mu, best = 0, -math.inf, 0.0, _LOWEST_LOG_MU
    for node in range(41):
        log_mu = _LOWEST_LOG_MU + node * (_HIGHEST_LOG_MU - _LOWEST_LOG_MU) / 40.0
        cx = math.log(_misfit(y, work.trains, work.gram, math.exp(2.0 * log_mu), work) + 1e-300)
        cy = math.log(dot(work.nnls.x, work.nnls.x) + 1e-300)
        last = (cx - bx) ** 2 + (cy - by) ** 2
        if points and last < 0.01:
            continue
        if points >= 2:
            sides = ((bx - ax) ** 2 + (by - ay) ** 2) * last * ((cx - ax) ** 2 + (cy - ay) ** 2)
            curvature = ((bx - ax) * (cy - by) - (by - ay) * (cx - bx)) / math.sqrt(sides)
            if curvature > sharpest:
                sharpest, best = curvature, b_log_mu
        ax, ay, bx, by, b_log_mu, points = bx, by, cx, cy, log_mu, points + 1
    return best


@jit
def signal(at: Parameters, _known: Nothing, _protocol: Protocol, work: Work, curve: LaneArray) -> None:
    _mix(work.trains, at.amplitudes, curve)


@jit
def estimate(y: LaneArray, _known: Nothing, protocol: Protocol, work: Work, found: Parameters) -> Status:
    if has_dropout(y):
        return NO_SIGNAL
    # A solution does not depend on its start, and the last voxel's two spectra are near this one's.
    copy(work.last, work.nnls.x)
    position = _best_angle(y, protocol, work)
    _set_angle(position, protocol, work)
    _correlate(work.trains, y, work.nnls.target)
    misfit = _misfit(y, work.trains, work.gram, 0.0, work)
    if misfit < math.inf:
        copy(work.nnls.x, work.last)
    if protocol.by_chi2 and 1e-20 * y[0] * y[0] < misfit < math.inf:
        copy(found.amplitudes, work.nnls.x)
        misfit = _raise_misfit(y, misfit, protocol.chi2_factor, work)
    elif protocol.by_lcurve:
        misfit = _misfit(y, work.trains, work.gram, math.exp(2.0 * _corner(y, work)), work)
    copy(work.nnls.x, found.amplitudes)
    found.angle = protocol.angles[0] + position * (protocol.angles[1] - protocol.angles[0])
    return FITTED if misfit < math.inf else NOT_CONVERGED


@jit
def _mean_t2(amplitudes: LaneArray, in_window: Doubles, log_t2: Doubles) -> float:
    total, moment = dot(amplitudes, in_window), 0.0
    for j in range(amplitudes.size):
        moment += in_window[j] * amplitudes[j] * log_t2[j]
    return math.exp(moment / total) if total > 0.0 else 0.0


@jit
def derive(at: Parameters, _known: Nothing, protocol: Protocol, _work: Work, out: Maps) -> Status:
    total = 0.0
    for j in range(at.amplitudes.size):
        total += at.amplitudes[j]
    out.MWFmap, out.angle = 100.0 * dot(at.amplitudes, protocol.in_myelin) / total, at.angle
    out.myelin = _mean_t2(at.amplitudes, protocol.in_myelin, protocol.log_t2)
    out.middle = _mean_t2(at.amplitudes, protocol.in_middle, protocol.log_t2)
    copy(part(at.amplitudes, 0, out.spectrum.size), out.spectrum)
    return FITTED if total > 0.0 else NOT_CONVERGED


SPECTRUM = VoxelKernel("spectrum", estimate, signal, derive, lanes=False, has_errors=False)


def spectrum_model(
    spacing: float,
    numbers: Sequence[int],
    t2: np.ndarray,
    *,
    t1: float,
    myelin_t2: float,
    middle_t2: float,
    regularisation: str,
    chi2_factor: float,
    spectrum: bool,
) -> VoxelModel:
    """With `spectrum`, the outputs end with one for each T2."""
    angles = np.arange(50.0, 181.0, 2.0)
    trains = echo_trains(t2, np.radians(angles), spacing, numbers, t1)
    cross = trains[:-1] @ trains[1:].swapaxes(1, 2)
    _, vectors = np.linalg.eigh((trains.swapaxes(1, 2) @ trains)[1::_COARSE_STEP])
    spans = vectors[..., -_RANK:].swapaxes(1, 2)
    in_myelin = t2 <= myelin_t2 * (1 + 1e-9)
    protocol = Protocol(
        log_t2=np.log(t2),
        angles=angles,
        trains=trains,
        grams=trains @ trains.swapaxes(1, 2),
        cross_grams=cross + cross.swapaxes(1, 2),
        spans=spans,
        by_chi2=regularisation == "chi2",
        chi2_factor=chi2_factor,
        by_lcurve=regularisation == "lcurve",
        in_myelin=in_myelin,
        in_middle=~in_myelin & (t2 <= middle_t2 * (1 + 1e-9)),
    )
    sizes = {
        "amplitudes": t2.size,
        "trains": t2.size * len(numbers),
        "gram": t2.size**2,
        "costs": angles.size,
    }
    sizes |= {"bounds": len(spans), "last": t2.size, "spectrum": t2.size * spectrum} | nnls_sizes(t2.size)
    return VoxelModel(SPECTRUM, protocol, parameters=5, sizes=sizes)
