"""CPMG echo trains by the extended phase graph.

At the pulses only odd orders of dephasing exist, so state k here is order 2k + 1.

Arguments: refocusing angles; the decay over one spacing for each T2, then for each one's T1; the trains by
angle, T2 and echo; work for 3 (echoes + 2) values.
"""

import math
from typing import Any

import numpy as np

from qmrifit.engine.jit import argument, fill, jit, part


@jit
def entry(arguments: Any) -> None:
    angles, decays = argument(arguments, 0, np.float64), argument(arguments, 1, np.float64)
    trains, work = argument(arguments, 2, np.float64), argument(arguments, 3, np.float64)
    count = decays.size // 2
    echoes = trains.size // (angles.size * count)
    size = echoes + 2
    for row in range(angles.size):
        keep, sine, cosine = math.cos(0.5 * angles[row]) ** 2, math.sin(angles[row]), math.cos(angles[row])
        for column in range(count):
            e2, e1, train = (
                decays[column],
                decays[count + column],
                part(trains, (row * count + column) * echoes, echoes),
            )
            fill(part(work, 0, 3 * size), 0.0)
            dephasing, rephasing, stored = (
                part(work, 0, size),
                part(work, size, size),
                part(work, 2 * size, size),
            )
            half = math.sqrt(e2)
            dephasing[0] = math.sin(0.5 * angles[row]) * half
            for echo in range(echoes):
                # Higher orders do not exist yet, or cannot come back in time.
                carried = 0.0
                for k in range(min(echo + 2, echoes - echo + 1)):
                    plus, minus, z = dephasing[k], rephasing[k], stored[k]
                    turned = (1.0 - keep) * plus + keep * minus - sine * z
                    stored[k] = e1 * (0.5 * sine * (minus - plus) + cosine * z)
                    if k == 0:
                        train[echo], carried = abs(turned) * half, e2 * turned
                    else:
                        rephasing[k - 1] = e2 * turned
                    dephasing[k], carried = carried, e2 * (keep * plus + (1.0 - keep) * minus + sine * z)
