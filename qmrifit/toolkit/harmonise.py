"""Puts the files of a job on one intensity scale and in one space, as they are read."""

import math
from collections.abc import Mapping, Sequence
from posixpath import basename

import numpy as np

from qmrifit.bids.dataset import RAW
from qmrifit.errors import CollectionError
from qmrifit.images import philips
from qmrifit.images.volume import Stored
from qmrifit.notes import Notes
from qmrifit.toolkit.job import Input, Job

# The volumes of each file, by its URI.
Files = Mapping[str, Sequence[Stored]]
# Two images that differ in one of these cannot have the same values.
_WEIGHTING = (
    *("FlipAngle", "EchoTime", "InversionTime", "RepetitionTimeExcitation", "SpinLockTime", "MTState"),
)
_SAMPLE_VOXELS, _FEWEST_VALUES = 16384, 16


def holds_signal(item: Input) -> bool:
    """Whether its values are in the receiver's units, unlike phase, UNIT1 and the scanner's maps."""
    is_computed = item.role.endswith(("UNIT1", "famp")) or basename(item.path).split(".")[0].endswith("map")
    return item.dataset == RAW and item.part != "phase" and not is_computed


def to_one_scale(job: Job, files: Files, notes: Notes) -> None:
    """Philips images that differ in their scaling become floating-point values."""
    items = list({item.uri: item for item in job.inputs if item.uri in files and holds_signal(item)}.values())
    found = [philips.rescaling(files[item.uri][0], item.metadata) for item in items]
    known = [rescaling for rescaling in found if rescaling]
    if not known or len(known) < len(found):
        return
    if len({item.metadata["PhilipsScaleSlope"] for item in items}) > 1:
        for item in [item for item, rescaling in zip(items, known) if not rescaling.is_certain][:1]:
            notes.warn(
                f"{basename(item.path)} was saved again without its NIfTI slope, so its Philips scaling is "
                "inferred from its values and the converter's version. To be sure, convert the DICOM again."
            )
    if all(math.isclose(item.factor, known[0].factor, rel_tol=1e-4) and not item.offset for item in known):
        return
    for item, rescaling in zip(items, known):
        for volume in files[item.uri]:
            volume.slope *= rescaling.factor
            volume.intercept = volume.intercept * rescaling.factor + rescaling.offset
    notes.corrected(
        "The Philips images were not on one scale: each was brought to its stored values over its "
        "PhilipsScaleSlope."
    )


def warn_of_copies(job: Job, files: Files, notes: Notes) -> None:
    """One series that was copied under two names leaves no residual in a fit with no spare image."""
    seen: dict[bytes, Input] = {}
    for item in job.inputs:
        # The magnitudes of a field map only give it a mask and weights.
        if item.uri not in files or not holds_signal(item) or item.part != "mag" or job.method == "B0":
            continue
        volume = files[item.uri][item.volume]
        start = max(0, (volume.grid.size - _SAMPLE_VOXELS) // 2)
        values = volume.read(start, min(volume.grid.size, start + _SAMPLE_VOXELS))
        first = seen.setdefault(values.tobytes(), item)
        differing = [key for key in _WEIGHTING if first.metadata.get(key) != item.metadata.get(key)]
        if differing and np.unique(values).size >= _FEWEST_VALUES:
            notes.warn(
                f"{basename(first.path)} and {basename(item.path)} hold the same values, though their "
                f"{differing[0]} differs. One is probably a copy of the other, and the maps are then wrong."
            )
            return


def to_one_space(job: Job, files: Files, notes: Notes) -> None:
    """An image without orientation can only be placed by the voxel grid that it shares with another."""
    items = [item for item in job.direct_inputs if item.uri in files]
    grids = {item.uri: files[item.uri][0].grid for item in items}
    own = [grids[item.uri] for item in job.inputs if item.uri in files]
    reference = next((grid for grid in own if grid.is_oriented), own[0])
    for item in items:
        grid = grids[item.uri]
        if grid.doubtful_unit:
            notes.assume(
                f"{basename(item.path)} gives its lengths in {grid.doubtful_unit}, which no voxel of its "
                "size can be: they are read as millimetres."
            )
        if grid is reference or (grid.is_oriented and reference.is_oriented):
            continue
        lacking = item.path if not grid.is_oriented else job.inputs[0].path
        cause = "has no orientation (its qform_code and sform_code are 0)"
        if grid.shape == reference.shape:
            for volume in files[item.uri]:
                volume.grid = reference
            if grid.is_oriented or reference.is_oriented:
                notes.warn(
                    f"{basename(lacking)} {cause}: the images are taken to share their voxel grid. "
                    "Check that none is mirrored."
                )
        elif grid.is_oriented or reference.is_oriented:
            raise CollectionError(
                f"{lacking}: {cause}, and the images differ in size, so they cannot be laid over one "
                f"another. Convert it again, or give it an affine."
            )
        else:
            notes.warn(
                f"{basename(lacking)} {cause}, and another size: the images are laid centre on centre."
            )
