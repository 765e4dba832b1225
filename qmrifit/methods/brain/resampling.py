"""Maps on a template's grid: interpolated once, and smoothed within a tissue."""

from functools import cached_property
from pathlib import Path

import numpy as np
from scipy import ndimage

from qmrifit.images.grid import Grid
from qmrifit.images.nifti import read_image
from qmrifit.images.volume import Volume
from qmrifit.methods.brain.image import FWHM_PER_SIGMA, Image
from qmrifit.methods.brain.templates import Space

# The grid of the default template, and NIfTI's code for MNI's coordinates.
_SHAPE, _ORIGIN_MM, _MNI_CODE = (197, 233, 189), (-98.0, -134.0, -72.0), 4
# A smoothed map has a value where its tissue makes up this much of the neighbourhood.
_LEAST_SHARE = 0.05


def grid_of(space: Space) -> Grid:
    from nibabel.nifti1 import Nifti1Header

    if space.reference:
        return read_image(Path(space.reference))[0].grid
    size = int(space.resolution or 1)
    affine = np.diag([size, size, size, 1.0])
    affine[:3, 3] = _ORIGIN_MM
    nx, ny, nz = ((length - 1) // size + 1 for length in _SHAPE)
    header = Nifti1Header()
    header.set_data_shape((nx, ny, nz))
    header.set_qform(affine, _MNI_CODE)
    header.set_sform(affine, _MNI_CODE)
    return Grid((nx, ny, nz), affine, header)


class Warped(Volume):
    """`source` at `places`, its voxel coordinates for each voxel of `grid`.

    With `has_gaps`, zeros mark voxels without an estimate and do not bleed into their neighbours.
    """

    def __init__(self, source: Volume, grid: Grid, places: np.ndarray, has_gaps: bool) -> None:
        self.source, self.grid, self.places, self.has_gaps = source, grid, places, has_gaps

    @cached_property
    def _values(self) -> np.ndarray:
        return self.source.array()

    @cached_property
    def _is_known(self) -> np.ndarray:
        return (self._values != 0).view(np.uint8)

    def read(self, start: int, stop: int, indices: np.ndarray | None = None) -> np.ndarray:
        places = self.places[:, start:stop] if indices is None else self.places[:, start + indices]
        result = np.zeros(places.shape[1], np.float32)
        inside = np.flatnonzero(
            ((places > -0.5) & (places < np.array(self._values.shape)[:, None] - 0.5)).all(axis=0)
        )

        def interpolated(values: np.ndarray) -> np.ndarray:
            return ndimage.map_coordinates(values, places[:, inside], np.float32, order=1, mode="nearest")

        if not self.has_gaps:
            result[inside] = interpolated(self._values)
            return result
        known = interpolated(self._is_known)
        inside, known = inside[known >= 0.5], known[known >= 0.5]
        result[inside] = interpolated(self._values) / known
        return result


def stretch(places: np.ndarray, grid: Grid) -> np.ndarray:
    """The Jacobian: how much of the head each of the template's voxels stands for, in any unit."""
    cube = places.reshape(3, *grid.shape[::-1])
    sizes = np.empty(grid.shape[::-1], np.float32)
    for plane in range(grid.shape[2]):
        below, above = max(plane - 1, 0), min(plane + 1, grid.shape[2] - 1)
        across = (cube[:, above] - cube[:, below]) / (above - below)
        along_y, along_x = np.gradient(cube[:, plane], axis=(1, 2))
        normal = np.cross(along_x, along_y, axis=0)
        sizes[plane] = np.abs((normal * across).sum(axis=0))
    return sizes.T


def smoothed_within(image: Image, tissue: np.ndarray, jacobian: np.ndarray, fwhm_mm: float) -> np.ndarray:
    """The local mean of a map over one tissue, each voxel counting by how much of it the head has there."""
    result = np.zeros(image.values.shape, np.float32)
    for box in ndimage.find_objects((tissue > 0).view(np.uint8)):
        weights = (tissue * (image.values != 0))[box] * jacobian[box] / np.median(jacobian[tissue > 0])
        sigmas = fwhm_mm / FWHM_PER_SIGMA / image.grid.spacing
        total, share = (
            ndimage.gaussian_filter(values, sigmas, mode="constant")
            for values in (weights * image.values[box], weights)
        )
        result[box] = np.where(share > _LEAST_SHARE, total / np.maximum(share, _LEAST_SHARE), 0)
    return result
