"""Unwraps phase in space."""

import math

import numpy as np

from qmrifit.images.grid import Grid
from qmrifit.images.volume import Formula, Stored, Volume

_TURN = 2 * math.pi
# Unwrapping takes 150 bytes a voxel. A whole head at 1 mm stays below this.
MOST_VOXELS = 1 << 23


def unwrap(phase: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """Unwrapped inside the mask, with the median of each connected part between -pi and pi."""
    from scipy import ndimage
    from skimage.restoration import unwrap_phase

    wrapped = (phase + math.pi) % _TURN - math.pi
    shape, phase, mask = phase.shape, wrapped.squeeze(), (mask & np.isfinite(wrapped)).squeeze()
    if phase.ndim < 2 or not mask.any():
        return phase.reshape(shape)
    # The padding keeps the image's faces from being unwrapped in an arbitrary order.
    padded = np.ma.array(np.pad(np.where(mask, phase, 0), 1), mask=np.pad(~mask, 1, constant_values=True))
    result = unwrap_phase(padded, rng=0).filled(0)[(slice(1, -1),) * phase.ndim]
    parts, count = ndimage.label(mask)
    medians = ndimage.median(result[mask], parts[mask], np.arange(1, count + 1))
    result -= _TURN * np.round(np.r_[0, medians] / _TURN)[parts]
    return result.reshape(shape)


class _Blocks(Volume):
    """One value for each block of voxels. The blocks are as small, and as near to cubes, as may be."""

    def __init__(self, grid: Grid) -> None:
        self.grid, self.sides = grid, np.ones(3, int)
        while math.prod(self.shape) > MOST_VOXELS:
            self.sides[np.argmin(np.where(np.array(self.shape) > 1, self.sides * grid.spacing, np.inf))] += 1
        self.values = np.zeros(math.prod(self.shape), np.float32)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(-(-size // int(side)) for size, side in zip(self.grid.shape, self.sides))

    def numbers(self, voxels: np.ndarray) -> np.ndarray:
        places = np.unravel_index(voxels, self.grid.shape, order="F")
        blocks = tuple(place // side for place, side in zip(places, self.sides))
        return np.asarray(np.ravel_multi_index(blocks, self.shape, order="F"))

    def read(self, start: int, stop: int, indices: np.ndarray | None = None) -> np.ndarray:
        return self.values[self.numbers(np.arange(start, stop) if indices is None else start + indices)]


def unwrap_volume(phase: Volume, mask: Stored) -> Volume:
    """Of a large image, the mean phase of small blocks is unwrapped, and each voxel follows its block."""
    grid = phase.grid
    if grid.size <= MOST_VOXELS:
        return Stored.of(grid, unwrap(phase.array(), mask.array() > 0))
    guide = _Blocks(grid)
    sums = np.zeros(guide.values.size, np.complex64)
    for start, stop in grid.slabs:
        values = phase.read(start, stop)
        inside = np.flatnonzero(mask.raw(start, stop).view(bool) & np.isfinite(values))
        np.add.at(sums, guide.numbers(start + inside), np.exp(1j * values[inside]))
    sums = sums.reshape(guide.shape, order="F")
    guide.values[:] = unwrap(np.angle(sums), sums != 0).ravel(order="F")
    return Formula(lambda own, near: own + _TURN * np.round((near - own) / _TURN), phase, guide)
