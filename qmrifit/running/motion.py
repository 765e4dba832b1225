"""The quick check for motion between a job's scans, when they are not registered."""

from collections.abc import Iterator, Mapping
from posixpath import basename

import numpy as np

from qmrifit.errors import CollectionError
from qmrifit.images.grid import Grid
from qmrifit.images.patches import Reference, obstacle
from qmrifit.images.picture import Picture
from qmrifit.images.rigid import Motion
from qmrifit.running.anatomy import file_reader, picture_of
from qmrifit.toolkit.job import Input, Job
from qmrifit.toolkit.scans import anatomy, other_scans

_LIMIT_VOXELS = 0.5
# Three whole heads at 1 mm, besides the reference. Of a longer series, scans are picked evenly.
_MOST_VOXELS = 24_000_000
_MOST_SCANS = 12
# Images that agree less are compared both ways before motion is believed.
_SURE_AGREEMENT = 0.85


def motion_warnings(job: Job, roots: Mapping[str, str]) -> list[str]:
    """A warning if scans have moved by more than half a voxel, and one if they match nowhere nearby.

    Images that are unreadable, blank or too small give none.
    """
    if not other_scans(job) or not anatomy(job):
        return []
    moved, lost = [], []
    try:
        with np.errstate(all="ignore"):
            for item, motion, voxels in _measure(job, roots):
                name = basename(item.path) + (f" (volume {item.volume + 1})" if item.volumes > 1 else "")
                if not motion:
                    lost.append(name)
                    continue
                moved.append(
                    f"{name} by up to {motion.largest:.1f} mm ({voxels:.1f} voxels: a shift of "
                    f"{motion.shift:.1f} mm and a turn of {motion.degrees:.1f}°)"
                )
    except (CollectionError, OSError, ValueError, IndexError, MemoryError):
        pass  # The fit reports what is wrong with a file.
    target, texts = basename(anatomy(job)[0].path), []
    if moved:
        texts.append(
            f"The scans have moved. Against {target}: {'; '.join(moved)}. "
            "The maps are wrong near edges. Align the scans with --register."
        )
    if lost:
        texts.append(
            f"The motion check could not match {', '.join(lost)} to {target}. The scans may have moved far: "
            "check their alignment, or try --register."
        )
    return texts


def _measure(job: Job, roots: Mapping[str, str]) -> Iterator[tuple[Input, Motion | None, float]]:
    """The scans that have moved beyond doubt, and by how many voxels. One that matches nowhere has None."""
    first, read = anatomy(job)[0], file_reader(roots)
    reference = Reference(picture_of(job, [first], read))
    grid = reference.picture.source
    items = [images[0] for scan in other_scans(job) if (images := anatomy(job, scan))]
    count = min(len(items), _MOST_SCANS, max(1, _MOST_VOXELS // grid.size))
    for pick in sorted(np.linspace(len(items) - 1, 0, count).round().astype(int)):
        item = items[pick]
        other = picture_of(job, [item], read if item.uri == first.uri else file_reader(roots))
        if finding := _compare(reference, other):
            yield item, *finding


def _compare(reference: Reference, other: Picture) -> tuple[Motion | None, float] | None:
    if obstacle(reference.picture, other) or not (motion := reference.match(other)):
        return None
    grid = reference.picture.source
    voxels = _excess(motion, grid, other.source)
    if not motion.flaw and (not voxels or motion.agreement >= _SURE_AGREEMENT):
        return (motion, voxels) if voxels else None
    backward = Reference(other).match(reference.picture)
    both = [motion, backward.inverse()] if backward else [motion]
    if voxels and backward and motion.gap(both[1]) <= 0.5 * motion.largest:
        return motion, voxels
    if any(each.flaw and each.evident and not each.poor for each in both):
        return None, 0.0
    # Unlike contrasts match poorly even at rest, but then at least one direction stays there.
    return None if any(each.voxels(grid.affine) < _LIMIT_VOXELS for each in both) else (None, 0.0)


def _excess(motion: Motion, *grids: Grid) -> float:
    """The motion in voxels if it is over the limit by two standard errors, else 0."""
    voxels = min(motion.voxels(grid.affine) for grid in grids)
    return (
        voxels if motion.evident and voxels * (1 - 2 * motion.error / motion.largest) > _LIMIT_VOXELS else 0.0
    )
