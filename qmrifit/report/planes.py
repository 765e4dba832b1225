"""Three planes through a volume, turned so that right, anterior and superior are where they are labelled."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from qmrifit.images.grid import Grid
from qmrifit.images.volume import Volume

# The world axis across each plane; the other two, in order, run to the right and upwards.
_NORMALS = {"axial": 2, "coronal": 1, "sagittal": 0}
_ENDS = ("LR", "PA", "IS")
_MOST_PIXELS = 320
_CHUNK_VOXELS = 1 << 20


@dataclass(frozen=True)
class Plane:
    name: str
    # The voxel axis across it.
    axis: int
    # In mm.
    width: float
    height: float
    # Left, right, bottom and top; empty if the header gives no orientation.
    labels: str


class View:
    """Planes of the voxel grid itself, so nothing is interpolated. An oblique one is named by the nearest."""

    def __init__(self, grid: Grid, mask: Volume | None = None) -> None:
        from nibabel.orientations import io_orientation

        self.grid = grid
        orientation = io_orientation(grid.affine)
        self._world, self._signs = orientation[:, 0].astype(int), orientation[:, 1].astype(int)
        axes = np.argsort(self._world)
        extent = (grid.spacing * grid.shape)[axes]
        self.oriented = grid.header is None or bool(grid.header["qform_code"] or grid.header["sform_code"])
        cosines = np.abs(grid.affine[self._world, range(3)]) / grid.spacing
        self.tilt = float(np.degrees(np.arccos(min(1.0, cosines.min()))))
        planes = []
        for name, normal in _NORMALS.items():
            across, up = (axis for axis in range(3) if axis != normal)
            labels = _ENDS[across] + _ENDS[up] if self.oriented else ""
            planes.append(Plane(name, int(axes[normal]), extent[across], extent[up], labels))
        flat = [plane for plane in planes if grid.shape[plane.axis] == 1]
        self.planes = flat[:1] or planes
        self.position = self._centre(mask)

    def _chunks(self, volume: Volume) -> Iterator[tuple[int, np.ndarray]]:
        nx, ny, nz = self.grid.shape
        step = max(1, _CHUNK_VOXELS // (nx * ny))
        for first in range(0, nz, step):
            values = volume.read(first * nx * ny, min(first + step, nz) * nx * ny)
            yield first, values.reshape((nx, ny, -1), order="F")

    def _centre(self, mask: Volume | None) -> list[int]:
        profiles = [np.zeros(size) for size in self.grid.shape]
        for first, chunk in self._chunks(mask) if mask else ():
            inside = chunk != 0
            profiles[0] += inside.sum(axis=(1, 2))
            profiles[1] += inside.sum(axis=(0, 2))
            profiles[2][first : first + chunk.shape[2]] = inside.sum(axis=(0, 1))
        position = []
        for profile, world, sign in zip(profiles, self._world, self._signs):
            total = np.cumsum((profile if profile.any() else profile + 1)[::sign])
            # The sagittal plane passes beside the midline, which holds mostly fluid.
            index = int(np.searchsorted(total, (0.62 if world == 0 else 0.5) * total[-1]))
            position.append(index if sign > 0 else profile.size - 1 - index)
        return position

    def cut(self, volume: Volume) -> list[np.ndarray]:
        """For each plane, its rows from top to bottom."""
        (nx, ny, nz), (i, j, k) = self.grid.shape, self.position
        cuts = [np.empty(shape, np.float32) for shape in ((1, ny, nz), (nx, 1, nz), (nx, ny, 1))]
        for first, chunk in self._chunks(volume):
            real = np.abs if chunk.dtype.kind == "c" else np.asarray
            last = first + chunk.shape[2]
            cuts[0][0, :, first:last], cuts[1][:, 0, first:last] = real(chunk[i]), real(chunk[:, j])
            if first <= k < last:
                cuts[2][:, :, 0] = real(chunk[:, :, k - first])
        pictures = []
        for plane in self.planes:
            forwards = cuts[plane.axis][tuple(slice(None, None, sign) for sign in self._signs)]
            picture = forwards.transpose(np.argsort(self._world)).squeeze(_NORMALS[plane.name]).T[::-1]
            pictures.append(picture[tuple(slice(None, None, -(-n // _MOST_PIXELS)) for n in picture.shape)])
        return pictures
