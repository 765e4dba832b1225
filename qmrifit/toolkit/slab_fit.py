"""Runs a voxel model over a mask, a slab at a time."""

from collections.abc import Sequence, Set
from dataclasses import fields
from typing import Any

import numpy as np

from qmrifit.engine import status
from qmrifit.engine.dialect import WIDTH
from qmrifit.engine.threads import Threads
from qmrifit.engine.voxels import VoxelFit, VoxelModel, evaluate
from qmrifit.frozen import frozen
from qmrifit.images.masked import Masked, MaskIndex
from qmrifit.images.volume import Storage, Stored, Volume

# Values gathered for one call of a kernel: they should stay in the CPU's caches.
_BATCH_VALUES = 1 << 19
_SAMPLE_PIECES = 2


@frozen
class Rows:
    """The volumes that a model takes, in its order."""

    signals: Sequence[Volume]
    known: Sequence[Volume]
    known_errors: Sequence[Volume]


def gather(
    volumes: Sequence[Volume], start: int, stop: int, indices: np.ndarray, inside: np.ndarray | None = None
) -> np.ndarray:
    """A row for each volume. `inside` says the same as `indices`, for the whole range, and is faster."""
    rows = np.empty((len(volumes), indices.size), np.float32)
    for row, volume in zip(rows, volumes):
        if inside is not None and type(volume) is Stored and not volume.is_scaled:
            first, last = int(indices[0]), int(indices[-1]) + 1
            row[:] = volume.raw(start + first, start + last)[inside[first:last]]
        else:
            row[:] = volume.read(start, stop, indices)
    return rows


def fit_sample(
    threads: Threads, model: VoxelModel, signals: np.ndarray, known: np.ndarray, **options: Any
) -> VoxelFit:
    """With residuals and curves. The pieces are the same for any number of threads, so the result is too."""
    pieces = zip(*(np.array_split(rows, _SAMPLE_PIECES, axis=1) for rows in (signals, known)))
    fits = threads.each(lambda piece: evaluate(model, *piece, residuals=True, curves=True, **options), pieces)
    arrays = [item.name for item in fields(VoxelFit) if item.name != "outputs"]
    joined = {name: np.concatenate([getattr(fit, name) for fit in fits], axis=-1) for name in arrays}
    return VoxelFit(outputs=model.outputs, **joined)


class SlabFit:
    """Calling it fits one slab into `maps` and `statuses`, and returns how many voxels have each status.

    `keys` are those of the model's outputs, each also with ":stderr", and "rmse".
    """

    def __init__(
        self,
        model: VoxelModel,
        rows: Rows,
        mask: Stored,
        keys: Set[str],
        storage: Storage,
        noise: float,
        rician: bool,
    ) -> None:
        self._model, self._rows, self._noise, self._rician = model, rows, noise, rician
        self._index = MaskIndex(mask)
        known = (*model.outputs, *(f"{name}:stderr" for name in model.outputs), "rmse")
        self.maps = {key: Masked(self._index, storage) for key in known if key in keys}
        self.statuses = Stored(mask.grid, storage.allocate(mask.grid.size, np.uint8))
        self._errors = any(key.endswith(":stderr") for key in self.maps)

    def __call__(self, slab: tuple[int, int]) -> np.ndarray:
        start, stop = slab
        inside, done = self._index.inside(start, stop), self._index.before(start)
        indices = np.flatnonzero(inside)
        codes = np.empty(indices.size, np.uint8)
        size = max(16, _BATCH_VALUES // len(self._rows.signals) // WIDTH) * WIDTH
        for first in range(0, indices.size, size):
            result = self._fit(start, stop, indices[first : first + size], inside)
            codes[first : first + size] = result.status
            for key, volume in self.maps.items():
                name, _, kind = key.partition(":")
                volume.kept.put(
                    done + first,
                    result.rmse if key == "rmse" else result.error(name) if kind else result[name],
                )
        whole = np.zeros(stop - start, np.uint8)
        whole[inside] = codes
        self.statuses.put(start, whole)
        counts = np.bincount(codes[codes != status.FITTED], minlength=len(status.LABELS))
        counts[status.FITTED], counts[status.OUTSIDE_MASK] = (
            codes.size - counts.sum(),
            whole.size - codes.size,
        )
        return counts

    def _fit(self, start: int, stop: int, indices: np.ndarray, inside: np.ndarray) -> VoxelFit:
        rows, where = self._rows, (start, stop, indices, inside)
        with np.errstate(over="ignore"):
            return evaluate(
                self._model,
                gather(rows.signals, *where),
                gather(rows.known, *where),
                noise=self._noise,
                known_errors=gather(rows.known_errors, *where)
                if self._errors and rows.known_errors
                else None,
                residuals="rmse" in self.maps,
                errors=self._errors,
                rician=self._rician,
            )
