"""Sharing a folder safely: a final name never holds a partial file, and writers take turns."""

import os
import platform
import threading
import time
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path

PARTIAL_SUFFIX = ".part"
# A claim is renewed this often, and lapses if it is not.
_RENEW_SECONDS, _LAPSE_SECONDS = 2.0, 30.0


def temporary_name(path: Path) -> Path:
    """A hidden sibling of `path` that no other process or thread will choose."""
    return path.with_name(f".{path.name[:200]}.{os.urandom(8).hex()}{PARTIAL_SUFFIX}")


def write_file(path: Path, content: str | bytes) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = temporary_name(path)
    try:
        partial.write_bytes(content.encode(errors="replace") if isinstance(content, str) else content)
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


@contextmanager
def locked(path: Path) -> Iterator[None]:
    """Wait until no other process or thread is inside `locked(path)`. One that was killed does not count."""
    path.parent.mkdir(parents=True, exist_ok=True)
    # On some network file systems flock fails, or binds one node only. Claims work everywhere.
    with path.open("a") as handle:
        with suppress(ImportError, OSError):
            import fcntl

            fcntl.flock(handle, fcntl.LOCK_EX)
        with _claimed(path):
            yield


@contextmanager
def _claimed(path: Path) -> Iterator[None]:
    """Each contender creates a file of its own and then looks for others, so two can never both see none."""
    own = path.with_name(f"{path.name}-{_machine()}-{os.getpid()}-{os.urandom(4).hex()}")
    done, longest_pause = threading.Event(), 0.01
    renewal = threading.Thread(target=_renew, args=(own, done), daemon=True)
    try:
        own.touch()
        while any(_holds(other, own) for other in path.parent.glob(f"{path.name}-*-*-*") if other != own):
            own.unlink(missing_ok=True)
            time.sleep(longest_pause * os.urandom(1)[0] / 255)
            longest_pause = min(2 * longest_pause, 2.0)
            own.touch()
        renewal.start()
        yield
    finally:
        done.set()
        with suppress(OSError):
            own.unlink()


def _renew(claim: Path, done: threading.Event) -> None:
    while not done.wait(_RENEW_SECONDS):
        with suppress(OSError):
            os.utime(claim)


def _holds(claim: Path, own: Path) -> bool:
    """Whether another's claim stands. One that does not is removed."""
    machine, process, _ = claim.name.split("-")[-3:]
    # Both times are the file system's, so this machine's clock does not matter.
    now = own.stat().st_mtime
    try:
        lapsed = now - claim.stat().st_mtime > _LAPSE_SECONDS
    except FileNotFoundError:
        return False
    if not lapsed and not (machine == _machine() and _has_ended(int(process))):
        return True
    with suppress(OSError):
        claim.unlink()
    return False


@cache
def _machine() -> str:
    """The same for processes that can see each other's ids, which those of two containers cannot."""
    name = platform.node()
    with suppress(OSError):
        name += Path("/proc/sys/kernel/random/boot_id").read_text() + os.readlink("/proc/self/ns/pid")
    return f"{zlib.crc32(name.encode(errors='replace')):08x}"


def _has_ended(process: int) -> bool:
    if os.name != "posix":  # On Windows, os.kill does not merely ask.
        return False
    try:
        os.kill(process, 0)
        # A process whose parent has not yet collected it is in the state Z.
        return Path(f"/proc/{process}/stat").read_bytes().rpartition(b")")[2].split()[:1] == [b"Z"]
    except ProcessLookupError:
        return True
    except OSError:
        return False
