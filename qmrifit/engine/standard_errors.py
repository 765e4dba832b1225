"""Standard errors from the Jacobian at the solution, for every map that a kernel derives.

With J the Jacobian of the signals and G the gradient of a map, both by the parameters, a small change d of
the signals moves the map by G' (J'J)^-1 J' d.
"""

import math
from collections.abc import Callable
from typing import Any

from qmrifit.engine.batch import FLOAT32_MAX, Batch, Block, floor_excess
from qmrifit.engine.cholesky import factorise, substitute
from qmrifit.engine.dialect import LaneArray, Lanes, Mask, any_of, copy, jit, part, where
from qmrifit.engine.status import has_estimate

# The relative step of the differences: short for the model's curvature, long for float32.
_PROBE, _LEAST_SIZE = 3e-3, 0.1


def error_writer(signal: Callable[..., None], derive: Callable[..., Any]) -> Callable[..., None]:
    @jit
    def write_errors(call: Any, index: int, good: Mask) -> None:
        batch, block, out = call.batch, call.block, call.out.flat
        parameters, known, n = call.parameters.flat, call.known.flat, block.y.size
        copy(out, block.found)
        for j in range(parameters.size + (known.size if batch.known_errors.size else 0)):
            is_known = j >= parameters.size
            own = j - parameters.size if is_known else j
            value = known[own] if is_known else parameters[own]
            # Towards zero, which keeps a cosine in its range; and the other way where that leaves a map's.
            step = where(value > 0.0, -_PROBE, _PROBE) * max(abs(value), _LEAST_SIZE)
            for attempt in range(2):
                _put(parameters, known, j, value + step)
                lost = good & ~has_estimate(
                    derive(call.parameters, call.known, call.protocol, call.work, call.out)
                )
                if attempt or not any_of(lost):
                    break
                step = where(lost, -step, step)
            signal(call.parameters, call.known, call.protocol, call.work, block.nudged)
            _put(parameters, known, j, value)
            column = part(block.known_jacobian, own * n, n) if is_known else part(block.jacobian, own * n, n)
            _difference(block.nudged, block.curve, step, column)
            _difference(out, block.found, step, part(block.gradients, j * out.size, out.size))
        _weigh(batch, block)
        _propagate(batch, index, block, good)

    return write_errors


@jit
def _put(parameters: Any, known: Any, j: int, value: Lanes) -> None:
    if j < parameters.size:
        parameters[j] = value
    else:
        known[j - parameters.size] = value


@jit
def _difference(after: LaneArray, before: LaneArray, step: Lanes, slopes: LaneArray) -> None:
    inverse = 1.0 / step
    for i in range(slopes.size):
        slopes[i] = (after[i] - before[i]) * inverse


@jit
def _weigh(batch: Batch, block: Block) -> None:
    """Each signal's variance and bias in units of the noise, and the factorised normal matrix.

    Where the Rician floor stays in the data, it biases them. Where it is removed, a weak signal moves its
    mean magnitude less, and scatters less.
    """
    n, size, per_noise = block.y.size, block.direction.size, 1.0 / block.noise
    for i in range(n):
        block.weights[i], block.variances[i], block.biases[i] = 1.0, 1.0, 0.0
        if batch.floor.size:
            ratio = abs(block.curve[i]) * per_noise
            if batch.removes_floor:
                excess = floor_excess(batch.floor, ratio)
                block.variances[i] = 2.0 - excess * (2.0 * ratio + excess)
                block.weights[i] = 1.0 + (floor_excess(batch.floor, ratio + 0.05) - excess) / 0.05
            elif any_of(ratio < 8.0):
                block.biases[i] = where(ratio < 8.0, floor_excess(batch.floor, ratio), 0.5 / ratio)
            else:
                block.biases[i] = 0.5 / ratio
    for j in range(size):
        for k in range(j + 1):
            total = 0.0
            for i in range(n):
                total += block.weights[i] * block.jacobian[j * n + i] * block.jacobian[k * n + i]
            block.normal[j * size + k] = total
    factorise(block.normal, size)


@jit
def _propagate(batch: Batch, index: int, block: Block, good: Mask) -> None:
    n, size, outputs, count = block.y.size, block.direction.size, block.found.size, batch.statuses.size
    by_signal = block.nudged
    for k in range(outputs):
        for j in range(size):
            block.direction[j] = block.gradients[j * outputs + k]
        substitute(block.normal, block.direction)
        variance = shift = 0.0
        for i in range(n):
            slope = 0.0
            for j in range(size):
                slope += block.jacobian[j * n + i] * block.direction[j]
            by_signal[i] = slope
            variance, shift = variance + slope * slope * block.variances[i], shift + slope * block.biases[i]
        variance = (variance + shift * shift) * block.noise * block.noise
        # A known value moves the map directly, and through the parameters that make up for it.
        for j in range(batch.known_errors.size // count):
            slope = block.gradients[(size + j) * outputs + k]
            for i in range(n):
                slope -= by_signal[i] * block.weights[i] * block.known_jacobian[j * n + i]
            moved = slope * batch.known_errors[j * count + index]
            variance += where(batch.known_errors[j * count + index] > 0.0, moved * moved, 0.0)
        error = math.sqrt(variance) * where(batch.is_amplitude[k] != 0, block.peak, 1.0)
        # An error that cannot be computed must not read as none.
        error = where(error < FLOAT32_MAX, error, FLOAT32_MAX)
        batch.errors[k * count + index] = where(good & (block.found[k] != 0.0), error, 0.0)
