"""Compiles a kernel with numba into object code that stands alone.

`native` runs this module as a process of its own, which writes the code to its standard output. There numba's
optimiser can be off, so that LLVM optimises once and not for each function, and numba's memory is given back.
"""

import importlib
import sys
from typing import Any

import llvmlite.binding as llvm
import numba

from qmrifit.engine.jit import OPTIONS
from qmrifit.engine.machine import ENTRY_SYMBOL, target_machine

_C_LIBRARY = {"exp", "exp2", "log", "sqrt", "pow", "sin", "cos", "tan", "acos", "atan", "atan2", "floor"}

# Kernels raise nothing. Saying so lets LLVM drop numba's error reporting, which begins with this call.
_NO_PYTHON = """
declare void @llvm.trap()
define void @numba_gil_ensure(ptr %state) alwaysinline noreturn {
  call void @llvm.trap()
  unreachable
}
"""


def compile_function(kernel: str) -> Any:
    entry = importlib.import_module(f"qmrifit.{kernel}").entry
    signature = numba.types.void(numba.types.CPointer(numba.types.int64))
    return numba.cfunc(signature, **OPTIONS)(getattr(entry, "py_func", entry))


def object_code(function: Any) -> bytes:
    module = llvm.parse_assembly(function.inspect_llvm())
    module.link_in(llvm.parse_assembly(_NO_PYTHON))
    module.get_function(function.native_name).name = ENTRY_SYMBOL
    for value in (*module.functions, *module.global_variables):
        if not value.is_declaration and value.name != ENTRY_SYMBOL:
            value.linkage = llvm.Linkage.internal

    machine, tuning = target_machine(), llvm.create_pipeline_tuning_options(speed_level=2)
    tuning.loop_vectorization = True
    builder = llvm.create_pass_builder(machine, tuning)
    builder.getModulePassManager().run(module, builder)
    needed = {value.name for value in (*module.functions, *module.global_variables) if value.is_declaration}
    if foreign := sorted(name for name in needed - _C_LIBRARY if not name.startswith("llvm.")):
        raise RuntimeError(f"the kernel needs numba's runtime: {', '.join(foreign)}")
    return machine.emit_object(module)


if __name__ == "__main__":
    sys.stdout.buffer.write(object_code(compile_function(sys.argv[1])))
