"""Runs kernels as machine code that numba compiled once and that is kept on disk.

numba's own cache needs numba imported and initialised, which takes 0.6 s in every run, and it misses
changes to the functions that a kernel calls. This one needs only llvmlite (0.04 s), and is keyed by
all of a kernel's source, the compiler and the CPU.
"""

import ctypes
import hashlib
import logging
import re
import sys
import threading
from collections.abc import Callable
from contextlib import ExitStack, suppress
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np

from qmrifit.atomic import locked, write_file
from qmrifit.kernels.cache import PREBUILT, cache_folder

ENTRY_SYMBOL = "qmrifit_entry"
_DIGEST_BYTES = 32
_lock = threading.Lock()
# Each function is kept with the object that owns its memory.
_loaded: dict[str, tuple[Callable[[int], None], Any]] = {}


def call(kernel: str, *arrays: np.ndarray) -> None:
    """Run a kernel on contiguous arrays of the types that it declares. The GIL is released."""
    if not all(array.flags.c_contiguous for array in arrays):
        raise ValueError(f"kernel {kernel} needs contiguous arrays")
    addresses = np.array([(array.ctypes.data, array.size) for array in arrays], np.int64)
    load(kernel)(addresses.ctypes.data)


def load(kernel: str) -> Callable[[int], None]:
    if kernel not in _loaded:
        with _lock:
            if kernel not in _loaded:
                address, owner = _load_or_compile(kernel)
                _loaded[kernel] = ctypes.CFUNCTYPE(None, ctypes.c_void_p)(address), owner
    return _loaded[kernel][0]


def kernel_names() -> list[str]:
    """Every kernel, for compiling ahead."""
    sources = {path.stem: path.read_text() for path in sorted(Path(__file__).parent.glob("*.py"))}
    return [name for name, text in sources.items() if "\nentry = " in text or "\ndef entry(" in text]


def target_machine() -> Any:
    import llvmlite.binding as llvm

    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    target = llvm.Target.from_triple(llvm.get_process_triple())
    try:
        features = llvm.get_host_cpu_features().flatten()
    except RuntimeError:
        features = ""
    relocation = "static" if target.name.startswith("x86") else "default"
    return target.create_target_machine(
        llvm.get_host_cpu_name(), features, opt=3, reloc=relocation, codemodel="jitdefault", jit=True
    )


def _sources(module: str, found: dict[str, bytes]) -> dict[str, bytes]:
    """The text of a module here, and of those here that it imports."""
    if module not in found:
        found[module] = Path(__file__).with_name(f"{module}.py").read_bytes()
        for imported in re.findall(rb"^from qmrifit\.kernels\.(\w+) import", found[module], re.MULTILINE):
            _sources(imported.decode(), found)
    return found


def _build_key(kernel: str) -> str:
    import llvmlite
    import llvmlite.binding as llvm

    digest = hashlib.sha256(b"".join(_sources(kernel, _sources("compiler", {})).values()))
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
        return _link(code)
    folder = cache_folder()
    if folder and (code := _read(folder / name)):
        return _link(code)
    with ExitStack() as stack:
        if folder:
            # Jobs of an array start together: one compiles, the others wait for it.
            with suppress(OSError):
                stack.enter_context(locked(folder / f"{kernel}.lock"))
            if code := _read(folder / name):
                return _link(code)
        logging.getLogger("qmrifit").info(
            "Compiling the %s kernel for this CPU; later runs reuse it.", kernel
        )
        from qmrifit.kernels.compiler import compile_kernel

        function, code = compile_kernel(kernel)
        if code is None:
            return function.address, function
        if folder:
            with suppress(OSError):
                write_file(folder / name, hashlib.sha256(code).digest() + code)
    return _link(code)


def _link(code: bytes) -> tuple[int, Any]:
    import llvmlite.binding as llvm

    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), target_machine())
    engine.add_object_file(llvm.ObjectFileRef.from_data(code))
    engine.finalize_object()
    return engine.get_function_address(ENTRY_SYMBOL), engine
