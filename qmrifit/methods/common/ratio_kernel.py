"""A scaled ratio of two images, offset + gain * S1 / S0, for MTR and RB1COR; or offset + gain * |S0|.

Tables: offset, gain and the bounds of the result. Output: the result.
"""

from qmrifit.engine.driver import voxel_driver
from qmrifit.engine.jit import Array, copy, jit, table
from qmrifit.engine.status import AT_BOUND, FITTED, NO_SIGNAL


@jit
def _fit(y: Array, _fixed: Array, tables: Array, _work: Array, out: Array, curve: Array) -> int:
    line = table(tables, 0)
    if y.size == 2 and not (y[0] > 0.0 and y[1] > 0.0):
        return NO_SIGNAL
    out[0] = line[0] + line[1] * (y[1] / y[0] if y.size == 2 else abs(y[0]))
    copy(y, curve)
    return FITTED if line[2] < out[0] < line[3] else AT_BOUND


entry = voxel_driver(_fit)
