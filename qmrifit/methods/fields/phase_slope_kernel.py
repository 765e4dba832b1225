"""The field from phase = p0 + 2 pi f TE, weighted by the squared magnitudes.

Each echo is unwrapped towards the line that the echoes before it give.

Signals: the magnitudes, the phases, and the unwrapped advance from the first phase to the second.
Tables: echo times, in any order. Output: f in Hz.
"""

import math

from qmrifit.engine.driver import voxel_driver
from qmrifit.engine.jit import Array, copy, jit, table
from qmrifit.engine.status import FITTED, NO_SIGNAL


@jit
def _fit(y: Array, _fixed: Array, tables: Array, _work: Array, out: Array, curve: Array) -> int:
    times = table(tables, 0)
    n, turn = times.size, 2.0 * math.pi
    if not (y[0] > 0.0 and y[1] > 0.0):
        return NO_SIGNAL
    slope, intercept = y[2 * n] / (times[1] - times[0]), y[n]
    sw = st = stt = sp = stp = 0.0
    for i in range(n):
        time, weight = times[i] - times[0], y[i] * y[i]
        phase = y[n + i] - turn * math.floor((y[n + i] - intercept - slope * time) / turn + 0.5)
        sw, st, stt = sw + weight, st + weight * time, stt + weight * time * time
        sp, stp = sp + weight * phase, stp + weight * time * phase
        if i >= 1:
            slope = (sw * stp - st * sp) / (sw * stt - st * st)
            intercept = (sp - slope * st) / sw
    out[0] = slope / turn
    copy(y, curve)
    return FITTED


entry = voxel_driver(_fit)
