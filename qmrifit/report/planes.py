"""Which voxels a page shows of a volume: three planes, a mosaic of slices, and a sample for statistics.

Every picture is turned so that right, anterior and superior are where they are labelled.
"""

import math

import numpy as np

from qmrifit.frozen import frozen
from qmrifit.images.grid import Grid
from qmrifit.images.volume import Volume, finite

# The world axis across each plane; the other two, in order, run to the right and upwards.
_NORMALS = {"axial": 2, "coronal": 1, "sagittal": 0}
_ENDS = ("LR", "PA", "IS")
_MOST_PIXELS = 320
_MOSAIC_COLUMNS, _MOSAIC_ROWS, _TILE_PIXELS = 8, 2, 112
_SAMPLE_VOXELS = 40_000


@frozen
class Plane:
    name: str
    # In mm.
    width: float
    height: float
    # Left, right, bottom and top; empty if the header gives no orientation.
    labels: str
    # The voxel of each pixel, in the file's order, with rows from top to bottom.
    voxels: np.ndarray


class _Selection:
    """Some voxels of a grid. They are read a slab at a time, so no volume has to be in memory whole."""

    def __init__(self, grid: Grid, voxels: np.ndarray) -> None:
        self._order = np.argsort(voxels, kind="stable")
        ends = [stop for _, stop in grid.slabs[:-1]]
        ascending = voxels[self._order]
        parts = np.split(ascending, np.searchsorted(ascending, ends))
        self._parts = [(*slab, part - slab[0]) for slab, part in zip(grid.slabs, parts) if part.size]

    def read(self, volume: Volume) -> np.ndarray:
        """Magnitudes if the volume is complex, and 0 for NaN."""
        values = np.empty(self._order.size, np.float32)
        if self._parts:
            found = np.concatenate([volume.read(*part) for part in self._parts])
            values[self._order] = finite(np.abs(found) if found.dtype.kind == "c" else found)
        return values


class View:
    """Planes of the voxel grid itself, so nothing is interpolated. An oblique one is named by the nearest.

    They are placed on the non-zero voxels of `mask`, of which there are `count` if that is known.
    The mosaic reaches beyond those voxels by `margin`, a share of their extent.
    """

    def __init__(
        self, grid: Grid, mask: Volume | None = None, count: int | None = None, margin: float = 0.0
    ) -> None:
        self.grid = grid
        self._axes, forwards = _orientation(grid)
        self.oriented = grid.is_oriented
        cosines = np.abs(grid.affine[range(3), self._axes]) / grid.spacing[self._axes]
        self.tilt = float(np.degrees(np.arccos(min(1.0, cosines.min()))))
        # Along each world axis, in its direction: the voxel indices.
        self._along = [
            np.arange(grid.shape[axis])[:: 1 if forward else -1]
            for axis, forward in zip(self._axes, forwards)
        ]
        sampled = _sample_voxels(grid, mask, grid.size if count is None else count)
        profiles = self._profiles(sampled)
        flat = [name for name, normal in _NORMALS.items() if self._along[normal].size == 1]
        self.planes = [self._plane(name, profiles) for name in flat[:1] or _NORMALS]
        self.mosaic = None if flat else self._mosaic(profiles, margin)
        self.pictures = [*self.planes, *([self.mosaic] if self.mosaic else [])]
        self._chosen = _Selection(
            grid, np.concatenate([*(item.voxels.ravel() for item in self.pictures), sampled])
        )

    def cut(self, volume: Volume) -> list[np.ndarray]:
        """The values of each of `pictures`."""
        return self.cut_and_sample(volume)[0]

    def cut_and_sample(self, volume: Volume) -> tuple[list[np.ndarray], np.ndarray]:
        """In one pass, as a volume may be computed when it is read."""
        *parts, sample = np.split(
            self._chosen.read(volume), np.cumsum([item.voxels.size for item in self.pictures])
        )
        return [part.reshape(item.voxels.shape) for part, item in zip(parts, self.pictures)], sample

    def _profiles(self, sampled: np.ndarray) -> list[np.ndarray]:
        """How much of the mask lies in each slice along each world axis."""
        indices = np.unravel_index(sampled, self.grid.shape, order="F")
        return [
            np.bincount(indices[axis], minlength=along.size)[along] + (sampled.size == 0)
            for axis, along in zip(self._axes, self._along)
        ]

    def _plane(self, name: str, profiles: list[np.ndarray]) -> Plane:
        total = np.cumsum(profiles[_NORMALS[name]])
        # The sagittal plane passes beside the midline, which holds mostly fluid.
        place = np.searchsorted(total, (0.62 if name == "sagittal" else 0.5) * total[-1])
        return self._tiles(name, np.array([[place]]), [slice(None)] * 3, _MOST_PIXELS)

    def _mosaic(self, profiles: list[np.ndarray], margin: float) -> Plane:
        """Evenly spaced slices over the mask's extent: axial ones, or those of a stack of few."""
        counts = [along.size for along in self._along]
        fewest = min(_NORMALS, key=lambda name: counts[_NORMALS[name]])
        name = fewest if 2 * min(counts) < sorted(counts)[1] else "axial"
        spans = [_span(profile, margin) for profile in profiles]
        first, count = spans[_NORMALS[name]].start, spans[_NORMALS[name]].stop - spans[_NORMALS[name]].start
        rows = _MOSAIC_ROWS if count > _MOSAIC_COLUMNS else 1
        tiles = rows * min(_MOSAIC_COLUMNS, count // rows)
        places = first + ((np.arange(tiles) + 0.5) * count / tiles).astype(int)
        pixels = min(_MOST_PIXELS, _TILE_PIXELS * _MOSAIC_COLUMNS * rows // tiles)
        return self._tiles(name, places.reshape(rows, -1), spans, pixels)

    def _tiles(self, name: str, places: np.ndarray, spans: list[slice], most_pixels: int) -> Plane:
        """A table of parallel slices as one picture, each cropped to `spans`."""
        normal, (nx, ny, _) = _NORMALS[name], self.grid.shape
        across, up = (axis for axis in range(3) if axis != normal)
        offsets = [along * (1, nx, nx * ny)[axis] for axis, along in zip(self._axes, self._along)]
        columns, rows = offsets[across][spans[across]], offsets[up][spans[up]][::-1]
        spacing = self.grid.spacing[self._axes]
        width = places.shape[1] * columns.size * spacing[across]
        height = places.shape[0] * rows.size * spacing[up]
        columns, rows = (line[:: math.ceil(line.size / most_pixels)] for line in (columns, rows))
        voxels = offsets[normal][places][:, None, :, None] + rows[:, None, None] + columns
        labels = _ENDS[across] + _ENDS[up] if self.oriented else ""
        return Plane(name, width, height, labels, voxels.reshape(places.shape[0] * rows.size, -1))


def _span(profile: np.ndarray, margin: float) -> slice:
    first, last = np.flatnonzero(profile)[[0, -1]].tolist()
    extra = round(margin * (last - first) / 2)
    return slice(max(0, first - extra), min(profile.size, last + 1 + extra))


def _orientation(grid: Grid) -> tuple[list[int], list[bool]]:
    """The voxel axis nearest to each world axis, and whether it runs the same way."""
    cosines = grid.affine[:3, :3] / grid.spacing
    orders = ([0, 1, 2], [0, 2, 1], [1, 0, 2], [1, 2, 0], [2, 0, 1], [2, 1, 0])
    axes = max(orders, key=lambda order: np.square(cosines[range(3), order]).sum())
    return axes, (cosines[range(3), axes] > 0).tolist()


def _sample_voxels(grid: Grid, mask: Volume | None, count: int) -> np.ndarray:
    stride = max(1, count // _SAMPLE_VOXELS)
    # A stride that shares a factor with a row's length would keep to some columns.
    while math.gcd(stride, grid.size) > 1:
        stride += 1
    parts = []
    for start, stop in grid.slabs:
        voxels = np.arange(-start % stride, stop - start, stride)
        if mask and voxels.size:
            voxels = voxels[finite(mask.read(start, stop, voxels)) != 0]
        parts.append(start + voxels)
    return np.concatenate(parts)
