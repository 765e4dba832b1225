"""The one loop over voxels. It gives every method statuses, residuals, error bars and Rician correction.

A method supplies `fit(y, fixed, tables, work, out, curve) -> status`. From the signals `y` and the
voxel's known values `fixed` (B1, T1) it writes its estimates to `out` and the fitted signals to `curve`.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from qmrifit.kernels.jit import Array, argument, clip, copy, fill, inline, jit, part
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


def voxel_driver(fit: Callable[..., int]) -> Callable[[Any], None]:
    @jit
    def propagate(
        known: Array, steps: Array, tables: Array, work: Array, out: Array, variance: Array, spare: Array
    ) -> None:
        """Delta method: refit with each input nudged, so that every derived map gets its own variance."""
        n, noise, peak = int(steps[0]), steps[1], steps[2]
        y, fixed = part(known, 0, n), part(known, n, known.size - n)
        nudged, curve = part(spare, 0, out.size), part(spare, out.size, n)
        fill(variance, 0.0)
        for i in range(known.size):
            value = known[i]
            spread, step = (noise, _PROBE * peak) if i < n else (steps[3 + i - n], _PROBE * value)
            if not spread > 0.0:
                continue
            for _direction in range(2):  # The other way, if the first crosses a bound.
                known[i] = value + step
                if _has_estimate(fit(y, fixed, tables, work, nudged, curve)):
                    for k in range(out.size):
                        if out[k] != 0.0 and nudged[k] != 0.0:
                            variance[k] += ((nudged[k] - out[k]) * spread / step) ** 2
                    break
                step = -step
            known[i] = value

    @jit
    def entry(arguments: Any) -> None:
        settings = argument(arguments, 0, np.float64)
        signals, given = argument(arguments, 1, np.float32), argument(arguments, 2, np.float32)
        given_errors, floor = argument(arguments, 3, np.float32), argument(arguments, 4, np.float64)
        tables, scratch = argument(arguments, 5, np.float64), argument(arguments, 6, np.float64)
        values, statuses = argument(arguments, 7, np.float32), argument(arguments, 8, np.uint8)
        rmse, errors = argument(arguments, 9, np.float32), argument(arguments, 10, np.float32)
        curves = argument(arguments, 11, np.float32)
        noise, signed, count = settings[0], settings[1] != 0.0, statuses.size
        n, n_fixed, n_out = int(settings[2]), int(settings[3]), int(settings[4])

        known = part(scratch, 0, n + n_fixed)
        y, fixed = part(known, 0, n), part(known, n, n_fixed)
        used = n + n_fixed
        measured, curve = part(scratch, used, n), part(scratch, used + n, n)
        used += 2 * n
        out, variance = part(scratch, used, n_out), part(scratch, used + n_out, n_out)
        used += 2 * n_out
        spare, steps = part(scratch, used, n + n_out), part(scratch, used + n + n_out, 3 + n_fixed)
        used += n + n_out + 3 + n_fixed
        work = part(scratch, used, scratch.size - used)

        for voxel in range(count):
            for i in range(n):
                y[i] = signals[i * count + voxel]
            for i in range(n_fixed):
                fixed[i] = given[i * count + voxel]
            status, peak = _screen(y, fixed, signed)
            if status == FITTED:
                if floor.size:
                    copy(y, measured)
                for _pass in range(_RICIAN_PASSES):
                    status = fit(y, fixed, tables, work, out, curve)
                    if floor.size == 0 or not _has_estimate(status):
                        break
                    if _remove_floor(measured, curve, y, noise, floor) < 1e-3 * noise:
                        break
            if _has_estimate(status):
                for k in range(n_out):
                    if not abs(out[k]) <= _FLOAT32_MAX:
                        status = NOT_CONVERGED
            statuses[voxel] = status
            if not _has_estimate(status):
                continue

            for k in range(n_out):
                values[k * count + voxel] = out[k]
            if rmse.size:
                squares = 0.0
                for i in range(n):
                    squares += (y[i] - curve[i]) ** 2
                rmse[voxel] = clip(math.sqrt(squares / n), 0.0, _FLOAT32_MAX)
            if curves.size:
                for i in range(n):
                    curves[i * count + voxel] = curve[i]
            if errors.size:
                steps[0], steps[1], steps[2] = n, noise, peak
                for i in range(n_fixed):
                    steps[3 + i] = given_errors[i * count + voxel] if given_errors.size else 0.0
                propagate(known, steps, tables, work, out, variance, spare)
                for k in range(n_out):
                    errors[k * count + voxel] = clip(math.sqrt(variance[k]), 0.0, _FLOAT32_MAX)

    return entry
