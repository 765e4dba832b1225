"""Fast least squares for one or two nonlinear parameters, with the amplitudes eliminated.

It fits `y = amplitude[group] * g(p, q)` by bounded Levenberg-Marquardt. A model supplies
`shape(p, q, context, curves)`, which writes the unit-amplitude curve and its derivatives. Parameters are
scaled so that 1 is a large step.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

from qmrifit.engine.dialect import (
    Cells,
    Integers,
    LaneArray,
    Lanes,
    Mask,
    PerSignal,
    Status,
    any_of,
    clip,
    inline,
    jit,
    where,
)
from qmrifit.engine.status import AT_BOUND, FITTED, NOT_CONVERGED

_TOLERANCE = 1e-4
_LONGEST_STEP = 1.5
_ITERATIONS = 100


class Curves(Cells):
    g: PerSignal
    by_p: PerSignal
    by_q: PerSignal


class Search(NamedTuple):
    """Where a parameter starts, and its bounds."""

    start: Lanes
    low: Lanes
    high: Lanes


class Solution(NamedTuple):
    # Only a bound of p makes it AT_BOUND.
    status: Status
    p: Lanes
    q: Lanes
    # The sum of squared residuals.
    cost: Lanes


@inline
def rounding_of(cost: Lanes) -> Lanes:
    """How far float32 can move a sum of squared residuals, for signals that peak at 1."""
    return 4e-7 * math.sqrt(cost) + 1e-6 * cost


def separable_solver(shape: Callable[..., None], two_parameters: bool) -> Callable[..., Solution]:
    """Returns `solve(y, edges, context, p, q, wanted, curves, amplitudes)`.

    `edges` bound the groups in `y`; `p` and `q` are each a `Search`; only `wanted` lanes are waited for.
    """
    normal_equations = _two_equations if two_parameters else _one_equation
    find_step = _step_of_two if two_parameters else _step_of_one

    @jit
    def solve(
        y: LaneArray,
        edges: Integers,
        context: Any,
        p: Search,
        q: Search,
        wanted: Mask,
        curves: Curves,
        amplitudes: LaneArray,
    ) -> Solution:
        zero = 0.0 * y[0]
        trial_p, trial_q = clip(p.start + zero, p.low, p.high), clip(q.start + zero, q.low, q.high)
        best_p, best_q, next_p, next_q = trial_p, trial_q, trial_p, trial_q
        best = _Equations(zero + math.inf, zero, zero, zero, zero, zero)
        damping = promised = zero
        active, settled = wanted & (zero == 0.0), zero > 0.0
        for _iteration in range(_ITERATIONS):
            # A lane that has finished keeps its trial, so that its neighbours cannot change its result.
            trial_p, trial_q = where(active, next_p, trial_p), where(active, next_q, trial_q)
            shape(trial_p, trial_q, context, curves)
            trial = normal_equations(y, edges, curves)
            gain = best.cost - trial.cost
            # Large residuals make Gauss-Newton overshoot and zigzag: damp a step that gains too little.
            damping = where(gain >= 0.25 * promised, 0.3 * damping, max(4.0 * damping, 0.01))
            better = active & (gain >= -rounding_of(trial.cost))
            best_p, best_q = where(better, trial_p, best_p), where(better, trial_q, best_q)
            best = _chosen(better, trial, best)
            active &= best.pp > 0.0

            step_p, step_q = find_step(best, 1.0 + damping, best_p, best_q, p, q)
            next_p = where(active, clip(best_p + step_p, p.low, p.high), next_p)
            next_q = where(active, clip(best_q + step_q, q.low, q.high), next_q)
            step_p, step_q = next_p - best_p, next_q - best_q
            promised = step_p * (2.0 * best.slope_p - best.pp * step_p - best.pq * step_q)
            promised += step_q * (2.0 * best.slope_q - best.qq * step_q - best.pq * step_p)
            reach = max(abs(step_p), abs(next_p - trial_p))
            reach = max(reach, max(abs(step_q), abs(next_q - trial_q)))
            settled |= active & (reach < _TOLERANCE)
            active &= ~settled
            if not any_of(active):
                break

        _project(y, edges, curves, next_p - trial_p, next_q - trial_q, amplitudes)
        inside = (next_p > p.low + zero) & (next_p < p.high + zero)
        status = where(settled, where(inside, FITTED, AT_BOUND), NOT_CONVERGED)
        return Solution(status, next_p, next_q, best.cost)

    return solve


class _Equations(NamedTuple):
    """The cost at a point, half its downhill gradient, and the Gauss-Newton matrix."""

    cost: Lanes
    slope_p: Lanes
    slope_q: Lanes
    pp: Lanes
    pq: Lanes
    qq: Lanes


@inline
def _chosen(mask: Mask, new: _Equations, old: _Equations) -> _Equations:
    return _Equations(
        where(mask, new.cost, old.cost),
        where(mask, new.slope_p, old.slope_p),
        where(mask, new.slope_q, old.slope_q),
        where(mask, new.pp, old.pp),
        where(mask, new.pq, old.pq),
        where(mask, new.qq, old.qq),
    )


def _equations(two_parameters: bool) -> Callable[..., _Equations]:
    @inline
    def equations(y: LaneArray, edges: Integers, curves: Curves) -> _Equations:
        g, by_p, by_q = curves.g, curves.by_p, curves.by_q
        cost = slope_p = slope_q = pp = pq = qq = 0.0 * y[0]
        for group in range(edges.size - 1):
            gg = gy = gp = gq = 0.0
            for i in range(edges[group], edges[group + 1]):
                gg, gy, gp = gg + g[i] * g[i], gy + g[i] * y[i], gp + g[i] * by_p[i]
                if two_parameters:
                    gq += g[i] * by_q[i]
            inverse = where(gg > 0.0, 1.0 / gg, 0.0)
            amplitude, gp, gq = gy * inverse, gp * inverse, gq * inverse
            # Residuals and derivatives less their part along g: differences of sums would drown in float32.
            for i in range(edges[group], edges[group + 1]):
                residual, u = y[i] - amplitude * g[i], amplitude * (by_p[i] - gp * g[i])
                cost, slope_p, pp = cost + residual * residual, slope_p + u * residual, pp + u * u
                if two_parameters:
                    v = amplitude * (by_q[i] - gq * g[i])
                    slope_q, pq, qq = slope_q + v * residual, pq + u * v, qq + v * v
        return _Equations(cost, slope_p, slope_q, pp, pq, qq)

    return equations


_one_equation, _two_equations = _equations(False), _equations(True)


@inline
def _step_of_one(at: _Equations, damped: Lanes, _p: Lanes, _q: Lanes, _ps: Search, _qs: Search) -> Any:
    return clip(at.slope_p / (at.pp * damped), -_LONGEST_STEP, _LONGEST_STEP), 0.0


@inline
def _step_of_two(at: _Equations, damped: Lanes, p: Lanes, q: Lanes, ps: Search, qs: Search) -> Any:
    pp, qq = at.pp * damped, at.qq * damped
    determinant = pp * qq * (1.0 + 1e-6) - at.pq * at.pq
    free_p = (at.slope_p * qq - at.slope_q * at.pq) / determinant
    free_q = (at.slope_q * pp - at.slope_p * at.pq) / determinant
    # Where one parameter meets its bound, the other takes its best step along it.
    held = ((q <= qs.low) & (at.slope_q < 0.0)) | ((q >= qs.high) & (at.slope_q > 0.0)) | ~(qq > 0.0)
    q_stops = held | (q + free_q < qs.low) | (q + free_q > qs.high)
    p_stops = ~q_stops & ((p + free_p < ps.low) | (p + free_p > ps.high))
    step_p = where(p_stops, clip(p + free_p, ps.low, ps.high) - p, free_p)
    step_q = where(held, 0.0, where(q_stops, clip(q + free_q, qs.low, qs.high) - q, free_q))
    step_p = where(q_stops, (at.slope_p - at.pq * step_q) / pp, step_p)
    step_q = where(p_stops, (at.slope_q - at.pq * step_p) / qq, step_q)
    shrink = _LONGEST_STEP / max(max(abs(step_p), abs(step_q)), _LONGEST_STEP)
    return shrink * step_p, shrink * step_q


@jit
def _project(
    y: LaneArray, edges: Integers, curves: Curves, step_p: Lanes, step_q: Lanes, amplitudes: LaneArray
) -> None:
    """The last step is so short that the curve follows it linearly."""
    g = curves.g
    for group in range(edges.size - 1):
        gg = gy = 0.0
        for i in range(edges[group], edges[group + 1]):
            g[i] += step_p * curves.by_p[i] + step_q * curves.by_q[i]
            gg, gy = gg + g[i] * g[i], gy + g[i] * y[i]
        amplitudes[group] = where(gg > 0.0, gy / gg, 0.0)
