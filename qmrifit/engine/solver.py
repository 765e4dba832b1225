"""The one least-squares solver: bounded Levenberg-Marquardt with the amplitudes eliminated.

It fits `y = amplitude[group] * g(p, q)`. A model supplies `model(p, q, context, g, dp, dq)`, which
writes the unit-amplitude curve and its derivatives. Parameters are scaled so that 1 is a large step.
"""

from collections.abc import Callable
from typing import Any

from qmrifit.engine.jit import Array, clip, inline, jit, part
from qmrifit.engine.status import AT_BOUND, FITTED, NOT_CONVERGED

_TOLERANCE = 1e-4
_LONGEST_STEP = 1.5
_ITERATIONS = 100
Bounds = tuple[float, float]


def least_squares(
    model: Callable[..., None], two_parameters: bool
) -> Callable[..., tuple[int, float, float, float]]:
    """A solver for one model. It needs three work vectors.

    `edges` are the bounds of the groups in `y`. It returns the status, p, q and the sum of squares
    explained, and writes `amplitudes` and `curve`. Only a bound of p makes the status AT_BOUND.
    """

    @inline
    def normal_equations(
        y: Array, edges: Array, g: Array, dp: Array, dq: Array
    ) -> tuple[float, float, float, float, float, float]:
        explained = slope_p = slope_q = pp = pq = qq = 0.0
        for group in range(edges.size - 1):
            gg = gy = pg = py = p2 = qg = qy = q2 = cross = 0.0
            start = int(edges[group])
            size = int(edges[group + 1]) - start
            ys, gs, ps, qs = (
                part(y, start, size),
                part(g, start, size),
                part(dp, start, size),
                part(dq, start, size),
            )
            for i in range(size):
                gg += gs[i] * gs[i]
                gy += gs[i] * ys[i]
                pg += ps[i] * gs[i]
                py += ps[i] * ys[i]
                p2 += ps[i] * ps[i]
                if two_parameters:
                    qg += qs[i] * gs[i]
                    qy += qs[i] * ys[i]
                    q2 += qs[i] * qs[i]
                    cross += ps[i] * qs[i]
            if gg > 0.0:
                inverse = 1.0 / gg
                amplitude = gy * inverse
                explained += amplitude * gy
                slope_p += amplitude * (py - amplitude * pg)
                pp += amplitude * amplitude * (p2 - pg * pg * inverse)
                if two_parameters:
                    slope_q += amplitude * (qy - amplitude * qg)
                    pq += amplitude * amplitude * (cross - pg * qg * inverse)
                    qq += amplitude * amplitude * (q2 - qg * qg * inverse)
        return explained, slope_p, slope_q, pp, pq, qq

    @inline
    def project(y: Array, edges: Array, amplitudes: Array, curve: Array) -> float:
        explained = 0.0
        for group in range(edges.size - 1):
            start = int(edges[group])
            size = int(edges[group + 1]) - start
            ys, gs = part(y, start, size), part(curve, start, size)
            gg = gy = 0.0
            for i in range(size):
                gg += gs[i] * gs[i]
                gy += gs[i] * ys[i]
            amplitudes[group] = gy / gg if gg > 0.0 else 0.0
            explained += amplitudes[group] * gy
            for i in range(size):
                gs[i] *= amplitudes[group]
        return explained

    @jit
    def solve(
        y: Array,
        edges: Array,
        context: Any,
        start: tuple[float, float],
        p_bounds: Bounds,
        q_bounds: Bounds,
        work: Array,
        amplitudes: Array,
        curve: Array,
    ) -> tuple[int, float, float, float]:
        n = y.size
        g, dp, dq = part(work, 0, n), part(work, n, n), part(work, 2 * n, n)
        p = trial_p = clip(start[0], p_bounds[0], p_bounds[1])
        q = trial_q = clip(start[1], q_bounds[0], q_bounds[1])
        best = (-1.0, 0.0, 0.0, 0.0, 0.0, 0.0)
        damping, status = 0.0, NOT_CONVERGED
        evaluated_p, evaluated_q, promised = p, q, 0.0
        for _iteration in range(_ITERATIONS):
            model(trial_p, trial_q, context, g, dp, dq)
            evaluated_p, evaluated_q = trial_p, trial_q
            trial = normal_equations(y, edges, g, dp, dq)
            # Large residuals make Gauss-Newton overshoot and zigzag: damp a step that gains too little.
            if trial[0] - best[0] >= 0.25 * promised:
                damping *= 0.3
            else:
                damping = max(4.0 * damping, 0.01)
            if trial[0] >= best[0]:
                p, q, best = trial_p, trial_q, trial
            _, slope_p, slope_q, pp, pq, qq = best
            if not pp > 0.0:
                break

            damped_p, damped_q = pp * (1.0 + damping), qq * (1.0 + damping)
            step_p, step_q = slope_p / damped_p, 0.0
            q_is_held = (q <= q_bounds[0] and slope_q < 0.0) or (q >= q_bounds[1] and slope_q > 0.0)
            if two_parameters and qq > 0.0 and not q_is_held:
                determinant = damped_p * damped_q * (1.0 + 1e-12) - pq * pq
                step_p = (slope_p * damped_q - slope_q * pq) / determinant
                step_q = (slope_q * damped_p - slope_p * pq) / determinant
                # Where one parameter meets its bound, the other takes its best step along it.
                if not q_bounds[0] <= q + step_q <= q_bounds[1]:
                    step_q = clip(q + step_q, q_bounds[0], q_bounds[1]) - q
                    step_p = (slope_p - pq * step_q) / damped_p
                elif not p_bounds[0] <= p + step_p <= p_bounds[1]:
                    step_p = clip(p + step_p, p_bounds[0], p_bounds[1]) - p
                    step_q = (slope_q - pq * step_p) / damped_q
            shrink = min(1.0, _LONGEST_STEP / max(abs(step_p), abs(step_q), _LONGEST_STEP))
            trial_p = clip(p + shrink * step_p, p_bounds[0], p_bounds[1])
            trial_q = clip(q + shrink * step_q, q_bounds[0], q_bounds[1])
            step_p, step_q = trial_p - p, trial_q - q
            promised = step_p * (2.0 * slope_p - pp * step_p - pq * step_q)
            promised += step_q * (2.0 * slope_q - qq * step_q - pq * step_p)
            if (
                max(abs(trial_p - evaluated_p), abs(trial_q - evaluated_q), abs(step_p), abs(step_q))
                < _TOLERANCE
            ):
                p, q = trial_p, trial_q
                status = FITTED if p_bounds[0] + 1e-9 < p < p_bounds[1] - 1e-9 else AT_BOUND
                break

        # The last step is so short that the curve follows it linearly.
        for i in range(n):
            curve[i] = g[i] + (p - evaluated_p) * dp[i]
            if two_parameters:
                curve[i] += (q - evaluated_q) * dq[i]
        return status, p, q, project(y, edges, amplitudes, curve)

    return solve
