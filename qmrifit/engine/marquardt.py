"""Bounded least squares for any number of parameters: Levenberg-Marquardt on a kernel's own `signal`.

The Jacobian is taken by differences, so parameters should be of order 1, as logarithms are.
"""

import math
from collections.abc import Callable
from typing import Any

from qmrifit.engine.cholesky import factorise, substitute
from qmrifit.engine.dialect import (
    Cells,
    Doubles,
    LaneArray,
    Lanes,
    Mask,
    PerParameter,
    PerParameterPair,
    PerSignal,
    PerSignalAndParameter,
    Status,
    any_of,
    clip,
    declared,
    dot,
    inline,
    jit,
    part,
    where,
)
from qmrifit.engine.layout import cell_lengths
from qmrifit.engine.separable import rounding_of
from qmrifit.engine.status import FITTED, NOT_CONVERGED

_ITERATIONS = 200
_TOLERANCE = 1e-4
# It also stops where a step gains less than this share of the cost: noise moves the minimum far more.
_LEAST_GAIN = 1e-5
_PROBE = 1e-3


@declared
class Limits:
    lower: Doubles
    upper: Doubles


def limits(parameters: type, **bounds: tuple[float, float]) -> Limits:
    """The bounds of a kernel's single parameters by their names. Those not named have none."""
    names = [field.name for field, _ in cell_lengths(parameters, {})]
    if unknown := bounds.keys() - names:
        raise TypeError(f"{parameters.__name__} has no {', '.join(unknown)}")
    lower, upper = zip(*(bounds.get(name, (-math.inf, math.inf)) for name in names))
    return Limits(lower=lower, upper=upper)


class Marquardt(Cells):
    """The solver's room, as a field of a kernel's work."""

    residuals: PerSignal
    curve: PerSignal
    jacobian: PerSignalAndParameter
    normal: PerParameterPair
    best: PerParameter
    step: PerParameter
    # The sum of squared residuals at the solution.
    cost: Lanes


def marquardt_solver(signal: Callable[..., None]) -> Callable[..., Status]:
    """Returns `solve(y, known, protocol, work, parameters, limits, room)`.

    It improves `parameters` from the start that they hold, and returns FITTED or NOT_CONVERGED. Whether a
    parameter at its bound spoils the fit is for the kernel to say.
    """

    @jit
    def solve(
        y: LaneArray, known: Any, protocol: Any, work: Any, parameters: Any, bounds: Limits, room: Marquardt
    ) -> Status:
        values, zero = parameters.flat, 0.0 * y[0]
        for j in range(values.size):
            room.best[j] = values[j] = clip(values[j], bounds.lower[j], bounds.upper[j])
        room.cost, damping, promised = math.inf, zero + 1e-3, zero
        active, settled = zero == 0.0, zero > 0.0
        for _iteration in range(_ITERATIONS):
            signal(parameters, known, protocol, work, room.curve)
            gain = _keep_if_better(y, values, active, room)
            damping = where(gain >= 0.25 * promised, 0.3 * damping, max(5.0 * damping, 1e-3))
            active &= room.cost < math.inf
            for j in range(values.size):
                probe = _PROBE * max(abs(values[j]), 1.0)
                values[j] += where(values[j] + probe > bounds.upper[j], -probe, probe)
                signal(parameters, known, protocol, work, room.curve)
                _difference(y, values, j, room)
            promised, length = _take_step(values, bounds, damping, room)
            nothing_left = (damping < 0.01) & (abs(promised) < _LEAST_GAIN * room.cost)
            settled |= active & ((length < _TOLERANCE) | nothing_left)
            active &= ~settled
            if not any_of(active):
                break
        for j in range(values.size):
            values[j] = room.best[j]
        return where(settled, FITTED, NOT_CONVERGED)

    return solve


@jit
def _keep_if_better(y: LaneArray, values: LaneArray, active: Mask, room: Marquardt) -> Lanes:
    """Returns what the trial gained, and leaves the best parameters so far in `values`."""
    cost = 0.0
    for i in range(y.size):
        cost += (y[i] - room.curve[i]) * (y[i] - room.curve[i])
    gain = room.cost - cost
    better = active & (gain >= -rounding_of(cost))
    room.cost = where(better, cost, room.cost)
    for i in range(y.size):
        room.residuals[i] = where(better, y[i] - room.curve[i], room.residuals[i])
    for j in range(values.size):
        room.best[j] = values[j] = where(better, values[j], room.best[j])
    return gain


@inline
def _column(room: Marquardt, j: int) -> LaneArray:
    return part(room.jacobian, j * room.curve.size, room.curve.size)


@jit
def _difference(y: LaneArray, values: LaneArray, j: int, room: Marquardt) -> None:
    column, inverse = _column(room, j), 1.0 / (values[j] - room.best[j])
    for i in range(y.size):
        column[i] = (room.curve[i] - y[i] + room.residuals[i]) * inverse
    values[j] = room.best[j]


@jit
def _take_step(values: LaneArray, bounds: Limits, damping: Lanes, room: Marquardt) -> tuple[Lanes, Lanes]:
    """Returns the gain that the linear model promises, and the step's length."""
    size, step = values.size, room.step
    for j in range(size):
        column = _column(room, j)
        slope = dot(column, room.residuals)
        # A parameter that presses against its bound stays out of the step.
        held = ((values[j] <= bounds.lower[j]) & (slope < 0.0)) | (
            (values[j] >= bounds.upper[j]) & (slope > 0.0)
        )
        for i in range(column.size):
            column[i] = where(held, 0.0, column[i])
        step[j] = where(held, 0.0, slope)
        for k in range(j + 1):
            room.normal[j * size + k] = dot(column, _column(room, k))
        room.normal[j * size + j] *= 1.0 + damping
    factorise(room.normal, size)
    substitute(room.normal, step)
    length = promised = 0.0 * damping
    for j in range(size):
        values[j] = clip(values[j] + step[j], bounds.lower[j], bounds.upper[j])
        step[j] = values[j] - room.best[j]
        length = max(length, abs(step[j]) / max(abs(values[j]), 1.0))
    for i in range(room.curve.size):
        change = 0.0
        for j in range(size):
            change += _column(room, j)[i] * step[j]
        promised += change * (2.0 * room.residuals[i] - change)
    return promised, length
