"""Runs kernels as machine code that numba compiled once and that is kept on disk.

numba's own cache needs numba imported and initialised, which takes 0.6 s in every run, and it misses
changes to the functions that a kernel calls. This one needs only llvmlite (0.04 s), and is keyed by
all of a kernel's source, the compiler and the CPU.
"""

import ctypes
import hashlib
import logging
import os
import re
import sys
import threading
from contextlib import ExitStack, suppress
from functools import cache
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np

from qmrifit.atomic import locked, write_file
from qmrifit.engine.cache import PREBUILT, cache_folder
from qmrifit.engine.machine import link

_ROOT = Path(__file__).parents[1]
_DIGEST_BYTES = 32
_Entry = ctypes.CFUNCTYPE(None, ctypes.c_void_p)
_locks: dict[str, threading.Lock] = {}
# Each address is kept with the object that owns its memory.
_loaded: dict[str, tuple[int, Any]] = {}
_LOGGER = logging.getLogger("qmrifit")


def call(kernel: str, *arrays: np.ndarray) -> None:
    """Run a kernel on contiguous arrays of the types that it declares. The GIL is released."""
    if not all(array.flags.c_contiguous for array in arrays):
        raise ValueError(f"kernel {kernel} needs contiguous arrays")
    addresses = np.array([(array.ctypes.data, array.size) for array in arrays], np.int64)
    _Entry(load(kernel))(addresses.ctypes.data)


def load(kernel: str) -> int:
    """Where a kernel's entry point is, once it is loaded and, if need be, compiled."""
    if kernel not in _loaded:
        with _locks.setdefault(kernel, threading.Lock()):
            if kernel not in _loaded:
                _loaded[kernel] = _load_or_compile(kernel)
    return _loaded[kernel][0]


def kernel_names() -> list[str]:
    """Every kernel, for compiling ahead."""
    return sorted(_modules())


@cache
def _modules() -> dict[str, str]:
    paths = (path.relative_to(_ROOT).with_suffix("") for path in _ROOT.rglob("*_kernel.py"))
    found = {path.name.removesuffix("_kernel"): ".".join(path.parts) for path in paths}
    return found | {"voxel_loop": "engine.voxel_loop"}


def _sources(module: str, found: dict[str, bytes]) -> dict[str, bytes]:
    """The text of a module here, and of those here that it imports."""
    if module not in found:
        found[module] = (_ROOT / f"{module.replace('.', '/')}.py").read_bytes()
        for imported in re.findall(rb"^from qmrifit\.([\w.]+) import", found[module], re.MULTILINE):
            _sources(imported.decode(), found)
    return found


def _build_key(kernel: str) -> str:
    import llvmlite
    import llvmlite.binding as llvm

    digest = hashlib.sha256(b"".join(_sources(_modules()[kernel], _sources("engine.compiler", {})).values()))
    numba = find_spec("numba")
    if numba and numba.origin:
        with suppress(OSError):
            digest.update(Path(numba.origin).with_name("_version.py").read_bytes())
    with suppress(RuntimeError):
        digest.update(llvm.get_host_cpu_features().flatten().encode())
    digest.update(f"{llvmlite.__version__} {llvm.get_host_cpu_name()} {sys.platform}".encode())
    return digest.hexdigest()[:20]


def _read(path: Path) -> bytes | None:
    try:
        content = path.read_bytes()
    except OSError:
        return None
    code = content[_DIGEST_BYTES:]
    return code if hashlib.sha256(code).digest() == content[:_DIGEST_BYTES] else None


def _load_or_compile(kernel: str) -> tuple[int, Any]:
    name = f"{kernel}-{_build_key(kernel)}.o"
    code = _read(PREBUILT / name)
    if code is not None:
        return link(code)
    folder = cache_folder()
    if folder and (code := _read(folder / name)):
        return link(code)
    with ExitStack() as stack:
        if folder:
            # Jobs of an array start together: one compiles, the others wait for it.
            with suppress(OSError):
                stack.enter_context(locked(folder / f"{kernel}.lock"))
            if code := _read(folder / name):
                return link(code)
        _LOGGER.info("Compiling the %s kernel for this CPU; later runs reuse it.", kernel)
        if not (code := _compile_apart(kernel)):
            from qmrifit.engine.compiler import compile_function

            function = compile_function(_modules()[kernel])
            return function.address, function
        if folder:
            with suppress(OSError):
                write_file(folder / name, hashlib.sha256(code).digest() + code)
    return link(code)


def _compile_apart(kernel: str) -> bytes | None:
    import subprocess

    settings = {
        "NUMBA_OPT": "0",
        "NUMBA_DISABLE_JIT": "0",
        "PYTHONPATH": os.pathsep.join(filter(None, sys.path)),
    }
    command = [sys.executable, "-P", "-m", "qmrifit.engine.compiler", _modules()[kernel]]
    try:
        return subprocess.run(command, capture_output=True, check=True, env=os.environ | settings).stdout
    except (OSError, subprocess.CalledProcessError) as error:
        cause = getattr(error, "stderr", b"").decode(errors="replace").strip()[-300:] or error
        _LOGGER.warning("The %s kernel cannot be kept for later runs (%s).", kernel, cause)
        return None
