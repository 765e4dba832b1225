"""A regularised T2 spectrum with the refocusing angle fitted, and its myelin water fraction.

Tables: ln T2; angles in degrees; for each angle the trains K, by T2; for each angle K'K; the rule (0 none,
1 chi-square, 2 L-curve) and its factor; membership of the myelin window; of the middle window.
Outputs: MWF in percent, both windows' mean T2, the angle, and if there is room the spectrum.
"""

import math

from qmrifit.engine.driver import voxel_driver
from qmrifit.engine.jit import Array, clip, copy, dot, fill, inline, jit, part, table
from qmrifit.engine.nnls import solve_nnls
from qmrifit.engine.status import FITTED, NO_SIGNAL, NOT_CONVERGED
from qmrifit.methods.common.decay_kernel import has_dropout

_LOG_MU_RANGE = (-8.0, 2.0)
_COARSE_STEP = 8
# The signals, the work array, and the size of the spectrum. Kept small, because it is passed so often.
_Problem = tuple[Array, Array, int]


# The work array holds x, K'y, the fitted signals, K, K'K and the solver's own work.
@inline
def _offsets(n: int, size: int) -> tuple[int, int, int]:
    return 2 * size + n, 2 * size + n + size * n, 2 * size + n + size * (n + size)


@jit
def _solve(problem: _Problem, trains: Array, gram: Array, ridge: float) -> float:
    """Returns the sum of squared residuals; infinity if the solver failed."""
    y, work, size = problem
    x, curve = part(work, 0, size), part(work, 2 * size, y.size)
    own = part(work, _offsets(y.size, size)[2], size * (size + 4))
    if not solve_nnls(gram, part(work, size, size), ridge, x, own):
        return math.inf
    fill(curve, 0.0)
    for j in range(x.size):
        if x[j] > 0.0:
            train, amplitude = part(trains, j * y.size, y.size), x[j]
            for i in range(y.size):
                curve[i] += amplitude * train[i]
    total = 0.0
    for i in range(y.size):
        total += (y[i] - curve[i]) ** 2
    return total


@jit
def _misfit(problem: _Problem, ridge: float) -> float:
    """At the angle that `_set_angle` has set."""
    y, work, size = problem
    trains, gram, _ = _offsets(y.size, size)
    return _solve(problem, part(work, trains, size * y.size), part(work, gram, size * size), ridge)


@jit
def _correlate(trains: Array, y: Array, target: Array) -> None:
    for j in range(target.size):
        target[j] = dot(part(trains, j * y.size, y.size), y)


@jit
def _node_misfit(node: int, costs: Array, tables: Array, problem: _Problem) -> float:
    if not 0 <= node < costs.size:
        return math.inf
    if costs[node] < 0.0:
        y, work, size = problem
        trains = part(table(tables, 2), node * size * y.size, size * y.size)
        _correlate(trains, y, part(work, size, size))
        costs[node] = _solve(problem, trains, part(table(tables, 3), node * size * size, size * size), 0.0)
    return costs[node]


@jit
def _best_angle(costs: Array, tables: Array, problem: _Problem) -> float:
    """The fractional node of the angle with the least unregularised misfit."""
    fill(costs, -1.0)
    best = costs.size - 1
    least = math.inf
    for trial in range((costs.size + _COARSE_STEP // 2 - 1) // _COARSE_STEP):
        node = costs.size - 1 - _COARSE_STEP // 2 - trial * _COARSE_STEP
        cost = _node_misfit(node, costs, tables, problem)
        if cost < least:
            best, least = node, cost
        elif cost > 4.0 * least:
            break
    step = _COARSE_STEP // 2
    while step:
        centre = best
        for node in (centre - step, centre + step):
            cost = _node_misfit(node, costs, tables, problem)
            if cost < least:
                best, least = node, cost
                break
        if best == centre or step > 1:
            step //= 2
    if not 0 < best < costs.size - 1:
        return float(best)
    below, above = costs[best - 1], costs[best + 1]
    return best + clip(0.5 * (below - above) / (below + above - 2.0 * least + 1e-300), -0.5, 0.5)


@jit
def _set_angle(position: float, tables: Array, nodes: int, problem: _Problem) -> None:
    y, work, size = problem
    x, target, starts = part(work, 0, size), part(work, size, size), _offsets(y.size, size)
    trains, gram = part(work, starts[0], size * y.size), part(work, starts[1], size * size)
    node = min(int(position), nodes - 2)
    low = part(table(tables, 2), node * trains.size, trains.size)
    high = part(table(tables, 2), (node + 1) * trains.size, trains.size)
    for i in range(trains.size):
        trains[i] = low[i] + (position - node) * (high[i] - low[i])
    for j in range(x.size):
        _correlate(trains, part(trains, j * y.size, y.size), part(gram, j * x.size, j + 1))
        for k in range(j):
            gram[k * x.size + j] = gram[j * x.size + k]
    _correlate(trains, y, target)


@jit
def _raise_misfit(problem: _Problem, plain: float, factor: float, relative: float) -> float:
    """Find the mu that raises the misfit by `factor`. ln(excess) is nearly a line in ln(mu)."""
    low, high = -16.0, _LOG_MU_RANGE[1]
    log_mu = clip(0.5 * math.log(relative) - 0.5, low, high)
    last_log_mu = last_error = 0.0
    misfit = plain
    for attempt in range(30):
        misfit = _misfit(problem, math.exp(2.0 * log_mu))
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
def _corner(problem: _Problem) -> float:
    """The ln(mu) where the L-curve bends most, among points far enough apart to show a bend."""
    x = part(problem[1], 0, problem[2])
    ax = ay = bx = by = 0.0
    points, sharpest, b_log_mu, best = 0, -math.inf, 0.0, _LOG_MU_RANGE[0]
    for node in range(41):
        log_mu = _LOG_MU_RANGE[0] + node * (_LOG_MU_RANGE[1] - _LOG_MU_RANGE[0]) / 40.0
        cx = math.log(_misfit(problem, math.exp(2.0 * log_mu)) + 1e-300)
        cy = math.log(dot(x, x) + 1e-300)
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


@inline
def _window(x: Array, log_t2: Array, member: Array) -> tuple[float, float]:
    total = moment = 0.0
    for j in range(x.size):
        total += member[j] * x[j]
        moment += member[j] * x[j] * log_t2[j]
    return total, (math.exp(moment / total) if total > 0.0 else 0.0)


@jit
def _fit(y: Array, _fixed: Array, tables: Array, work: Array, out: Array, curve: Array) -> int:
    if has_dropout(y):
        return NO_SIGNAL
    log_t2, angles, rule = table(tables, 0), table(tables, 1), table(tables, 4)
    n, size = y.size, log_t2.size
    x, problem = part(work, 0, size), (y, work, size)
    costs = part(work, _offsets(n, size)[2] + size * (size + 4), angles.size)
    fill(x, 0.0)
    position = _best_angle(costs, tables, problem)
    _set_angle(position, tables, angles.size, problem)
    misfit = _misfit(problem, 0.0)
    relative = misfit / (y[0] * y[0])
    if rule[0] == 1.0 and 1e-20 < relative < math.inf:
        misfit = _raise_misfit(problem, misfit, rule[1], relative)
    elif rule[0] == 2.0:
        misfit = _misfit(problem, math.exp(2.0 * _corner(problem)))
    copy(part(work, 2 * size, n), curve)
    total = 0.0
    for j in range(size):
        total += x[j]
    if not (misfit < math.inf and total > 0.0):
        return NOT_CONVERGED
    myelin, out[1] = _window(x, log_t2, table(tables, 5))
    _, out[2] = _window(x, log_t2, table(tables, 6))
    out[0], out[3] = 100.0 * myelin / total, angles[0] + position * (angles[1] - angles[0])
    for j in range(out.size - 4):
        out[4 + j] = x[j]
    return FITTED


entry = voxel_driver(_fit)
