"""Maps from earlier plans: removed where something has taken their place, and otherwise reported."""

from collections.abc import Iterable, Iterator, Mapping, Set
from pathlib import Path
from posixpath import basename

from qmrifit.bids.dataset import RAW
from qmrifit.derivatives import records
from qmrifit.derivatives.layout import inside
from qmrifit.errors import CollectionError
from qmrifit.options import Options
from qmrifit.toolkit.job import OWN, Input, Job, ParticipantPlan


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
    broken = {records.record_path(out_dir, job) for job in failed}
    fitted_files = {path for job in done for path in job.files}
    found = records.read_records(out_dir, plan.participant)
    digests = {
        uri: digest for path in current & found.keys() for uri, digest in found[path]["sources"].items()
    }
    for path, record in found.items():
        if path in current or (options.session_label and record["session"] not in options.session_label):
            continue
        unselected = path not in broken and all(
            item["path"] in plan.expected for item in record["outputs"][:1]
        )
        unselected |= path not in broken and _is_kept_addition(record, plan, digests)
        if unselected and record["fingerprint"]:
            continue
        half_written = record["fingerprint"] is None
        # A Template job may name a raw image for its grid, but no fit of that image takes its place.
        replaced = record["method"] != "Template" and fitted_files.intersection(record["inputs"])
        if half_written or (path not in broken and replaced):
            remove_files(out_dir, record["files"])
            path.unlink(missing_ok=True)
            if not half_written:
                yield f"Removed {_maps(record)} of an earlier plan."
            elif path not in broken:  # Otherwise the failure has just been reported.
                yield f"Removed {_maps(record)}, which an interrupted run left half written."
        elif path in broken or _was_examined(record, plan, options):
            why = "no longer follow from the dataset. Delete them, or restore their inputs and options."
            yield _mark(path, record, why)
    yield from _mark_outdated(out_dir, plan.participant)


def _is_kept_addition(record: records.Record, plan: ParticipantPlan, digests: Mapping[str, str]) -> bool:
    """An addition that was asked for by name stays when it no longer is, while its images are the same."""
    return (
        bool(record.get("addition"))
        and not any(job.method == record["method"] for job in plan.jobs)
        and all(digests.get(uri, digest) == digest for uri, digest in record["sources"].items())
        and not records.missing_input(record, Path(plan.roots[RAW]))
    )


def _maps(record: records.Record) -> str:
    return f"{records.short_name(record)} and the other {record['method']} maps"


def _mark(path: Path, record: records.Record, why: str) -> str:
    """They may be the only copy of a result, so they are never deleted for want of inputs."""
    records.write_record(path, record | {"stale": True, "fingerprint": "stale"})
    return f"{_maps(record)} are left over from an earlier run, and {why}"


def _was_examined(record: records.Record, plan: ParticipantPlan, options: Options) -> bool:
    """A run that --method or a filter narrows may lack the --set that other collections were fitted with."""
    if not (options.method or options.bids_filter_file) or records.missing_input(
        record, Path(plan.roots[RAW])
    ):
        return True
    return any(set(problem.files) & set(record["inputs"]) for problem in plan.problems if problem.methods)


def _mark_outdated(out_dir: Path, participant: str) -> Iterator[str]:
    """Maps that this run did not look at, but that rest on one that it has changed."""
    found = records.read_records(out_dir, participant)
    sound = {path: record for path, record in found.items() if record["fingerprint"] not in (None, "stale")}
    digests = {
        Input(OWN, name).uri: digest for item in sound.values() for name, digest in item["files"].items()
    }
    for path, record in sound.items():
        for uri in record["needs"].values():
            if uri.startswith(Input(OWN, "").uri) and digests.get(uri) != record["sources"][uri]:
                name = basename(uri)
                yield _mark(
                    path,
                    record,
                    f"rest on an earlier {name}. Fit {record['method']} again, with its options.",
                )
                yield from _mark_outdated(out_dir, participant)
                return
