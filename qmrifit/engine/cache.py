"""Where compiled kernels are kept."""

import hashlib
import os
import re
import stat
import sys
import tempfile
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path

from qmrifit.atomic import write_file
from qmrifit.engine.machine import is_loadable

_DIGEST_BYTES = 32
# Container images compile ahead into the installation.
PREBUILT = Path(sys.prefix) / "share" / "qmrifit" / "kernels"


def _candidates() -> Iterator[Path]:
    if folder := os.environ.get("QMRIFIT_CACHE_DIR"):
        yield Path(folder)
    for variable in ("NUMBA_CACHE_DIR", "XDG_CACHE_HOME"):
        if folder := os.environ.get(variable):
            yield Path(folder) / "qmrifit"
    if (home := os.environ.get("HOME")) and os.path.isdir(home):
        yield Path(home) / ".cache" / "qmrifit"
    user = os.getuid() if hasattr(os, "getuid") else "user"
    shared = Path(tempfile.gettempdir()) / f"qmrifit-{user}"
    if not shared.is_symlink():
        yield shared


def _is_private(folder: Path) -> bool:
    """The cache holds machine code, so nobody else may be able to write there."""
    if not hasattr(os, "getuid"):
        return True
    status = folder.stat()
    return status.st_uid == os.getuid() and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)


@cache
def cache_folder() -> Path | None:
    """The first folder that is writable and private, or None: kernels then compile in every run."""
    try:
        for folder in _candidates():
            try:
                folder.mkdir(mode=0o700, parents=True, exist_ok=True)
                if _is_private(folder) and os.access(folder, os.W_OK):
                    return folder
            except OSError:
                continue
    except FileNotFoundError:  # There is no temporary folder either.
        pass
    return None


def read_object(path: Path) -> bytes | None:
    """A file holds the code's SHA-256, then the code. Anything else counts as absent."""
    try:
        content = path.read_bytes()
    except OSError:
        return None
    digest, code = content[:_DIGEST_BYTES], content[_DIGEST_BYTES:]
    return code if hashlib.sha256(code).digest() == digest and is_loadable(code) else None


def find_object(name: str) -> bytes | None:
    return read_object(PREBUILT / name) or ((folder := cache_folder()) and read_object(folder / name)) or None


def keep_object(path: Path, code: bytes) -> None:
    write_file(path, hashlib.sha256(code).digest() + code)


@cache
def remove_damaged(folder: Path) -> None:
    """Also those of other versions, which might crash on them."""
    for path in folder.glob("*-*.o"):
        if re.fullmatch(r".+-[0-9a-f]{20}", path.stem) and not read_object(path):
            with suppress(OSError):
                path.unlink()
