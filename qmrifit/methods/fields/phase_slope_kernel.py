"""The field from phase = p0 + 2 pi f TE, weighted by the squared magnitudes.

Each echo is unwrapped towards the line that the echoes before it give.
"""

import math
from collections.abc import Sequence

from qmrifit.engine.dialect import (
    Cells,
    Doubles,
    LaneArray,
    Lanes,
    Nothing,
    Status,
    declared,
    jit,
    part,
    where,
)
from qmrifit.engine.status import FITTED, NO_SIGNAL
from qmrifit.engine.voxel_loop import VoxelKernel
from qmrifit.engine.voxels import VoxelModel


@declared
class Protocol:
    # In any order.
    echo_times: Doubles


class Maps(Cells):
    fieldmap: Lanes


@jit
def formula(y: LaneArray, _known: Nothing, protocol: Protocol, _work: Nothing, out: Maps) -> Status:
    times, n, turn = protocol.echo_times, protocol.echo_times.size, 2.0 * math.pi
    magnitudes, phases, advance = part(y, 0, n), part(y, n, n), y[2 * n]
    slope, mean_time, mean_phase = advance / (times[1] - times[0]), 0.0, phases[0]
    # Running means and sums about them, which float32 holds better than plain sums.
    total, spread, shared = 1.0, 0.0, 0.0
    for i in range(1, n):
        size = magnitudes[i] / magnitudes[0]
        weight, later = size * size, times[i] - times[0] - mean_time
        ahead = phases[i] - mean_phase
        ahead -= turn * math.floor((ahead - slope * later) / turn + 0.5)
        share = weight / (total + weight)
        spread, shared = spread + total * share * later * later, shared + total * share * later * ahead
        mean_time, mean_phase, total = mean_time + share * later, mean_phase + share * ahead, total + weight
        slope = shared / spread
    out.fieldmap = slope / turn
    return where((magnitudes[0] > 0.0) & (magnitudes[1] > 0.0), FITTED, NO_SIGNAL)


PHASE_SLOPE = VoxelKernel.closed_form("phase_slope", formula, normalised=False, has_errors=False)


def model(echo_times: Sequence[float]) -> VoxelModel:
    """Takes the magnitudes, the phases, and the unwrapped advance from the first phase to the second."""
    return VoxelModel(
        PHASE_SLOPE, Protocol(echo_times=echo_times), parameters=2 * len(echo_times) + 1, signed=True
    )
