"""The group level: group.tsv, group.json and group.html, from the participants' records and maps."""

import logging
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from itertools import groupby
from pathlib import Path

from qmrifit.bids.dataset import RAW, Dataset
from qmrifit.derivatives import layout, records
from qmrifit.errors import CollectionError, UsageError
from qmrifit.methods.registry import METHODS, resolve_method
from qmrifit.options import Options
from qmrifit.planning.planner import open_datasets
from qmrifit.report import charts, comparison
from qmrifit.report.fits import Fit, open_storage, read_fits
from qmrifit.report.measures import Row, measure_fit
from qmrifit.report.movement import known_motion
from qmrifit.report.pages import write_page
from qmrifit.report.regions import find_segmentations, read_segmentation
from qmrifit.report.table import write_table
from qmrifit.toolkit.job import Problem
from qmrifit.toolkit.results import Result

_LOGGER = logging.getLogger("qmrifit")


@dataclass
class Participant:
    label: str
    fits: list[Fit]
    failures: list[str]
    warnings: list[str]
    # Whether the participant level has looked at it.
    was_run: bool
    has_page: bool
    rows: list[Row] = field(default_factory=list)
    protocols: list[tuple[Fit, dict[str, str]]] = field(default_factory=list)


def write_group(bids_dir: Path, out_dir: Path, options: Options) -> Result:
    """A map or a segmentation that cannot be read is a problem in the result, and the rest is written."""
    datasets, result = open_datasets(bids_dir, options), Result()
    cure = f"Fit first: qmrifit {bids_dir} {out_dir} participant"
    if not os.path.isdir(out_dir):
        raise UsageError(f"{out_dir}: no such folder. {cure}")
    layout.check_out_dir(out_dir, {key: str(dataset.root) for key, dataset in datasets.items()})
    participants = [_gather(out_dir, label, options) for label in _labels(datasets[RAW], out_dir, options)]
    _drop_orphans(participants, bids_dir, result)
    if not any(participant.fits for participant in participants):
        if options.participant_label or options.session_label or options.method:
            raise UsageError(
                f"{out_dir}: has no maps of the chosen labels and methods. Choose others. {cure}"
            )
        raise UsageError(f"{out_dir}: has no maps. {cure}")
    others = [dataset for key, dataset in datasets.items() if key != RAW]
    try:
        for participant in participants:
            _measure(participant, others, out_dir, options, result)
        rows = [row for participant in participants for row in participant.rows]
        groups = comparison.distributions(rows)
        outliers = comparison.mark_outliers(groups)
        result.written += write_table(out_dir, rows)
        if not options.no_report:
            result.written.append(_write_html(out_dir, participants, groups, outliers))
    except OSError as error:
        raise UsageError(
            f"{out_dir}: cannot be written ({error.strerror}). Free space, or check its permissions."
        ) from None
    if missing := [f"sub-{participant.label}" for participant in participants if not participant.fits]:
        shown = ", ".join(missing[:10]) + (", …" if len(missing) > 10 else "")
        result.warnings.append(f"{len(missing)} participant(s) have no maps for the table: {shown}.")
        _LOGGER.warning("%s", result.warnings[-1])
    return result


def _labels(raw: Dataset, out_dir: Path, options: Options) -> Sequence[str]:
    try:
        known = sorted({*raw.participants(), *Dataset(out_dir).participants()})
    except CollectionError as error:
        raise UsageError(str(error)) from None
    for label in options.participant_label:
        if label not in known:
            shown = ", ".join(known[:10]) + (", …" if len(known) > 10 else "")
            raise UsageError(f"{raw.root}: has no sub-{label}. Its participants are: {shown}.")
    return options.participant_label or known


def _gather(out_dir: Path, label: str, options: Options) -> Participant:
    methods, sessions = {resolve_method(name) for name in options.method}, options.session_label
    chosen = [
        fit
        for fit in read_fits(out_dir, label)
        if (not methods or fit.method in methods) and (not sessions or fit.record["session"] in sessions)
    ]
    fits = [fit for fit in chosen if not fit.stale]
    problems = records.read_problems(out_dir, label)
    warnings = [text for texts in known_motion(out_dir, label, fits).values() for text in texts]
    warnings += [
        f"{fit.title}: left over from an earlier run, and not in the table." for fit in chosen if fit.stale
    ]
    warnings += [f"{fit.title}: {text}" for fit in fits for text in fit.record["warnings"]]
    return Participant(
        label,
        fits,
        [item["message"] for item in problems if not sessions or item["session"] in (None, *sessions)],
        list(dict.fromkeys(warnings)),
        was_run=layout.lock_path(out_dir, label).parent.is_dir(),
        has_page=(out_dir / f"sub-{label}.html").is_file(),
    )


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
            result.warnings.append(f"sub-{participant.label} {participant.warnings[-1]}")
            _LOGGER.warning("%s", result.warnings[-1])


def _measure(
    participant: Participant, datasets: Sequence[Dataset], out_dir: Path, options: Options, result: Result
) -> None:
    def fail(session: str | None, message: str, methods: Sequence[str]) -> None:
        participant.failures.append(message)
        result.problems.append(Problem(participant.label, session, (), message, tuple(methods)))
        _LOGGER.error("%s", message)

    new_storage = partial(open_storage, out_dir, options)
    for session, fits in groupby(participant.fits, lambda fit: fit.record["session"]):
        with new_storage() as storage:
            try:
                found = find_segmentations(datasets, participant.label, session)
                segmentations = [read_segmentation(dataset, file, storage) for dataset, file in found]
            except CollectionError as error:
                fail(session, str(error), list(METHODS))
                segmentations = []
            for fit in fits:
                try:
                    rows, geometry = measure_fit(fit, segmentations, new_storage)
                except CollectionError as error:
                    fail(session, f"{error} Running the participant level again restores it.", [fit.method])
                    continue
                participant.rows += rows
                participant.protocols.append((fit, comparison.protocol_of(fit, geometry)))


def _write_html(
    out_dir: Path,
    participants: Sequence[Participant],
    groups: Sequence[comparison.Distribution],
    outliers: Sequence[comparison.Outlier],
) -> Path:
    def plot(group: comparison.Distribution) -> str:
        points = [(comparison.scan_name(row), row["median"], bool(row.get("outlier"))) for row in group.rows]
        return charts.distribution(points, f"Medians of {group.title}")

    by_region: Mapping[str, list[comparison.Distribution]] = {
        region: [group for group in groups if group.region == region]
        for region in sorted({group.region for group in groups})
    }
    write_page(
        out_dir / "group.html",
        "group.html",
        participants=participants,
        by_region=by_region,
        outliers=outliers,
        differences=comparison.protocol_differences(item for who in participants for item in who.protocols),
        pages={f"sub-{participant.label}" for participant in participants if participant.has_page},
        plot=plot,
        scan_name=comparison.scan_name,
    )
    return out_dir / "group.html"
