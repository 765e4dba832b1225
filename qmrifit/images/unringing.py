"""Removes Gibbs ringing by Kellner's method: each voxel is resampled where the ringing crosses zero."""

from functools import cache, lru_cache

import numpy as np

from qmrifit.engine.threads import Threads
from qmrifit.images.grid import Grid
from qmrifit.images.unring_kernel import BASES, REACH, RESAMPLE_ROWS, ShiftedRows
from qmrifit.images.volume import Storage, Stored, Volume, finite

# In voxels, up to half of one each way.
_SHIFTS = np.r_[0:21, -1:-21:-1] / 40
# A copy is so smooth in its shift that those at Chebyshev's nodes give any other within 1e-9.
_NODES = 0.5 * np.cos(np.pi * (np.arange(BASES - 1) + 0.5) / (BASES - 1))
_BLOCK_VOXELS = 1 << 14
SMALLEST_SIDE = 2 * REACH


def slice_axis(grid: Grid) -> int:
    """An axis of one voxel; else that of clearly the longest voxel side; else the third."""
    if 1 in grid.shape:
        return 2 - grid.shape[::-1].index(1)
    longest = int(np.argmax(grid.spacing))
    return longest if grid.spacing[longest] > 1.5 * np.median(grid.spacing) else 2


def unring(image: Volume, axis: int, mask: Volume | None, storage: Storage, threads: Threads) -> Stored:
    """Within the slices across `axis`. Voxels outside the mask, and NaNs, stay as they are."""
    grid = image.grid
    result, (width, height, _) = Stored(grid, storage.allocate(grid.size, np.float32)), grid.shape

    def cleaned(plane: np.ndarray, wanted: np.ndarray) -> np.ndarray:
        return np.where(wanted, unring_plane(finite(plane)), plane) if wanted.any() else plane

    def read(start: int, stop: int) -> tuple[np.ndarray, np.ndarray]:
        values = image.read(start, stop)
        wanted = np.isfinite(values) & (True if mask is None else mask.read(start, stop) > 0)
        return values.reshape(-1, height, width), wanted.reshape(-1, height, width)

    def clean_slab(slab: tuple[int, int]) -> None:
        result.buffer.put(slab[0], np.ravel(list(map(cleaned, *read(*slab)))))

    if axis == 2:
        threads.each(clean_slab, grid.slabs)
        return result
    # These slices run across the file, so the whole image is read.
    planes, wanted = (np.moveaxis(values, 2 - axis, 0) for values in read(0, grid.size))
    done = threads.each(lambda index: cleaned(planes[index], wanted[index]), range(len(planes)))
    result.buffer.put(0, np.stack(done, 2 - axis).ravel())
    return result


def unring_plane(plane: np.ndarray) -> np.ndarray:
    """The image is split into the parts that ring along each axis, and each is treated along its own."""
    from scipy.fft import irfft2, rfft2

    # In single precision, near ties between shifts would fall otherwise than in other programs.
    plane = plane.astype(float)
    down = 1 + np.cos(2 * np.pi * np.fft.fftfreq(plane.shape[0]))[:, None]
    across = 1 + np.cos(2 * np.pi * np.fft.rfftfreq(plane.shape[1]))
    spectrum, total = rfft2(plane), np.maximum(down + across, 1e-12)
    along_rows, along_columns = (
        irfft2(spectrum * (weight / total), plane.shape) for weight in (down, across)
    )
    return np.asarray(_unring_rows(along_rows) + _unring_rows(along_columns.T).T)


@cache
def _weights() -> np.ndarray:
    """The first basis is the row itself. The others, at the nodes, are interpolated by Lagrange's formula."""
    weights = np.zeros((_SHIFTS.size, BASES))
    weights[0, 0] = 1
    for index, node in enumerate(_NODES):
        others = np.delete(_NODES, index)
        weights[1:, 1 + index] = np.prod((_SHIFTS[1:, None] - others) / (node - others), axis=1)
    return weights


@lru_cache(maxsize=4)
def _ramps(width: int) -> np.ndarray:
    """The factors that turn a row's spectrum into those of its bases."""
    ramps: np.ndarray = np.exp(2j * np.pi * np.r_[0, _NODES][:, None] * np.fft.rfftfreq(width))
    if width % 2 == 0:
        ramps[1:, -1] = 0  # The highest frequency cannot be shifted and stay real.
    return ramps


def _unring_rows(rows: np.ndarray) -> np.ndarray:
    from scipy.fft import irfft, rfft

    width = rows.shape[1]
    spectra, result, step = (
        np.ascontiguousarray(rfft(rows)),
        np.empty(rows.shape),
        max(1, _BLOCK_VOXELS // width),
    )
    wrapped, least, chosen = np.empty((3, width + 2 * REACH))
    for start in range(0, len(rows), step):
        task = ShiftedRows(
            width=width,
            shifts=_SHIFTS,
            weights=_weights(),
            bases=irfft(spectra[start : start + step, None] * _ramps(width), width),
            result=result[start : start + step],
            wrapped=wrapped,
            least=least,
            chosen=chosen,
        )
        RESAMPLE_ROWS(task)
    return result
