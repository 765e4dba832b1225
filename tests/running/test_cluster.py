"""Real `dask scheduler` and `dask worker` processes, on loopback."""

import json
import os
import socket
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import pytest
from distributed import Client
from helpers import command, digest, fit, refusal

import qmrifit
from qmrifit.atomic import locked
from qmrifit.derivatives.layout import lock_path
from qmrifit.options import Options
from qmrifit.running import cluster
from qmrifit.simulate import Scanner

LOOPBACK = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]


def wait_for(condition):
    deadline = time.monotonic() + 120
    while not (found := condition()):
        assert time.monotonic() < deadline
        time.sleep(0.05)
    return found


class Dask(ExitStack):
    def __init__(self, folder):
        super().__init__()
        self.folder, file = folder, folder / "scheduler.json"
        self.scheduler = self.start("scheduler", "--port", "0", "--scheduler-file", file)
        wait_for(lambda: file.exists() and file.read_text().strip().endswith("}"))
        self.address = json.loads(file.read_text())["address"]
        self.client = self.enter_context(Client(self.address, set_as_default=False, timeout=3))

    def start(self, *words):
        process = subprocess.Popen([sys.executable, "-m", "dask", *words, *LOOPBACK], cwd=self.folder)
        self.callback(process.wait)
        self.callback(process.kill)
        return process

    def add_workers(self, count):
        wanted = len(self.client.nthreads()) + count
        words = ["--no-nanny", "--nthreads", "2", "--local-directory", self.folder]
        workers = [self.start("worker", self.address, *words) for _ in range(count)]
        wait_for(lambda: len(self.client.nthreads()) == wanted)
        return workers


@pytest.fixture(scope="module")
def dask(tmp_path_factory):
    with Dask(tmp_path_factory.mktemp("dask")) as running:
        running.add_workers(2)
        yield running


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    """Twelve participants that differ by their noise, and their maps from a local run."""
    folder = tmp_path_factory.mktemp("study")
    for number in range(1, 13):
        Scanner(folder / "raw", f"{number:02d}", shape=(12, 14, 12), snr=50, seed=number).vfa()
    fit(folder / "raw", folder / "local", nprocs=1)
    expected = images(folder / "local")
    assert len({content for name, content in expected.items() if name.endswith("_T1map.nii.gz")}) == 12
    return folder / "raw", expected


def images(folder):
    return {path.name: digest(path) for path in folder.glob("sub-*/anat/*.nii.gz")}


def held(out, labels):
    """Holds participants' locks, so that workers stop midway at them."""
    stack = ExitStack()
    for label in labels:
        stack.enter_context(locked(lock_path(out, label)))
    return stack


def test_a_cluster_writes_the_maps_of_a_local_run(dask, study, out):
    raw, expected = study
    assert fit(raw, out, scheduler=dask.address).fitted == 12
    assert images(out) == expected
    assert all(dask.client.run(lambda dask_worker: dask_worker.state.executed_count).values())


def test_a_killed_workers_participants_run_again(dask, study, out):
    raw, expected = study
    pids = dask.client.run(os.getpid)
    with ThreadPoolExecutor() as pool, held(out, [f"{number:02d}" for number in range(5, 13)]) as locks:
        run = pool.submit(fit, raw, out, scheduler=dask.address)

        def stuck():
            tasks = dask.client.call_stack()
            return [worker for worker, keys in tasks.items() if any(key[1] >= "05" for key in keys)]

        os.kill(pids[wait_for(stuck)[0]], 9)
        wait_for(lambda: len(dask.client.nthreads()) == 1)
        locks.close()
        result = run.result()
    assert result.fitted + result.skipped == 12
    assert images(out) == expected
    dask.add_workers(1)


def test_workers_write_nothing_once_the_command_is_killed(dask, study, out):
    def states(dask_worker):
        return [task.state for task in dask_worker.state.executing]

    def running():
        return [state for found in dask.client.run(states).values() for state in found]

    words = [sys.executable, "-m", "qmrifit", study[0], out, "participant", "--scheduler", dask.address]
    with held(out, ["01"]), subprocess.Popen([*words, "--participant-label", "01"]) as run:
        try:
            wait_for(running)
        finally:
            run.kill()
        wait_for(lambda: running() == ["cancelled"])
    wait_for(lambda: not running())
    assert not (out / "sub-01").exists()


def test_a_worker_of_another_version_is_refused(dask, study, out):
    def pretend(version):
        import qmrifit.version

        qmrifit.version.__version__ = version

    dask.client.run(pretend, "0.0.1", workers=list(dask.client.nthreads())[:1])
    try:
        with pytest.raises(qmrifit.UsageError, match=r"has qmrifit 0\.0\.1"):
            fit(study[0], out, scheduler=dask.address)
    finally:
        dask.client.run(pretend, qmrifit.__version__)
    assert not out.exists()


@pytest.mark.skipif(sys.platform != "linux", reason="needs /proc")
def test_a_folder_that_workers_cannot_see_is_refused(dask, study, tmp_path, monkeypatch):
    (tmp_path / "only here").mkdir()
    monkeypatch.chdir(tmp_path)
    with pytest.raises(qmrifit.UsageError, match="cannot see /proc/self/cwd/only here"):
        fit(study[0], "/proc/self/cwd/only here/maps", scheduler=dask.address)
    assert not (tmp_path / "only here" / "maps").exists()


def test_a_cluster_without_workers_and_then_without_scheduler(study, out, tmp_path, monkeypatch):
    monkeypatch.setattr(cluster, "NO_WORKER_SECONDS", 0.2)
    monkeypatch.setattr(cluster, "CONNECT_SECONDS", 2)
    with Dask(tmp_path) as own, ThreadPoolExecutor() as pool:
        with pytest.raises(qmrifit.UsageError, match="had no worker"):
            fit(study[0], out, scheduler=own.address)
        assert not out.exists()
        for victim, message in (("worker", "had no worker"), ("scheduler", "scheduler was lost")):
            (worker,) = own.add_workers(1)
            with held(out, ["01"]):
                run = pool.submit(refusal, study[0], out, scheduler=own.address, participant_label="01")
                wait_for(lambda: any(own.client.processing().values()))
                (worker if victim == "worker" else own.scheduler).kill()
                assert message in run.result()


def test_a_workers_address_is_not_a_schedulers(dask, study, out):
    with pytest.raises(qmrifit.UsageError, match="that is a worker"):
        fit(study[0], out, scheduler=next(iter(dask.client.nthreads())))


@pytest.mark.parametrize("state", ["closed", "silent"])
def test_an_unreachable_scheduler_is_a_clear_error(study, out, monkeypatch, state):
    assert cluster.CONNECT_SECONDS < 30
    monkeypatch.setattr(cluster, "CONNECT_SECONDS", 0.5)
    with socket.socket() as port:
        port.bind(("127.0.0.1", 0))
        if state == "silent":
            port.listen()
        address = f"tcp://127.0.0.1:{port.getsockname()[1]}"
        with pytest.raises(qmrifit.UsageError, match=f"{address}: no Dask scheduler answers"):
            fit(study[0], out, scheduler=address)
    assert not out.exists()


def test_slurm_that_is_missing_or_refuses(study, out, tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", str(tmp_path))
    with pytest.raises(qmrifit.UsageError, match="needs sbatch"):
        fit(study[0], out, slurm=True)
    for name in ("sbatch", "squeue", "scancel"):
        (tmp_path / name).write_text("#!/bin/sh\necho 'invalid partition' >&2; exit 1\n")
        (tmp_path / name).chmod(0o755)
    done = command(study[0], out, "participant", "--slurm")
    assert done.returncode == 2
    assert "invalid partition" in done.stderr and "Traceback" not in done.stderr
    assert not out.exists()


def test_sigterm_cancels_the_jobs_that_wait_in_the_queue(study, out, tmp_path):
    scripts = {"sbatch": "echo Submitted batch job 77", "squeue": "echo 77", "scancel": ""}
    for name, script in scripts.items():
        (tmp_path / name).write_text(f'#!/bin/sh\necho {name} "$@" >> "{tmp_path}/calls"\n{script}\n')
        (tmp_path / name).chmod(0o755)
    (tmp_path / "calls").touch()
    settings = {"PATH": str(tmp_path), "DASK_JOBQUEUE__SLURM__SCHEDULER_OPTIONS": "{'host': '127.0.0.1'}"}
    words = [sys.executable, "-m", "qmrifit", study[0], out, "participant", "--slurm", "--slurm-workers", "1"]
    with subprocess.Popen(words, env=os.environ | settings) as run:
        try:
            wait_for(lambda: "squeue" in (tmp_path / "calls").read_text() or run.poll() is not None)
            run.terminate()
            assert run.wait(60) == 143
        finally:
            run.kill()
    assert "scancel 77" in (tmp_path / "calls").read_text()


def test_slurm_settings_without_slurm_are_refused(study, out):
    with pytest.raises(qmrifit.UsageError, match="Add --slurm"):
        fit(study[0], out, slurm_workers=2)


def test_a_workers_limits_apply_unless_given():
    assert cluster.worker_share(Options(), 1, 1000 << 20) == Options(nprocs=1, mem_mb=800)
    given = Options(nprocs=3, mem_mb=5000)
    assert cluster.worker_share(given, 1, 1000 << 20) == given
