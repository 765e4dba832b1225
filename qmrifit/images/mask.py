"""The automatic mask. It drops what lies at the noise floor outside the object's outline, and nothing else.

Air that is kept costs a little time, whereas tissue that is dropped ruins a study. So the floor is read only
at the rim of the slices, and unless that is plainly air, every voxel that is not zero is kept.
"""

import math
from collections.abc import Sequence

import numpy as np

from qmrifit.frozen import frozen
from qmrifit.images.volume import Volume, finite

_MOST_VOLUMES = 4
_PLANES = 12
_TILE = 4
# A narrower plane is a strip across the object, and has no outline.
_NARROWEST = 17
# The level of air over its SD: 1.9 with one coil, and 11 in the sum of squares of 32.
_ONE_COIL, _MANY_COILS = 3.0, 16.0
# As shares of the bright tissue: ghosts and ringing; and the highest floor that one image can vouch for.
_GHOSTS, _FAINT = 0.02, 0.05


@frozen
class Air:
    # In the sum of the images, what is brighter than this is not air. 0 where no outline is sure.
    limit: float
    # Its mean in that sum.
    level: float
    # The noise SD of one image.
    noise: float


def representative(volumes: Sequence[Volume]) -> list[Volume]:
    """A few images, evenly spread over a series."""
    picks = np.linspace(0, len(volumes) - 1, min(len(volumes), _MOST_VOLUMES)).round()
    return [volumes[int(pick)] for pick in picks]


def mask_slab(volumes: Sequence[Volume], air: Air | None, start: int, stop: int) -> np.ndarray:
    """1 for the voxels to fit, in a range of whole planes."""
    width, height = volumes[0].grid.plane
    total = np.abs(finite(volumes[0].read(start, stop)))
    with np.errstate(over="ignore"):
        for volume in volumes[1:]:
            total += np.abs(finite(volume.read(start, stop)))
    return _within_outline(total.reshape(-1, height, width), air.limit if air else 0).ravel().view(np.uint8)


def _within_outline(planes: np.ndarray, limit: float) -> np.ndarray:
    """What has the object on both sides of it, in its row or in its column, however dark it is itself."""
    above, found = planes > limit, planes > 2 * limit
    # A voxel just above the limit is a speck of noise unless it has such neighbours in both directions.
    around = np.pad(above, ((0, 0), (1, 1), (1, 1)))
    found |= (
        above & (around[:, :-2, 1:-1] | around[:, 2:, 1:-1]) & (around[:, 1:-1, :-2] | around[:, 1:-1, 2:])
    )
    in_column, in_row = _between(found, axis=1), _between(found, axis=2)
    return (in_column & in_row) | ((in_column | in_row) & (planes > 0))


def _between(found: np.ndarray, axis: int) -> np.ndarray:
    """From the first to the last of what was found along an axis."""
    size = found.shape[axis]
    rising = np.arange(1, size + 1, dtype=np.min_scalar_type(size)).reshape(-1, *[1] * (2 - axis))
    falling, ones = rising[::-1].copy(), found.view(np.uint8)
    last, first = ((ones * count).max(axis, keepdims=True) for count in (rising, falling))
    return (rising <= last) & (falling <= first)


def find_air(volumes: Sequence[Volume]) -> Air | None:
    """None unless the images plainly show air, as a crop, a masked image or one without noise do not."""
    images = np.stack([_some_planes(volume) for volume in volumes])
    if (peak := float(images.max())) == 0:
        return None
    # Without the frame of zeros that padding and unwarping leave.
    rows, columns = (np.flatnonzero(images.any(axis=(0, 1, other))) for other in (3, 2))
    images = images[:, :, rows[0] : rows[-1] + 1, columns[0] : columns[-1] + 1] / peak
    if min(images.shape[2:]) < 2 * _TILE or (tiles := _dark_rim(images)) is None:
        return None
    total, summed = images.sum(axis=0), tiles.sum(axis=0)
    floor, spread = float(summed.mean()), float(np.median(summed.std(axis=1, ddof=1)))
    bright = float(np.quantile(total.ravel()[:: 1 + 6 * (total.size > 50_000)], 0.98))
    limit = floor + 3 * spread
    if not _is_noise(tiles, images[:, total > limit], floor < _FAINT * bright):
        return None
    # Ghosts and ringing lie above the noise, but so does dim tissue: they go only around a sharp outline.
    ghosts = floor + min(float(np.clip(2 * floor, _GHOSTS * bright, _FAINT * bright)), 15 * floor)
    if ghosts > limit and _stands_clear(total, ghosts, raised=4, left=0.8):
        limit = ghosts
    elif not _stands_clear(total, limit, raised=1.5, left=0.7):
        limit = 0.0
    return Air(limit * peak, floor * peak, _noise(tiles) * peak)


def _stands_clear(planes: np.ndarray, limit: float, raised: float, left: float) -> bool:
    """Whether there is room around the object, and a limit `raised` times as high leaves that share of it.

    If not, the outline may be cut open, or tissue may fade out below the limit.
    """
    area, smaller = (_within_outline(planes, each).mean() for each in (limit, raised * limit))
    return bool(min(planes.shape[1:]) >= _NARROWEST and area < 0.8 and smaller > left * area)


def _some_planes(volume: Volume) -> np.ndarray:
    width, height = volume.grid.plane
    size = width * height
    picks = np.unique(np.linspace(0, volume.grid.size // size - 1, _PLANES).round().astype(int))
    planes = np.stack([volume.read(pick * size, (pick + 1) * size) for pick in picks])
    return np.abs(finite(planes)).reshape(-1, height, width)


def _dark_rim(images: np.ndarray) -> np.ndarray | None:
    """The darkest tiles along the planes' edges, as (image, tile, voxel). None if the rim is mostly blank."""
    strips = []
    for planes in (images, images.swapaxes(2, 3)):
        length = planes.shape[2] // _TILE * _TILE
        for strip in (planes[:, :, :length, :_TILE], planes[:, :, :length, -_TILE:]):
            strips.append(strip.reshape(len(images), -1, _TILE**2))
    tiles = np.concatenate(strips, axis=1)
    # Zeros come from masking, defacing and unwarping, and say nothing of the noise.
    filled = (tiles.sum(axis=0) > 0).mean(axis=1) > 0.7
    if filled.mean() < 0.5:
        return None
    summed = (tiles := tiles[:, filled]).sum(axis=0)
    levels, spreads = summed.mean(axis=1), summed.std(axis=1, ddof=1)
    darkest = levels <= np.quantile(levels, 0.25)
    # With all that are as dark but for chance, or the noise would come out too low.
    return tiles[:, levels <= np.median(levels[darkest]) + np.median(spreads[darkest])]


def _is_noise(tiles: np.ndarray, tissue: np.ndarray, faint: bool) -> bool:
    """Noise is rough. Many coils make it as smooth as dim tissue, but it does not follow the contrast."""
    levels, spreads = tiles.mean(axis=(1, 2)), np.median(tiles.std(axis=2, ddof=1), axis=1)
    if not tissue.size or levels.sum() >= _MANY_COILS * spreads.sum():
        return False
    if faint and levels.sum() < _ONE_COIL * spreads.sum():
        return True
    change, contrast = (np.ptp(each) / each.mean() for each in (levels, tissue.mean(axis=1)))
    return bool(change < contrast / 2 + 0.01 if faint else change < contrast / 4)


def _noise(tiles: np.ndarray) -> float:
    spreads = tiles.std(axis=2, ddof=1)
    # A tile that holds a voxel of the object's edge is far rougher than noise ever makes one.
    deviation = math.sqrt(np.mean(spreads[spreads <= 1.8 * np.median(spreads, axis=1, keepdims=True)] ** 2))
    # In magnitude images of air the SD is 0.655 of the noise with one coil, and tends to 0.707 with many.
    return deviation / (0.655 if tiles.mean() < 2.3 * deviation else 0.7)
