"""Spreads participants over a Dask cluster. Workers read and write the shared file system themselves."""

import asyncio
import logging
import os
import pickle
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from queue import Empty, SimpleQueue
from typing import Any

from qmrifit.engine.resources import allowed_cores, allowed_memory_mb
from qmrifit.errors import UsageError
from qmrifit.options import Options
from qmrifit.running.dispatch import lost, show_finished
from qmrifit.running.journal import LOGGER
from qmrifit.running.participant import run_participant
from qmrifit.toolkit.job import ParticipantPlan
from qmrifit.toolkit.results import Progress, Result
from qmrifit.version import __version__

CONNECT_SECONDS = 10.0
# How long a cluster may be without workers: one that scales on demand needs time to start them.
NO_WORKER_SECONDS = 300.0
_POLL_SECONDS = 1.0
# Dask pauses a worker above this share of its memory limit.
_USABLE_MEMORY = 0.8
# A participant takes all of a worker's threads and memory, so the others on that worker wait.
_turn = threading.Lock()

Run = Callable[[Progress], Iterator[Result]]
# Asked while there is no worker. Says why none will come, or None to go on waiting.
GiveUp = Callable[[float], str | None]


def require_extra(flag: str, *modules: str) -> None:
    from importlib.util import find_spec

    if missing := [name for name in modules if not find_spec(name)]:
        raise UsageError(f"{flag} needs {missing[0]}. Install qmrifit with its [cluster] extra.")


@contextmanager
def quiet_dask() -> Iterator[None]:
    """Dask logs a traceback for each lost connection. What matters of that is said here in one line."""
    import distributed  # noqa: F401  Importing it sets the levels.

    loggers = [logging.getLogger(name) for name in ("distributed", "distributed.client", "tornado")]
    levels = [logger.level for logger in loggers]
    if not LOGGER.isEnabledFor(logging.DEBUG):
        for logger in loggers:
            logger.setLevel(logging.CRITICAL + 1)
    try:
        yield
    finally:
        for logger, level in zip(loggers, levels):
            logger.setLevel(level)


@contextmanager
def on_scheduler(plans: Sequence[ParticipantPlan], out_dir: Path, options: Options) -> Iterator[Run]:
    """Connects, and checks the workers, before anything is written."""
    require_extra("--scheduler", "distributed")
    from distributed import Client

    with quiet_dask(), ExitStack() as stack:
        try:
            _greet(str(options.scheduler))
            client = stack.enter_context(
                Client(options.scheduler, timeout=CONNECT_SECONDS, set_as_default=False)
            )
        except (OSError, ValueError, TypeError, RuntimeError) as error:
            cause = str(error) or f"waited {CONNECT_SECONDS:g} s"
            raise UsageError(
                f"--scheduler {options.scheduler}: no Dask scheduler answers there ({cause}). "
                "Give the address that `dask scheduler` printed, such as tcp://HOST:8786."
            ) from None
        existing = next(folder for folder in (out_dir, *out_dir.parents) if folder.exists())
        _check_workers(client, [*_inputs(plans[0]), str(existing)])
        yield partial(run_on_cluster, client, plans, out_dir, options, _after_a_while)


def _greet(address: str) -> None:
    """Dask's client waits for ever at a port that accepts and then says nothing, such as a dead tunnel."""
    from distributed import Security, rpc

    async def identify() -> Any:
        async with rpc(address, connection_args=Security().get_connection_args("client")) as server:
            return await asyncio.wait_for(server.identity(), CONNECT_SECONDS)

    # In a thread, because a notebook's own event loop is already running in this one.
    with ThreadPoolExecutor(1) as pool:
        kind = pool.submit(asyncio.run, identify()).result()["type"]
    if kind in ("Worker", "Nanny"):
        raise ValueError("that is a worker")


def _after_a_while(seconds: float) -> str | None:
    if seconds < NO_WORKER_SECONDS:
        return None
    return f"the cluster had no worker for {NO_WORKER_SECONDS:g} s. Start some with `dask worker`"


def _inputs(plan: ParticipantPlan) -> list[str]:
    """An empty mount point is not the dataset, so look for a file in it too."""
    first = [os.path.join(plan.roots[item.dataset], item.path) for job in plan.jobs for item in job.inputs]
    return [*plan.roots.values(), *filter(os.path.exists, first[:1])]


def _task(paths: Sequence[str], *call: Any) -> Callable[[], tuple[str | None, Any]]:
    """A function that gives what is wrong with the worker that runs it, or else the result of `call`.

    It is a closure over plain values so that it travels whole: the scheduler needs no qmrifit, and a
    worker with none, or another version, can still say so.
    """
    version, packed = __version__, pickle.dumps(call)

    def task() -> tuple[str | None, Any]:
        import socket

        worker = f"A worker on {socket.gethostname()}"
        try:
            from qmrifit.version import __version__ as theirs
        except ImportError:
            return f"{worker} has no qmrifit. Install version {version} there.", None
        if theirs != version:
            return f"{worker} has qmrifit {theirs}, and this is {version}. Install the same on both.", None
        for path in paths:
            if not os.path.exists(path):
                return f"{worker} cannot see {path}. Mount it at the same path on every worker.", None
        words = pickle.loads(packed)
        return None, words[0](*words[1:]) if words else None

    return task


def _check_workers(client: Any, paths: Sequence[str]) -> None:
    """Raises `UsageError` unless there are workers, and all are fit to work."""
    check = _task(paths)
    answers = list(client.run(check, on_error="ignore").values())
    if not answers:
        LOGGER.info("Waiting up to %g s for a worker.", NO_WORKER_SECONDS)
        # A waiting task is what makes a cluster scale on demand.
        future = client.submit(check, pure=False)
        try:
            answers = [future.result(timeout=NO_WORKER_SECONDS)]
        except TimeoutError:
            raise UsageError(f"--scheduler: {_after_a_while(NO_WORKER_SECONDS)}.") from None
        except Exception as error:
            raise UsageError(
                f"--scheduler: the workers cannot run a task ({error!r}). Give them this Python and Dask."
            ) from None
    for fault, _ in answers:
        if fault:
            raise UsageError(fault)


def worker_share(options: Options, threads: int, memory_limit: int | None) -> Options:
    """The options, with the cores and memory that were not given taken from a worker's own."""
    memory = allowed_memory_mb()
    if memory_limit:
        memory = min(memory, max(1, int(_USABLE_MEMORY * memory_limit) >> 20))
    cores = options.nprocs or min(threads, allowed_cores())
    return replace(options, nprocs=min(cores, options.omp_nthreads or cores), mem_mb=options.mem_mb or memory)


class _Abandoned(BaseException):
    """Nobody waits for this participant any more. No Exception, because those fail one job alone."""


def _run_on_worker(plan: ParticipantPlan, out_dir: Path, options: Options) -> Any:
    from distributed import get_worker

    worker = get_worker()
    task = worker.state.tasks[worker.get_current_task()]

    def stop_if_abandoned(_text: str, _share: float) -> None:
        """Dask cannot stop a running task. It marks it, as when the command that sent it has ended."""
        if task.state == "cancelled" or worker.status.name in ("closing", "closed"):
            raise _Abandoned

    options = worker_share(options, worker.state.nthreads, worker.memory_manager.memory_limit)
    try:
        with _turn:
            return run_participant(plan, out_dir, options, stop_if_abandoned, live=False)
    except _Abandoned:
        raise RuntimeError("its run was cancelled") from None


def run_on_cluster(
    client: Any,
    plans: Sequence[ParticipantPlan],
    out_dir: Path,
    options: Options,
    give_up: GiveUp,
    progress: Progress,
) -> Iterator[Result]:
    """Dask runs a lost worker's participants again, until it suspects them of killing workers."""
    from distributed import KilledWorker

    name = f"qmrifit-{os.urandom(6).hex()}"
    finished: SimpleQueue[Any] = SimpleQueue()
    running: dict[Any, ParticipantPlan] = {}
    suspects: list[ParticipantPlan] = []
    alone = False

    def submit(plan: ParticipantPlan) -> None:
        paths = [*_inputs(plan), str(out_dir / "dataset_description.json")]
        task = _task(paths, _run_on_worker, plan, out_dir, options)
        future = client.submit(task, key=(name, plan.participant, int(alone)))
        running[future] = plan
        future.add_done_callback(finished.put)

    for plan in plans:
        submit(plan)
    while running or suspects:
        if not running:
            # Those that only waited beside the one that killed a worker are suspected with it.
            alone = True
            submit(suspects.pop())
        future = _next_finished(client, finished, give_up)
        if isinstance(future, str):
            for plan in (*running.values(), *suspects):
                yield lost(plan, f"{future}, and the same command finishes the rest.")
            return
        plan = running.pop(future)
        try:
            fault, answer = future.result()
        except KilledWorker:
            if alone:
                yield lost(plan, "it killed several workers, probably for memory. Pass a lower --mem-mb.")
            else:
                suspects.append(plan)
        except Exception as error:
            yield lost(plan, f"the cluster gave no result ({error!r}). The same command finishes the rest.")
        else:
            if fault:
                raise UsageError(fault)
            yield show_finished(plan, answer[0], answer[1], progress)


def _next_finished(client: Any, finished: SimpleQueue[Any], give_up: GiveUp) -> Any:
    """A future, or as text why no more will finish."""
    last_worker = time.monotonic()
    while True:
        with suppress(Empty):
            future = finished.get(timeout=_POLL_SECONDS)
            if not future.cancelled() or client.status == "running":
                return future
        workers = None
        if client.status == "running":
            with suppress(OSError):
                workers = client.nthreads()
        if workers is None:
            return "the connection to the scheduler was lost. Start it again"
        if workers:
            last_worker = time.monotonic()
        elif cause := give_up(time.monotonic() - last_worker):
            return cause
