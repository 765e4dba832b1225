"""Plans a participant's sessions a stage at a time, so that later stages find the maps of earlier ones."""

from collections.abc import Mapping, Sequence, Set
from dataclasses import dataclass, field, replace
from itertools import product

from qmrifit.bids.collection import Collection
from qmrifit.bids.consistency import check_consistency
from qmrifit.bids.dataset import RAW
from qmrifit.bids.grouping import group_files
from qmrifit.bids.loading import load_collection
from qmrifit.errors import CollectionError
from qmrifit.images.nifti import holds_complex
from qmrifit.methods import brain
from qmrifit.methods.registry import STAGES, resolve_method
from qmrifit.planning.cleaning import with_cleaning
from qmrifit.toolkit.declaration import Stage
from qmrifit.toolkit.job import Job, Problem, Source
from qmrifit.toolkit.matching import Candidate, intended_by
from qmrifit.toolkit.naming import plain_path
from qmrifit.toolkit.session import Session
from qmrifit.toolkit.session_stage import SessionStage


@dataclass
class Outcome:
    jobs: list[Job] = field(default_factory=list)
    problems: list[Problem] = field(default_factory=list)
    remarks: list[str] = field(default_factory=list)
    # The names that failed collections would write, with their methods: a failure renames nothing.
    claims: list[tuple[str, str]] = field(default_factory=list)


def plan_sessions(sessions: Sequence[Session]) -> Outcome:
    """Each job comes after those that it needs, and otherwise in the order of the sessions."""
    outcome = Outcome()
    for session in sessions:
        session.neighbours = [other for other in sessions if other is not session]
        _load(session, outcome)
    for stage, session in product(sorted(STAGES, key=_goes_last), sessions):
        if isinstance(stage, SessionStage):
            _plan_session(session, outcome, stage)
            continue
        for collection in stage.select([item for item in session.collections if item.family == stage.family]):
            _plan_collection(session, outcome, stage, collection)
    outcome.remarks = [text for session in sessions for text in session.remarks]
    outcome.problems.sort(key=lambda problem: problem.session or "")
    by_session = sorted(outcome.jobs, key=lambda job: job.session or "")
    outcome.jobs = list(dict.fromkeys(step for job in by_session for step in reversed(list(job.ancestry()))))
    outcome.jobs = with_cleaning(outcome.jobs, sessions)
    return outcome


def select_jobs(jobs: Sequence[Job], wanted: Set[str]) -> list[Job]:
    """Those of the wanted methods, what --brain makes of their maps, and all that these need."""
    chosen = {job for job in jobs if job.method in wanted}
    sessions = {job.session for job in chosen}
    chosen |= {job for job in jobs if job.method == brain.BRAIN.name and job.session in sessions}
    while True:
        chosen = {ancestor for job in chosen for ancestor in job.ancestry()}
        files = {path for job in chosen for path in job.files}
        further = {
            job
            for job in jobs
            if (job.leader in chosen and job.dependent)
            or (job.method == brain.PLACEMENT.name and files.issuperset(job.files))
        }
        if further <= chosen:
            return [job for job in jobs if job in chosen]
        chosen |= further


def _goes_last(stage: Stage) -> bool:
    return isinstance(stage, SessionStage) and stage.last


def _wants_brain(session: Session) -> bool:
    named = {resolve_method(name) for name in session.options.method}
    return session.options.brain or any(named.intersection(stage.names) for stage in brain.STAGES)


def _plan_session(session: Session, outcome: Outcome, stage: SessionStage) -> None:
    if not _wants_brain(session):
        return
    first = session.files[0]
    try:
        outcome.jobs += stage.plan_session(
            session, [job for job in outcome.jobs if job.session == first.session]
        )
    except CollectionError as error:
        participant = first.name.entities["sub"]
        outcome.problems.append(Problem(participant, first.session, (), str(error), stage.names))


def _load(session: Session, outcome: Outcome) -> None:
    dataset, unfiltered = session.datasets[RAW], group_files(session.present)
    for group in group_files(session.files):
        whole = next(other for other in unfiltered if group.files[0] in other.files)
        try:
            collection = load_collection(group, dataset, session.options.set, whole)
        except CollectionError as error:
            stages = [stage for stage in STAGES if stage.family == group.family]
            paths = tuple(file.path for file, _ in group.files)
            _fail(session, outcome, stages, group.entities, paths, frozenset(), str(error))
            continue
        if any(stage.uses_phase for stage in STAGES if stage.family == collection.family):
            paths_on_disk = (dataset.root / member.file.path for member in collection.members)
            collection.complex_files = all(map(holds_complex, paths_on_disk))
        session.collections.append(collection)


def _plan_collection(session: Session, outcome: Outcome, stage: Stage, collection: Collection) -> None:
    paths = tuple(dict.fromkeys(member.file.path for member in collection.members))
    intended = intended_by(collection)
    try:
        check_consistency(collection, stage.may_vary)
        jobs = stage.plan(collection, session)
    except CollectionError as error:
        # An image that was left out may be the very one that the refusal asks for.
        left_out = [text for text in collection.notes.warnings if text.endswith("it is left out.")]
        message = " But ".join([str(error), *left_out[:1]])
        _fail(session, outcome, [stage], collection.entities, paths, intended, message)
        return
    jobs = [replace(job, addition=True) for job in jobs] if stage.addition else jobs
    jobs = [brain.leaving_pd_to_its_job(job) for job in jobs] if _wants_brain(session) else jobs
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
    asked = {resolve_method(name) for name in session.options.method} | {session.options.b1}
    if all(stage.addition for stage in stages) and asked.isdisjoint(methods):
        session.remarks.append(f"{methods[0]} is left out. {message}")
        return
    outcome.problems.append(Problem(entities["sub"], entities.get("ses"), paths, message, methods))
    for stage in stages:
        for key in stage.provides:
            failed = Candidate(stage.names[0], paths[0], entities, intended, None, message)
            session.provided.setdefault(key, []).append(failed)
    datatype = paths[0].split("/")[-2]
    for stage in [stage for stage in stages if not stage.addition][:1]:
        for suffix in (*stage.provides, *stage.also_writes):
            outcome.claims.append((plain_path(entities, datatype, suffix), stage.names[0]))
