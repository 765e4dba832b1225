"""Trilinear resampling through an affine. A voxel more than half a voxel outside the source is 0."""

import math
from typing import NamedTuple

from qmrifit.engine.dialect import Floats, Integers, clip, declared, inline, where
from qmrifit.engine.kernel import Kernel

# A sliver of a valid neighbour is no coverage.
_LEAST_WEIGHT = 0.01
# Nearer to a node than this, a position is taken to be on it.
_SNAP = 1e-4


@declared
class SourceAxis:
    """Where the target's voxel (i, j, k) lies along one axis of the source."""

    size: int
    per_i: float
    per_j: float
    per_k: float
    origin: float


@declared
class Resampling:
    source: Floats
    x: SourceAxis
    y: SourceAxis
    z: SourceAxis
    # Whether only those values count that are finite, not 0, and above `least`.
    is_masked: bool
    least: float
    # The target's first two sizes, and its voxels as indices from `offset` on.
    width: int
    height: int
    offset: int
    indices: Integers
    result: Floats


class _Between(NamedTuple):
    inside: bool
    node: int
    # 0 where the next node has no weight, else 1.
    step: int
    fraction: float


@inline
def _locate(axis: SourceAxis, i: int, j: int, k: int) -> _Between:
    position = axis.per_i * i + (axis.per_j * j + axis.per_k * k + axis.origin)
    inside = (position >= -0.501) & (position <= axis.size - 0.499)
    position = clip(position, 0.0, axis.size - 1.0)
    node = int(position + _SNAP)
    moves = position - node > _SNAP
    return _Between(inside, node, where(moves, 1, 0), where(moves, position - node, 0.0))


@inline
def _along_x(task: Resampling, at: int, x: _Between, weight: float) -> tuple[float, float]:
    """The weighted sum of two neighbours, and of their weights."""
    low, high = task.source[at], task.source[at + x.step]
    low_weight, high_weight = weight - weight * x.fraction, weight * x.fraction
    if task.is_masked:
        if not ((task.least < low) & (low < math.inf) & (low != 0.0)):
            low = low_weight = 0.0
        if not ((task.least < high) & (high < math.inf) & (high != 0.0)):
            high = high_weight = 0.0
    return low_weight * low + high_weight * high, low_weight + high_weight


def _resample(task: Resampling) -> None:
    row, plane = task.x.size, task.x.size * task.y.size
    row_start, j, k = -2 * task.width, 0, 0
    for voxel in range(task.indices.size):
        index = task.indices[voxel] + task.offset
        if not 0 <= index - row_start < task.width:
            rows = index // task.width
            row_start, j, k = rows * task.width, rows % task.height, rows // task.height
        i = index - row_start
        x, y, z = _locate(task.x, i, j, k), _locate(task.y, i, j, k), _locate(task.z, i, j, k)
        total = weights = 0.0
        if x.inside & y.inside & z.inside:
            for corner in range(4):
                at = (
                    (z.node + z.step * (corner >> 1)) * plane
                    + (y.node + y.step * (corner & 1)) * row
                    + x.node
                )
                weight = where(corner & 1 != 0, y.fraction, 1.0 - y.fraction) * where(
                    corner > 1, z.fraction, 1.0 - z.fraction
                )
                value, counted = _along_x(task, at, x, weight)
                total, weights = total + value, weights + counted
        task.result[voxel] = total / weights if weights > _LEAST_WEIGHT else 0.0


RESAMPLE = Kernel("resample", _resample)
