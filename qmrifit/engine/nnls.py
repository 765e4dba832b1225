"""Non-negative least squares (Lawson and Hanson) on the normal equations, with warm starts.

Neighbouring problems share most of their active set, so each solve starts from the last solution and
keeps the rows of the Cholesky factor that still hold.
"""

import math

from qmrifit.engine.dialect import Cells, Doubles, LaneArray, copy, inline, jit, part


class Nnls(Cells):
    """The solver's room. It takes one voxel at a time."""

    # K'y, and the solution.
    target: LaneArray
    x: LaneArray
    # The columns that are in the set, and the unconstrained solution for them.
    members: LaneArray
    free: LaneArray
    slope: LaneArray
    # 1 for a column that may not enter again.
    barred: LaneArray
    # The Cholesky factor for the set, with its diagonal inverted.
    factor: LaneArray


def nnls_sizes(columns: int) -> dict[str, int]:
    return dict.fromkeys(("target", "x", "members", "free", "slope", "barred"), columns) | {
        "factor": columns**2
    }


@inline
def _factor_row(gram: Doubles, ridge: float, room: Nnls, row: int) -> bool:
    """Extend the Cholesky factor. False if the column is dependent."""
    size, column = room.x.size, int(room.members[row])
    source, line = part(gram, column * size, size), part(room.factor, row * size, size)
    remainder = source[column] + ridge
    for k in range(row):
        other = part(room.factor, k * size, size)
        value = source[int(room.members[k])]
        for j in range(k):
            value -= line[j] * other[j]
        line[k] = value * other[k]
        remainder -= line[k] * line[k]
    if not remainder > 1e-14 * source[column]:
        return False
    line[row] = 1.0 / math.sqrt(remainder)
    return True


@inline
def _substitute(room: Nnls, count: int) -> None:
    size, free = room.x.size, room.free
    for row in range(count):
        line = part(room.factor, row * size, size)
        value = room.target[int(room.members[row])]
        for j in range(row):
            value -= line[j] * free[j]
        free[row] = value * line[row]
    for back in range(count):
        row = count - 1 - back
        line = part(room.factor, row * size, size)
        value = free[row] = free[row] * line[row]
        for j in range(row):
            free[j] -= line[j] * value


@inline
def _step_inside(room: Nnls, count: int) -> int:
    """Move x towards the free solution as far as it stays non-negative; the member that stops it, or -1."""
    x, free, fraction, blocking = room.x, room.free, 2.0, -1
    for k in range(count):
        if free[k] <= 0.0:
            value = x[int(room.members[k])]
            reach = value / (value - free[k]) if value > 0.0 else 0.0
            if reach < fraction:
                fraction, blocking = reach, k
    for k in range(count):
        column = int(room.members[k])
        x[column] = max(x[column] + min(fraction, 1.0) * (free[k] - x[column]), 0.0)
    return blocking


@inline
def _steepest(gram: Doubles, room: Nnls, count: int) -> int:
    """The column outside the set that would lower the cost fastest, or -1."""
    x, slope, size = room.x, room.slope, room.x.size
    copy(room.target, slope)
    for k in range(count):
        column = int(room.members[k])
        line, value = part(gram, column * size, size), x[column]
        for j in range(size):
            slope[j] -= line[j] * value
    best, best_slope = -1, 0.0
    for j in range(size):
        if (
            slope[j] > best_slope
            and x[j] == 0.0
            and room.barred[j] == 0.0
            and slope[j] > 1e-13 * abs(room.target[j])
        ):
            best, best_slope = j, slope[j]
    return best


@jit
def solve_nnls(gram: Doubles, ridge: float, room: Nnls) -> bool:
    """Minimise |Kx - y|^2 + ridge |x|^2 for x >= 0, given K'K, from `room.x`. False if that fails."""
    x, members = room.x, room.members
    count = factored = 0 * x.size  # A literal would have numba compile each helper twice.
    for j in range(x.size):
        room.barred[j] = 0.0
        if x[j] > 0.0:
            members[count] = j
            count += 1
    newest = -1
    for _iteration in range(30 * x.size):
        while factored < count and _factor_row(gram, ridge, room, factored):
            factored += 1
        leaving = factored
        if factored == count:
            _substitute(room, count)
            leaving = _step_inside(room, count)
        if leaving >= 0:
            column = int(members[leaving])
            # Only rounding makes a column leave as it enters; it would cycle.
            room.barred[column] = 1.0 if column == newest else 0.0
            x[column] = 0.0
            count -= 1
            for k in range(leaving, count):
                members[k] = members[k + 1]
            factored, newest = leaving, -1
            continue
        newest = _steepest(gram, room, count)
        if newest < 0:
            return True
        members[count] = newest
        count += 1
    return False
