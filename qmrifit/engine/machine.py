"""This CPU as a target of LLVM, and loading object code into this process."""

from typing import Any

ENTRY_SYMBOL = "qmrifit_entry"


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


def link(code: bytes) -> tuple[int, Any]:
    """The address of the entry point, and the object that owns its memory."""
    import llvmlite.binding as llvm

    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), target_machine())
    engine.add_object_file(llvm.ObjectFileRef.from_data(code))
    engine.finalize_object()
    return engine.get_function_address(ENTRY_SYMBOL), engine
