"""Runs that are killed, that meet a full disk, or that share a folder without flock."""

import errno
import fcntl
import os
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress
from pathlib import Path
from threading import Event

import pytest
from helpers import fit

import qmrifit
from qmrifit.atomic import locked
from qmrifit.derivatives import layout, records
from qmrifit.options import Options
from qmrifit.simulate import Scanner


def wait_until(condition, seconds):
    deadline = time.monotonic() + seconds
    while not condition() and time.monotonic() < deadline:
        time.sleep(0.05)
    return condition()


def live_processes(group):
    """The ids of a process group's members, less those that have ended and wait to be collected."""
    found = []
    for path in Path("/proc").glob("[0-9]*/stat"):
        with suppress(OSError):
            state, _parent, own_group = path.read_text().rpartition(")")[2].split()[:3]
            if int(own_group) == group and state != "Z":
                found.append(int(path.parent.name))
    return found


def has_open(process, path):
    with suppress(OSError):
        return any(link.readlink() == path for link in Path(f"/proc/{process}/fd").iterdir())


@pytest.mark.skipif(sys.platform != "linux", reason="needs /proc")
@pytest.mark.parametrize("ending", [signal.SIGTERM, signal.SIGKILL])
def test_workers_end_with_the_command(raw, out, ending):
    labels = "123456"
    for label in labels:
        Scanner(raw, label, shape=(8, 8, 8)).mtr()
    words = [sys.executable, "-m", "qmrifit", raw, out, "participant", "--nprocs", "2", "--mem-mb", "4000"]
    with ExitStack() as held:
        for label in labels:
            held.enter_context(locked(layout.lock_path(out, label)))
        with subprocess.Popen(words, start_new_session=True, stderr=subprocess.DEVNULL) as run:
            try:
                first = layout.lock_path(out, "1")

                def a_worker_waits():
                    assert run.poll() is None
                    return any(has_open(one, first) for one in live_processes(run.pid))

                assert wait_until(a_worker_waits, 120)
                assert len(live_processes(run.pid)) > 2
                run.send_signal(ending)
                assert wait_until(lambda: not live_processes(run.pid), 5)
            finally:
                for process in live_processes(run.pid):
                    with suppress(ProcessLookupError):
                        os.kill(process, signal.SIGKILL)


def fails(*_arguments):
    raise OSError(errno.ENOSYS, os.strerror(errno.ENOSYS))


def binds_another_node(*_arguments):
    pass


@pytest.mark.parametrize("flock", [fails, binds_another_node])
def test_runs_that_start_together_without_flock(raw, out, monkeypatch, flock):
    """The first is held just before it names a file, while the second starts."""
    monkeypatch.setattr(fcntl, "flock", flock)
    replace, paused, second_done = Path.replace, Event(), Event()

    def replace_late(*arguments):
        if not paused.is_set():
            paused.set()
            second_done.wait(0.5)
        return replace(*arguments)

    monkeypatch.setattr(Path, "replace", replace_late)
    with ThreadPoolExecutor(1) as pool:
        first = pool.submit(layout.prepare, out, {"raw": str(raw), "one": str(raw / "one")}, Options())
        paused.wait()
        layout.prepare(out, {"raw": str(raw), "two": str(raw / "two")}, Options())
        second_done.set()
        assert first.result() == []
    assert set(layout.read_description(out)["DatasetLinks"]) == {"raw", "one", "two"}


def test_many_take_turns_without_flock(tmp_path, monkeypatch):
    monkeypatch.setattr(fcntl, "flock", fails)
    counter = tmp_path / "counter"
    counter.write_text("0")

    def count(_turn):
        with locked(tmp_path / ".lock"):
            seen = int(counter.read_text())
            time.sleep(0.001)
            counter.write_text(str(seen + 1))

    with ThreadPoolExecutor(16) as pool:
        list(pool.map(count, range(64)))
    assert counter.read_text() == "64"
    assert {path.name for path in tmp_path.iterdir()} == {"counter", ".lock"}


def test_the_claim_of_another_machine_holds_until_it_lapses(tmp_path):
    claim, entered = tmp_path / ".lock-elsewhere-1-0", Event()
    claim.touch()

    def enter():
        with locked(tmp_path / ".lock"):
            entered.set()

    with ThreadPoolExecutor(1) as pool:
        pool.submit(enter)
        waited = not entered.wait(0.3)
        os.utime(claim, (time.time() - 60,) * 2)
    assert (waited, entered.is_set(), claim.exists()) == (True, True, False)


def at_renaming(monkeypatch, ending, error):
    replace = Path.replace

    def replace_or_raise(source, target):
        if target.name.endswith(ending):
            raise error
        return replace(source, target)

    monkeypatch.setattr(Path, "replace", replace_or_raise)


def test_a_first_run_on_a_full_disk_speaks_of_the_disk_alone(small, raw, out, monkeypatch):
    small.mtr()
    at_renaming(monkeypatch, "MTRmap.nii.gz", OSError(errno.ENOSPC, os.strerror(errno.ENOSPC)))
    result = qmrifit.run(raw, out, no_report=True)
    assert "Free some space" in result.problems[0].message
    assert result.warnings == []
    assert not any(out.glob("sub-01/*/*"))


def test_jobs_stay_unfinished_until_a_run_covers_them(small, raw, out, monkeypatch):
    small.vfa(), small.mtr()
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        at_renaming(patch, "T1map.nii.gz", KeyboardInterrupt)
        fit(raw, out)
    assert records.unfinished(out, "01") == ["sub-01_DESPOT1", "sub-01_MTR"]
    assert any("left half written" in text for text in fit(raw, out, method="MTR").warnings)
    assert records.unfinished(out, "01") == ["sub-01_DESPOT1"]
    fit(raw, out)
    assert records.unfinished(out, "01") == []
