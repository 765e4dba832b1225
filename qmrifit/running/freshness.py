"""Which jobs are up to date: the run and the dry run ask the same question."""

from collections.abc import Mapping, Set
from dataclasses import replace
from pathlib import Path

from qmrifit.derivatives import records
from qmrifit.engine.resources import allowed_cores
from qmrifit.engine.threads import Threads
from qmrifit.errors import CollectionError
from qmrifit.frozen import frozen
from qmrifit.options import Options
from qmrifit.toolkit.job import OWN, Job, Plan


@frozen
class Freshness:
    checksums: dict[str, str]
    fingerprint: str
    # The record of an earlier run, if that still holds.
    record: records.Record | None


def with_available_needs(job: Job, out_dir: Path, failed: Set[Job] = frozenset()) -> Job:
    """The job, less the optional maps that it must do without. The jobs that it needs must have run."""
    needs = {
        role: source
        for role, source in job.needs.items()
        if not source.optional or (source.job not in failed and (out_dir / source.input.path).exists())
    }
    notes = job.notes.copy()
    if "B1" in job.needs.keys() - needs.keys():
        notes.warn(f"The maps are uncorrected for B1+: {job.needs['B1'].input.path} failed.")
    return replace(job, needs=needs, notes=notes)


def may_be_current(job: Job, out_dir: Path, options: Options) -> bool:
    return not options.overwrite and records.record_path(out_dir, job).exists()


def examine(job: Job, roots: Mapping[str, str], options: Options, threads: Threads) -> Freshness:
    """Reads every input."""
    out_dir = Path(roots[OWN])
    checksums = records.checksum_inputs(job, roots, threads)
    fingerprint = records.fingerprint(job, options, checksums)
    record = None if options.overwrite else records.find_current(out_dir, job, fingerprint, threads)
    return Freshness(checksums, fingerprint, record)


def up_to_date_jobs(plan: Plan, out_dir: Path, options: Options) -> set[Job]:
    """Those that a run would skip. Only the inputs of jobs that were fitted before are read."""
    current: set[Job] = set()
    with Threads(options.nprocs or allowed_cores()) as threads:
        for participant in plan.participants:
            roots = {**participant.roots, OWN: str(out_dir)}
            for job in participant.jobs:
                needed = {source.job for source in job.needs.values() if source.job}
                if needed - current or not may_be_current(job, out_dir, options):
                    continue
                try:
                    if examine(with_available_needs(job, out_dir), roots, options, threads).record:
                        current.add(job)
                except CollectionError:  # An input cannot be read, which the run will report.
                    continue
    return current
