"""The one loop over voxels. It gives every method statuses, residuals, error bars and Rician correction.

It is compiled once, and calls a method's kernel by its address. Its first arguments are that kernel's own.
"""

import math
from typing import Any

import numpy as np

from qmrifit.kernels.jit import Array, argument, call_address, clip, copy, fill, inline, jit, part
from qmrifit.kernels.status import FITTED, NO_SIGNAL, NOT_CONVERGED, OUTSIDE_B1, PARTLY_FITTED

# Relative step of the differences that carry noise through a fit: far above the solver's tolerance.
_PROBE = 2e-3
_RICIAN_PASSES = 30
_FLOAT32_MAX = 3.4e38


@inline
def _has_estimate(status: int) -> bool:
    return (status == FITTED) | (status == PARTLY_FITTED)


@inline
def _screen(y: Array, fixed: Array, signed: bool) -> tuple[int, float]:
    """The status that the inputs alone decide, and the largest signal."""
    low, high, finite = 0.0, 0.0, True
    for value in y:
        finite &= abs(value) <= _FLOAT32_MAX
        low, high = min(low, value), max(high, value)
    peak = max(high, -low)
    # Filtering leaves magnitudes slightly negative where the signal has died; more is no magnitude.
    if not finite or peak == 0.0 or (not signed and low < -0.1 * high):
        return NO_SIGNAL, peak
    for value in fixed:
        if not 0.0 < value <= _FLOAT32_MAX:
            return OUTSIDE_B1, peak
    return FITTED, peak


@inline
def _remove_floor(measured: Array, curve: Array, y: Array, noise: float, floor: Array) -> float:
    """Subtract the Rician bias of the fitted curve from the data; returns the largest change."""
    step, bias = floor[0], part(floor, 1, floor.size - 1)
    change = 0.0
    for i in range(y.size):
        ratio = abs(curve[i]) / noise
        position = clip(ratio / step, 0.0, bias.size - 1.0)
        node = min(int(position), bias.size - 2)
        excess = bias[node] + (position - node) * (bias[node + 1] - bias[node])
        if position >= bias.size - 1.0:
            excess = 0.5 / ratio
        corrected = measured[i] - noise * excess
        change = max(change, abs(corrected - y[i]))
        y[i] = corrected
    return change


@inline
def _fit(arguments: Any) -> int:
    state = argument(arguments, 6, np.int64)
    call_address(state[1], arguments)
    return state[0]


@inline
def _add_variance(
    arguments: Any, inputs: Array, i: int, step: float, spread: float, found: Array, variance: Array
) -> None:
    """Delta method: refit with one input nudged, so that every derived map gets its own share."""
    out, value = argument(arguments, 4, np.float64), inputs[i]
    for _direction in range(2):  # The other way, if the first crosses a bound.
        inputs[i] = value + step
        if _has_estimate(_fit(arguments)):
            for k in range(out.size):
                if found[k] != 0.0 and out[k] != 0.0:
                    variance[k] += ((out[k] - found[k]) * spread / step) ** 2
            break
        step = -step
    inputs[i] = value


@jit
def entry(arguments: Any) -> None:
    y, fixed = argument(arguments, 0, np.float64), argument(arguments, 1, np.float64)
    out, curve = argument(arguments, 4, np.float64), argument(arguments, 5, np.float64)
    settings, spare = argument(arguments, 7, np.float64), argument(arguments, 8, np.float64)
    signals, given = argument(arguments, 9, np.float32), argument(arguments, 10, np.float32)
    given_errors, floor = argument(arguments, 11, np.float32), argument(arguments, 12, np.float64)
    values, statuses = argument(arguments, 13, np.float32), argument(arguments, 14, np.uint8)
    rmse, errors = argument(arguments, 15, np.float32), argument(arguments, 16, np.float32)
    curves = argument(arguments, 17, np.float32)
    noise, signed, count, n = settings[0], settings[1] != 0.0, statuses.size, y.size
    measured, found, variance = (
        part(spare, 0, n),
        part(spare, n, out.size),
        part(spare, n + out.size, out.size),
    )

    for voxel in range(count):
        for i in range(n):
            y[i] = signals[np.uint64(i * count + voxel)]
        for i in range(fixed.size):
            fixed[i] = given[np.uint64(i * count + voxel)]
        status, peak = _screen(y, fixed, signed)
        if status == FITTED:
            if floor.size:
                copy(y, measured)
            for _pass in range(_RICIAN_PASSES):
                status = _fit(arguments)
                if floor.size == 0 or not _has_estimate(status):
                    break
                if _remove_floor(measured, curve, y, noise, floor) < 1e-3 * noise:
                    break
        if _has_estimate(status):
            for k in range(out.size):
                if not abs(out[k]) <= _FLOAT32_MAX:
                    status = NOT_CONVERGED
        statuses[voxel] = status
        if not _has_estimate(status):
            continue

        for k in range(out.size):
            values[np.uint64(k * count + voxel)] = out[k]
        if rmse.size:
            squares = 0.0
            for i in range(n):
                squares += (y[i] - curve[i]) ** 2
            rmse[voxel] = clip(math.sqrt(squares / n), 0.0, _FLOAT32_MAX)
        if curves.size:
            for i in range(n):
                curves[i * count + voxel] = curve[i]
        if errors.size:
            copy(out, found)
            fill(variance, 0.0)
            for i in range(n):
                _add_variance(arguments, y, i, _PROBE * peak, noise, found, variance)
            for i in range(given_errors.size // count):
                spread = np.float64(given_errors[i * count + voxel])
                if spread > 0.0:
                    _add_variance(arguments, fixed, i, _PROBE * fixed[i], spread, found, variance)
            for k in range(out.size):
                errors[k * count + voxel] = clip(math.sqrt(variance[k]), 0.0, _FLOAT32_MAX)
