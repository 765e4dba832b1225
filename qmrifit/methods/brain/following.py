"""What the jobs on another job's maps share: their planning, and the provenance that they inherit."""

import hashlib
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from qmrifit.bids.grouping import group_files
from qmrifit.bids.names import stem
from qmrifit.bids.text import read_json
from qmrifit.engine import status
from qmrifit.images.volume import Stored
from qmrifit.methods.brain import needs as brain_needs
from qmrifit.methods.brain.fields import Fractions
from qmrifit.notes import Notes
from qmrifit.toolkit.job import Job, Output, Source
from qmrifit.toolkit.session import Session
from qmrifit.toolkit.workspace import Workspace

# The spoiled gradient-echo methods by their families, in the order in which they get the plain names.
_FAMILIES = {"MPM-ME": "MPM", "MPM": "MPM", "MTS": "MTS", "DESPOT1": "VFA", "DESPOT1-HIFI": "VFA"}
# Sidecar fields that each job states for itself.
_NEVER_INHERITED = ("BasedOn", "Sources", "SourcesSHA256", "SidecarFormat", "IntendedFor")
_LISTS = {"Corrections": "corrections", "Assumptions": "assumptions", "Warnings": "warnings"}


def method_label(job: Job) -> str:
    return re.sub("[^A-Za-z0-9]", "", job.method)


def spoiled_jobs(jobs: Iterable[Job]) -> list[Job]:
    """Those that have an R1 map and an amplitude."""
    return [job for job in jobs if job.method in _FAMILIES and "R1map" in keys_of(job)]


def keys_of(job: Job) -> set[str]:
    return {output.key for output in job.outputs}


def entities_beside(leader: Job, session: Session) -> dict[str, str]:
    """The leader's, with its method as desc if a collection of a family before its own bears them too.

    The session's files decide, not its jobs, so that no selection or failure changes a name.
    """
    families = list(_FAMILIES.values())
    earlier = families[: families.index(_FAMILIES[leader.method])]
    entities = dict(leader.entities)
    if any(group.family in earlier and group.entities == entities for group in group_files(session.present)):
        entities["desc"] = entities.get("desc", "") + (leader.replaces or method_label(leader))
    return entities


def follower(
    method: str,
    entities: Mapping[str, str],
    reason: str,
    outputs: Sequence[Output],
    needs: Mapping[str, Source],
    protocol: Any,
    session: Session,
) -> Job:
    """A job on the grid of the first of its needs."""
    return Job(
        method,
        entities,
        reason,
        (),
        tuple(outputs),
        protocol,
        session.settings[method],
        needs,
        Notes(),
        {},
        follows=next(iter(needs)),
        dependent=True,
        prepares_images=False,
    )


def history(leader: Job) -> str:
    """A digest of what the leader's sidecars say, which can change although its maps do not."""
    said = [(step.inputs, step.settings, step.overrides, step.notes) for step in leader.ancestry()]
    return hashlib.sha256(repr(said).encode()).hexdigest()


def read_sidecar(workspace: Workspace[Any], role: str) -> dict[str, Any]:
    """What the sidecar of a needed map passes on."""
    image = workspace.inputs.path(workspace.job.needs[role].input)
    path = image.with_name(f"{stem(image.name)}.json")
    fields = read_json(path, str(path))
    return {key: value for key, value in fields.items() if key not in _NEVER_INHERITED}


def inherit(workspace: Workspace[Any], key: str, fields: Mapping[str, Any]) -> None:
    """Gives an output these fields, under its own. Call it last: it appends the job's notes to theirs."""
    lists = {
        name: list(dict.fromkeys([*fields.get(name, []), *getattr(workspace.notes, own)]))
        for name, own in _LISTS.items()
    }
    workspace.map_fields[key] = {**fields, **lists, **workspace.map_fields.get(key, {})}


def without(fields: Mapping[str, Any], unwanted: Callable[[str], bool]) -> dict[str, Any]:
    return {key: value for key, value in fields.items() if not unwanted(key)}


def fractions(workspace: Workspace[Any]) -> Fractions | None:
    """The session's tissues on the job's grid, if it has them."""
    volumes = [brain_needs.on_grid(workspace, label) for label in brain_needs.TISSUES]
    return Fractions(*(volume.array() for volume in volumes if volume)) if all(volumes) else None


def status_map(workspace: Workspace[Any], estimated: np.ndarray) -> Stored:
    """The leader's status map, in which whatever has an estimate here is fitted."""
    codes = workspace.inputs.native(workspace.job.needs["status"].input).array().astype(np.uint8)
    codes[estimated] = status.FITTED
    workspace.quality["status_counts"] = np.bincount(codes.ravel(), minlength=len(status.LABELS)).tolist()
    return Stored.of(workspace.grid, codes)
