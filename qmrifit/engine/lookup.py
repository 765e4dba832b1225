"""Searches in tables that were made once for a protocol."""

import math

from qmrifit.engine.dialect import Floats, LaneArray, Lanes, declared, dot, gather, inline, jit, part, where


@jit
def best_match(y: LaneArray, curves: Floats) -> Lanes:
    """Which of some unit-length curves, stored one after another, explains most of `y`."""
    best, best_score = 0.0, -1.0
    for node in range(curves.size // y.size):
        score = abs(dot(y, part(curves, node * y.size, y.size)))
        best, best_score = where(score > best_score, node, best), max(best_score, score)
    return best


@declared
class FallingTable:
    """A function of two values that, along a stretch of each row, falls from column to column."""

    values: Floats
    columns: int
    # The ends of that stretch, for each row.
    firsts: Floats
    lasts: Floats


@inline
def between_rows(values: Floats, columns: int, row: Lanes, column: Lanes) -> Lanes:
    """At a fractional row and a whole column."""
    whole = math.floor(row)
    low = gather(values, whole * columns + column)
    return low + (row - whole) * (gather(values, (whole + 1.0) * columns + column) - low)


@jit
def invert_falling(table: FallingTable, row: Lanes, target: Lanes) -> Lanes:
    """The fractional column at which a fractional row takes the value `target`, or -1."""
    inside = (row >= 0.0) & (row < table.firsts.size - 1)
    row = where(inside, row, 0.0)
    first = max(gather(table.firsts, row), gather(table.firsts, row + 1.0)) + 0.0
    last = min(gather(table.lasts, row), gather(table.lasts, row + 1.0)) + 0.0
    high = between_rows(table.values, table.columns, row, first)
    low = between_rows(table.values, table.columns, row, last)
    inside &= (last > first) & (high > target) & (target > low)
    width = 1
    while width < table.columns:
        middle = math.floor(0.5 * (first + last)) + 0.0
        value = between_rows(table.values, table.columns, row, middle)
        above = value > target
        first, high = where(above, middle, first), where(above, value, high)
        last, low = where(above, last, middle), where(above, low, value)
        width *= 2
    return where(inside, first + (high - target) / (high - low), -1.0)
