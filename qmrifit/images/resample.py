"""Resampling through the affines."""

import itertools
from functools import cached_property

import numpy as np

from qmrifit.images.grid import Grid
from qmrifit.images.resample_kernel import RESAMPLE, Resampling, SourceAxis
from qmrifit.images.volume import Formula, Volume

# A source up to this size is converted once; of a larger one, each slab takes the planes that it needs.
_KEPT_VOXELS = 1 << 22


class _Resampled(Volume):
    def __init__(self, source: Volume, grid: Grid, motion: np.ndarray, least: float) -> None:
        self.source, self.grid, self.least = source, grid, least
        self.matrix = (np.linalg.inv(source.grid.affine) @ motion @ grid.affine)[:3]

    @cached_property
    def _whole(self) -> np.ndarray:
        return np.ascontiguousarray(self.source.read(0, self.source.grid.size))

    def read(self, start: int, stop: int, indices: np.ndarray | None = None) -> np.ndarray:
        (nx, ny, nz), (width, height, _) = self.source.grid.shape, self.grid.shape
        matrix = self.matrix.copy()
        if self.source.grid.size <= _KEPT_VOXELS:
            values = self._whole
        else:
            planes = (start // (width * height), (stop - 1) // (width * height))
            depths = [
                matrix[2] @ corner for corner in itertools.product((0, width), (0, height), planes, (1,))
            ]
            first = int(np.clip(min(depths) - 1, 0, nz - 1))
            nz = int(np.clip(max(depths) + 3, first + 1, nz)) - first
            values = np.ascontiguousarray(self.source.read(first * nx * ny, (first + nz) * nx * ny))
            matrix[2, 3] -= first
        indices = (
            np.arange(stop - start, dtype=np.int64)
            if indices is None
            else np.ascontiguousarray(indices, np.int64)
        )
        result = np.empty(indices.size, np.float32)
        x, y, z = (
            SourceAxis(size=size, per_i=per_i, per_j=per_j, per_k=per_k, origin=origin)
            for size, (per_i, per_j, per_k, origin) in zip((nx, ny, nz), matrix.tolist())
        )
        RESAMPLE(
            Resampling(
                source=values,
                x=x,
                y=y,
                z=z,
                is_masked=not np.isnan(self.least),
                least=self.least,
                width=width,
                height=height,
                offset=start,
                indices=indices,
                result=result,
            )
        )
        return result


def resample(
    source: Volume,
    grid: Grid,
    motion: np.ndarray | None = None,
    positive_only: bool = False,
    nonzero_only: bool = False,
) -> Volume:
    """`source` on another grid, trilinearly, and 0 where it does not reach.

    `motion` takes a point of the grid, in world coordinates, to where it lies in the source. With
    `positive_only`, zeros mark voxels without a value and do not bleed into their neighbours.
    `nonzero_only` is the same for an image that may be negative.
    """
    if motion is None and source.grid.matches(grid):
        return source
    least = 0.0 if positive_only else -np.inf if nonzero_only else np.nan
    return _Resampled(source, grid, np.eye(4) if motion is None else motion, least)


def resample_phase(source: Volume, grid: Grid, motion: np.ndarray | None = None) -> Volume:
    """Radians, interpolated on the circle."""
    if motion is None and source.grid.matches(grid):
        return source
    return Formula(np.arctan2, *(resample(Formula(part, source), grid, motion) for part in (np.sin, np.cos)))
