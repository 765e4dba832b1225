"""Denoising and Gibbs removal on arrays."""

import numpy as np
from numpy.typing import ArrayLike

from qmrifit.engine.resources import allowed_cores
from qmrifit.engine.threads import Threads
from qmrifit.fit.arguments import Mask
from qmrifit.images import denoising, unringing
from qmrifit.images.grid import Grid
from qmrifit.images.volume import Storage, Stored
from qmrifit.toolkit.arrays import Maps, images


def denoise(signals: ArrayLike, *, mask: Mask = None) -> Maps:
    """MP-PCA of six or more real or complex images, on up to three axes of space.

    Returns the denoised "signals", and the SD of the "noise" in one real channel. Voxels outside the mask
    are neither used nor changed.
    """
    rows = images(signals, least=denoising.FEWEST_IMAGES, keep_complex=True)
    shape, is_complex = rows[0].shape, np.iscomplexobj(signals)
    if not 1 <= len(shape) <= 3 or 0 in shape:
        raise ValueError(f"denoising needs one to three axes of space, not the shape {shape}")
    grid = _grid(shape)
    amplitudes = [Stored.of(grid, np.abs(row) if is_complex else row) for row in rows]
    phases = [Stored.of(grid, np.angle(row)) for row in rows if is_complex]
    inside = None if mask is None else Stored.of(grid, np.broadcast_to(np.asarray(mask, bool), shape))
    with Threads(allowed_cores()) as threads:
        result = denoising.denoise(amplitudes, phases, inside, Storage(), threads)
    cleaned = _stacked(result.amplitudes, (*shape, len(rows)))
    if is_complex:
        cleaned = cleaned * np.exp(1j * _stacked(result.phases, cleaned.shape))
    return {"signals": cleaned, "noise": _stacked([result.noise], shape)}


def unring(signals: ArrayLike) -> np.ndarray:
    """Real images without their Gibbs ringing along the first two axes. Any further axes count slices."""
    array = np.asarray(signals)
    if np.iscomplexobj(array) or array.ndim < 2 or min(array.shape[:2]) < unringing.SMALLEST_SIDE:
        raise ValueError(f"unringing needs real slices of at least {unringing.SMALLEST_SIDE} voxels a side")
    grid = _grid((*array.shape[:2], array[0, 0].size))
    with Threads(allowed_cores()) as threads:
        return _stacked([unringing.unring(Stored.of(grid, array), 2, None, Storage(), threads)], array.shape)


def _grid(shape: tuple[int, ...]) -> Grid:
    width, height, depth, *_ = (*shape, 1, 1)
    return Grid((width, height, depth), np.eye(4))


def _stacked(volumes: list[Stored], shape: tuple[int, ...]) -> np.ndarray:
    return np.concatenate([volume.read(0, volume.grid.size) for volume in volumes]).reshape(shape, order="F")
