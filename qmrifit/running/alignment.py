"""--register: finds where each scan and needed map of a job lies, and records it."""

from typing import Any

import numpy as np

from qmrifit.images.patches import Reference
from qmrifit.images.registration import Unregistrable, itk_text, one_itk_thread, register
from qmrifit.images.rigid import Motion
from qmrifit.images.stillness import LIMIT_VOXELS
from qmrifit.running.anatomy import file_reader, picture_of
from qmrifit.toolkit.job import OWN, Input
from qmrifit.toolkit.scans import MOVING_MAPS, anatomy, movable, other_scans
from qmrifit.toolkit.workspace import Workspace

# Below this, interpolation would blur more than it mends.
_NEGLIGIBLE_VOXELS = 0.1
_LARGE_DEGREES = 10.0


def align(workspace: Workspace) -> dict[str, str]:
    """Sets the motion of the workspace's inputs. Returns the transform files, by their outputs' keys."""
    job, inputs, notes = workspace.job, workspace.inputs, workspace.notes
    images, scans = movable(job), other_scans(job)
    for role, source in job.needs.items():
        if role in MOVING_MAPS and role not in images:
            notes.assume(
                f"{source.input.path} has no anatomical image to register: it is taken to be aligned with "
                f"{job.files[0]}."
            )
    if not images:
        return {}
    reference = Reference(picture_of(job, anatomy(job), inputs.series))

    def measure(label: str) -> tuple[Motion, float] | str:
        owner = job if label in scans else job.needs[label].job
        assert owner is not None
        read = inputs.series if label in scans else file_reader(inputs.roots, inputs.storage)
        other = picture_of(owner, images[label], read)
        try:
            motion = register(reference, other)
        except Unregistrable as error:
            return str(error)
        return motion, min(motion.voxels(grid.affine) for grid in (inputs.grid, other.source))

    with one_itk_thread():
        results = dict(zip(images, inputs.threads.each(measure, images)))
    target, in_plane = anatomy(job)[0].path, len(reference.picture.axes) == 2
    texts, motions = {}, {}
    entries: list[dict[str, Any]] = []
    for label, result in results.items():
        name = (
            f"The scan {label} ({images[label][0].path})" if label in scans else job.needs[label].input.path
        )
        if isinstance(result, str):
            notes.warn(
                f"{name} is not registered to {target}: {result}. It is used as it lies; check its alignment."
            )
            continue
        (motion, voxels), output = result, job.output(f"transform:{label}")
        moved = voxels > _NEGLIGIBLE_VOXELS and motion.is_sure(voxels)
        if not moved and voxels > LIMIT_VOXELS:
            notes.assume(
                f"{name} is taken to be aligned with {target}: motion of up to {motion.largest:.1f} mm could "
                "not be judged, as a difference of contrast would look the same."
            )
        if moved:
            motions[label] = motion.matrix
            notes.corrected(
                f"{name} was rigidly registered to {target}: a shift of {motion.shift:.2f} mm and a turn of "
                f"{motion.degrees:.2f}°."
            )
        if moved and motion.degrees > _LARGE_DEGREES:
            notes.warn(
                f"{name} was turned by {motion.degrees:.0f}°, which is unusual. Check the maps' edges."
            )
        if moved and motion.rough:
            notes.warn(f"{name} could be registered only roughly. Check the maps' edges.")
        if in_plane:
            notes.assume("With so few slices, only motion within their plane is registered.")
        texts[output.key] = itk_text(motions.get(label, np.eye(4)))
        entries.append(
            {
                "Transform": Input(OWN, output.path).uri,
                "From": images[label][0].uri,
                "To": anatomy(job)[0].uri,
                "ShiftMillimetres": round(motion.shift, 3),
                "RotationDegrees": round(motion.degrees, 3),
                "Applied": moved,
            }
        )
    # A coil stays put, so each voxel had the sensitivity of the place where it lay during its contrast.
    motions |= {
        f"RB1{scan}": motions[scan] for scan in scans if scan in motions and f"RB1{scan}" in job.needs
    }
    inputs.move(motions)
    if entries:
        workspace.fields["Transforms"] = entries
    return texts
