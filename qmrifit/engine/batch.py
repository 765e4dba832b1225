"""What the voxel loop is given, and the steps of it that are the same for every kernel."""

import math

from qmrifit.engine.dialect import (
    Bytes,
    Cells,
    Floats,
    LaneArray,
    Lanes,
    Mask,
    PerParameter,
    PerParameterPair,
    PerSignal,
    PerSignalAndParameter,
    Rows,
    Status,
    clip,
    declared,
    gather,
    inline,
    jit,
    where,
)
from qmrifit.engine.status import FITTED, NO_SIGNAL, NOT_CONVERGED, OUTSIDE_B1, has_estimate

FLOAT32_MAX = 3.4e38
_LEAST_PEAK = 1e-37
# The step of `Batch.floor`, in noise SDs.
FLOOR_STEP = 0.02


@declared
class Batch:
    """Each array has a row for each quantity and a column for each voxel. Those not wanted are empty."""

    signals: Rows
    known: Rows
    known_errors: Rows
    statuses: Rows
    values: Rows
    errors: Rows
    rmse: Rows
    curves: Rows
    # For each output, and for each known value.
    is_amplitude: Bytes
    is_signed: Bytes
    noise: float
    # By how many noise SDs the mean magnitude exceeds the signal, at each step of that; empty if it does not.
    floor: Floats
    removes_floor: bool
    signed: bool
    normalised: bool


class Block(Cells):
    """The voxels in hand."""

    # The signals were divided by this.
    peak: Lanes
    noise: Lanes
    measured: PerSignal
    y: PerSignal
    curve: PerSignal
    # The rest is for standard errors.
    nudged: PerSignal
    weights: PerSignal
    variances: PerSignal
    biases: PerSignal
    jacobian: PerSignalAndParameter
    normal: PerParameterPair
    direction: PerParameter
    found: LaneArray
    # How each output follows each parameter, then each known value; and how the curve follows the latter.
    gradients: LaneArray
    known_jacobian: LaneArray


@inline
def then(first: Status, second: Status) -> Status:
    """The status after two steps of a fit."""
    return where(has_estimate(first) & (second != FITTED), second, first)


@jit
def load(batch: Batch, index: int, block: Block, known: LaneArray) -> Status:
    """Returns the status that the inputs alone decide. Voxels that they rule out become NaN."""
    count, y = batch.statuses.size, block.y
    low = high = poison = 0.0
    for i in range(y.size):
        y[i] = batch.signals[i * count + index]
        low, high, poison = min(low, y[i]), max(high, y[i]), poison + 0.0 * y[i]
    peak = max(high, -low)
    # Filtering leaves magnitudes slightly negative where the signal has died; more is no magnitude.
    has_signal = (poison == 0.0) & (peak > _LEAST_PEAK) & (batch.signed | (low >= -0.1 * high))
    status = where(has_signal, FITTED, NO_SIGNAL)
    for i in range(known.size):
        known[i] = batch.known[i * count + index]
        present = (abs(known[i]) <= FLOAT32_MAX) & ((known[i] > 0.0) | (batch.is_signed[i] != 0))
        status = then(status, where(present, FITTED, OUTSIDE_B1))
    block.peak = where(batch.normalised, peak, 1.0)
    scale = where(status == FITTED, 1.0 / block.peak, math.nan)
    block.noise = batch.noise * scale
    for i in range(y.size):
        block.measured[i] = y[i] = y[i] * scale
    return status


@jit
def floor_excess(floor: Floats, ratio: Lanes) -> Lanes:
    """By how many noise SDs the mean magnitude exceeds a signal of `ratio` SDs."""
    position = min(ratio * (1.0 / FLOOR_STEP), floor.size)
    low, high = gather(floor, position), gather(floor, position + 1.0)
    return where(
        position < floor.size - 1, low + (position - math.floor(position)) * (high - low), 0.5 / ratio
    )


@jit
def lower_to_floor(batch: Batch, block: Block, active: Mask) -> Mask:
    """Subtracts the Rician bias of the fitted curve from the data. Returns where that changed them."""
    change = 0.0
    for i in range(block.y.size):
        bias = block.noise * floor_excess(batch.floor, abs(block.curve[i]) / block.noise)
        corrected = where(active, block.measured[i] - bias, block.y[i])
        change, block.y[i] = max(change, abs(corrected - block.y[i])), corrected
    return change >= 3e-4 * block.noise


@jit
def store(batch: Batch, index: int, block: Block, out: LaneArray, status: Status) -> Mask:
    """Returns which voxels have an estimate. The others are 0."""
    count, y, curve = batch.statuses.size, block.y, block.curve
    for k in range(out.size):
        block.found[k] = out[k] * where(batch.is_amplitude[k] != 0, block.peak, 1.0)
        status = then(status, where(abs(block.found[k]) <= FLOAT32_MAX, FITTED, NOT_CONVERGED))
    batch.statuses[index], good = status, has_estimate(status)
    for k in range(out.size):
        batch.values[k * count + index] = where(good, block.found[k], 0.0)
    if batch.rmse.size:
        squares = 0.0
        for i in range(y.size):
            squares += (y[i] - curve[i]) * (y[i] - curve[i])
        batch.rmse[index] = where(good, clip(block.peak * math.sqrt(squares / y.size), 0.0, FLOAT32_MAX), 0.0)
    if batch.curves.size:
        for i in range(y.size):
            batch.curves[i * count + index] = where(good, block.peak * curve[i], 0.0)
    return good
