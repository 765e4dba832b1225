"""Non-negative least squares (Lawson and Hanson) on the normal equations, with warm starts.

Neighbouring problems share most of their active set, so each solve starts from the last solution and
keeps the rows of the Cholesky factor that still hold.
"""

import math
from typing import Any

import numpy as np

from qmrifit.engine.jit import Array, argument, copy, inline, jit, part


@inline
def _factor_row(gram: Array, size: int, ridge: float, members: Array, factor: Array, row: int) -> bool:
    """Extend the Cholesky factor, whose diagonal is stored inverted. False if the column is dependent."""
    column = int(members[row])
    source, line = part(gram, column * size, size), part(factor, row * size, size)
    remainder = source[column] + ridge
    for k in range(row):
        other = part(factor, k * size, size)
        value = source[int(members[k])]
        for j in range(k):
            value -= line[j] * other[j]
        line[k] = value * other[k]
        remainder -= line[k] * line[k]
    if not remainder > 1e-14 * source[column]:
        return False
    line[row] = 1.0 / math.sqrt(remainder)
    return True


@inline
def _substitute(factor: Array, size: int, members: Array, count: int, target: Array, solution: Array) -> None:
    for row in range(count):
        line = part(factor, row * size, size)
        value = target[int(members[row])]
        for j in range(row):
            value -= line[j] * solution[j]
        solution[row] = value * line[row]
    for back in range(count):
        row = count - 1 - back
        line = part(factor, row * size, size)
        value = solution[row] = solution[row] * line[row]
        for j in range(row):
            solution[j] -= line[j] * value


@inline
def _step_inside(x: Array, members: Array, count: int, solution: Array) -> int:
    """Move x towards the solution as far as it stays non-negative; the member that stops it, or -1."""
    fraction, blocking = 2.0, -1
    for k in range(count):
        if solution[k] <= 0.0:
            value = x[int(members[k])]
            reach = value / (value - solution[k]) if value > 0.0 else 0.0
            if reach < fraction:
                fraction, blocking = reach, k
    for k in range(count):
        column = int(members[k])
        x[column] = max(x[column] + min(fraction, 1.0) * (solution[k] - x[column]), 0.0)
    return blocking


@inline
def _steepest(
    gram: Array, target: Array, x: Array, members: Array, count: int, barred: Array, slope: Array
) -> int:
    """The column outside the set that would lower the cost fastest, or -1."""
    size = x.size
    copy(target, slope)
    for k in range(count):
        column = int(members[k])
        line, value = part(gram, column * size, size), x[column]
        for j in range(size):
            slope[j] -= line[j] * value
    best, best_slope = -1, 0.0
    for j in range(size):
        if slope[j] > best_slope and x[j] == 0.0 and barred[j] == 0.0 and slope[j] > 1e-13 * abs(target[j]):
            best, best_slope = j, slope[j]
    return best


@jit
def solve_nnls(gram: Array, target: Array, ridge: float, x: Array, work: Array) -> bool:
    """Minimise |Kx - y|^2 + ridge |x|^2 for x >= 0, given K'K and K'y, starting from x.

    Needs size * (size + 4) work values. Returns whether it converged.
    """
    size = x.size
    members, solution = part(work, 0, size), part(work, size, size)
    slope, barred, factor = (
        part(work, 2 * size, size),
        part(work, 3 * size, size),
        part(work, 4 * size, size * size),
    )
    count = factored = int(np.int64(0))  # A literal would have numba compile each helper twice.
    for j in range(size):
        barred[j] = 0.0
        if x[j] > 0.0:
            members[count] = j
            count += 1
    newest = -1
    for _iteration in range(30 * size):
        while factored < count and _factor_row(gram, size, ridge, members, factor, factored):
            factored += 1
        leaving = factored
        if factored == count:
            _substitute(factor, size, members, count, target, solution)
            leaving = _step_inside(x, members, count, solution)
        if leaving >= 0:
            column = int(members[leaving])
            # Only rounding makes a column leave as it enters; it would cycle.
            barred[column] = column == newest
            x[column] = 0.0
            count -= 1
            for k in range(leaving, count):
                members[k] = members[k + 1]
            factored, newest = leaving, -1
            continue
        newest = _steepest(gram, target, x, members, count, barred, slope)
        if newest < 0:
            return True
        members[count] = newest
        count += 1
    return False


@jit
def entry(arguments: Any) -> None:
    """Arguments: K'K, K'y, (ridge, converged), x, work."""
    gram, target = argument(arguments, 0, np.float64), argument(arguments, 1, np.float64)
    state, x = argument(arguments, 2, np.float64), argument(arguments, 3, np.float64)
    state[1] = solve_nnls(gram, target, state[0], x, argument(arguments, 4, np.float64))
