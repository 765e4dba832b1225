"""`plan` and `run`: what the command does, for Python."""

import os
from collections.abc import Callable
from contextlib import AbstractContextManager, closing, nullcontext
from functools import partial
from pathlib import Path
from typing import Any

from qmrifit.bids.dataset import RAW
from qmrifit.derivatives import layout
from qmrifit.errors import CollectionError, UsageError
from qmrifit.options import Options, make_options
from qmrifit.planning.planner import make_plan
from qmrifit.running.journal import LOGGER
from qmrifit.toolkit.job import Job, Plan
from qmrifit.toolkit.results import Progress, Result

StrPath = str | os.PathLike[str]


def plan(bids_dir: StrPath, **options: Any) -> Plan:
    """What `run` would fit, and what it could not. Reads sidecars only, and writes nothing.

    Options are those of the command, with `_` for `-`: `plan("data", participant_label=["01"])`.
    Raises `UsageError` for a wrong option, dataset or label.
    """
    return plan_with(Path(bids_dir), make_options(**options))


def run(bids_dir: StrPath, out_dir: StrPath, analysis_level: str = "participant", **options: Any) -> Result:
    """Fit a dataset, or with `analysis_level="group"` summarise its maps. Options are as for `plan`.

    A collection that fails is listed in the result's `problems`, and the rest is written. Raises
    `UsageError` where the command would exit with status 2. Progress goes to the logger "qmrifit".
    """
    checked = make_options(**options)
    if analysis_level == "group":
        return run_group(Path(bids_dir), Path(out_dir), checked)
    if analysis_level != "participant":
        raise UsageError(f"The analysis level is {analysis_level!r}. Use participant or group.")
    return execute(plan_with(Path(bids_dir), checked), Path(out_dir), checked, lambda _text, _share: None)


def plan_with(bids_dir: Path, options: Options) -> Plan:
    try:
        return make_plan(bids_dir, options)
    except CollectionError as error:  # The dataset itself cannot be listed.
        raise UsageError(str(error)) from None


def _check_folders(plan: Plan, out_dir: Path, options: Options) -> None:
    roots = plan.participants[0].roots
    layout.check_out_dir(out_dir, roots)
    layout.check_work_dir(options, Path(roots[RAW]))


def up_to_date(plan: Plan, out_dir: Path, options: Options) -> set[Job]:
    """The jobs that `execute` would skip. Refuses the folders that it would refuse, and writes nothing."""
    from qmrifit.running.freshness import up_to_date_jobs

    _check_folders(plan, out_dir, options)
    return up_to_date_jobs(plan, out_dir.absolute(), options)


def execute(plan: Plan, out_dir: Path, options: Options, progress: Progress) -> Result:
    out_dir, roots = out_dir.absolute(), plan.participants[0].roots
    _check_folders(plan, out_dir, options)
    if plan.exit_status == 2:
        raise UsageError(plan.problems[0].message)
    total = Result(warnings=list(plan.warnings))
    with _runner(plan, out_dir, options) as run_participants:
        total.warnings += layout.prepare(out_dir, roots, options)
        for warning in total.warnings:
            LOGGER.warning("%s", warning)
        with closing(run_participants(progress)) as results:
            for result in results:
                total.add(result)
    return total


def _runner(plan: Plan, out_dir: Path, options: Options) -> AbstractContextManager[Callable[[Progress], Any]]:
    """Where the participants run. Entering it finds a cluster's faults, and writes nothing."""
    if options.scheduler:
        from qmrifit.running.cluster import on_scheduler

        return on_scheduler(plan.participants, out_dir, options)
    if options.slurm:
        from qmrifit.running.slurm import on_slurm

        return on_slurm(plan.participants, out_dir, options)
    from qmrifit.running.dispatch import run_locally

    return nullcontext(partial(run_locally, plan.participants, out_dir, options))


def run_group(bids_dir: Path, out_dir: Path, options: Options) -> Result:
    from qmrifit.report.group import write_group

    layout.check_work_dir(options, bids_dir)
    return write_group(bids_dir, out_dir.absolute(), options)
