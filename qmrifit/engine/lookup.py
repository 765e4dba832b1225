"""Searches in tables that were made once for a protocol."""

from qmrifit.engine.jit import Array, dot, inline, part


@inline
def best_match(y: Array, curves: Array) -> int:
    """Which of some unit-length curves, stored one after another, explains most of `y`."""
    best, best_score = 0, -1.0
    for node in range(curves.size // y.size):
        score = abs(dot(y, part(curves, node * y.size, y.size)))
        if score > best_score:
            best, best_score = node, score
    return best


@inline
def between_rows(values: Array, columns: int, row: float, column: int) -> float:
    low = int(row) * columns + column
    return values[low] + (row - int(row)) * (values[low + columns] - values[low])


@inline
def invert_falling(values: Array, ranges: Array, columns: int, row: float, target: float) -> float:
    """The fractional column at which a fractional row takes the value `target`, or -1.

    `ranges` holds, for each row, the first and last column between which it falls.
    """
    if not 0.0 <= row < ranges.size // 2 - 1:
        return -1.0
    first = int(max(ranges[2 * int(row)], ranges[2 * int(row) + 2]))
    last = int(min(ranges[2 * int(row) + 1], ranges[2 * int(row) + 3]))
    if last <= first:
        return -1.0
    if not between_rows(values, columns, row, first) > target > between_rows(values, columns, row, last):
        return -1.0
    width = last - first
    while width > 1:
        half = width >> 1
        first += half * (between_rows(values, columns, row, first + half) > target)
        width -= half
    high, low = between_rows(values, columns, row, first), between_rows(values, columns, row, first + 1)
    return first + (high - target) / (high - low)
