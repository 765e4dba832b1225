"""Compiles a kernel with numba into object code that stands alone."""

import importlib
from typing import Any

import llvmlite.binding as llvm
import numba

from qmrifit.kernels.native import ENTRY_SYMBOL, target_machine

_C_LIBRARY = {"exp", "exp2", "log", "sqrt", "pow", "sin", "cos", "tan", "acos", "atan", "atanh", "floor"}


def compile_kernel(kernel: str) -> tuple[Any, bytes | None]:
    """The compiled function, and its object code unless that would need numba's runtime."""
    entry = importlib.import_module(f"qmrifit.kernels.{kernel}").entry

    def exported(arguments: Any) -> None:
        entry(arguments)

    signature = numba.types.void(numba.types.CPointer(numba.types.int64))
    function = numba.cfunc(signature, error_model="numpy", _nrt=False)(exported)
    module = llvm.parse_assembly(function.inspect_llvm())
    module.get_function(function.native_name).name = ENTRY_SYMBOL
    for value in (*module.functions, *module.global_variables):
        if not value.is_declaration and value.name != ENTRY_SYMBOL:
            value.linkage = llvm.Linkage.internal

    # With one entry point left, LLVM drops numba's exception paths and their calls into Python.
    machine = target_machine()
    builder = llvm.create_pass_builder(machine, llvm.create_pipeline_tuning_options(speed_level=1))
    builder.getModulePassManager().run(module, builder)
    needed = {value.name for value in (*module.functions, *module.global_variables) if value.is_declaration}
    if any(name not in _C_LIBRARY and not name.startswith("llvm.") for name in needed):
        return function, None
    return function, machine.emit_object(module)
