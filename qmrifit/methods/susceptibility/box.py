"""The part of a grid that holds a mask, as an array whose axes are the file's third, second and first."""

import numpy as np

from qmrifit.images.grid import Grid
from qmrifit.images.volume import Stored, Volume, finite


def bounds(mask: np.ndarray) -> tuple[slice, ...]:
    """The smallest box around a mask that is not empty."""
    others = ((1, 2), (0, 2), (0, 1))
    places = (np.flatnonzero(mask.any(axis=axes)) for axes in others)
    return tuple(slice(int(place[0]), int(place[-1]) + 1) for place in places)


class Box:
    def __init__(self, grid: Grid, mask: np.ndarray) -> None:
        """`mask` has the grid's shape."""
        self.whole, self.slices = grid, bounds(mask.T)
        self.mask = np.ascontiguousarray(mask.T[self.slices])
        depth, height, width = self.mask.shape
        self.grid = Grid((width, height, depth), grid.affine)
        # In mm.
        self.spacing = grid.spacing[::-1]
        # The main field, which is the scanner's z, along the box's axes.
        self.field_direction = (grid.affine[2, :3] / grid.spacing)[::-1]

    def read(self, volume: Volume) -> np.ndarray:
        (width, height, _), (planes, *within) = self.whole.shape, self.slices
        values = volume.read(planes.start * width * height, planes.stop * width * height)
        return finite(values.reshape(-1, height, width)[:, *within])

    def as_volume(self, values: np.ndarray) -> Stored:
        """On the box's own grid."""
        return Stored.of(self.grid, values.T)

    def paste(self, values: np.ndarray) -> np.ndarray:
        """In the whole grid's shape, with 0 outside the box."""
        whole = np.zeros(self.whole.shape[::-1], values.dtype)
        whole[self.slices] = values
        return whole.T
