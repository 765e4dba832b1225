"""Of the shifted copies of a row, each voxel takes that which varies least on one side of it or the other."""

from qmrifit.engine.dialect import Doubles, copy, declared, fill, inline, part, where
from qmrifit.engine.kernel import Kernel

# A side is the three steps between the voxels 1 to 4 away.
REACH = 4


@declared
class ShiftedRows:
    width: int
    # In voxels. A copy holds the values that lie this far ahead.
    shifts: Doubles
    # For each row, each of its copies.
    copies: Doubles
    result: Doubles
    # Room for a copy with `REACH` voxels wrapped around at each end. Then, for the run of three steps from
    # each of those voxels: the least variation so far, and the copy that has it.
    wrapped: Doubles
    least: Doubles
    chosen: Doubles


@inline
def _compare(task: ShiftedRows, values: Doubles, number: float) -> None:
    wrapped, least, chosen = task.wrapped, task.least, task.chosen
    copy(part(values, task.width - REACH, REACH), wrapped)
    copy(values, part(wrapped, REACH, task.width))
    copy(part(values, 0, REACH), part(wrapped, REACH + task.width, REACH))
    for i in range(wrapped.size - 3):
        variation = (
            abs(wrapped[i + 1] - wrapped[i])
            + abs(wrapped[i + 2] - wrapped[i + 1])
            + abs(wrapped[i + 3] - wrapped[i + 2])
        )
        is_better = variation < least[i]
        least[i], chosen[i] = where(is_better, variation, least[i]), where(is_better, number, chosen[i])


def _resample(task: ShiftedRows) -> None:
    width, count = task.width, task.shifts.size
    for row in range(task.result.size // width):
        copies = part(task.copies, row * count * width, count * width)
        fill(task.least, 1e300)
        fill(task.chosen, 0.0)
        for number in range(count):
            _compare(task, part(copies, number * width, width), float(number))
        for i in range(width):
            before, after = i, i + REACH + 1
            best = int(task.chosen[before if task.least[before] <= task.least[after] else after])
            values, shift = part(copies, best * width, width), task.shifts[best]
            beside = values[(i + (width - 1 if shift > 0 else 1)) % width]
            task.result[row * width + i] = values[i] + abs(shift) * (beside - values[i])


RESAMPLE_ROWS = Kernel("unring", _resample)
