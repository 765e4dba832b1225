"""Two readout blocks after one preparation: T1 from MP2RAGE, or B1 from SA2RAGE.

The signed ratio s1/s2 is tabulated over a known value (rows) and the logarithm of the unknown (columns).

Signals: the real and imaginary parts of both blocks, then the later echoes of the second.
Tables: first row, row step, first column, column step, columns, the largest |s1/s2| accepted, and the
first block's echo time; s1/s2; the falling range of each row; |(s1, s2)|; the second block's echo
times; its edges; bounds of R2*. Fixed: the known value. Outputs: the unknown, its inverse, M0, R2*, T2*.
"""

import math

from qmrifit.engine.driver import voxel_driver
from qmrifit.engine.jit import Array, jit, part, table
from qmrifit.engine.lookup import between_rows, invert_falling
from qmrifit.engine.status import AT_BOUND, FITTED, NO_SIGNAL, PARTLY_FITTED
from qmrifit.methods.common.decay_kernel import fit_echoes


@jit
def _fit(y: Array, fixed: Array, tables: Array, work: Array, out: Array, curve: Array) -> int:
    axes, times = table(tables, 0), table(tables, 4)
    first, second = y[0] * y[0] + y[1] * y[1], y[2] * y[2] + y[3] * y[3]
    product = y[0] * y[2] + y[1] * y[3]
    if not second > 0.0:
        return NO_SIGNAL
    status, shift, to_zero = FITTED, 1.0, 1.0
    out[3] = out[4] = 0.0
    if times.size > 1:
        n, base = times.size, 3 * times.size
        echoes, fitted, s0 = part(work, base, n), part(work, base + n, n), part(work, base + 2 * n, 1)
        for i in range(n):
            echoes[i] = y[3 + i] if i else math.sqrt(second)
        status, out[3], out[4] = fit_echoes(
            echoes, times, table(tables, 5), table(tables, 6), work, s0, fitted
        )
        if status != FITTED and status != PARTLY_FITTED:
            return status
        for i in range(1, n):
            curve[3 + i] = fitted[i]
        shift, to_zero = math.exp(out[3] * (times[0] - axes[6])), math.exp(out[3] * axes[6])
        second, product = second * shift * shift, product * shift

    # The least-squares ratio of two signals that share one phase.
    root = math.sqrt((second - first) ** 2 + 4.0 * product * product)
    ratio = 2.0 * product / (second - first + root)
    columns, row = int(axes[4]), (fixed[0] - axes[0]) / axes[1]
    if not abs(ratio) < axes[5]:
        return AT_BOUND
    column = invert_falling(table(tables, 1), table(tables, 2), columns, row, ratio)
    if column < 0.0:
        return AT_BOUND
    node = min(int(column), columns - 2)
    low, high = (
        between_rows(table(tables, 3), columns, row, node),
        between_rows(table(tables, 3), columns, row, node + 1),
    )
    out[0] = math.exp(axes[2] + axes[3] * column)
    out[1] = 1.0 / out[0]
    out[2] = to_zero * math.sqrt(0.5 * (first + second + root)) / (low + (column - node) * (high - low))
    for i in range(2):
        along = (ratio * y[i] + shift * y[2 + i]) / (1.0 + ratio * ratio)
        curve[i], curve[2 + i] = ratio * along, along / shift
    return status


entry = voxel_driver(_fit)
