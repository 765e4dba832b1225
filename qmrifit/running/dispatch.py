"""Spreads participants over this machine's cores."""

import logging
import os
import signal
import sys
import threading
import time
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

from qmrifit.engine.resources import allowed_cores, allowed_memory_mb
from qmrifit.options import Options
from qmrifit.running.journal import LOGGER
from qmrifit.running.participant import run_participant
from qmrifit.toolkit.job import ParticipantPlan, Problem
from qmrifit.toolkit.results import Progress, Result

# With fewer participants, starting processes costs more than it gains.
_FEWEST_FOR_PROCESSES = 6
_PROCESS_MB = 1500
_PR_SET_PDEATHSIG = 1


def run_locally(
    plans: Sequence[ParticipantPlan], out_dir: Path, options: Options, progress: Progress
) -> Iterator[Result]:
    """Threads serve one large participant well; many need processes, because Python runs between
    the kernels.
    """
    cores, memory = options.nprocs or allowed_cores(), options.mem_mb or allowed_memory_mb()
    processes = min(cores, len(plans), memory // _PROCESS_MB)
    threads = min(cores, options.omp_nthreads or cores)
    if len(plans) < _FEWEST_FOR_PROCESSES:
        processes = min(processes, cores // threads)
    options = replace(options, nprocs=threads)
    if processes < 2:
        for plan in plans:
            yield run_participant(plan, out_dir, options, progress)[0]
        return

    from loky import BrokenProcessPool, ProcessPoolExecutor, as_completed

    share = replace(options, nprocs=min(threads, cores // processes), mem_mb=memory // processes)
    interrupted = []
    # A killed process breaks its pool. What that took with it runs again, each participant alone.
    batches = [(list(plans), processes, share)]
    while batches:
        batch, count, own_options = batches.pop()
        pool = ProcessPoolExecutor(
            count, initializer=_end_with_parent, initargs=(os.getpid(),), env={"OPENBLAS_NUM_THREADS": "1"}
        )
        try:
            futures = {pool.submit(run_participant, plan, out_dir, own_options): plan for plan in batch}
            for future in as_completed(futures):
                plan = futures[future]
                try:
                    result, lines = future.result()
                    yield show_finished(plan, result, lines, progress)
                except BrokenProcessPool:
                    if plan in interrupted:
                        yield lost(
                            plan, "its process was killed twice, probably for memory. Pass a lower --mem-mb."
                        )
                    else:
                        interrupted.append(plan)
                        batches.append(([plan], 1, options))
        finally:
            pool.shutdown(kill_workers=True)


def _end_with_parent(parent: int) -> None:
    """A parent that is killed cannot stop its workers, so each sees to that itself."""
    import ctypes

    def watch() -> None:
        if sys.platform == "win32":  # There, an orphan keeps its parent's id.
            import _winapi

            _winapi.WaitForSingleObject(
                _winapi.OpenProcess(_winapi.SYNCHRONIZE, False, parent), _winapi.INFINITE
            )
        else:
            while os.getppid() == parent:
                time.sleep(0.2)
        os._exit(1)

    if sys.platform == "linux":  # This works even while a library holds the GIL.
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, int(signal.SIGKILL))
    threading.Thread(target=watch, daemon=True).start()


def show_finished(
    plan: ParticipantPlan, result: Result, lines: Sequence[tuple[int, str]], progress: Progress
) -> Result:
    """Show here what a participant logged elsewhere."""
    for level, message in lines:
        LOGGER.log(level, "%s", message)
    progress(f"sub-{plan.participant}", len(plan.jobs))
    return result


def lost(plan: ParticipantPlan, cause: str) -> Result:
    """The result of a participant whose worker gave none."""
    message = f"sub-{plan.participant}: {cause}"
    LOGGER.log(logging.ERROR, "%s", message)
    files = tuple(path for job in plan.jobs for path in job.files)
    methods = tuple(job.method for job in plan.jobs) or ("any",)
    return Result(problems=[Problem(plan.participant, None, files, message, methods)])
