"""A map that is a line in the ratio of two images, as MTR and RB1COR are, or in the size of one."""

import math

from qmrifit.engine.dialect import Cells, LaneArray, Lanes, Nothing, Range, Status, declared, jit, where
from qmrifit.engine.status import AT_BOUND, FITTED, NO_SIGNAL
from qmrifit.engine.voxel_loop import VoxelKernel
from qmrifit.engine.voxels import VoxelModel


@declared
class Line:
    offset: float
    gain: float
    possible: Range


class Maps(Cells):
    value: Lanes


@jit
def formula(y: LaneArray, _known: Nothing, line: Line, _work: Nothing, out: Maps) -> Status:
    is_pair, reference, image = y.size == 2, y[0], y[y.size - 1]
    out.value = line.offset + line.gain * where(is_pair, image / reference, abs(image))
    inside = (out.value > line.possible.low) & (out.value < line.possible.high)
    return where(is_pair & ~((reference > 0.0) & (image > 0.0)), NO_SIGNAL, where(inside, FITTED, AT_BOUND))


RATIO = VoxelKernel.closed_form("ratio", formula, normalised=False)


def ratio_model(key: str, offset: float, gain: float, low: float = 0, high: float = math.inf) -> VoxelModel:
    """offset + gain * image / reference. Takes the reference first."""
    line = Line(offset=offset, gain=gain, possible=Range(low=low, high=high))
    return VoxelModel(RATIO, line, parameters=2, renamed={"value": key})


def scale_model(key: str, offset: float, gain: float) -> VoxelModel:
    """offset + gain * |image|, which must be positive."""
    line = Line(offset=offset, gain=gain, possible=Range(low=0, high=math.inf))
    return VoxelModel(RATIO, line, parameters=1, renamed={"value": key}, signed=True)
