"""Whole images as arrays with an affine, and the few operations that finding a brain needs."""

import itertools
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
import SimpleITK
from scipy import ndimage

from qmrifit.frozen import frozen_unique
from qmrifit.images.grid import Grid
from qmrifit.images.rigid import moved
from qmrifit.images.volume import Volume, finite

itk: Any = SimpleITK
FWHM_PER_SIGMA = 2.3548


@contextmanager
def itk_threads(count: int) -> Iterator[None]:
    """The filters within ITK's filters heed only the global setting. No result here depends on it."""
    before = itk.ProcessObject.GetGlobalDefaultNumberOfThreads()
    itk.ProcessObject.SetGlobalDefaultNumberOfThreads(count)
    try:
        yield
    finally:
        itk.ProcessObject.SetGlobalDefaultNumberOfThreads(before)


@frozen_unique
class Image:
    values: np.ndarray
    affine: np.ndarray

    @classmethod
    def of(cls, volume: Volume) -> "Image":
        return cls(finite(volume.array()), volume.grid.affine)

    @property
    def grid(self) -> Grid:
        nx, ny, nz = self.values.shape
        return Grid((nx, ny, nz), self.affine)

    @property
    def voxel_ml(self) -> float:
        return float(abs(np.linalg.det(self.affine[:3, :3]))) / 1000

    def holding(self, values: np.ndarray) -> "Image":
        """Other values on the same grid."""
        return replace(self, values=values)

    def blurred(self, sigma_mm: float | np.ndarray) -> "Image":
        sigmas = sigma_mm / self.grid.spacing
        return self.holding(ndimage.gaussian_filter(self.values, sigmas, output=np.float32, truncate=3.0))

    def coarse(self, size_mm: float) -> "Image":
        """Averaged over blocks of voxels that are at most this large."""
        steps = np.maximum(1, (size_mm / self.grid.spacing + 0.1).astype(int))
        steps = np.minimum(steps, self.values.shape)
        values = self.values.astype(np.float32, copy=False)
        for axis, step in enumerate(steps):
            if step > 1:
                length = values.shape[axis] // step * step
                parts = [
                    values[(slice(None),) * axis + (slice(first, length, step),)] for first in range(step)
                ]
                values = sum(parts[1:], parts[0]) / np.float32(step)
        blocks = np.diag([*steps, 1.0])
        blocks[:3, 3] = (steps - 1) / 2
        return Image(values, self.affine @ blocks)

    def on(self, grid: Grid, motion: np.ndarray | None = None, extended: bool = False) -> "Image":
        """Trilinearly on another grid. `motion` takes that grid's points to this image's.

        Beyond this image the result is 0, or if `extended` its nearest value.
        """
        matrix = np.linalg.inv(self.affine) @ (np.eye(4) if motion is None else motion) @ grid.affine
        # ITK is several times as fast as SciPy. It works in voxels here, and its arrays are transposed.
        source = itk.GetImageFromArray(np.ascontiguousarray(self.values.T, np.float32))
        transform = itk.AffineTransform(matrix[:3, :3].ravel().tolist(), matrix[:3, 3].tolist())
        result = itk.Resample(
            source, [int(size) for size in grid.shape], transform, useNearestNeighborExtrapolator=extended
        )
        return Image(itk.GetArrayFromImage(result).T, grid.affine)

    def at(self, points: np.ndarray, order: Any = 1, beyond: Any = "grid-constant") -> np.ndarray:
        """The values at world points, whose last axis is x, y, z."""
        voxels = np.moveaxis(moved(np.linalg.inv(self.affine), points), -1, 0)
        return ndimage.map_coordinates(self.values, voxels, output=np.float32, order=order, mode=beyond)

    def points(self, where: np.ndarray) -> np.ndarray:
        """The world points of the voxels that `where` marks, a row each."""
        return moved(self.affine, np.argwhere(where).astype(float))


def corners(grid: Grid) -> np.ndarray:
    ends = [(0.0, size - 1.0) for size in grid.shape]
    return moved(grid.affine, np.array(list(itertools.product(*ends))))


def box_around(points: np.ndarray, size_mm: float, margin_mm: float = 0.0) -> Grid:
    """A grid along the world's axes that holds the points."""
    low, high = points.min(axis=0) - margin_mm, points.max(axis=0) + margin_mm
    affine = np.diag([size_mm, size_mm, size_mm, 1.0])
    affine[:3, 3] = low
    nx, ny, nz = (int(count) + 1 for count in np.ceil((high - low) / size_mm))
    return Grid((nx, ny, nz), affine)
