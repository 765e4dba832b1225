"""Plans a dataset: collections, then methods, then names."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from qmrifit.bids import validation
from qmrifit.bids.dataset import RAW, BidsFile, Dataset
from qmrifit.bids.filters import Filters, admits, idle_queries, read_filters
from qmrifit.bids.grouping import FAMILIES, family_of, recognise
from qmrifit.bids.names import current_suffix
from qmrifit.bids.strays import (
    describe_near_misses,
    misnamed_folders,
    sidecars_without_images,
    unfitted_series,
)
from qmrifit.errors import CollectionError, UsageError, refusing_unreadable_paths
from qmrifit.methods.registry import METHODS, resolve_method, resolve_settings
from qmrifit.options import Options
from qmrifit.planning.neighbours import with_hints
from qmrifit.planning.stages import Outcome, plan_sessions, select_jobs
from qmrifit.toolkit.job import Job, ParticipantPlan, Plan, Problem
from qmrifit.toolkit.naming import find_clashes, name_outputs
from qmrifit.toolkit.session import Session

_READY_MAPS = ("TB1map", "RB1map", "T1map", "fieldmap")


def make_plan(bids_dir: Path, options: Options) -> Plan:
    datasets = open_datasets(bids_dir, options)
    options = replace(options, set=_checked_overrides(options))
    settings = resolve_settings(options.option)
    wanted = {resolve_method(name) for name in options.method}
    wanted |= {name for name, method in METHODS.items() if method.replaces in wanted}
    filters = read_filters(Path(options.bids_filter_file)) if options.bids_filter_file else {}
    selection = _select(datasets[RAW], options)
    findings = _validate(datasets[RAW], selection, options)
    planner = _Planner(datasets, options, settings)
    parts = [planner.participant(label, sessions, filters, wanted) for label, sessions in selection.items()]
    findings += idle_queries(filters, planner.files)
    findings += [] if options.participant_label else misnamed_folders(datasets[RAW])
    findings += [
        f"--set {target}.…: no chosen file has that suffix, so it has no effect."
        for target in options.set.keys() - planner.suffixes
    ]
    return Plan(tuple(parts), tuple(findings))


def _checked_overrides(options: Options) -> dict[str, dict[str, Any]]:
    """--set, by the suffixes as they are spelt today."""
    checked: dict[str, dict[str, Any]] = {}
    known = [*FAMILIES, *(suffix for naming in FAMILIES.values() for suffix in naming.suffixes)]
    known = list(dict.fromkeys([*known, *_READY_MAPS]))
    for written, fields in options.set.items():
        target = current_suffix(written)
        checked.setdefault(target, {}).update(fields)
        # A tsl- series may have any suffix.
        for key in (key for key in fields if target not in known and not key.startswith("SpinLock")):
            raise UsageError(f"--set {target}.{key}: {target} is not one of the suffixes {', '.join(known)}.")
    return checked


@refusing_unreadable_paths()
def open_datasets(bids_dir: Path, options: Options) -> dict[str, Dataset]:
    """The raw dataset and those of --derivatives, by their keys in BIDS URIs."""
    if not bids_dir.is_dir():
        raise UsageError(f"{bids_dir}: no such folder. BIDS_DIR is the folder that holds the sub-* folders.")
    datasets = {RAW: Dataset(bids_dir.absolute())}
    for folder in map(Path, options.derivatives):
        if not folder.is_dir() or not any(folder.glob("sub-*")):
            cause = "has no sub-* folder" if folder.is_dir() else "no such folder"
            raise UsageError(f"--derivatives {folder}: {cause}. Give the one that holds the sub-* folders.")
        key = re.sub("[^A-Za-z0-9_-]", "", folder.name) or "derivative"
        key += str(len(datasets)) if key in datasets else ""
        datasets[key] = Dataset(folder, key)
    return datasets


def _select(dataset: Dataset, options: Options) -> dict[str, Sequence[str]]:
    labels = options.participant_label or dataset.participants()
    if not labels:
        cause = next(misnamed_folders(dataset), "BIDS_DIR is the folder that holds them.")
        raise UsageError(f"{dataset.root}: has no sub-<label> folder. {cause}")
    for label in options.participant_label:
        if not (dataset.root / f"sub-{label}").is_dir():
            known = dataset.participants()
            shown = ", ".join(known[:10]) + (", …" if len(known) > 10 else "")
            raise UsageError(f"{dataset.root}: has no sub-{label}. Its participants are: {shown}.")
    if not options.session_label:
        return dict.fromkeys(labels, ())
    found = {
        label: [name for name in dataset.sessions(label) if name in options.session_label] for label in labels
    }
    for session in options.session_label:
        if not any(session in sessions for sessions in found.values()):
            known = sorted({name for label in labels for name in dataset.sessions(label)})
            raise UsageError(
                f"{dataset.root}: has no ses-{session}. The sessions are: {', '.join(known) or 'none'}."
            )
    return {label: sessions for label, sessions in found.items() if sessions}


def _validate(dataset: Dataset, selection: validation.Selection, options: Options) -> list[str]:
    if options.skip_bids_validation:
        return []
    full = options.full_validation or (options.strict_validation and validation.find_full_validator())
    findings = (validation.check_fully if full else validation.check_names)(dataset, selection)
    if findings and options.strict_validation:
        raise UsageError(
            f"{dataset.root} is not valid BIDS: {' '.join(findings)} Correct it, or drop --strict-validation."
        )
    return [f"BIDS validator: {finding}" for finding in findings]


class _Planner:
    def __init__(
        self, datasets: Mapping[str, Dataset], options: Options, settings: Mapping[str, Mapping[str, Any]]
    ) -> None:
        self.datasets, self.options, self.settings = datasets, options, settings
        # The suffixes and families of the files seen.
        self.suffixes: set[str | None] = set()
        # The raw images, if there is a filter to judge by them.
        self.files: list[BidsFile] = []

    def participant(
        self, label: str, sessions: Sequence[str], filters: Filters, wanted: set[str]
    ) -> ParticipantPlan:
        roots = {key: str(dataset.root) for key, dataset in self.datasets.items()}
        try:
            paths = list(self.datasets[RAW].image_paths(label, sessions))
            derived = [
                file for key, other in self.datasets.items() if key != RAW for file in other.images(label)
            ]
        except CollectionError as error:
            unlisted = Problem(label, None, (f"sub-{label}",), str(error), tuple(METHODS))
            return ParticipantPlan(label, roots, (), (unlisted,), (), frozenset())
        files, warnings = recognise(RAW, paths)
        warnings += [] if sessions else misnamed_folders(self.datasets[RAW], label)
        warnings += sidecars_without_images(self.datasets[RAW], label, sessions)
        self.suffixes |= {
            text for file in (*files, *derived) for text in (file.name.suffix, family_of(file.name))
        }

        # Names come from the whole plan, so that no selection changes them.
        outcome = self._plan_files(files, files, derived)
        clashes = find_clashes(outcome.jobs, outcome.claims)
        jobs = name_outputs(outcome.jobs, clashes)
        expected = {output.path for job in jobs for output in job.outputs}
        if filters:
            self.files += files
            outcome = self._plan_files([file for file in files if admits(filters, file)], files, derived)
            jobs = name_outputs(outcome.jobs, clashes | find_clashes(outcome.jobs))
            expected |= {output.path for job in jobs for output in job.outputs}
        jobs, collisions = _without_collisions(jobs)
        chosen = [file for file in files if admits(filters, file)]
        problems = [
            with_hints(item, files, chosen, self.datasets[RAW]) for item in outcome.problems
        ] + collisions
        if wanted:
            jobs = select_jobs(jobs, wanted)
            problems = [problem for problem in problems if wanted.intersection(problem.methods)]
        if not jobs and not problems:
            hint = (
                "--method or the filter leaves out all of its collections."
                if expected
                else " ".join([*warnings, *(outcome.remarks or [describe_near_misses(paths)])])
            )
            problems.append(Problem(label, None, tuple(paths), f"sub-{label}: nothing to fit. {hint}"))
        else:
            warnings += unfitted_series(files)
        return ParticipantPlan(
            label, roots, tuple(jobs), tuple(problems), (*warnings, *outcome.remarks), frozenset(expected)
        )

    def _plan_files(
        self, chosen: Sequence[BidsFile], files: Sequence[BidsFile], derived: Sequence[BidsFile]
    ) -> Outcome:
        sessions = []
        for label in dict.fromkeys(file.session for file in chosen):
            own, present = ([file for file in some if file.session == label] for some in (chosen, files))
            supplied = [file for file in derived if file.stated_session in (label, None)]
            sessions.append(Session(self.options, self.settings, self.datasets, own, supplied, present))
        return plan_sessions(sessions)


def _without_collisions(jobs: Sequence[Job]) -> tuple[list[Job], list[Problem]]:
    """Two collections of one method whose names differ only in what a map's name drops."""
    writers = Counter(output.path for job in jobs for output in job.outputs)
    kept, problems = [], []
    for job in jobs:
        shared = [
            output.path for step in job.ancestry() for output in step.outputs if writers[output.path] > 1
        ]
        if not shared:
            kept.append(job)
            continue
        message = (
            f"{job.files[0]}: two collections would write {shared[0]}. Tell them apart with acq- or run-."
        )
        problems.append(Problem(job.participant, job.session, tuple(job.files), message, (job.method,)))
    return kept, problems
