"""Maps from earlier plans: removed where something has taken their place, and otherwise reported."""

from collections.abc import Iterable, Iterator, Set
from pathlib import Path

from qmrifit.derivatives import records
from qmrifit.derivatives.layout import inside
from qmrifit.errors import CollectionError
from qmrifit.options import Options
from qmrifit.planning.job import Job, ParticipantPlan


def remove_files(out_dir: Path, paths: Iterable[str]) -> None:
    """Images go first, so that none is ever without its sidecar."""
    for path in sorted(paths, key=lambda path: ".nii" not in path):
        try:
            inside(out_dir, path).unlink(missing_ok=True)
        except CollectionError:
            continue


def release(out_dir: Path, job: Job, paths: Set[str]) -> None:
    """Remove the job's earlier files, and any job's whose names it is about to take."""
    own = records.record_path(out_dir, job)
    for path, record in records.read_records(out_dir, job.participant).items():
        if path == own or paths & record["files"].keys():
            remove_files(out_dir, record["files"])
            path.unlink(missing_ok=True)


def tidy(out_dir: Path, plan: ParticipantPlan, options: Options, failed: Set[Job]) -> Iterator[str]:
    done = [job for job in plan.jobs if job not in failed]
    current = {records.record_path(out_dir, job) for job in done}
    stale = {records.record_path(out_dir, job) for job in failed}
    fitted_files = {path for job in done for path in job.files}
    for path, record in records.read_records(out_dir, plan.participant).items():
        elsewhere = options.session_label and record["session"] not in options.session_label
        unselected = path not in stale and all(
            output["path"] in plan.expected for output in record["outputs"][:1]
        )
        if path in current or elsewhere or (unselected and record["fingerprint"]):
            continue
        name = records.short_name(record)
        if record["fingerprint"] is None or (
            path not in stale and fitted_files.intersection(record["inputs"])
        ):
            remove_files(out_dir, record["files"])
            path.unlink(missing_ok=True)
            yield f"Removed {name} and the other {record['method']} maps of an earlier plan."
        else:
            # They may be the only copy of a result, so they are never deleted for want of inputs.
            records.write_record(path, record | {"stale": True, "fingerprint": "stale"})
            yield (
                f"{name} and the other {record['method']} maps are left over from an earlier run, "
                "and no longer "
                "follow from the dataset. Delete them, or restore their inputs."
            )
