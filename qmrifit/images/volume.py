"""Volumes that are read a slab at a time, so that none has to be in memory whole."""

import tempfile
import threading
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from typing import IO

import numpy as np
from numpy.typing import DTypeLike

from qmrifit.images.grid import Grid


class Volume:
    """A 3-D image, flattened in the file's order (first axis fastest)."""

    grid: Grid

    def read(self, start: int, stop: int, indices: np.ndarray | None = None) -> np.ndarray:
        """float32 values of a range of voxels, or of those at `indices` within it. Do not modify them."""
        raise NotImplementedError

    def array(self) -> np.ndarray:
        return self.read(0, self.grid.size).reshape(self.grid.shape, order="F")


class Buffer:
    """A flat array of zeros, in memory or in a scratch file."""

    def __init__(self, count: int, dtype: DTypeLike, scratch: IO[bytes] | None = None) -> None:
        self.dtype, self._scratch, self._lock = np.dtype(dtype), scratch, threading.Lock()
        self.memory = None if scratch else np.zeros(count, dtype)

    def get(self, start: int, stop: int) -> np.ndarray:
        if self.memory is not None:
            return self.memory[start:stop]
        assert self._scratch is not None
        values = np.zeros(stop - start, self.dtype)
        with self._lock:
            self._scratch.seek(start * self.dtype.itemsize)
            self._scratch.readinto(values.view(np.uint8))  # type: ignore[attr-defined]
        return values

    def put(self, start: int, values: np.ndarray) -> None:
        if self.memory is not None:
            self.memory[start : start + values.size] = values
            return
        assert self._scratch is not None
        with self._lock:
            self._scratch.seek(start * self.dtype.itemsize)
            self._scratch.write(np.ascontiguousarray(values, self.dtype).view(np.uint8).data)


class Storage(ExitStack):
    """Hands out buffers: in memory up to a budget, then in nameless files that vanish with the process."""

    def __init__(self, budget: float = np.inf, folder: Path | None = None) -> None:
        super().__init__()
        self._left, self._folder, self._lock = budget, folder, threading.Lock()

    def allocate(self, count: int, dtype: DTypeLike) -> Buffer:
        size = count * np.dtype(dtype).itemsize
        with self._lock:
            if size <= self._left:
                self._left -= size
                return Buffer(count, dtype)
            return Buffer(count, dtype, self.enter_context(tempfile.TemporaryFile(dir=self._folder)))


class Stored(Volume):
    """Values in the type of their file, scaled as they are read."""

    def __init__(
        self, grid: Grid, buffer: Buffer, offset: int = 0, slope: float = 1.0, intercept: float = 0.0
    ) -> None:
        self.grid, self.buffer, self.offset, self.slope, self.intercept = (
            grid,
            buffer,
            offset,
            slope,
            intercept,
        )

    @classmethod
    def of(cls, grid: Grid, array: np.ndarray) -> "Stored":
        buffer = Buffer(grid.size, array.dtype if array.dtype == np.uint8 else np.float32)
        buffer.put(0, array.ravel(order="F"))
        return cls(grid, buffer)

    @property
    def is_scaled(self) -> bool:
        return (self.slope, self.intercept) != (1.0, 0.0)

    def put(self, start: int, values: np.ndarray) -> None:
        self.buffer.put(self.offset + start, values)

    def raw(self, start: int, stop: int) -> np.ndarray:
        return self.buffer.get(self.offset + start, self.offset + stop)

    def read(self, start: int, stop: int, indices: np.ndarray | None = None) -> np.ndarray:
        values = self.raw(start, stop)
        if indices is not None:
            values = values.take(indices, mode="clip")
        with np.errstate(all="ignore"):
            if self.is_scaled:
                values = values * np.float64(self.slope) + self.intercept
            return values.astype(np.complex64 if values.dtype.kind == "c" else np.float32, copy=False)


class Formula(Volume):
    """A voxel-wise function of volumes on one grid, computed when it is read."""

    def __init__(self, function: Callable[..., np.ndarray], *volumes: Volume) -> None:
        self.grid, self.function, self.volumes = volumes[0].grid, function, volumes

    def read(self, start: int, stop: int, indices: np.ndarray | None = None) -> np.ndarray:
        with np.errstate(all="ignore"):
            values = self.function(*(volume.read(start, stop, indices) for volume in self.volumes))
            return values.astype(np.float32, copy=False)


class Constant(Volume):
    def __init__(self, grid: Grid, value: float) -> None:
        self.grid, self.value = grid, value

    def read(self, start: int, stop: int, indices: np.ndarray | None = None) -> np.ndarray:
        return np.full(stop - start if indices is None else indices.size, self.value, np.float32)


def scaled(volume: Volume, factor: float, offset: float = 0.0) -> Volume:
    if (factor, offset) == (1.0, 0.0):
        return volume
    return Formula(lambda values: values * np.float32(factor) + np.float32(offset), volume)


def finite(values: np.ndarray) -> np.ndarray:
    """With NaN and infinity as 0."""
    good = np.isfinite(values)
    return values if good.all() else np.where(good, values, np.float32(0))
