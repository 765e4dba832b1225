"""Starts Dask workers as SLURM jobs, for as long as a run lasts."""

import shlex
import shutil
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from qmrifit.derivatives.layout import LOGS
from qmrifit.errors import UsageError
from qmrifit.options import Options
from qmrifit.running.cluster import Run, quiet_dask, require_extra, run_on_cluster
from qmrifit.running.journal import LOGGER
from qmrifit.toolkit.job import ParticipantPlan
from qmrifit.toolkit.results import Progress, Result

_WORKERS, _CORES, _MEMORY_MB, _TIME = 4, 4, 8000, "04:00:00"
# Sites ask that the controller is not polled often.
_SQUEUE_SECONDS = 15.0
# Dask always serves HTTP beside its own protocol. This keeps that off the network.
_NO_WEB = "127.0.0.1:0"


@contextmanager
def on_slurm(plans: Sequence[ParticipantPlan], out_dir: Path, options: Options) -> Iterator[Run]:
    """Asks SLURM whether it would take the jobs, before anything is written."""
    require_extra("--slurm", "distributed", "dask_jobqueue", "cryptography")
    for program in ("sbatch", "squeue", "scancel"):
        if not shutil.which(program):
            raise UsageError(
                f"--slurm needs {program}, which is not on PATH. Run on a login node, not in a container."
            )
    from dask_jobqueue.slurm import SLURMJob

    options = replace(options, nprocs=options.nprocs or _CORES, mem_mb=options.mem_mb or _MEMORY_MB)
    settings = _job_settings(out_dir / LOGS, options)
    script = SLURMJob("tcp://127.0.0.1", "trial", **settings).job_script()
    trial = subprocess.run(["sbatch", "--test-only"], input=script, capture_output=True, text=True)
    if trial.returncode:
        raise UsageError(
            f"SLURM refuses a job of {options.nprocs} core(s) and {options.mem_mb} MB for "
            f"{settings['walltime']} ({' '.join(trial.stderr.split())}). "
            "Check --slurm-queue, --slurm-account, --slurm-time, --nprocs and --mem-mb."
        )
    with quiet_dask(), _unwinding_on_sigterm():
        yield partial(_run, plans, out_dir, options, settings)


@contextmanager
def _unwinding_on_sigterm() -> Iterator[None]:
    """SIGTERM would end this process at once, and leave its jobs in the queue."""
    is_main = threading.current_thread() is threading.main_thread()
    if not is_main or signal.getsignal(signal.SIGTERM) != signal.SIG_DFL:
        yield
        return
    signal.signal(signal.SIGTERM, lambda number, _frame: sys.exit(128 + number))
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, signal.SIG_DFL)


def _job_settings(logs: Path, options: Options) -> dict[str, Any]:
    """What is None here comes from the user's dask-jobqueue configuration."""
    import dask.config

    def configured(key: str) -> list[str]:
        return list(dask.config.get(f"jobqueue.slurm.{key}") or ())

    log = str(logs).replace("%", "%%") + "/slurm-%j.log"
    return {
        "job_name": "qmrifit",
        "queue": options.slurm_queue,
        "account": options.slurm_account,
        "walltime": options.slurm_time or _TIME,
        # One Dask thread, so that no participant waits behind another; qmrifit starts its own threads.
        "cores": 1,
        "processes": 1,
        "job_cpu": options.nprocs,
        "job_mem": f"{options.mem_mb}M",
        # SLURM enforces the limit. Dask would count mapped scratch files against it.
        "memory": "0",
        "python": shlex.quote(sys.executable),
        "job_extra_directives": [f'--output="{log}"', *configured("job-extra-directives")],
        "worker_extra_args": [
            *("--no-dashboard", "--dashboard-address", _NO_WEB),
            *configured("worker-extra-args"),
        ],
    }


class _Submitted:
    """The jobs of this run, and whether any of them may still bring a worker."""

    def __init__(self, count: int, logs: Path) -> None:
        self.count, self.logs = count, logs
        self.ids: list[str] = []
        self.refusals: list[str] = []
        self.next_look = 0.0

    def job_class(self) -> Any:
        from dask_jobqueue.slurm import SLURMJob
        from distributed.deploy.spec import ProcessInterface

        submitted, logs = self, str(self.logs)

        class Job(SLURMJob):
            def job_script(self) -> str:
                # dask-jobqueue does not quote the paths of the keys.
                keys = f"{logs}/.dask-jobqueue"
                return str(super().job_script()).replace(keys, shlex.quote(keys))

            async def start(self) -> None:
                """A refusal, as at a limit on jobs, leaves the work to the other workers."""
                try:
                    await super().start()
                    submitted.ids.append(self.job_id)
                except RuntimeError as error:
                    reason = " ".join(str(error).rpartition("stderr:")[2].split())
                    LOGGER.warning("SLURM refused a worker (%s).", reason)
                    submitted.refusals.append(reason)
                    await ProcessInterface.start(self)

        return Job

    def give_up(self, _seconds: float) -> str | None:
        if len(self.refusals) == self.count:
            return f"SLURM refused every worker ({self.refusals[0]}). Mend that"
        if len(self.ids) + len(self.refusals) < self.count or time.monotonic() < self.next_look:
            return None
        self.next_look = time.monotonic() + _SQUEUE_SECONDS
        words = ["squeue", "--noheader", "--format=%i", f"--jobs={','.join(self.ids)}"]
        queue = subprocess.run(words, capture_output=True, text=True)
        # A busy controller fails too, and that says nothing of the jobs.
        if queue.stdout.strip() or (queue.returncode and "Invalid job id" not in queue.stderr):
            return None
        return (
            f"every SLURM job has ended; {self.logs}/slurm-{self.ids[0]}.log may say why. "
            "Mend that, or raise --slurm-time"
        )


def _run(
    plans: Sequence[ParticipantPlan],
    out_dir: Path,
    options: Options,
    settings: dict[str, Any],
    progress: Progress,
) -> Iterator[Result]:
    import dask.config
    from dask_jobqueue import SLURMCluster
    from distributed import Client

    logs = out_dir / LOGS
    jobs = _Submitted(min(options.slurm_workers or _WORKERS, len(plans)), logs)
    scheduler = dask.config.get("jobqueue.slurm.scheduler-options") or {}
    try:
        cluster = SLURMCluster(
            job_cls=jobs.job_class(),
            # Whoever reaches a scheduler can run code as its owner, so each run has its own TLS key.
            security=True,
            shared_temp_directory=str(logs),
            scheduler_options=scheduler | {"dashboard": False, "dashboard_address": _NO_WEB},
            silence_logs=False,
            **settings,
        )
    except (RuntimeError, ValueError, OSError) as error:
        raise UsageError(
            f"--slurm: Dask's scheduler did not start ({error}). Check your dask-jobqueue configuration."
        ) from None
    with cluster, Client(cluster, set_as_default=False) as client:
        LOGGER.info("Submitting %d SLURM job(s). Their logs are %s/slurm-*.log.", jobs.count, logs)
        cluster.scale(jobs.count)
        yield from run_on_cluster(client, plans, out_dir, options, jobs.give_up, progress)
