"""This CPU as a target of LLVM, and checking and loading object code."""

import os
import struct
from contextlib import suppress
from functools import cache
from typing import Any

from qmrifit.engine import elf

ENTRY_SYMBOL = "qmrifit_entry"
C_LIBRARY = {
    *("exp", "exp2", "expm1", "log", "log1p", "log2", "sqrt", "pow", "floor", "ceil", "trunc", "hypot"),
    *("sin", "cos", "sincos", "tan", "asin", "acos", "atan", "atan2", "memcpy", "memmove", "memset"),
}
C_LIBRARY |= {f"{name}f" for name in C_LIBRARY if not name.startswith("mem")}
# What each level of x86-64 adds to the one before. Code for a level runs on every CPU of it.
X86_LEVELS = {
    "x86-64-v2": ("cx16", "popcnt", "sahf", "sse4.2", "ssse3"),
    "x86-64-v3": ("avx2", "bmi", "bmi2", "f16c", "fma", "lzcnt", "movbe"),
    "x86-64-v4": ("avx512bw", "avx512cd", "avx512dq", "avx512f", "avx512vl"),
}
# Where Linux has other names for them than LLVM.
_LINUX_NAMES = {"lahf_lm": "sahf", "sse4_2": "sse4.2", "bmi1": "bmi", "abm": "lzcnt"}
# Mach-O, and COFF for x86-64 and ARM.
_OTHER_FORMATS = (b"\xcf\xfa\xed\xfe", b"\x64\x86", b"\x64\xaa")


def _host_features() -> Any:
    import llvmlite.binding as llvm

    try:
        return llvm.get_host_cpu_features()
    except RuntimeError:
        return llvm.FeatureMap()


def _linux_features() -> dict[str, bool]:
    """Those of an x86-64 CPU under Linux, found without importing LLVM; else none."""
    with suppress(OSError), open("/proc/cpuinfo", encoding="ascii", errors="replace") as lines:
        if os.uname().machine == "x86_64":
            flags = next((line.split()[2:] for line in lines if line.startswith("flags")), [])
            return {_LINUX_NAMES.get(flag, flag): True for flag in flags}
    return {}


def level_of(features: Any) -> str:
    """The highest level of x86-64 that a CPU with these features runs."""
    best = "x86-64"
    for level, needed in X86_LEVELS.items():
        if not all(features.get(name) for name in needed):
            break
        best = level
    return best


@cache
def host_level() -> str:
    """What to compile for: a level of x86-64, or on other processors this very model."""
    if features := _linux_features():
        return level_of(features)
    import llvmlite.binding as llvm

    if llvm.get_process_triple().startswith("x86_64"):
        return level_of(_host_features())
    return f"{llvm.get_host_cpu_name()} {_host_features().flatten()}"


def target_machine(level: str) -> Any:
    import llvmlite.binding as llvm

    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    target = llvm.Target.from_triple(llvm.get_process_triple())
    cpu, _, features = level.partition(" ")
    relocation = "static" if target.name.startswith("x86") else "default"
    return target.create_target_machine(
        cpu, features, opt=2, reloc=relocation, codemodel="jitdefault", jit=True
    )


def is_loadable(code: bytes) -> bool:
    """Whether it is whole object code with our entry point, and needs nothing but C's library.

    LLVM ends the process on anything else.
    """
    if not code.startswith(elf.MAGIC):
        return code.startswith(_OTHER_FORMATS) and ENTRY_SYMBOL.encode() in code
    try:
        defined = {symbol.name: symbol.section != 0 for symbol in elf.symbols(code)}
    except (struct.error, IndexError, ValueError):
        return False
    return defined.get(ENTRY_SYMBOL, False) and all(
        is_defined or name in C_LIBRARY for name, is_defined in defined.items() if name
    )


def link(code: bytes) -> tuple[int, Any]:
    """The address of the entry point, and the object that owns its memory."""
    if loaded := elf.load(code, ENTRY_SYMBOL):
        return loaded
    import llvmlite.binding as llvm

    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), target_machine(host_level()))
    engine.add_object_file(llvm.ObjectFileRef.from_data(code))
    engine.finalize_object()
    if not (address := engine.get_function_address(ENTRY_SYMBOL)):
        raise RuntimeError("its entry point was not found")
    return address, engine
