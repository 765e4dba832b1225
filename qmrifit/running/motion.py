"""The quick check for motion between a job's scans, when they are not registered."""

from collections.abc import Iterator, Mapping
from posixpath import basename

import numpy as np

from qmrifit.errors import CollectionError
from qmrifit.images.grid import Grid
from qmrifit.images.patches import Motion, Reference, obstacle
from qmrifit.planning.job import Input, Job
from qmrifit.planning.scans import anatomy, other_scans
from qmrifit.running.anatomy import file_reader, picture_of

_LIMIT_VOXELS = 0.5
# Three whole heads at 1 mm, besides the reference. Of a longer series, scans are picked evenly.
_MOST_VOXELS = 24_000_000
_MOST_SCANS = 12
# Images that agree less are compared both ways before motion is believed.
_SURE_AGREEMENT = 0.85


def motion_warnings(job: Job, roots: Mapping[str, str]) -> list[str]:
    """One warning if scans have moved by more than half a voxel. Images that cannot be judged give none."""
    if not other_scans(job) or not anatomy(job):
        return []
    moved = []
    try:
        with np.errstate(all="ignore"):
            for item, motion, voxels in _measure(job, roots):
                name = basename(item.path) + (f" (volume {item.volume + 1})" if item.volumes > 1 else "")
                moved.append(
                    f"{name} by up to {motion.largest:.1f} mm ({voxels:.1f} voxels: a shift of "
                    f"{motion.shift:.1f} mm and a turn of {motion.degrees:.1f}°)"
                )
    except (CollectionError, OSError, ValueError, IndexError, MemoryError):
        pass  # The fit reports what is wrong with a file.
    if not moved:
        return []
    return [
        f"The scans have moved. Against {basename(anatomy(job)[0].path)}: {'; '.join(moved)}. "
        "The maps are wrong near edges. Align the scans with --register."
    ]


def _measure(job: Job, roots: Mapping[str, str]) -> Iterator[tuple[Input, Motion, float]]:
    """The scans that have moved beyond doubt, and by how many voxels."""
    first, read = anatomy(job)[0], file_reader(roots)
    reference = Reference(picture_of(job, [first], read))
    grid = reference.picture.source
    items = [images[0] for scan in other_scans(job) if (images := anatomy(job, scan))]
    count = min(len(items), _MOST_SCANS, max(1, _MOST_VOXELS // grid.size))
    for pick in sorted(np.linspace(len(items) - 1, 0, count).round().astype(int)):
        item = items[pick]
        other = picture_of(job, [item], read if item.uri == first.uri else file_reader(roots))
        motion = None if obstacle(reference.picture, other) else reference.match(other)
        if not motion or not (voxels := _excess(motion, grid, other.source)):
            continue
        if motion.flaw or motion.agreement < _SURE_AGREEMENT:
            backward = Reference(other).match(reference.picture)
            if not backward or (motion.flaw and backward.flaw):
                continue
            if motion.gap(backward.inverse()) > 0.5 * motion.largest:
                continue
        yield item, motion, voxels


def _excess(motion: Motion, *grids: Grid) -> float:
    """The motion in voxels if it is over the limit by two standard errors, else 0."""
    voxels = min(motion.voxels(grid.affine) for grid in grids)
    return (
        voxels if motion.evident and voxels * (1 - 2 * motion.error / motion.largest) > _LIMIT_VOXELS else 0.0
    )
