"""B1 from pairs of spin and stimulated echoes: STE/SE = |cos(B1 a)| exp(-TM/T1).

Each pair leaves the angle ambiguous past 90 degrees. Of the pairs with the brightest spin echoes, the
combination of candidates that agrees best is taken.

Signals: the spin echoes, then the stimulated echoes. Tables: angles; exp(TM/T1), the pairs to use and the
largest SD accepted. Outputs: B1 and the SD of the pairs' values, in percent.
"""

import math

from qmrifit.engine.driver import voxel_driver
from qmrifit.engine.jit import Array, clip, copy, jit, part, table
from qmrifit.engine.status import FITTED, NO_SIGNAL, NOT_CONVERGED

# Angles past 180 degrees are considered up to this ratio. More would add aliases of ordinary values.
_LARGEST_B1 = 1.65


@jit
def _fit(y: Array, _fixed: Array, tables: Array, work: Array, out: Array, curve: Array) -> int:
    flips, settings = table(tables, 0), table(tables, 1)
    n, used = flips.size, int(settings[1])
    remaining, counts, candidates = part(work, 0, n), part(work, n, used), part(work, n + used, 4 * used)
    combinations = 1
    copy(part(y, 0, n), remaining)
    for k in range(used):
        pair = 0
        for i in range(n):
            if remaining[i] > remaining[pair]:
                pair = i
        if not remaining[pair] > 0.0:
            return NO_SIGNAL
        remaining[pair] = -1.0
        angle = math.acos(clip(settings[0] * y[n + pair] / y[pair], 0.0, 1.0))
        for branch in range(4):
            value = ((branch + 1) // 2 * math.pi + (-angle if branch & 1 else angle)) / flips[pair]
            if branch < 2 or value < _LARGEST_B1:
                candidates[4 * k + branch], counts[k] = value, branch + 1
        combinations *= int(counts[k])

    least = math.inf
    for combination in range(combinations):
        total, squares, rest = 0.0, 0.0, combination
        for k in range(used):
            value = candidates[4 * k + rest % int(counts[k])]
            total, squares, rest = total + value, squares + value * value, rest // int(counts[k])
        spread = squares - total * total / used
        if spread < least:
            least, out[0] = spread, 100.0 * total / used
    out[1] = 100.0 * math.sqrt(max(least, 0.0) / (used - 1))
    for i in range(n):
        curve[i], curve[n + i] = y[i], y[i] * abs(math.cos(0.01 * out[0] * flips[i])) / settings[0]
    return FITTED if out[1] <= settings[2] and out[0] > 0.0 else NOT_CONVERGED


entry = voxel_driver(_fit)
