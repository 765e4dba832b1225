"""Voxels at the ceiling of the scanner's or the converter's numbers. Their true signal is unknown."""

from collections.abc import Mapping, Sequence
from posixpath import basename

import numpy as np

from qmrifit.engine import status
from qmrifit.frozen import frozen
from qmrifit.images.grid import Grid
from qmrifit.images.masked import Masked
from qmrifit.images.resample import resample
from qmrifit.images.volume import Storage, Stored
from qmrifit.notes import Notes
from qmrifit.toolkit.harmonise import holds_signal
from qmrifit.toolkit.job import Input, Job

# DICOM's usual 12 bits, and the ends of the 16-bit types.
_TWELVE_BITS, _SIXTEEN_BITS = 4095, (32767, 65535)
# An image that was merely scaled to its range has one brightest voxel, or two.
_FEWEST_VOXELS = 3
# The share of the mask from which the user is warned.
_MANY = 0.005


@frozen
class Clipped:
    item: Input
    ceiling: int
    # 1 where a volume of the file is at the ceiling, on the file's grid.
    voxels: Stored


def find_clipped(item: Input, volumes: Sequence[Stored], storage: Storage) -> Clipped | None:
    # Images that only give a mask or weights may clip.
    if not holds_signal(item) or item.part != "mag" or item.role in ("anat", "magnitude"):
        return None
    if volumes[0].buffer.dtype.kind == "c":
        return None
    grid = volumes[0].grid
    pieces = [(volume, slab) for volume in volumes for slab in grid.slabs]
    tops = [volume.raw(*slab).max() for volume, slab in pieces]
    top = np.fmax.reduce(tops)
    # A writer that chooses its own slope puts the brightest tissue at the end of the type.
    if top != _TWELVE_BITS and not (top in _SIXTEEN_BITS and volumes[0].slope == 1):
        return None
    voxels, count = Stored(grid, storage.allocate(grid.size, np.uint8)), 0
    for (volume, slab), own in zip(pieces, tops):
        if own == top:
            at_top = volume.raw(*slab) == top
            voxels.buffer.put(slab[0], voxels.raw(*slab) | at_top)
            count += int(np.count_nonzero(at_top))
    return Clipped(item, int(top), voxels) if count >= _FEWEST_VOXELS else None


def flag_clipped(
    job: Job,
    clipped: Sequence[Clipped],
    motion: Mapping[str, np.ndarray],
    maps: Mapping[str, Stored | Masked],
    notes: Notes,
) -> np.ndarray:
    """Gives clipped voxels their status, and 0 in every other map. Returns the new count of each status."""
    codes = maps["status"]
    assert isinstance(codes, Stored)
    grid: Grid = codes.grid
    # The scanner computes UNIT1 before it clips the inversions, so T1 is still right.
    keep = any(item.role.endswith("UNIT1") for item in job.inputs)
    marks = [resample(item.voxels, grid, motion.get(item.item.scan)) for item in clipped]
    counts, found = np.zeros(len(status.LABELS), int), 0
    for slab in grid.slabs:
        hit = np.any([mark.read(*slab) > 0.1 for mark in marks], axis=0)
        hit &= codes.raw(*slab) != status.OUTSIDE_MASK
        found += int(np.count_nonzero(hit))
        for name, volume in {} if keep else maps.items():
            volume.put(slab[0], np.where(hit, status.CLIPPED * (name == "status"), volume.read(*slab)))
        counts += np.bincount(codes.raw(*slab), minlength=counts.size)
    if (share := found / max(1, grid.size - counts[status.OUTSIDE_MASK])) > _MANY:
        names = ", ".join(basename(item.item.path) for item in clipped[:3]) + (
            ", …" if len(clipped) > 3 else ""
        )
        effect = "M0 and R2* read low there" if keep else "they have no estimate"
        notes.warn(
            f"{100 * share:.2g} % of the voxels are clipped at {clipped[0].ceiling} in {names}: {effect}. "
            "Lower the scanner's image scaling, or export more bits."
        )
    return counts
