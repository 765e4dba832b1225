"""Compiler processes that work through the missing kernels side by side, while the run goes on."""

import json
import logging
import os
import queue
import sys
import tempfile
import threading
from concurrent.futures import Future
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

from qmrifit.atomic import locked
from qmrifit.engine.cache import cache_folder, keep_object, read_object, remove_damaged
from qmrifit.engine.machine import is_loadable
from qmrifit.frozen import frozen

# Begins the line with which a compiler says that it has finished, or why not.
ANSWER = "qmrifit-compiler: "
# Starting numba costs as much as compiling a kernel, so a compiler waits this long for another.
_IDLE_SECONDS = 3.0
_LOGGER = logging.getLogger("qmrifit")


class CompileError(Exception):
    pass


@frozen
class Order:
    name: str
    # The module that defines the kernel.
    module: str
    level: str
    file_name: str


class _Compiler(ExitStack):
    """One process, started when it is first needed. It ends with its input, so also when this one dies."""

    process: Any = None

    def compile(self, order: Order) -> bytes:
        if self.process is None or self.process.poll() is not None:
            self._start()
        with tempfile.TemporaryDirectory(dir=cache_folder()) as folder:
            path = Path(folder) / "code"
            request = {"name": order.name, "module": order.module, "level": order.level, "path": str(path)}
            print(json.dumps(request), file=self.process.stdin, flush=True)
            last_words = ""
            for line in self.process.stdout:
                if line.startswith(ANSWER):
                    if fault := json.loads(line.removeprefix(ANSWER)):
                        raise CompileError(fault)
                    if not is_loadable(code := path.read_bytes()):
                        raise CompileError("its object code cannot be loaded")
                    return code
                last_words = line.strip() or last_words
        raise CompileError(f"the compiler ended with status {self.process.wait()}: {last_words}")

    def _start(self) -> None:
        import subprocess

        settings = {
            "NUMBA_DISABLE_JIT": "0",
            "OPENBLAS_NUM_THREADS": "1",
            "PYTHONPATH": os.pathsep.join(filter(None, sys.path)),
        }
        process = subprocess.Popen(
            [sys.executable, "-P", "-m", "qmrifit.engine.compiler"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            env=os.environ | settings,
            encoding="utf-8",
            errors="replace",
        )
        self.process = self.enter_context(process)
        self.callback(process.kill)


class Builders:
    def __init__(self) -> None:
        self._orders: queue.SimpleQueue[tuple[Order, Future[bytes]]] = queue.SimpleQueue()
        self._lock = threading.Lock()
        self._running = self._unfinished = 0

    def order(self, order: Order, most_processes: int) -> Future[bytes]:
        """Orders are begun in the sequence in which they come."""
        future: Future[bytes] = Future()
        with self._lock:
            self._orders.put((order, future))
            self._unfinished += 1
            if self._running < min(most_processes, self._unfinished):
                self._running += 1
                threading.Thread(target=self._work, daemon=True).start()
        return future

    def _work(self) -> None:
        with suppress(OSError), _Compiler() as compiler:
            while True:
                try:
                    order, future = self._orders.get(timeout=_IDLE_SECONDS)
                except queue.Empty:
                    with self._lock:
                        if self._orders.empty():
                            self._running -= 1
                            return
                    continue
                try:
                    future.set_result(_build(order, compiler))
                except Exception as error:
                    future.set_exception(CompileError(str(error)))
                with self._lock:
                    self._unfinished -= 1


def _build(order: Order, compiler: _Compiler) -> bytes:
    folder = cache_folder()
    with ExitStack() as stack:
        if folder:
            # Jobs of an array start together: one compiles, and the others wait for it if they can.
            with suppress(OSError):
                stack.enter_context(locked(folder / f"{order.name}.lock"))
            if code := read_object(folder / order.file_name):
                return code
            remove_damaged(folder)
        _LOGGER.info("Compiling the %s kernel for this CPU; later runs reuse it.", order.name)
        code = compiler.compile(order)
        if folder:
            with suppress(OSError):
                keep_object(folder / order.file_name, code)
        return code
