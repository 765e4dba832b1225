"""What the command shows: the plan, progress, the closing summary, and errors without tracebacks."""

import json
import logging
import os
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from qmrifit import api
from qmrifit.derivatives.layout import page_path
from qmrifit.errors import QmrifitError, UsageError
from qmrifit.options import DISPLAY_KEYS, make_options, read_config
from qmrifit.running.journal import LOGGER
from qmrifit.toolkit.job import Job, Plan
from qmrifit.toolkit.results import Result

_MOST_LISTED = 6


class _Lines(logging.Handler):
    """Looks up stderr for each line, because the progress bar replaces it while it shows."""

    def emit(self, record: logging.LogRecord) -> None:
        lead = f"{record.levelname.lower()}: " if record.levelno >= logging.WARNING else ""
        print(lead + record.getMessage(), file=sys.stderr)


def run_command(arguments: dict[str, Any]) -> int:
    with suppress(UsageError):  # A broken config is reported below.
        config = read_config(arguments["config"])
        arguments |= {key: arguments[key] or config.get(key) for key in DISPLAY_KEYS}
    verbose, quiet = arguments.pop("verbose"), arguments.pop("quiet")
    handler, level = _Lines(), LOGGER.level
    LOGGER.addHandler(handler)
    LOGGER.setLevel(logging.ERROR if quiet else logging.DEBUG if verbose else logging.INFO)
    try:
        return _run(arguments, quiet)
    except QmrifitError as error:
        LOGGER.error("%s", error)
        return 2
    except KeyboardInterrupt:
        LOGGER.error("Interrupted. The same command finishes the rest.")
        return 130
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except Exception as error:
        LOGGER.error("Internal error (%r). Please report it; -v shows where it arose.", error)
        if verbose:
            raise
        return 1
    finally:
        LOGGER.removeHandler(handler)
        LOGGER.setLevel(level)


def _run(arguments: dict[str, Any], quiet: bool) -> int:
    bids_dir, out_dir = Path(arguments.pop("bids_dir")), Path(arguments.pop("out_dir"))
    level, dry_run, as_json = (arguments.pop(key) for key in ("analysis_level", "dry_run", "json"))
    del arguments["list_methods"]
    if as_json and not dry_run:
        raise UsageError("--json prints the plan. Add --dry-run.")
    options = make_options(**arguments)
    if level == "group":
        if dry_run:
            raise UsageError("--dry-run plans fits. Use it with the participant level.")
        result = api.run_group(bids_dir, out_dir, options)
        places = (path.parent if path.name.endswith(".nii.gz") else path for path in result.written)
        LOGGER.info("Wrote %s.", ", ".join(map(str, dict.fromkeys(places))))
        return result.exit_status
    plan = api.plan_with(bids_dir, options)
    if dry_run:
        _show_plan(plan, api.up_to_date(plan, out_dir, options), as_json)
        return plan.exit_status
    with _progress_bar(len(plan.jobs), sys.stderr.isatty() and not quiet) as progress:
        result = api.execute(plan, out_dir, options, progress)
    if not quiet:
        _print_summary(result, out_dir)
        if not options.no_report:
            _name_pages(plan, out_dir)
    return result.exit_status


@contextmanager
def _progress_bar(jobs: int, shown: bool) -> Iterator[Callable[[str, float], None]]:
    if not shown:
        yield lambda _text, _share: None
        return
    from rich.console import Console
    from rich.progress import Progress

    with Progress(console=Console(stderr=True), transient=True) as bar:
        task = bar.add_task("Starting", total=jobs)
        yield lambda text, share: bar.update(task, description=text, advance=share)


def _names(paths: list[str]) -> str:
    names = [path.rpartition("/")[2] for path in paths]
    if len(names) > _MOST_LISTED and not LOGGER.isEnabledFor(logging.DEBUG):
        names[2:-1] = [f"… {len(names) - 3} more …"]
    return ", ".join(names)


def _show(lead: str, style: str, text: str = "") -> None:
    """A line whose `lead` has a style on a terminal."""
    if not sys.stdout.isatty():
        print(lead + text)
        return
    from rich import get_console
    from rich.text import Text

    get_console().print(Text.assemble((lead, style), text), soft_wrap=True, highlight=False)


def _show_plan(plan: Plan, current: set[Job], as_json: bool) -> None:
    if as_json:
        jobs = [job.as_dict() | {"up_to_date": job in current} for job in plan.jobs]
        print(json.dumps(plan.as_dict() | {"jobs": jobs}, indent=2))
        return
    for job in plan.jobs:
        _show(job.label, "bold", ": up to date" * (job in current))
        rows = [
            ("why", "dim", job.reason),
            ("from", "dim", _names(job.files)),
            *((role, "dim", source.input.path) for role, source in job.needs.items()),
            ("writes", "dim", ", ".join(output.path.rpartition("/")[2] for output in job.outputs)),
            *(("assumes", "cyan", text) for text in job.notes.assumptions),
            *(("warning", "yellow", text) for text in job.notes.warnings),
        ]
        for lead, style, text in rows:
            _show(f"  {lead:8} ", style, text)
    for text in plan.as_dict()["warnings"]:
        _show("warning: ", "yellow", text)
    for problem in plan.problems:
        _show("cannot fit: ", "bold red", problem.message)
    fresh = f"{len(current)} up to date, " * bool(current)
    print(f"{len(plan.jobs) - len(current)} job(s) to run, {fresh}{len(plan.problems)} problem(s).")


def _print_summary(result: Result, out_dir: Path) -> None:
    failures = [problem for problem in result.problems if problem.methods]
    maps = [path for path in result.written if path.name.endswith(".nii.gz") and "_xfm." not in path.name]
    print(
        f"{result.fitted} job(s) fitted and {len(maps)} maps written to {out_dir}; "
        f"{result.skipped} up to date, {len(failures)} failed, {len(result.warnings)} warning(s)."
    )
    for problem in failures:
        print(f"  failed: {problem.message}")


def _name_pages(plan: Plan, out_dir: Path) -> None:
    pages = [path for part in plan.participants if (path := page_path(out_dir, part.participant)).is_file()]
    if len(pages) > _MOST_LISTED:
        print(f"Check the maps in the {len(pages)} pages from {pages[0]} to {pages[-1]}")
    elif pages:
        print(f"Check the maps in {' and '.join(map(str, pages))}")
