"""Plans one session: each stage in turn, so that later ones find the maps that earlier ones provide."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from qmrifit.bids.collection import Collection
from qmrifit.bids.consistency import warn_of_unequal_scaling
from qmrifit.bids.dataset import RAW
from qmrifit.bids.grouping import group_files
from qmrifit.bids.loading import load_collection
from qmrifit.errors import CollectionError
from qmrifit.images.nifti import holds_complex
from qmrifit.methods.declaration import Stage
from qmrifit.methods.registry import STAGES
from qmrifit.planning.job import Job, Problem, Source
from qmrifit.planning.matching import Candidate, intended_files
from qmrifit.planning.naming import plain_path
from qmrifit.planning.session import Session

_USE_PHASE = ("MP2RAGE", "TB1SRGE", "IRT1", "MEGRE")


@dataclass
class Outcome:
    jobs: list[Job] = field(default_factory=list)
    problems: list[Problem] = field(default_factory=list)
    remarks: list[str] = field(default_factory=list)
    # The names that failed collections would write, with their methods: a failure renames nothing.
    claims: list[tuple[str, str]] = field(default_factory=list)


def plan_session(session: Session, outcome: Outcome) -> None:
    for group in group_files(session.files):
        try:
            session.collections.append(load_collection(group, session.datasets[RAW], session.options.set))
        except CollectionError as error:
            stages = [stage for stage in STAGES if stage.family == group.family]
            paths = tuple(file.path for file, _ in group.files)
            _fail(session, outcome, stages, group.entities, paths, frozenset(), str(error))
    for collection in session.collections:
        if collection.family in _USE_PHASE:
            paths_on_disk = (session.datasets[RAW].root / member.file.path for member in collection.members)
            collection.complex_files = all(map(holds_complex, paths_on_disk))
    for stage in STAGES:
        for collection in stage.select([item for item in session.collections if item.family == stage.family]):
            _plan_collection(session, outcome, stage, collection)
    outcome.remarks += session.remarks


def _plan_collection(session: Session, outcome: Outcome, stage: Stage, collection: Collection) -> None:
    paths = tuple(dict.fromkeys(member.file.path for member in collection.members))
    intended = intended_files((member.metadata for member in collection.members), paths)
    try:
        warn_of_unequal_scaling(collection)
        jobs = stage.plan(collection, session)
    except CollectionError as error:
        _fail(session, outcome, [stage], collection.entities, paths, intended, str(error))
        return
    outcome.jobs += jobs
    for job in jobs:
        for key in (output.key for output in job.outputs if output.key in stage.provides):
            candidate = Candidate(
                stage.names[0], paths[0], collection.entities, intended, Source(job=job, key=key)
            )
            session.provided.setdefault(key, []).append(candidate)


def _fail(
    session: Session,
    outcome: Outcome,
    stages: list[Stage],
    entities: Mapping[str, str],
    paths: tuple[str, ...],
    intended: frozenset[str],
    message: str,
) -> None:
    """What would have needed this collection must fail too, not go uncorrected."""
    methods = tuple(name for stage in stages for name in stage.names)
    outcome.problems.append(Problem(entities["sub"], entities.get("ses"), paths, message, methods))
    for stage in stages:
        for key in stage.provides:
            failed = Candidate(stage.names[0], paths[0], entities, intended, None, message)
            session.provided.setdefault(key, []).append(failed)
    datatype = paths[0].split("/")[-2]
    for suffix in (*stages[0].provides, *stages[0].also_writes):
        outcome.claims.append((plain_path(entities, datatype, suffix), stages[0].names[0]))
