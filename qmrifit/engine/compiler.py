"""Compiles kernels with numba into object code that stands alone.

`builders` runs this module as a process of its own. There `lowering` may change numba, LLVM optimises
once and not for each function, and numba's memory is given back. Each line of its input asks for
one kernel. The code goes to a file, never to the output, where any start-up script might print too.
"""

import gc
import importlib
import json
import os
import queue
import sys
import threading
from pathlib import Path
from typing import Any

import llvmlite.binding as llvm

from qmrifit.engine.builders import ANSWER
from qmrifit.engine.kernel import KERNELS, Kernel
from qmrifit.engine.machine import C_LIBRARY, ENTRY_SYMBOL, target_machine

_MOST_LINES = 40
# Kernels raise nothing. Saying so lets LLVM drop numba's error reporting, which begins with this call.
_NO_PYTHON = """
declare void @llvm.trap()
define void @numba_gil_ensure(ptr %state) alwaysinline noreturn {
  call void @llvm.trap()
  unreachable
}
"""


def optimised_module(kernel: Kernel, level: str) -> Any:
    from qmrifit.engine.lowering import llvm_texts

    entry, texts = llvm_texts(kernel.function, kernel.declaration, kernel.declared_width)
    module = llvm.parse_assembly(texts[0])
    for text in (*texts[1:], _NO_PYTHON):
        module.link_in(llvm.parse_assembly(text))
    module.get_function(entry).name = ENTRY_SYMBOL
    module.verify()
    for value in (*module.functions, *module.global_variables):
        if not value.is_declaration and value.name != ENTRY_SYMBOL:
            value.linkage = llvm.Linkage.internal

    tuning = llvm.create_pipeline_tuning_options(speed_level=2)
    tuning.loop_vectorization = True
    builder = llvm.create_pass_builder(target_machine(level), tuning)
    builder.getModulePassManager().run(module, builder)
    needed = {value.name for value in (*module.functions, *module.global_variables) if value.is_declaration}
    if foreign := sorted(name for name in needed - C_LIBRARY if not name.startswith("llvm.")):
        raise RuntimeError(f"the kernel needs numba's runtime: {', '.join(foreign)}")
    return module


def innermost_cause(error: Exception) -> str:
    """numba wraps a fault in a message for each call that leads to it. This is the fault, and its place."""
    *_, text = str(error).split("Failed in nopython mode pipeline")
    lines = [line.strip() for line in text.partition("During: Pass")[0].splitlines() if line.strip()]
    return "\n".join([type(error).__name__, *lines[:_MOST_LINES]])


def _listen(requests: queue.SimpleQueue[str]) -> None:
    """The input ends when the parent does, and then nobody waits for the kernel in hand."""
    for line in sys.stdin:
        requests.put(line)
    os._exit(0)


def serve() -> None:
    requests: queue.SimpleQueue[str] = queue.SimpleQueue()
    threading.Thread(target=_listen, args=(requests,), daemon=True).start()
    while True:
        request, fault = json.loads(requests.get()), ""
        try:
            importlib.import_module(request["module"])
            module = optimised_module(KERNELS[request["name"]], request["level"])
            Path(request["path"]).write_bytes(target_machine(request["level"]).emit_object(module))
        except Exception as error:
            fault = innermost_cause(error)
        gc.collect(0)
        gc.freeze()
        print(f"\n{ANSWER}{json.dumps(fault)}", flush=True)


if __name__ == "__main__":
    gc.disable()
    serve()
