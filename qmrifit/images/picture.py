"""Small, smooth copies of images, on which motion is measured."""

from dataclasses import field
from functools import cached_property

import numpy as np
from scipy.ndimage import gaussian_filter1d, spline_filter

from qmrifit.frozen import frozen_unique
from qmrifit.images.grid import Grid
from qmrifit.images.volume import Volume, finite

# An axis with fewer voxels shows no motion along it.
SHORTEST_AXIS = 10
_MOST_VOXELS = 1_200_000
# Detail much finer than the slices' thickness changes with the slices' position, and misleads.
_MOST_ANISOTROPY = 1.6

# Of a voxel along each axis, in mm.
Sizes = tuple[float, float, float]


@frozen_unique
class Picture:
    values: np.ndarray
    affine: np.ndarray
    # The grid of the image that it was made from.
    source: Grid
    _blurred: dict[tuple[Sizes, float], "Picture"] = field(default_factory=dict, init=False, repr=False)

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

    @cached_property
    def spline(self) -> np.ndarray:
        """The coefficients for cubic interpolation."""
        return spline_filter(self.values, 3, np.float32, mode="nearest")

    def blurred(self, sizes: Sizes, blur: float) -> "Picture":
        """As if its voxels had these sizes, and blurred by `blur` of them. Thin stacks are averaged."""
        if (sizes, blur) in self._blurred:
            return self._blurred[sizes, blur]
        thin = np.array([1 if axis in self.axes else size for axis, size in enumerate(self.values.shape)])
        values, steps = _binned(self.values, thin), _factors(self.grid, np.array(sizes))
        # A voxel is a box, with a variance of a twelfth.
        variances = (blur**2 + 1 / 12) * (np.array(sizes) / self.grid.spacing) ** 2 - 1 / 12
        for axis in self.axes:
            if variances[axis] > 0.01:
                width = min(np.sqrt(variances[axis]), values.shape[axis])
                values = gaussian_filter1d(values, width, axis, mode="nearest", truncate=3)
            values = values[(*[slice(None)] * axis, slice(None, None, steps[axis]))]
        affine = self.affine @ _binning(thin) @ np.diag([*steps, 1])
        self._blurred[sizes, blur] = Picture(np.ascontiguousarray(values), affine, self.source)
        return self._blurred[sizes, blur]


def common_sizes(picture: Picture, other: Picture, least: float = 0.0) -> Sizes:
    """Along each axis of `picture`, the finest voxel, of at least `least` mm, that both images can show."""
    spacing = picture.grid.spacing
    reaches = (picture.affine[:3, :3] / spacing).T @ other.affine[:3, other.axes]
    sizes = np.maximum(spacing, np.linalg.norm(reaches, axis=1))
    thickest = max(each.grid.spacing[each.axes].max() for each in (picture, other))
    x, y, z = np.maximum(sizes, max(least, thickest / _MOST_ANISOTROPY)).round(4).tolist()
    return x, y, z


def _factors(grid: Grid, size: float | np.ndarray) -> np.ndarray:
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
