"""Actual flip angle imaging: cos(a) = (r n - 1) / (n - r), r = S2/S1, n = TR2/TR1.

Tables: the nominal angle and n. Output: B1 in percent.
"""

import math

from qmrifit.engine.driver import voxel_driver
from qmrifit.engine.jit import Array, copy, jit, table
from qmrifit.engine.status import AT_BOUND, FITTED, NO_SIGNAL


@jit
def _fit(y: Array, _fixed: Array, tables: Array, _work: Array, out: Array, curve: Array) -> int:
    flip, n = table(tables, 0)[0], table(tables, 0)[1]
    if not (y[0] > 0.0 and y[1] > 0.0):
        return NO_SIGNAL
    ratio = y[1] / y[0]
    if ratio >= 1.0:
        return AT_BOUND
    out[0] = 100.0 * math.acos((ratio * n - 1.0) / (n - ratio)) / flip
    copy(y, curve)
    return FITTED


entry = voxel_driver(_fit)
