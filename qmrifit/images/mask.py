"""Finds the noise floor, and from it the mask that leaves out air and nothing else."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from qmrifit.engine import native
from qmrifit.images.volume import Volume, finite

_PLANES = 12
_MOST_VOLUMES = 4


@dataclass(frozen=True)
class Air:
    """In the sum of some images: the level of air, and those above most and above nearly all of it."""

    level: float
    faint: float
    clear: float
    # The noise SD of one image.
    noise: float


def representative(volumes: Sequence[Volume]) -> list[Volume]:
    """A few images, evenly spread over a series."""
    picks = np.linspace(0, len(volumes) - 1, min(len(volumes), _MOST_VOLUMES)).round()
    return [volumes[int(pick)] for pick in picks]


def _tiles(volume: Volume) -> np.ndarray:
    """Square tiles from some planes, one a row."""
    width, height = volume.grid.plane
    planes, side = volume.grid.size // (width * height), 8 if min(width, height) >= 96 else 4
    picks = np.unique(np.linspace(0, planes - 1, _PLANES).round().astype(int))
    stack = np.stack([volume.read(pick * width * height, (pick + 1) * width * height) for pick in picks])
    stack = np.abs(finite(stack)).reshape(-1, height, width)[
        :, : height // side * side, : width // side * side
    ]
    tiled = stack.reshape(len(picks), height // side, side, width // side, side).swapaxes(2, 3)
    return tiled.reshape(-1, side, side)


def _is_air(tiles: np.ndarray, all_levels: np.ndarray, tissue: float) -> bool:
    """Whether the darkest tiles, by image, are air as a whole. In doubt they are tissue."""
    levels, spreads, total = tiles.mean(axis=(2, 3)), tiles.std(axis=(2, 3), ddof=1), tiles.sum(axis=0)
    floor, width = np.median(levels.sum(axis=0)), np.median(total.std(axis=(1, 2), ddof=1))
    smoothness = np.median(levels / np.maximum(spreads, 1e-30))
    # Noise differs between the images, whereas texture repeats itself.
    own, summed = (spreads**2).sum(axis=0).mean(), total.var(axis=(1, 2), ddof=1).mean()
    alike_in_full = spreads.sum(axis=0) @ spreads.sum(axis=0) / spreads.shape[1]
    independent = summed - own <= 0.3 * (alike_in_full - own)
    if smoothness < 2.4 and (independent or len(tiles) == 1 or tissue > 15 * floor):
        return True
    # Ghosts repeat too, and many coils lift the floor: such air must lie far below everything else,
    low, between = np.histogram(all_levels, floor * np.array([0, 2, 6]))[0]
    if smoothness < 6 and between < 0.4 * low and tissue > 10 * floor:
        return True
    # or be a plateau that no contrast changes. Faint tissue shades into brighter tissue.
    on_it, above = np.histogram(all_levels, floor + width * np.array([-0.75, 0.75, 2.25]))[0]
    unchanged = np.ptp(levels.mean(axis=1)) < np.median(spreads) * (0.02 + 6 / math.sqrt(total.size))
    return bool(independent and unchanged and above < 0.2 * on_it)


def find_air(volumes: Sequence[Volume]) -> Air | None:
    """None if the images show no air: a crop, a masked image, or a simulation without noise.

    Air is dark, rough from voxel to voxel, and either as rough as pure noise or at one level whatever the
    contrast. Dark tissue under a surface coil is neither.
    """
    tiles = np.stack([_tiles(volume) for volume in volumes])
    if tiles.size == 0 or (peak := tiles.max()) == 0:
        return None
    tiles /= peak
    # Zeros come from masking and defacing, and say nothing of the noise.
    tiles = tiles[:, (tiles.sum(axis=0) > 0).mean(axis=(1, 2)) > 0.9]
    if tiles.shape[1] < 8:
        return None
    total = tiles.sum(axis=0)
    level, spread = total.mean(axis=(1, 2)), total.std(axis=(1, 2), ddof=1)
    roughness = np.sqrt(0.25 * sum((np.diff(total, axis=axis) ** 2).mean(axis=(1, 2)) for axis in (1, 2)))
    levels, spreads = tiles.mean(axis=(2, 3)), tiles.std(axis=(2, 3), ddof=1)
    rayleigh = (levels < 3.2 * spreads).all(axis=0)
    # The sum of squares over many coils lifts the floor, to 11 SD with 32.
    uniform = (levels < 16 * spreads).all(axis=0) & (np.ptp(levels, axis=0) < spreads.mean(axis=0))
    dark = level < 0.4 * np.quantile(level, 0.98)
    air = dark & (roughness > 0.6 * spread) & (rayleigh | (uniform & (len(volumes) > 1)))
    if air.sum() < max(4, 0.02 * air.size):
        return None
    # Ghosts and faint tissue lie above the floor, never below it.
    air &= level < np.quantile(level[air], 0.25) + 3 * np.quantile(spread[air], 0.25)
    floor, width = np.median(level[air]), np.median(spread[air])
    brighter = level[level > floor + 4 * width]
    tissue = np.median(brighter) if brighter.size else floor
    if not _is_air(tiles[:, air], level, tissue):
        return None
    # Ghosts and ringing put a few percent of the object's signal into the air, and make its level uneven.
    ghosts = min(0.06 * tissue, 10 * floor, floor + 15 * (np.quantile(level[air], 0.75) - floor))
    faint, clear = max(floor + 1.5 * width, ghosts), max(floor + 4 * width, ghosts)
    # In magnitude images of air the SD is 0.655 of the noise with one coil, and tends to 0.707 with many.
    # A tile that holds a voxel of the object's edge is far rougher than noise ever makes one.
    own = spreads[:, air]
    deviation = math.sqrt(np.mean(own[own <= 1.8 * np.median(own, axis=1, keepdims=True)] ** 2))
    noise = deviation / (0.655 if np.mean(levels[:, air]) < 2.3 * deviation else 0.7)
    return Air(*(float(value * peak) for value in (floor, faint, clear, noise)))


def mask_slab(volumes: Sequence[Volume], air: Air | None, start: int, stop: int) -> np.ndarray:
    total = np.zeros(stop - start, np.float32)
    with np.errstate(over="ignore"):
        for volume in volumes:
            total += np.abs(finite(volume.read(start, stop)))
    width, height = volumes[0].grid.plane
    levels = (air.faint, air.clear) if air else (0.0, 0.0)
    mask = np.empty(stop - start, np.uint8)
    work = np.empty(width * height, np.uint8), np.empty(2 * (width + 2) * (height + 2), np.int64)
    native.call("air", total, np.array([width, height, *levels], np.float64), mask, *work)
    return mask
