"""The Template jobs: the maps of one job, in one template's space."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from qmrifit.frozen import frozen
from qmrifit.images.grid import Grid
from qmrifit.images.volume import Stored, Volume
from qmrifit.methods.brain import following
from qmrifit.methods.brain import needs as brain_needs
from qmrifit.methods.brain.image import Image, itk_threads
from qmrifit.methods.brain.resampling import Warped, grid_of, smoothed_within, stretch
from qmrifit.methods.brain.templates import Space, find_spaces
from qmrifit.methods.brain.warp import places, read_transform
from qmrifit.toolkit.job import Job, Output, Source
from qmrifit.toolkit.session import Session
from qmrifit.toolkit.workspace import Workspace

_SMOOTHED = {"GM": "grey matter", "WM": "white matter"}
# Its colours are directions in the scanner, which a warp would turn.
_DIRECTIONAL = ("colFA",)


@frozen
class Protocol:
    space: Space
    # Whether the maps come from other images than the anatomy, without having been registered to it.
    is_apart: bool
    history: str


def plan(session: Session, jobs: Sequence[Job]) -> list[Job]:
    if (brain := brain_needs.brain_job(session)) is None:
        return []
    return [
        _plan_one(session, brain, leader, space)
        for space in find_spaces(session.options.output_spaces)
        for leader in jobs
        if _movable(leader)
    ]


def _movable(job: Job) -> list[Output]:
    return [
        output
        for output in job.outputs
        if output.kind in ("map", "mask", "tissue")
        and output.extension == ".nii.gz"
        and output.suffix not in _DIRECTIONAL
    ]


def _always_there(leader: Job) -> Source:
    """An image on the grid of a job's maps. An added method, or one that follows another, may write none."""
    if leader.dependent and leader.follows:
        return leader.needs[leader.follows]
    if leader.addition:
        return Source(ready=replace(leader.inputs[0], metadata={}), job=leader)
    return Source(job=leader, key=_movable(leader)[0].key)


def _plan_one(session: Session, brain: Job, leader: Job, space: Space) -> Job:
    maps, raw = _movable(leader), brain_needs.raw_job(leader)
    needs = {"grid": _always_there(leader)}
    needs |= {f"map:{output.key}": Source(job=leader, key=output.key, optional=True) for output in maps}
    outputs = [
        replace(output, desc="", entities=space.entities, named_after=f"map:{output.key}", yields=False)
        for output in maps
    ]
    smoothed = [
        replace(output, key=f"{output.key}:{tissue}", desc=f"{tissue}smoothed")
        for output in outputs
        for tissue in _SMOOTHED
        if session.settings["Template"]["smoothing"] and output.kind == "map" and output.datatype != "fmap"
    ]
    needs |= brain_needs.plan(session, raw.files, "mask", *(_SMOOTHED if smoothed else ()))
    needs["warp"] = Source(job=brain, key=f"to:{space.template.space}", optional=True)
    entities = {**leader.entities, **space.entities}
    entities["desc"] = entities.get("desc", "") + following.method_label(leader)
    is_apart = raw.files[0] not in brain_needs.raw_job(brain).files
    return following.follower(
        "Template",
        entities,
        f"--output-spaces asks for the maps of {leader.method} in {space.template.space}.",
        [*outputs, *smoothed],
        needs,
        Protocol(space, is_apart, following.history(leader)),
        session,
    )


def fit(workspace: Workspace[Protocol]) -> dict[str, Any]:
    needs, space = workspace.job.needs, workspace.protocol.space
    outputs = [output for output in workspace.job.outputs if output.named_after in needs]
    if "warp" not in needs or not outputs:  # The job that lacks them has said why.
        return {}
    grid, motion = grid_of(space), brain_needs.placement(workspace)
    transform = read_transform(workspace.inputs.path(needs["warp"].input))
    to_voxels = np.linalg.inv(workspace.grid.affine) @ (np.eye(4) if motion is None else motion)
    with itk_threads(workspace.threads.count):
        where = places(transform, grid, to_voxels)
    if workspace.protocol.is_apart and motion is None:
        cure = "" if workspace.options.register else " --register aligns them."
        workspace.notes.assume(f"The head is taken to lie in these images as in the anatomy.{cure}")
    workspace.notes.corrected(f"The maps were resampled into {space.template.space}, with one interpolation.")

    contents: dict[str, Any] = {}
    for output in (output for output in outputs if not output.desc):
        series = workspace.inputs.series(needs[output.named_after].input)
        if output.suffix == "mask":
            contents[output.key] = Stored.of(
                grid, (Warped(series[0], grid, where, False).array() >= 0.5).view(np.uint8)
            )
        else:
            # In a series, as a spectrum, 0 is a value.
            has_gaps = output.kind == "map" and len(series) == 1
            volumes = [Warped(volume, grid, where, has_gaps) for volume in series]
            contents[output.key] = volumes if len(volumes) > 1 else volumes[0]
    if "brain:GM" in needs:
        contents |= _smoothed(workspace, contents, transform, grid)
    for output in (output for output in outputs if output.key in contents):
        inherited = following.read_sidecar(workspace, output.named_after)
        following.inherit(workspace, output.key, inherited | _spatial_fields(workspace, grid))
    return contents


def _smoothed(
    workspace: Workspace[Protocol], contents: dict[str, Any], transform: Any, grid: Grid
) -> dict[str, Volume]:
    width, needs = workspace.settings["smoothing"], workspace.job.needs
    native = {tissue: workspace.inputs.native(needs[f"brain:{tissue}"].input) for tissue in _SMOOTHED}
    with itk_threads(workspace.threads.count):
        where = places(transform, grid, np.linalg.inv(native["GM"].grid.affine))
    tissues = {tissue: Warped(volume, grid, where, False).array() for tissue, volume in native.items()}
    jacobian, found = stretch(where, grid), {}
    planned = following.keys_of(workspace.job)
    for key, content in contents.items():
        if f"{key}:GM" not in planned or not isinstance(content, Volume):
            continue
        image = Image.of(content)
        for tissue, name in _SMOOTHED.items():
            volume = Stored(grid, workspace.storage.allocate(grid.size, np.float32))
            volume.buffer.put(0, smoothed_within(image, tissues[tissue], jacobian, width).ravel(order="F"))
            found[f"{key}:{tissue}"] = volume
            workspace.map_fields[f"{key}:{tissue}"] = {
                "Description": f"The local mean over {name}, weighted by its probability and by the "
                "Jacobian.",
                "SmoothingFWHM": width,
                "SkullStripped": True,
            }
    return dict(found)


def _spatial_fields(workspace: Workspace[Protocol], grid: Grid) -> dict[str, Any]:
    space, needs = workspace.protocol.space, workspace.job.needs
    steps = [needs[role].input.uri for role in (brain_needs.PLACEMENT, "warp") if role in needs]
    fields: dict[str, Any] = {"SpatialTransforms": steps}
    if space.resolution:
        fields["Resolution"] = f"Voxels of {' x '.join(f'{size:.4g}' for size in grid.spacing)} mm"
    if space.reference:
        fields["SpatialReference"] = Path(space.reference).as_uri()
    return fields
