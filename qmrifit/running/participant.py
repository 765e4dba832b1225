"""Runs one participant's jobs in order. A failure stops only what depends on it."""

import errno
import logging
import traceback
from collections.abc import Callable
from concurrent.futures import wait
from pathlib import Path

from qmrifit.atomic import locked
from qmrifit.bids.dataset import RAW
from qmrifit.derivatives import layout, leftovers, records
from qmrifit.derivatives.links import link_into_raw, tidy_links
from qmrifit.derivatives.outputs import write_outputs
from qmrifit.engine.resources import allowed_cores, allowed_memory_mb
from qmrifit.engine.threads import Threads
from qmrifit.errors import CollectionError
from qmrifit.images.volume import Storage
from qmrifit.methods.registry import METHODS, resolve_method
from qmrifit.options import Options
from qmrifit.report.methods_text import write_methods_text
from qmrifit.running.compiling import order_kernels
from qmrifit.running.freshness import Freshness, examine, may_be_current, with_available_needs
from qmrifit.running.journal import Journal
from qmrifit.running.motion import measure_motion, note_motion
from qmrifit.toolkit.inputs import Inputs
from qmrifit.toolkit.job import OWN, Job, ParticipantPlan, Problem
from qmrifit.toolkit.read_ahead import ReadAhead
from qmrifit.toolkit.results import Progress, Result
from qmrifit.toolkit.workspace import Workspace

# Python, the libraries and the kernels; and what each thread holds of its slab.
_BASE_MB, _THREAD_MB = 250, 40


def run_participant(
    plan: ParticipantPlan,
    out_dir: Path,
    options: Options,
    progress: Progress | None = None,
    live: bool = True,
) -> tuple[Result, list[tuple[int, str]]]:
    """The result, and the log lines that were not shown `live` beside `progress`, for another process."""
    journal = Journal(layout.log_path(out_dir, plan.participant), live and progress is not None)
    memory = options.mem_mb or allowed_memory_mb()
    cores = max(1, min(options.nprocs or allowed_cores(), memory // (4 * _THREAD_MB)))
    with Threads(cores) as threads:
        budget = 0.75 * max(0, memory - _BASE_MB - cores * _THREAD_MB) * 2**20
        runner = _Runner(
            plan, out_dir, options, journal, threads, budget, progress or (lambda _text, _share: None)
        )
        try:
            with locked(layout.lock_path(out_dir, plan.participant)):
                runner.run()
        except OSError as error:
            runner.fail(Problem(plan.participant, None, (), _explain(error, out_dir), tuple(METHODS)))
    return runner.result, journal.kept


def _explain(error: OSError, out_dir: Path) -> str:
    full = error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
    cure = "Free some space" if full else "Check that it can be written"
    return (
        f"{error.filename or out_dir}: {error.strerror or error}. {cure}, "
        "and the same command finishes the rest."
    )


class _Runner:
    def __init__(
        self,
        plan: ParticipantPlan,
        out_dir: Path,
        options: Options,
        journal: Journal,
        threads: Threads,
        budget: float,
        progress: Progress,
    ) -> None:
        self.plan, self.out_dir, self.options = plan, out_dir, options
        self.journal, self.threads, self.progress = journal, threads, progress
        self.roots = {**plan.roots, OWN: str(out_dir)}
        self.result, self.budget = Result(), budget
        self.ahead = ReadAhead(self.roots, threads, budget)
        self.failed: set[Job] = set()
        self.report = None
        if not options.no_report:
            from qmrifit.report.participant import Report

            self.report = Report(out_dir, plan, options, threads)

    def warn(self, message: str) -> None:
        self.result.warnings.append(message)
        self.journal.log(logging.WARNING, message)

    def fail(self, problem: Problem) -> None:
        self.result.problems.append(problem)
        self.journal.log(logging.ERROR if problem.methods else logging.WARNING, problem.message)

    def run(self) -> None:
        label = self.plan.participant
        self.progress(f"sub-{label}", 0.0)
        layout.remove_partial_files(self.out_dir, label)
        records.mark_started(self.out_dir, self.plan)
        for warning in self.plan.warnings:
            self.warn(warning)
        for problem in self.plan.problems:
            self.fail(problem)
        self.threads.aside(order_kernels, self.plan.jobs, self.options, self.threads.count)
        for job in self.plan.jobs:
            self.progress(job.label, 0.0)
            self._attempt(job)
        for message in leftovers.tidy(self.out_dir, self.plan, self.options, self.failed):
            self.warn(message)
        for message in tidy_links(self.out_dir, Path(self.plan.roots[RAW]), label, self.options.link_raw):
            self.warn(message)
        records.write_problems(self.out_dir, self.plan, self.options, self.result.problems)
        records.mark_finished(self.out_dir, self.plan, self.options)
        write_methods_text(self.out_dir, label)
        self._write_report()

    def _write_report(self) -> None:
        if self.report is None:
            return
        self.progress(f"sub-{self.plan.participant} report", 0.0)
        try:
            self.report.write()
        except OSError:
            raise
        except Exception as error:  # The maps are sound whatever happens to their page.
            self.journal.log(logging.DEBUG, traceback.format_exc())
            self.warn(
                f"sub-{self.plan.participant}: no report ({error!r}). Please report it, "
                f"with {self.journal.path}."
            )

    def _attempt(self, job: Job) -> None:
        done = 0.0

        def advance(share: float) -> None:
            nonlocal done
            share = min(share, 1 - done)
            done += share
            self.progress(job.label, share)

        try:
            messages = self._run_job(job, lambda share: advance(0.9 * share))
        except CollectionError as error:
            messages = [str(error)]
            self.failed.add(job)
            if self._is_dispensable(job):
                self.warn(f"{job.method} is left out. {messages.pop()}")
        except (OSError, MemoryError) as error:
            cause = (
                _explain(error, self.out_dir)
                if isinstance(error, OSError)
                else "Out of memory. Pass a lower --mem-mb."
            )
            messages = [f"{job.files[0]}: its {job.method} maps were not written. {cause}"]
            self.failed.add(job)
        except Exception as error:  # A fault of qmrifit's must not stop the other collections either.
            self.journal.log(logging.DEBUG, traceback.format_exc())
            messages = [
                f"{job.files[0]}: internal error ({error!r}). Please report it, with {self.journal.path}."
            ]
            self.failed.add(job)
        for message in messages:
            self.fail(Problem(job.participant, job.session, tuple(job.files), message, (job.method,)))
        advance(1.0)

    def _is_dispensable(self, job: Job) -> bool:
        """An addition that nobody asked for, beside other work, is no failure if the data do not suit it."""
        asked = job.method in (*map(resolve_method, self.options.method), self.options.b1)
        return job.addition and not asked and not all(other.addition for other in self.plan.jobs)

    def _run_job(self, job: Job, advance: Callable[[float], None]) -> list[str]:
        """Returns why some of its maps are missing, if any are."""
        for role, source in job.needs.items():
            if source.job in self.failed and not source.optional:
                if job.dependent:
                    self.journal.log(logging.INFO, f"{job.label}: skipped, for want of {source.input.path}")
                    self.failed.add(job)
                    return []
                cure = ", or fit uncorrected with --b1 none" if role == "B1" else ""
                raise CollectionError(
                    f"{job.files[0]}: {job.method} needs {source.input.path}, which failed. "
                    f"Mend that first{cure}."
                )
        following = next(iter(self.plan.jobs[self.plan.jobs.index(job) + 1 :]), None)
        job, found = with_available_needs(job, self.out_dir, self.failed), None
        if may_be_current(job, self.out_dir, self.options):
            found = examine(job, self.roots, self.options, self.threads)
        if record := found and found.record:
            self.journal.log(logging.INFO, f"{job.label}: up to date")
            self.result.skipped += 1
            self.result.up_to_date += records.map_paths(self.out_dir, record)
        else:
            self.journal.log(logging.INFO, f"{job.label}: fitting {len(job.files)} file(s). {job.reason}")
            record = self._fit(job, found, following, advance)
            self.result.fitted += 1
            self.result.written += records.map_paths(self.out_dir, record)
            for path in records.map_paths(self.out_dir, record):
                self.journal.log(logging.DEBUG, f"{job.label}: wrote {path.relative_to(self.out_dir)}")
        for text in record["assumptions"]:
            self.journal.log(logging.INFO, f"{job.label}: assumption: {text}")
        for text in record["warnings"]:
            self.warn(f"{job.label}: {text}")
        if self.options.link_raw:
            for message in link_into_raw(self.out_dir, Path(self.plan.roots[RAW]), record):
                self.warn(message)
        return list(record["failures"])

    def _fit(
        self, job: Job, found: Freshness | None, following: Job | None, advance: Callable[[float], None]
    ) -> records.Record:
        with Storage(self.budget, layout.scratch_folder(self.out_dir, self.options)) as storage:
            inputs = Inputs(job, self.roots, storage, self.threads, job.notes.copy(), self.ahead)
            # Nothing waits for these, so they use the core that each serial step of the fit leaves idle.
            examined = self.threads.aside(lambda: found or examine(job, self.roots, self.options, Threads(1)))
            workspace: Workspace[object] = Workspace(inputs, self.options, storage, advance)
            noise, transforms = {}, {}
            if job.cleaning:
                from qmrifit.running.cleaning import clean

                noise = clean(workspace)
            if self.options.register:
                from qmrifit.running.alignment import align

                transforms = align(workspace)
            method = METHODS[job.method]
            motion = self.threads.aside(lambda: [] if self.options.register else measure_motion(workspace))
            will_run = following and not may_be_current(following, self.out_dir, self.options)
            self.ahead.expect(following if will_run else None)
            try:
                maps = method.fit(workspace)
            finally:
                wait([motion])  # It reads from the storage.
            note_motion(workspace, motion.result())
            fitted = workspace.result({**maps, **noise, **transforms})
            advance(0.0)  # A run that was cancelled meanwhile stops here, before it writes.
            found = examined.result()
            record = write_outputs(
                self.out_dir, fitted, method, self.options, self.threads, found.checksums, found.fingerprint
            )
            if self.report:
                self.report.add(fitted, inputs, record)
            return record
