"""Actual flip angle imaging: cos(a) = (r n - 1) / (n - r), with r = S2/S1 and n = TR2/TR1."""

import math
from collections.abc import Sequence

from qmrifit.engine.dialect import Cells, LaneArray, Lanes, Nothing, Status, declared, jit, where
from qmrifit.engine.status import AT_BOUND, FITTED, NO_SIGNAL
from qmrifit.engine.voxel_loop import VoxelKernel
from qmrifit.engine.voxels import VoxelModel


@declared
class Protocol:
    flip: float
    tr_ratio: float


class Maps(Cells):
    TB1map: Lanes


@jit
def formula(y: LaneArray, _known: Nothing, protocol: Protocol, _work: Nothing, out: Maps) -> Status:
    short, long = y[0], y[1]
    r, n = long / short, protocol.tr_ratio
    out.TB1map = 100.0 * math.acos((r * n - 1.0) / (n - r)) / protocol.flip
    return where((short > 0.0) & (long > 0.0), where(r < 1.0, FITTED, AT_BOUND), NO_SIGNAL)


AFI = VoxelKernel.closed_form("afi", formula, has_errors=False)


def model(flip: float, trs: Sequence[float]) -> VoxelModel:
    """Takes the image of the shorter TR first."""
    return VoxelModel(AFI, Protocol(flip=flip, tr_ratio=max(trs) / min(trs)), parameters=2)
