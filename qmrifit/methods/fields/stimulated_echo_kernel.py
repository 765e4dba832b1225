"""B1 from pairs of spin and stimulated echoes: STE/SE = |cos(B1 a)| exp(-TM/T1).

Each pair leaves the angle ambiguous past 90 degrees. Of the pairs with the brightest spin echoes, the
combination of candidates that agrees best is taken.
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
    clip,
    declared,
    jit,
    part,
    where,
)
from qmrifit.engine.status import FITTED, NO_SIGNAL, NOT_CONVERGED
from qmrifit.engine.voxel_loop import VoxelKernel
from qmrifit.engine.voxels import VoxelModel

# Angles past 180 degrees are considered up to this ratio. More would add aliases of ordinary values.
_LARGEST_B1 = 1.65
_MOST_PAIRS, _BRANCHES = 5, 4


@declared
class Protocol:
    flips: Doubles
    # exp(-TM/T1).
    relaxation: float
    # In percent.
    largest_sd: float


class Parameters(Cells):
    b1: Lanes
    spin_echoes: LaneArray


class Work(Cells):
    unused: LaneArray
    # For each pair that is used: how many values of B1 it admits, and those.
    counts: LaneArray
    candidates: LaneArray
    sd: Lanes


class Maps(Cells):
    TB1map: Lanes
    SD: Lanes


@jit
def signal(at: Parameters, _known: Nothing, protocol: Protocol, _work: Work, curve: LaneArray) -> None:
    n = protocol.flips.size
    for i in range(n):
        curve[i] = at.spin_echoes[i]
        curve[n + i] = at.spin_echoes[i] * abs(math.cos(at.b1 * protocol.flips[i])) * protocol.relaxation


@jit
def estimate(y: LaneArray, _known: Nothing, protocol: Protocol, work: Work, found: Parameters) -> Status:
    n, used, combinations = protocol.flips.size, work.counts.size, 1
    spin, stimulated = part(y, 0, n), part(y, n, n)
    for i in range(n):
        work.unused[i] = found.spin_echoes[i] = spin[i]
    for k in range(used):
        pair = 0
        for i in range(n):
            if work.unused[i] > work.unused[pair]:
                pair = i
        if not work.unused[pair] > 0.0:
            return NO_SIGNAL
        work.unused[pair] = -1.0
        angle = math.acos(clip(stimulated[pair] / (spin[pair] * protocol.relaxation), 0.0, 1.0))
        for branch in range(_BRANCHES):
            value = ((branch + 1) // 2 * math.pi + (-angle if branch & 1 else angle)) / protocol.flips[pair]
            if branch < 2 or value < _LARGEST_B1:
                work.candidates[_BRANCHES * k + branch], work.counts[k] = value, branch + 1
        combinations *= int(work.counts[k])

    least = math.inf
    for combination in range(combinations):
        total, squares, rest = 0.0, 0.0, combination
        for k in range(used):
            value = work.candidates[_BRANCHES * k + rest % int(work.counts[k])]
            total, squares, rest = total + value, squares + value * value, rest // int(work.counts[k])
        spread = squares - total * total / used
        if spread < least:
            least, found.b1 = spread, total / used
    work.sd = math.sqrt(max(least, 0.0) / (used - 1))
    return FITTED


@jit
def derive(at: Parameters, _known: Nothing, protocol: Protocol, work: Work, out: Maps) -> Status:
    out.TB1map, out.SD = 100.0 * at.b1, 100.0 * work.sd
    return where((protocol.largest_sd >= out.SD) & (at.b1 > 0.0), FITTED, NOT_CONVERGED)


STIMULATED_ECHO = VoxelKernel("stimulated_echo", estimate, signal, derive, lanes=False, has_errors=False)


def model(
    flips: Sequence[float], mixing_time: float, t1: float = 1.192, largest_sd: float = 5.0
) -> VoxelModel:
    """Takes the spin echoes, then the stimulated echoes."""
    protocol = Protocol(flips=flips, relaxation=math.exp(-mixing_time / t1), largest_sd=largest_sd)
    used = min(_MOST_PAIRS, len(flips))
    sizes = {"spin_echoes": len(flips), "unused": len(flips), "counts": used, "candidates": _BRANCHES * used}
    return VoxelModel(STIMULATED_ECHO, protocol, parameters=len(flips) + 1, sizes=sizes)
