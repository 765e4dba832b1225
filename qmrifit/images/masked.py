"""Maps that keep only the voxels of a mask, which in a head are a third of all."""

from bisect import bisect_right
from itertools import accumulate

import numpy as np

from qmrifit.images.volume import Storage, Stored, Volume


class MaskIndex:
    """Where each slab's voxels begin, among those of a mask. The mask must not change."""

    def __init__(self, mask: Stored) -> None:
        self.mask, slabs = mask, mask.grid.slabs
        self._starts = [start for start, _ in slabs]
        counts = (int(np.count_nonzero(mask.raw(*slab))) for slab in slabs)
        *self._before, self.count = accumulate(counts, initial=0)

    def inside(self, start: int, stop: int) -> np.ndarray:
        return self.mask.raw(start, stop).view(bool)

    def before(self, voxel: int) -> int:
        """How many of the mask's voxels precede this one."""
        slab = bisect_right(self._starts, voxel) - 1
        return self._before[slab] + int(np.count_nonzero(self.mask.raw(self._starts[slab], voxel)))


class Masked(Volume):
    """Finite values inside the mask, and 0 outside."""

    def __init__(self, index: MaskIndex, storage: Storage) -> None:
        self.grid, self.index, self.kept = index.mask.grid, index, storage.allocate(index.count, np.float32)

    def read(self, start: int, stop: int, indices: np.ndarray | None = None) -> np.ndarray:
        inside, first = self.index.inside(start, stop), self.index.before(start)
        values = np.zeros(stop - start, np.float32)
        values[inside] = self.kept.get(first, first + int(np.count_nonzero(inside)))
        return values if indices is None else values.take(indices, mode="clip")

    def put(self, start: int, values: np.ndarray) -> None:
        self.kept.put(self.index.before(start), values[self.index.inside(start, start + values.size)])
