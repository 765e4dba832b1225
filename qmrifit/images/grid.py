"""The voxel grid of an image."""

import math
from functools import cached_property
from typing import Any

import numpy as np

from qmrifit.frozen import frozen_unique

# Large enough to hide Python's overhead, small enough to stay in the CPU's caches.
_SLAB_VOXELS = 1 << 18
_FEWEST_SLABS = 32
_SMALLEST_SLAB = 1 << 12


@frozen_unique
class Grid:
    shape: tuple[int, int, int]
    # To millimetres, whatever the file's unit.
    affine: np.ndarray
    # The NIfTI header that maps on this grid take their geometry from.
    header: Any = None
    # The header's unit of length, if that is impossible and was taken for millimetres.
    doubtful_unit: str = ""

    @property
    def is_oriented(self) -> bool:
        """Without a qform or an sform, the affine is only a convention."""
        return self.header is None or bool(self.header["qform_code"] or self.header["sform_code"])

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def spacing(self) -> np.ndarray:
        return np.linalg.norm(self.affine[:3, :3], axis=0)

    @property
    def plane(self) -> tuple[int, int]:
        """The first two axes that are longer than one voxel: a contiguous plane in memory."""
        width, height, *_ = [*(size for size in self.shape if size > 1), 1, 1]
        return width, height

    @cached_property
    def slabs(self) -> list[tuple[int, int]]:
        """Ranges of whole planes, in the file's order. They depend on the shape alone, so maps do too."""
        plane = math.prod(self.plane)
        voxels = min(_SLAB_VOXELS, max(self.size // _FEWEST_SLABS, _SMALLEST_SLAB))
        step = plane * max(1, voxels // plane)
        return [(start, min(start + step, self.size)) for start in range(0, self.size, step)]

    def matches(self, other: "Grid") -> bool:
        """Whether no voxel is displaced by more than a hundredth of its size."""
        if self.shape != other.shape:
            return False
        drift = np.abs(self.affine - other.affine)[:3] @ [*self.shape, 1]
        return bool(drift.max() < 0.01 * self.spacing.min())
