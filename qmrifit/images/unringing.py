"""Removes Gibbs ringing by Kellner's method: each voxel is resampled where the ringing crosses zero."""

import numpy as np

from qmrifit.engine.threads import Threads
from qmrifit.images.grid import Grid
from qmrifit.images.volume import Storage, Stored, Volume, finite

# Each way, up to half a voxel.
_SHIFTS = 20
# The roughness beside a voxel is summed over the steps that start 1 to this many voxels away.
_WINDOW = 3
# The shifted copies of this many voxels stay in a core's cache.
_BLOCK_VOXELS = 1024
_INDEX_BITS = 6
SMALLEST_SIDE = 2 * (_WINDOW + 1)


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


def _unring_rows(rows: np.ndarray) -> np.ndarray:
    from scipy.fft import irfft, rfft

    size = rows.shape[1]
    shifts = np.r_[0 : _SHIFTS + 1, -1 : -_SHIFTS - 1 : -1] / (2 * _SHIFTS)
    ramps = np.exp(2j * np.pi * shifts[:, None, None] * np.fft.rfftfreq(size))
    if size % 2 == 0:
        ramps[1:, :, -1] = 0  # The highest frequency cannot be shifted and stay real.
    spectra, result, step = rfft(rows), np.empty(rows.shape), max(1, _BLOCK_VOXELS // size)
    for start in range(0, len(rows), step):
        copies = irfft(ramps * spectra[start : start + step], size)
        best = _smoothest(copies)
        shift, row, column = shifts[best], np.arange(len(best))[:, None], np.arange(size)
        own, beside = (
            copies[best, row, column],
            copies[best, row, (column - np.sign(shift).astype(int)) % size],
        )
        result[start : start + step] = own + np.abs(shift) * (beside - own)
    return result


def _smoothest(copies: np.ndarray) -> np.ndarray:
    """For each voxel, which copy varies least on one side of it or the other."""
    count, _, size = copies.shape
    reach = _WINDOW + 1
    # Flat arrays are faster. What is computed across the joins of rows is never looked at.
    wrapped = np.concatenate([copies[..., -reach:], copies, copies[..., :reach]], axis=-1)
    steps = np.abs(np.diff(wrapped.ravel()))
    roughness = np.zeros_like(wrapped)
    length = steps.size - _WINDOW + 1
    for offset in range(_WINDOW):
        roughness.ravel()[:length] += steps[offset : offset + length]
    # Positive floats sort as integers do. With the copy's number in the last bits, a minimum finds it.
    keys = roughness.view(np.int64)
    keys &= -1 << _INDEX_BITS
    keys |= np.arange(count, dtype=np.int64)[:, None, None]
    least = keys.min(axis=0)
    before, after = least[:, :size], least[:, reach + 1 : reach + 1 + size]
    return np.asarray(np.minimum(before, after) & ((1 << _INDEX_BITS) - 1))
