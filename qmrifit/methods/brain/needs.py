"""How a later job comes by its session's brain: as needs when it is planned, and on its grid when it runs."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from qmrifit.images.resample import resample
from qmrifit.images.volume import Volume
from qmrifit.toolkit.job import Job, Source
from qmrifit.toolkit.matching import Candidate
from qmrifit.toolkit.session import Session
from qmrifit.toolkit.workspace import Workspace

TISSUES = ("GM", "WM", "CSF")
PLACEMENT = "brain:placement"
# ITK's x and y point the other way than NIfTI's.
RAS_TO_LPS = np.diag([-1.0, -1.0, 1.0, 1.0])


def offer(session: Session, job: Job) -> None:
    """Lets later stages find a Brain or Placement job."""
    source = Source(job=job, key=job.outputs[0].key)
    candidate = Candidate(job.method, job.files[-1], job.entities, frozenset(), source)
    session.provided.setdefault(job.method, []).append(candidate)


def _offered(session: Session, method: str) -> list[Job]:
    sources = (candidate.source for candidate in session.provided.get(method, []))
    return [source.job for source in sources if source and source.job]


def brain_job(session: Session) -> Job | None:
    return next(iter(_offered(session, "Brain")), None)


def raw_job(job: Job) -> Job:
    """The job that read the raw images behind this one's maps."""
    return raw_job(job.leader) if job.leader else job


def plan(session: Session, paths: Iterable[str], *keys: str, optional: bool = False) -> dict[str, Source]:
    """The needs of a job on the raw images `paths` for these outputs of Brain. Empty if there is no Brain."""
    if (brain := brain_job(session)) is None:
        return {}
    needs = {f"brain:{key}": Source(job=brain, key=key, optional=optional) for key in keys}
    paths = set(paths)
    for job in _offered(session, "Placement"):
        if job.inputs[-1].path in paths:
            return needs | {PLACEMENT: Source(job=job, key=job.outputs[0].key, optional=True)}
    return needs


def read_placement(path: Path) -> np.ndarray:
    """The matrix that takes a world point of the anatomy to where it lies in the placed images."""
    line = next(line for line in path.read_text("utf-8").splitlines() if line.startswith("Parameters:"))
    numbers, matrix = np.array(line.split()[1:], float), np.eye(4)
    matrix[:3, :3], matrix[:3, 3] = numbers[:9].reshape(3, 3), numbers[9:]
    return RAS_TO_LPS @ matrix @ RAS_TO_LPS


def placement(workspace: Workspace[Any]) -> np.ndarray | None:
    """That matrix for a running job, or None if its images lie as the anatomy does."""
    source = workspace.job.needs.get(PLACEMENT)
    return read_placement(workspace.inputs.path(source.input)) if source else None


def on_grid(workspace: Workspace[Any], key: str) -> Volume | None:
    """The mask or a tissue, from 0 to 1, on the job's grid. None if the job has to do without."""
    if (source := workspace.job.needs.get(f"brain:{key}")) is None:
        return None
    motion = placement(workspace)
    back = None if motion is None else np.linalg.inv(motion)
    return resample(workspace.inputs.native(source.input), workspace.grid, back)
