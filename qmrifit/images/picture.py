"""Small, smooth copies of images, on which motion is measured."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.ndimage import gaussian_filter

from qmrifit.images.grid import Grid
from qmrifit.images.volume import Volume, finite

# An axis with fewer voxels shows no motion along it.
SHORTEST_AXIS = 10
_MOST_VOXELS = 1_200_000


@dataclass(frozen=True, eq=False)
class Picture:
    values: np.ndarray
    affine: np.ndarray
    # The grid of the image that it was made from.
    source: Grid

    @classmethod
    def of(cls, volume: Volume) -> "Picture":
        """Magnitudes of at most 1. A large image is read a few planes at a time."""
        grid, size = volume.grid, float(volume.grid.spacing.min())
        factors = np.ones(3, int)
        while grid.size / factors.prod() > _MOST_VOXELS and size < 1e3 * grid.spacing.max():
            size *= 1.1
            factors = _factors(grid, size)
        (nx, ny, nz), depth = grid.shape, int(factors[2])
        step, end = depth * max(1, (1 << 19) // (nx * ny * depth)), nz // depth * depth
        parts = []
        for first in range(0, end, step):
            planes = volume.read(first * nx * ny, min(first + step, end) * nx * ny)
            parts.append(_binned(np.abs(finite(planes)).reshape((nx, ny, -1), order="F"), factors))
        values = np.concatenate(parts, axis=2)
        return cls(values / (values.max() or 1), grid.affine @ _binning(factors), grid)

    @cached_property
    def grid(self) -> Grid:
        nx, ny, nz = self.values.shape
        return Grid((nx, ny, nz), self.affine)

    @property
    def axes(self) -> list[int]:
        """The axes that are long enough to show motion."""
        return [axis for axis, size in enumerate(self.values.shape) if size >= SHORTEST_AXIS]

    def blurred(self, size: float, blur: float) -> "Picture":
        """With voxels of about `size` mm, blurred by `blur` of them. A thin image's slices are averaged."""
        factors = _factors(self.grid, size)
        factors = np.where(np.array(self.values.shape) < SHORTEST_AXIS, self.values.shape, factors)
        affine = self.affine @ _binning(factors)
        widths = blur * size / np.linalg.norm(affine[:3, :3], axis=0)
        values = _binned(self.values, factors)
        widths = np.where(np.array(values.shape) > 1, np.minimum(widths, 4), 0)
        return Picture(gaussian_filter(values, widths, mode="nearest", truncate=3), affine, self.source)


def _factors(grid: Grid, size: float) -> np.ndarray:
    most = np.maximum(np.array(grid.shape) // SHORTEST_AXIS, 1)
    return np.clip(size / grid.spacing + 0.25, 1, most).astype(int)


def _binning(factors: np.ndarray) -> np.ndarray:
    """From the indices of a binned image to those of its source."""
    matrix = np.diag([*factors, 1.0])
    matrix[:3, 3] = (factors - 1) / 2
    return matrix


def _binned(values: np.ndarray, factors: np.ndarray) -> np.ndarray:
    for axis in (2, 1, 0):
        if (factor := int(factors[axis])) > 1:
            rows = np.moveaxis(values, axis, 0)
            rows = rows[: len(rows) // factor * factor] / np.float32(factor)
            values = np.moveaxis(sum((rows[k::factor] for k in range(1, factor)), rows[::factor]), 0, axis)
    return values
