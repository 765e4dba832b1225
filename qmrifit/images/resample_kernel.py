"""Trilinear resampling through an affine.

Arguments: the source; its shape, the target's first two sizes, the offset of the indices, the bound that a
value must exceed to count (NaN if all do; else 0 and infinity never count), and the 3 x 4 matrix from target
to source voxels; target indices; the result. A voxel more than half a voxel outside the source is 0.
"""

from typing import Any

import numpy as np

from qmrifit.engine.jit import Array, argument, clip, inline, jit, part

# A sliver of a valid neighbour is no coverage.
_LEAST_WEIGHT = 0.01


@inline
def _locate(row: Array, i: int, j: int, k: int, size: int) -> tuple[bool, int, int, float]:
    position = row[0] * i + row[1] * j + row[2] * k + row[3]
    inside = -0.501 <= position <= size - 0.499
    position = clip(position, 0.0, size - 1.0)
    node = int(position + 1e-4)
    fraction = position - node
    return inside, node, min(node + 1, size - 1), (fraction if fraction > 1e-4 else 0.0)


@jit
def entry(arguments: Any) -> None:
    source, geometry = argument(arguments, 0, np.float32), argument(arguments, 1, np.float64)
    indices, result = argument(arguments, 2, np.int64), argument(arguments, 3, np.float32)
    nx, ny, nz = int(geometry[0]), int(geometry[1]), int(geometry[2])
    width, height, offset, least = int(geometry[3]), int(geometry[4]), int(geometry[5]), geometry[6]
    masked = not np.isnan(least)
    row_start, j, k = -2 * width, 0, 0
    for voxel in range(indices.size):
        index = indices[voxel] + offset
        if not 0 <= index - row_start < width:
            row = index // width
            row_start, j, k = row * width, row % height, row // height
        i = index - row_start
        in_x, x0, x1, fx = _locate(part(geometry, 7, 4), i, j, k, nx)
        in_y, y0, y1, fy = _locate(part(geometry, 11, 4), i, j, k, ny)
        in_z, z0, z1, fz = _locate(part(geometry, 15, 4), i, j, k, nz)
        total = weights = 0.0
        if in_x and in_y and in_z:
            for corner in range(8):
                x, wx = (x1, fx) if corner & 1 else (x0, 1.0 - fx)
                y, wy = (y1, fy) if corner & 2 else (y0, 1.0 - fy)
                z, wz = (z1, fz) if corner & 4 else (z0, 1.0 - fz)
                value, weight = source[np.uint64((z * ny + y) * nx + x)], wx * wy * wz
                if weight > 0.0 and (not masked or (least < value < np.inf and value != 0.0)):
                    total += weight * value
                    weights += weight
        result[voxel] = total / weights if weights > _LEAST_WEIGHT else 0.0
