"""The group level: group.tsv, group.json and group.html, from the participants' records and maps."""

import logging
import os
from collections.abc import Sequence
from functools import partial
from itertools import groupby
from pathlib import Path

from qmrifit.atomic import write_file
from qmrifit.bids.dataset import RAW, Dataset
from qmrifit.derivatives import layout, records
from qmrifit.engine.resources import allowed_cores
from qmrifit.engine.threads import Threads
from qmrifit.errors import CollectionError, UsageError
from qmrifit.methods.registry import METHODS
from qmrifit.options import Options
from qmrifit.planning.planner import open_datasets
from qmrifit.report import comparison
from qmrifit.report.atlases import Atlas, read_atlases
from qmrifit.report.averages import FOLDER, Averager
from qmrifit.report.cohort import WITHOUT_LOGS, Participant, gather
from qmrifit.report.fits import Fit, open_storage
from qmrifit.report.group_page import write_group_page
from qmrifit.report.measures import measure_fit, unrepresentative
from qmrifit.report.pages import origin
from qmrifit.report.panels import Panel
from qmrifit.report.regions import Segmentation, brain_segmentations, find_segmentations, read_segmentation
from qmrifit.report.table import write_table
from qmrifit.toolkit.job import Problem
from qmrifit.toolkit.results import Result

_LOGGER = logging.getLogger("qmrifit")


def write_group(bids_dir: Path, out_dir: Path, options: Options) -> Result:
    """An unfinished run or an unreadable file is a problem in the result, and the rest is written."""
    datasets, result = open_datasets(bids_dir, options), Result()
    cure = f"Fit first: qmrifit {bids_dir} {out_dir} participant"
    if not os.path.isdir(out_dir):
        raise UsageError(f"{out_dir}: no such folder. {cure}")
    layout.check_out_dir(out_dir, {key: str(dataset.root) for key, dataset in datasets.items()})
    participants = [gather(out_dir, label, options) for label in _labels(datasets[RAW], out_dir, options)]
    _drop_orphans(participants, bids_dir, result)
    if not any(participant.fits or participant.gaps for participant in participants):
        if options.participant_label or options.session_label or options.method:
            raise UsageError(
                f"{out_dir}: has no maps of the chosen labels and methods. Choose others. {cure}"
            )
        raise UsageError(f"{out_dir}: has no maps. {cure}")
    for participant in participants:
        for message in participant.gaps:
            _fail(result, Problem(participant.label, None, (), message, tuple(METHODS)))
    atlases = read_atlases(options.atlas, out_dir, partial(_warn, result))
    others = [dataset for key, dataset in datasets.items() if key != RAW]
    try:
        for participant in participants:
            _measure(participant, others, atlases, out_dir, options, result)
        rows = [row for participant in participants for row in participant.rows]
        groups = comparison.distributions(rows)
        outliers = comparison.mark_outliers(groups)
        result.written += write_table(out_dir, rows)
        averages = _average(participants, out_dir, options, result)
        _ignore_own_files(out_dir)
        if not options.no_report:
            header = origin(bids_dir.absolute(), out_dir, "group", options)
            result.written.append(write_group_page(out_dir, header, participants, groups, outliers, averages))
    except OSError as error:
        raise UsageError(
            f"{out_dir}: cannot be written ({error.strerror}). Free space, or check its permissions."
        ) from None
    if missing := [f"sub-{who.label}" for who in participants if not who.fits]:
        _warn(result, f"{len(missing)} participant(s) have no maps for the table: {_some(missing)}.")
    if copied := [f"sub-{who.label}" for who in participants if who.fits and not who.was_run]:
        _warn(result, f"{_some(copied)}: {WITHOUT_LOGS}")
    return result


def _labels(raw: Dataset, out_dir: Path, options: Options) -> Sequence[str]:
    try:
        known = sorted({*raw.participants(), *Dataset(out_dir).participants()})
    except CollectionError as error:
        raise UsageError(str(error)) from None
    for label in options.participant_label:
        if label not in known:
            raise UsageError(f"{raw.root}: has no sub-{label}. Its participants are: {_some(known)}.")
    return options.participant_label or known


def _drop_orphans(participants: Sequence[Participant], bids_dir: Path, result: Result) -> None:
    """Maps whose raw images are gone. If all are, the dataset is merely elsewhere, and the maps stay."""
    gone = [
        (who, fit, records.missing_input(fit.record, bids_dir)) for who in participants for fit in who.fits
    ]
    if all(path for _, _, path in gone):
        return
    for participant, fit, path in gone:
        if path:
            participant.fits.remove(fit)
            participant.warnings.append(f"{fit.title}: not in the table, because {path} is gone.")
            _warn(result, f"sub-{participant.label} {participant.warnings[-1]}")


def _measure(
    participant: Participant,
    datasets: Sequence[Dataset],
    atlases: Sequence[Atlas],
    out_dir: Path,
    options: Options,
    result: Result,
) -> None:
    new_storage = partial(open_storage, out_dir, options)
    native = [fit for fit in participant.fits if fit.maps() and not fit.in_template]
    for session, fits in groupby(native, lambda fit: fit.record["session"]):
        fail = partial(_fail_for, result, participant, session)
        with new_storage() as storage:
            segmentations: list[Segmentation] = []
            try:
                segmentations += brain_segmentations(participant.sound_fits, session, atlases)
            except CollectionError as error:
                fail(str(error))
            if atlases and not segmentations:
                scan = f"sub-{participant.label}" + (f" ses-{session}" if session else "")
                tell = fail if options.atlas else partial(_warn, result)
                tell(f"{scan}: has no brain segmentation, and so no rows for the atlas. Fit it with --brain.")
            try:
                found = find_segmentations(datasets, participant.label, session)
                segmentations += [read_segmentation(dataset, file, storage) for dataset, file in found]
            except CollectionError as error:
                fail(str(error))
            for fit in fits:
                try:
                    rows, geometry = measure_fit(fit, segmentations, new_storage, fail)
                except CollectionError as error:
                    fail(f"{error} Running the participant level again restores it.", [fit.method])
                    continue
                participant.rows += rows
                for text in unrepresentative(rows):
                    participant.warnings.append(f"{fit.title}: {text}")
                    _warn(result, f"sub-{participant.label} {participant.warnings[-1]}")
                if fit.recorded:
                    participant.protocols.append((fit, comparison.protocol_of(fit, geometry)))


def _average(
    participants: Sequence[Participant], out_dir: Path, options: Options, result: Result
) -> list[Panel]:
    by_label = {participant.label: participant for participant in participants}

    def fail(fit: Fit, message: str) -> None:
        _fail_for(result, by_label[fit.record["participant"]], fit.record["session"], message, [fit.method])

    with Threads(options.nprocs or allowed_cores()) as threads:
        averager = Averager(out_dir, partial(open_storage, out_dir, options), threads, fail)
        averager.write(fit for participant in participants for fit in participant.fits)
    result.written += averager.written
    return averager.panels


def _ignore_own_files(out_dir: Path) -> None:
    """BIDS has no names for them, and the maps may come from a release, or a copy, that lacks these lines."""
    path = out_dir / ".bidsignore"
    lines = path.read_text(errors="replace").splitlines() if path.exists() else []
    needed = ["*.html", "/group.tsv", "/group.json", *[f"/{FOLDER}"] * (out_dir / FOLDER).is_dir()]
    if missing := [line for line in needed if line not in lines]:
        write_file(path, "\n".join([*lines, *missing]) + "\n")


def _fail_for(
    result: Result,
    participant: Participant,
    session: str | None,
    message: str,
    methods: Sequence[str] = tuple(METHODS),
) -> None:
    if message not in participant.failures:
        participant.failures.append(message)
        _fail(result, Problem(participant.label, session, (), message, tuple(methods)))


def _fail(result: Result, problem: Problem) -> None:
    result.problems.append(problem)
    _LOGGER.error("%s", problem.message)


def _warn(result: Result, message: str) -> None:
    result.warnings.append(message)
    _LOGGER.warning("%s", message)


def _some(names: Sequence[str]) -> str:
    return ", ".join(names[:10]) + (", …" if len(names) > 10 else "")
