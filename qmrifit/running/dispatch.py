"""Spreads participants over this machine's cores."""

import logging
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

from qmrifit.engine.resources import allowed_cores, allowed_memory_mb
from qmrifit.options import Options
from qmrifit.running.journal import LOGGER
from qmrifit.running.participant import Progress, run_participant
from qmrifit.toolkit.job import ParticipantPlan, Problem
from qmrifit.toolkit.results import Result

# With fewer participants, starting processes costs more than it gains.
_FEWEST_FOR_PROCESSES = 6
_PROCESS_MB = 1500


def run_locally(
    plans: Sequence[ParticipantPlan], out_dir: Path, options: Options, progress: Progress
) -> Iterator[Result]:
    """Threads serve one large participant well; many need processes, because Python runs between
    the kernels.
    """
    cores, memory = options.nprocs or allowed_cores(), options.mem_mb or allowed_memory_mb()
    processes = min(cores, len(plans), memory // _PROCESS_MB)
    if processes < 2 or len(plans) < _FEWEST_FOR_PROCESSES:
        for plan in plans:
            yield run_participant(plan, out_dir, options, progress)[0]
        return

    from loky import BrokenProcessPool, ProcessPoolExecutor, as_completed

    share = replace(options, nprocs=cores // processes, mem_mb=memory // processes)
    interrupted = []
    # A killed process breaks its pool. What that took with it runs again, each participant alone.
    batches = [(list(plans), processes, share)]
    while batches:
        batch, count, own_options = batches.pop()
        pool = ProcessPoolExecutor(count, env={"OPENBLAS_NUM_THREADS": "1"})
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
