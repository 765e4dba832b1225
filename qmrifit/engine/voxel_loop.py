"""The one loop over voxels. It gives every method statuses, residuals, error bars and Rician correction.

It is compiled once, and calls a method's kernel by its address. Its first arguments are that kernel's own.
"""

import math
from typing import Any

import numpy as np

from qmrifit.engine.jit import Array, argument, call_address, clip, copy, fill, inline, jit, part
from qmrifit.engine.status import FITTED, NO_SIGNAL, NOT_CONVERGED, OUTSIDE_B1, PARTLY_FITTED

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
def _excess(ratio: float, floor: Array) -> float:
    """By how many noise SDs the mean magnitude exceeds a signal of `ratio` SDs."""
    position = ratio / floor[0]
    if not position < floor.size - 2:
        return 0.5 / ratio
    node = 1 + int(position)
    return floor[node] + (position + 1 - node) * (floor[node + 1] - floor[node])


@inline
def _fit(arguments: Any) -> int:
    state = argument(arguments, 6, np.int64)
    call_address(state[1], arguments)
    return state[0]


@jit
def _fit_above_floor(arguments: Any, measured: Array, noise: float) -> int:
    """Subtract the Rician bias of the fitted curve from the data, and fit again until that settles."""
    y, curve = argument(arguments, 0, np.float64), argument(arguments, 5, np.float64)
    floor, status = argument(arguments, 12, np.float64), FITTED
    for _pass in range(_RICIAN_PASSES):
        change = 0.0
        for i in range(y.size):
            corrected = measured[i] - noise * _excess(abs(curve[i]) / noise, floor)
            change, y[i] = max(change, abs(corrected - y[i])), corrected
        status = _fit(arguments)
        if change < 3e-4 * noise or not _has_estimate(status):
            break
    return status


@jit
def _propagate(arguments: Any, voxel: int, peak: float) -> None:
    """Delta method: refit with each input nudged, so that every derived map gets its own error.

    Where the Rician floor is left in the data, the shift that it causes is part of the error.
    """
    y, fixed = argument(arguments, 0, np.float64), argument(arguments, 1, np.float64)
    out, curve = argument(arguments, 4, np.float64), argument(arguments, 5, np.float64)
    settings, spare = argument(arguments, 7, np.float64), argument(arguments, 8, np.float64)
    given_errors, floor = argument(arguments, 11, np.float32), argument(arguments, 12, np.float64)
    errors, n, size = argument(arguments, 16, np.float32), y.size, out.size
    noise, rician, count = settings[0], settings[2] != 0.0, errors.size // size
    measured, fitted, found = part(spare, 0, n), part(spare, n, n), part(spare, 2 * n, size)
    variance, shift = part(spare, 2 * n + size, size), part(spare, 2 * n + 2 * size, size)
    copy(out, found)
    copy(curve, fitted)
    fill(part(spare, 2 * n + size, 2 * size), 0.0)
    for index in range(n + given_errors.size // count):
        inputs, i = (fixed, index - n) if index >= n else (measured if rician else y, index)
        value, step, spread, bias = inputs[i], _PROBE * peak, noise, 0.0
        if index >= n:
            step, spread = _PROBE * value, given_errors[i * count + voxel]
        elif floor.size:
            ratio = abs(fitted[i]) / noise
            excess = _excess(ratio, floor)
            if rician:
                spread *= math.sqrt(2.0 - excess * (2.0 * ratio + excess))
            else:
                bias = noise * excess
        for _direction in range(2 if spread > 0.0 else 0):  # The other way, if the first crosses a bound.
            inputs[i] = value + step
            if rician:
                copy(fitted, curve)
            if _has_estimate(_fit_above_floor(arguments, measured, noise) if rician else _fit(arguments)):
                for k in range(size):
                    if found[k] != 0.0 and out[k] != 0.0:
                        variance[k] += ((out[k] - found[k]) * spread / step) ** 2
                        shift[k] += (out[k] - found[k]) * bias / step
                break
            step = -step
        inputs[i] = value
    for k in range(size):
        errors[k * count + voxel] = clip(math.sqrt(variance[k] + shift[k] ** 2), 0.0, _FLOAT32_MAX)


@jit
def entry(arguments: Any) -> None:
    y, fixed = argument(arguments, 0, np.float64), argument(arguments, 1, np.float64)
    out, curve = argument(arguments, 4, np.float64), argument(arguments, 5, np.float64)
    settings, measured = argument(arguments, 7, np.float64), argument(arguments, 8, np.float64)
    signals, given = argument(arguments, 9, np.float32), argument(arguments, 10, np.float32)
    values, statuses = argument(arguments, 13, np.float32), argument(arguments, 14, np.uint8)
    rmse, errors = argument(arguments, 15, np.float32), argument(arguments, 16, np.float32)
    curves = argument(arguments, 17, np.float32)
    signed, rician, count, n = settings[1] != 0.0, settings[2] != 0.0, statuses.size, y.size

    for voxel in range(count):
        for i in range(n):
            y[i] = signals[np.uint64(i * count + voxel)]
        for i in range(fixed.size):
            fixed[i] = given[np.uint64(i * count + voxel)]
        status, peak = _screen(y, fixed, signed)
        if status == FITTED:
            status = _fit(arguments)
        if rician and _has_estimate(status):
            copy(y, measured)
            status = _fit_above_floor(arguments, measured, settings[0])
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
            _propagate(arguments, voxel, peak)
