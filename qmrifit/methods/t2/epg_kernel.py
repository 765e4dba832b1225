"""CPMG echo trains by the extended phase graph.

At the pulses only odd orders of dephasing exist, so state k here is order 2k + 1.
"""

import math
from collections.abc import Sequence

import numpy as np

from qmrifit.engine.dialect import Doubles, declared, part
from qmrifit.engine.kernel import Kernel


@declared
class _Graph:
    refocusing: Doubles
    # For each tissue: what is left after one echo spacing.
    e1: Doubles
    e2: Doubles
    echoes: int
    # The result, by angle, tissue and echo.
    trains: Doubles
    # Room for the states, each of echoes + 2 orders.
    dephasing: Doubles
    rephasing: Doubles
    stored: Doubles


def _play(graph: _Graph) -> None:
    dephasing, rephasing, stored, echoes = graph.dephasing, graph.rephasing, graph.stored, graph.echoes
    for row in range(graph.refocusing.size):
        angle = graph.refocusing[row]
        keep, sine, cosine = 0.5 + 0.5 * math.cos(angle), math.sin(angle), math.cos(angle)
        for column in range(graph.e2.size):
            e1, e2, half = graph.e1[column], graph.e2[column], math.sqrt(graph.e2[column])
            train = part(graph.trains, (row * graph.e2.size + column) * echoes, echoes)
            for k in range(stored.size):
                dephasing[k] = rephasing[k] = stored[k] = 0.0
            dephasing[0] = math.sin(0.5 * angle) * half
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


EPG = Kernel("epg", _play)


def echo_trains(
    t2: np.ndarray, refocusing: np.ndarray, spacing: float, numbers: Sequence[int], t1: float
) -> np.ndarray:
    """Amplitudes by angle (radians), T2 and echo. The excitation is half the refocusing angle."""
    echoes = numbers[-1]
    dephasing, rephasing, stored = np.empty((3, echoes + 2))
    graph = _Graph(
        refocusing=np.ascontiguousarray(refocusing, float),
        # Without a given T1: fluids relax more slowly than tissue in both senses.
        e1=np.exp(-spacing / (np.full(t2.size, t1) if t1 else np.maximum(1.0, 2 * t2))),
        e2=np.exp(-spacing / t2),
        echoes=echoes,
        trains=np.empty((refocusing.size, t2.size, echoes)),
        dephasing=dephasing,
        rephasing=rephasing,
        stored=stored,
    )
    EPG(graph)
    return graph.trains[..., np.array(numbers) - 1]
