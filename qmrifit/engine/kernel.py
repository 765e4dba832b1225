"""Runs kernels as machine code that numba compiled once and that is kept on disk.

numba's own cache needs numba imported and initialised, which takes 0.6 s in every run, and it misses
changes to the functions that a kernel calls. This one needs only llvmlite, and is keyed by all the code
that a kernel reaches, its declarations, the compiler and the CPU.
"""

import ctypes
import hashlib
import logging
import sys
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future
from contextlib import suppress
from functools import cache, cached_property
from importlib.util import find_spec
from pathlib import Path
from types import CodeType
from typing import Any

from qmrifit.engine.builders import Builders, CompileError, Order
from qmrifit.engine.cache import find_object
from qmrifit.engine.dialect import COMPILED, WIDTH
from qmrifit.engine.layout import describe, pack
from qmrifit.engine.machine import host_level, link

# Every kernel of the modules that have been imported.
KERNELS: dict[str, "Kernel"] = {}
_COMPILER_SOURCES = ("compiler", "dialect", "layout", "lowering", "machine", "vector_math")
_Entry = ctypes.CFUNCTYPE(None, ctypes.c_void_p)
_BUILDERS = Builders()
_LOGGER = logging.getLogger("qmrifit")


class Kernel:
    """A function of one declared argument, as machine code. Calling it releases the GIL.

    Arrays must be contiguous and of the declared types.
    """

    def __init__(
        self,
        name: str,
        function: Callable[[Any], None],
        *,
        declaration: type | None = None,
        module: str = "",
        width: int = WIDTH,
    ) -> None:
        self.name, self.function, self.module = name, function, module or function.__module__
        self.declaration = declaration or next(iter(function.__annotations__.values()))
        self.declared_width = self._width = width
        self._lock = threading.RLock()
        self._code: Future[bytes] | None = None
        self._run: Callable[[Any], None] | None = None
        if KERNELS.setdefault(name, self).module != self.module:
            raise ValueError(f"{KERNELS[name].module} has a kernel named {name} already")

    def __call__(self, arguments: Any) -> None:
        self._loaded()(arguments)

    @property
    def width(self) -> int:
        """How many voxels its lanes hold: 1 after ordinary compilation."""
        self._loaded()
        return self._width

    def file_name(self, level: str) -> str:
        return f"{self.name}-{hashlib.sha256(self._digest + level.encode()).hexdigest()[:20]}.o"

    def build(self, level: str, most_processes: int) -> Future[bytes]:
        """Its object code, from the cache or from a compiler."""
        file_name = self.file_name(level)
        if code := find_object(file_name):
            ready: Future[bytes] = Future()
            ready.set_result(code)
            return ready
        return _BUILDERS.order(Order(self.name, self.module, level, file_name), most_processes)

    def order(self, most_processes: int) -> Future[bytes]:
        """Has it compiled for this CPU if need be, and does not wait."""
        if self._code is None:
            with self._lock:
                self._code = self._code or self.build(host_level(), most_processes)
        return self._code

    @cached_property
    def _digest(self) -> bytes:
        parts = (describe(self.declaration), self.declared_width, *_reached(self.function, set()))
        return hashlib.sha256(_compiler_digest() + repr(parts).encode()).digest()

    def _loaded(self) -> Callable[[Any], None]:
        if self._run is None:
            with self._lock:
                self._run = self._run or self._load()
        return self._run

    def _load(self) -> Callable[[Any], None]:
        try:
            address, self._memory = link(self.order(1).result())
        except (CompileError, OSError, RuntimeError) as error:
            from qmrifit.engine.ordinary import compile_ordinarily

            _LOGGER.warning(
                "The %s kernel is compiled in every run, and fits one voxel at a time, because: %s",
                self.name,
                str(error)[:2000],
            )
            self._width = 1
            return compile_ordinarily(self.function, self.declaration)
        entry = _Entry(address)

        def run(arguments: Any) -> None:
            packed = pack(self.declaration, arguments, self._width)
            entry(packed.address)

        return run


def order_all(kernels: Iterable[Kernel], most_processes: int) -> None:
    """Starts compiling those that are missing. A fault shows when the kernel is used."""
    for kernel in kernels:
        with suppress(OSError, RuntimeError):
            kernel.order(most_processes)


@cache
def _compiler_digest() -> bytes:
    import llvmlite

    digest = hashlib.sha256(f"{llvmlite.__version__} {sys.platform} {sys.version_info[:2]}".encode())
    for name in _COMPILER_SOURCES:
        digest.update(Path(__file__).with_name(f"{name}.py").read_bytes())
    if (numba := find_spec("numba")) and numba.origin:
        with suppress(OSError):
            digest.update(Path(numba.origin).with_name("_version.py").read_bytes())
    return digest.digest()


def _reached(value: Any, seen: set[Any]) -> Iterator[Any]:
    """The bytecode of a function, and all the functions and constants that it refers to."""
    if isinstance(value, int | float | str | tuple):
        yield value
    elif isinstance(value, type):
        yield getattr(value, "_fields", value.__name__)
    elif hasattr(value, "__code__") and value not in seen:
        seen.add(value)
        code = value.__code__
        constants = [item.co_code if isinstance(item, CodeType) else item for item in code.co_consts]
        yield code.co_code, code.co_names, constants, COMPILED.get(value)
        for name in code.co_names:
            yield from _reached(value.__globals__.get(name), seen)
        for cell in value.__closure__ or ():
            yield from _reached(cell.cell_contents, seen)
