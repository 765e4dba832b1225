"""MP-PCA over images that share a grid, a slab at a time. A voxel is the mean of the patches that hold it."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from qmrifit.engine.threads import Threads
from qmrifit.frozen import frozen
from qmrifit.images.eigen_kernel import Eigensystem, Numbers
from qmrifit.images.mppca_kernel import SUM_PATCHES, Patches
from qmrifit.images.volume import Formula, Storage, Stored, Volume

# With fewer, most components are signal, and there is little to gain.
FEWEST_IMAGES = 6
_FEWEST_PATCH_VOXELS = 81
_SLAB_BYTES = 40 << 20
_FEWEST_SLABS = 8
# A patch's rows are padded to whole vectors.
_ROW_MULTIPLE = 16


@frozen
class Denoised:
    # A complex image is its amplitude, which may be negative, times exp(i phase). Real ones have no phases.
    amplitudes: list[Stored]
    phases: list[Stored]
    # The noise SD of one real channel, and the mean number of components kept. Both 0 where nothing was done.
    noise: Stored
    rank: Stored
    patch: tuple[int, ...]


def patch_shape(shape: Sequence[int], images: int) -> tuple[int, ...]:
    """The smallest cube of odd side from 5 that has a voxel for each image. It widens in a thin stack."""
    side = 5
    while math.prod(min(side, size) for size in shape) < min(
        max(images, _FEWEST_PATCH_VOXELS), math.prod(shape)
    ):
        side += 2
    return tuple(min(side, size) for size in shape)


def _starts(size: int, side: int) -> np.ndarray:
    """Patches overlap by over half. One at every voxel would cost eight times as much."""
    return np.unique(np.r_[0 : size - side : max(1, side // 2), size - side])


def denoise(
    amplitudes: Sequence[Volume],
    phases: Sequence[Volume],
    mask: Volume | None,
    storage: Storage,
    threads: Threads,
) -> Denoised:
    """Voxels outside the mask, those that are 0 throughout and those with a NaN stay as they are.

    Phase that changes within a patch takes up components, and so keeps noise. So complex images are
    denoised twice: as they are, for their phase; then their part along that phase, which lacks the floor
    that noise gives a magnitude.
    """
    if not phases:
        return _denoise(amplitudes, [], mask, storage, threads)
    smooth = _denoise(amplitudes, phases, mask, storage, threads).phases
    along = [Formula(_along, *parts) for parts in zip(amplitudes, phases, smooth)]
    return replace(_denoise(along, [], mask, storage, threads), phases=smooth)


def _along(amplitude: np.ndarray, phase: np.ndarray, direction: np.ndarray) -> np.ndarray:
    turn = np.cos(phase - direction)
    return np.where(np.isfinite(turn), amplitude * turn, amplitude)


def _denoise(
    amplitudes: Sequence[Volume],
    phases: Sequence[Volume],
    mask: Volume | None,
    storage: Storage,
    threads: Threads,
) -> Denoised:
    """Of complex images, only the phases are returned."""
    grid, images, channels = amplitudes[0].grid, len(amplitudes), [*amplitudes, *phases]
    (width, height, depth), sides = grid.shape, patch_shape(grid.shape, images)
    area, (xs, ys, zs) = width * height, map(_starts, grid.shape, sides)
    offsets = _flat(np.arange(sides[0]), np.arange(sides[1]), np.arange(sides[2]), width, area)
    fitting = (_SLAB_BYTES // (4 * area * len(channels)) - sides[2]) // max(1, sides[2] // 2) + 1
    layers = max(1, min(fitting, len(zs) // _FEWEST_SLABS))
    *cleaned, noise, rank = (Stored(grid, storage.allocate(grid.size, np.float32)) for _ in range(images + 2))

    def sum_patches(first: int) -> _Sums:
        planes = zs[first : first + layers]
        span = int(planes[0]) * area, int(planes[-1] + sides[2]) * area
        values = np.array([channel.read(*span) for channel in channels], np.float32)
        for size, angle in zip(values[:images], values[images:]):
            with np.errstate(invalid="ignore"):
                size[:], angle[:] = size * np.cos(angle), size * np.sin(angle)
        usable = np.asarray(np.isfinite(values).all(axis=0) & values.any(axis=0))
        if mask is not None:
            usable &= mask.read(*span) > 0
        return _sum_patches(values, images, usable, _flat(xs, ys, planes - planes[0], width, area), offsets)

    # A slab's last planes wait for the patches of the next.
    firsts, carried = range(0, len(zs), layers), np.zeros((len(channels) + 3, 0), np.float32)
    ends = [*(int(zs[first]) * area for first in firsts[1:]), depth * area]
    for start, stop, sums in zip([0, *ends], ends, threads.stream(sum_patches, firsts)):
        sums.all[:, : carried.shape[1]] += carried
        carried, done = sums.all[:, stop - start :].copy(), slice(stop - start)
        counts, untouched = np.maximum(sums.counts[done], 1), sums.counts[done] == 0
        for image, target in enumerate(cleaned):
            parts = sums.channels[image::images, done]
            values = np.arctan2(parts[1], parts[0]) if phases else parts[0] / counts
            target.buffer.put(
                start, np.where(untouched, (phases or amplitudes)[image].read(start, stop), values)
            )
        noise.buffer.put(start, np.sqrt(sums.variances[done] / counts / (2 if phases else 1)))
        rank.buffer.put(start, sums.ranks[done] / counts)
    return Denoised([] if phases else cleaned, cleaned if phases else [], noise, rank, sides)


def _flat(xs: np.ndarray, ys: np.ndarray, zs: np.ndarray, width: int, area: int) -> np.ndarray:
    """The voxel numbers of a lattice."""
    return np.asarray(xs + width * ys[:, None] + area * zs[:, None, None], np.int64).ravel()


class _Sums:
    """For each voxel of a slab, over the patches that hold it."""

    def __init__(self, channels: int, voxels: int) -> None:
        self.all = np.zeros((channels + 3, voxels), np.float32)
        self.channels, (self.counts, self.variances, self.ranks) = self.all[:-3], self.all[-3:]


def _sum_patches(
    values: np.ndarray, images: int, usable: np.ndarray, corners: np.ndarray, offsets: np.ndarray
) -> _Sums:
    sums, length = _Sums(*values.shape), -(-offsets.size // _ROW_MULTIPLE) * _ROW_MULTIPLE

    def numbers(size: int) -> Numbers:
        return Numbers(real=np.zeros(size), imag=np.zeros(size if len(values) > images else 0))

    system = Eigensystem(
        size=images,
        columns=numbers(images**2),
        values=np.zeros(images),
        couplings=np.zeros(images),
        basis=np.zeros(images**2),
        factors=numbers(images),
        spare=numbers(images),
    )
    task = Patches(
        real=values[:images],
        imag=values[images:],
        usable=usable.view(np.uint8),
        corners=corners,
        offsets=offsets,
        real_sums=sums.channels[:images],
        imag_sums=sums.channels[images:],
        counts=sums.counts,
        variances=sums.variances,
        ranks=sums.ranks,
        voxels=np.zeros(offsets.size, np.int64),
        patch=numbers(images * length),
        estimate=numbers(images * length),
        system=system,
        order=np.zeros(images, np.int64),
        scores=numbers(length),
    )
    SUM_PATCHES(task)
    return sums
