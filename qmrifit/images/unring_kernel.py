"""Of the shifted copies of a row, each voxel takes that which varies least on one side of it or the other."""

from qmrifit.engine.dialect import Doubles, copy, declared, fill, inline, part, where
from qmrifit.engine.kernel import Kernel

# A side is the three steps between the voxels 1 to 4 away.
REACH = 4
# Every copy is a weighted sum of this many that the caller computes.
BASES = 13


@declared
class ShiftedRows:
    width: int
    # In voxels. A copy holds the values that lie this far ahead.
    shifts: Doubles
    # For each shift, the weight of each basis; and for each row, its bases.
    weights: Doubles
    bases: Doubles
    result: Doubles
    # Room for a copy with `REACH` voxels wrapped around at each end. Then, for the run of three steps from
    # each of those voxels: the least variation so far, and the copy that has it.
    wrapped: Doubles
    least: Doubles
    chosen: Doubles


@inline
def _value(bases: Doubles, weights: Doubles, width: int, i: int) -> float:
    total = 0.0
    for basis in range(BASES):
        total += weights[basis] * bases[basis * width + i]
    return total


@inline
def _compare(task: ShiftedRows, bases: Doubles, number: int) -> None:
    width, wrapped, least, chosen = task.width, task.wrapped, task.least, task.chosen
    weights, values = part(task.weights, number * BASES, BASES), part(wrapped, REACH, width)
    for i in range(width):
        values[i] = _value(bases, weights, width, i)
    copy(part(values, width - REACH, REACH), wrapped)
    copy(part(values, 0, REACH), part(wrapped, REACH + width, REACH))
    for i in range(wrapped.size - 3):
        variation = (
            abs(wrapped[i + 1] - wrapped[i])
            + abs(wrapped[i + 2] - wrapped[i + 1])
            + abs(wrapped[i + 3] - wrapped[i + 2])
        )
        is_better = variation < least[i]
        chosen[i] = where(is_better, float(number), chosen[i])
        least[i] = where(is_better, variation, least[i])


def _resample(task: ShiftedRows) -> None:
    width = task.width
    for row in range(task.result.size // width):
        bases = part(task.bases, row * BASES * width, BASES * width)
        fill(task.least, 1e300)
        fill(task.chosen, 0.0)
        for number in range(task.shifts.size):
            _compare(task, bases, number)
        for i in range(width):
            before, after = i, i + REACH + 1
            best = int(task.chosen[where(task.least[before] <= task.least[after], before, after)])
            weights, shift = part(task.weights, best * BASES, BASES), task.shifts[best]
            own = _value(bases, weights, width, i)
            beside = _value(bases, weights, width, (i + where(shift > 0, width - 1, 1)) % width)
            task.result[row * width + i] = own + abs(shift) * (beside - own)


RESAMPLE_ROWS = Kernel("unring", _resample)
