"""Solves the small symmetric systems of least squares."""

import math

from qmrifit.engine.dialect import LaneArray, jit

# In float32, a pivot below this share of its diagonal is rounding. It also makes a column of zeros harmless.
_LEAST_PIVOT, _TINY = 2e-7, 1e-24


@jit
def factorise(matrix: LaneArray, size: int) -> None:
    """In place, from the lower triangle. The diagonal is stored inverted."""
    for row in range(size):
        for column in range(row + 1):
            rest = whole = matrix[row * size + column]
            for k in range(column):
                rest -= matrix[row * size + k] * matrix[column * size + k]
            if column < row:
                matrix[row * size + column] = rest * matrix[column * size + column]
            else:
                matrix[row * size + row] = 1.0 / math.sqrt(max(rest, _LEAST_PIVOT * whole + _TINY))


@jit
def substitute(factor: LaneArray, vector: LaneArray) -> None:
    """Replaces the right-hand side with the solution."""
    size = vector.size
    for row in range(size):
        value = vector[row]
        for k in range(row):
            value -= factor[row * size + k] * vector[k]
        vector[row] = value * factor[row * size + row]
    for back in range(size):
        row = size - 1 - back
        value = vector[row]
        for k in range(row + 1, size):
            value -= factor[k * size + row] * vector[k]
        vector[row] = value * factor[row * size + row]
