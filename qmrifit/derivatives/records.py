"""A record of each job: what it read and wrote. Reruns, reports and the group level all start from these."""

import hashlib
import json
import os
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from pathlib import Path
from posixpath import basename
from typing import Any

from qmrifit.atomic import write_file
from qmrifit.bids.dataset import RAW
from qmrifit.bids.names import build_name
from qmrifit.bids.text import unreadable
from qmrifit.derivatives.layout import lock_path
from qmrifit.engine.threads import Threads
from qmrifit.options import Options
from qmrifit.toolkit.job import Input, Job, ParticipantPlan, Problem
from qmrifit.version import __version__

RECORD_FORMAT = 1
Record = dict[str, Any]
_JOB_KEYS = {"method", "participant", "session", "entities", "outputs", "files", "warnings", "fingerprint"}
_PROBLEMS = "problems.json"
# Exists only while jobs are begun and not finished.
_PENDING = "pending.json"


def record_path(out_dir: Path, job: Job) -> Path:
    folder = lock_path(out_dir, job.participant).parent
    return folder / f"{build_name(job.entities, job.method)}.json"


def _read(path: Path) -> Record | None:
    try:
        record = json.loads(path.read_bytes())
    except (OSError, ValueError):
        return None
    return record if isinstance(record, dict) and record.get("record_format") == RECORD_FORMAT else None


def read_job(path: Path) -> Record | None:
    """A record that lacks some of its keys is as good as none."""
    record = _read(path)
    return record if record and record.keys() >= _JOB_KEYS else None


def write_record(path: Path, record: Record) -> None:
    write_file(path, json.dumps({"record_format": RECORD_FORMAT} | record, indent=1) + "\n")


def read_records(out_dir: Path, participant: str) -> dict[Path, Record]:
    """A participant's jobs. One whose fingerprint is None was interrupted."""
    paths = sorted(lock_path(out_dir, participant).parent.glob("sub-*.json"))
    return {path: record for path in paths if (record := read_job(path))}


def read_problems(out_dir: Path, participant: str) -> list[dict[str, Any]]:
    return (_read(lock_path(out_dir, participant).parent / _PROBLEMS) or {}).get("problems", [])


def write_problems(
    out_dir: Path, plan: ParticipantPlan, options: Options, problems: Sequence[Problem]
) -> None:
    """Replaces the earlier problems of what this run looked at."""
    seen = {path for job in plan.jobs for path in job.files} | {
        path for item in problems for path in item.files
    }
    narrowed = options.method or options.bids_filter_file
    kept = [
        earlier
        for earlier in read_problems(out_dir, plan.participant)
        if (options.session_label and earlier["session"] not in (None, *options.session_label))
        or (narrowed and earlier["files"] and not seen.intersection(earlier["files"]))
    ]
    current = [problem.as_dict() for problem in problems if problem.methods]
    write_record(lock_path(out_dir, plan.participant).parent / _PROBLEMS, {"problems": kept + current})


def _pending_path(out_dir: Path, participant: str) -> Path:
    return lock_path(out_dir, participant).parent / _PENDING


def unfinished(out_dir: Path, participant: str) -> list[str]:
    """The jobs, by their records' names, of a run that was killed or is still going. "?" if unknown."""
    path = _pending_path(out_dir, participant)
    return list((_read(path) or {}).get("jobs", ["?"])) if path.exists() else []


def mark_started(out_dir: Path, plan: ParticipantPlan) -> None:
    names = [record_path(out_dir, job).stem for job in plan.jobs]
    if names := sorted({*names, *unfinished(out_dir, plan.participant)}):
        write_record(_pending_path(out_dir, plan.participant), {"jobs": names})


def mark_finished(out_dir: Path, plan: ParticipantPlan, options: Options) -> None:
    """A run that a selection narrows does not finish what an earlier one left outside it."""
    sessions = tuple(f"_ses-{label}_" for label in options.session_label)
    done = {record_path(out_dir, job).stem for job in plan.jobs}

    def was_covered(name: str) -> bool:
        if options.method or options.bids_filter_file:
            return name in done
        return name in done or not sessions or any(session in name for session in sessions)

    path = _pending_path(out_dir, plan.participant)
    if left := [name for name in unfinished(out_dir, plan.participant) if not was_covered(name)]:
        write_record(path, {"jobs": left})
    else:
        path.unlink(missing_ok=True)


def map_paths(out_dir: Path, record: Record) -> list[Path]:
    return [out_dir / output["path"] for output in record["outputs"]]


def missing_input(record: Record, bids_dir: Path) -> str | None:
    """A raw file that the job read, and that is gone. A link whose content was dropped is not."""
    prefix = Input(RAW, "").uri
    paths = (uri.removeprefix(prefix) for uri in record["sources"] if uri.startswith(prefix))
    return next((path for path in paths if not os.path.lexists(bids_dir / path)), None)


def checksum(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def checksum_inputs(job: Job, roots: Mapping[str, str], threads: Threads) -> dict[str, str]:
    def of(item: Input) -> str:
        path = Path(roots[item.dataset]) / item.path
        shown = item.path if item.dataset == RAW else str(path)
        try:
            if not path.is_file():
                raise unreadable(path, shown)
            return checksum(path)
        except OSError as error:
            raise unreadable(path, shown, error) from None

    items = job.direct_inputs
    return dict(zip((item.uri for item in items), threads.each(of, items)))


def fingerprint(job: Job, options: Options, checksums: Mapping[str, str]) -> str:
    """A digest of everything that decides the job's maps and sidecars."""
    content = [
        __version__,
        job.method,
        [asdict(item) for item in job.inputs],
        [asdict(output) for output in job.outputs],
        {role: asdict(source.input) for role, source in job.needs.items()},
        [step.files for step in job.ancestry()],
        (job.protocol, job.settings, job.overrides, job.intended_for, asdict(job.notes), checksums),
        (options.mask, options.register, options.strict_schema, options.denoise, options.unring),
    ]
    return hashlib.sha256(json.dumps(content, sort_keys=True, default=str).encode()).hexdigest()


def find_current(out_dir: Path, job: Job, expected: str, threads: Threads) -> Record | None:
    """The job's record, if nothing has changed and every file is as it was written."""
    record = read_job(record_path(out_dir, job))
    if not record or record["fingerprint"] != expected:
        return None
    try:
        found = threads.each(lambda path: checksum(out_dir / path), record["files"])
    except OSError:
        return None
    return record if found == list(record["files"].values()) else None


def short_name(record: Record) -> str:
    return basename(record["outputs"][0]["path"]) if record["outputs"] else record["method"]
