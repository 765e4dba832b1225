"""Reads 64-bit ELF object code, and loads the simple kind that kernels are on x86-64.

LLVM can load any, but importing it takes a tenth of a short run.
"""

import ctypes
import mmap
import struct
from collections.abc import Iterator
from typing import Any, NamedTuple

MAGIC = b"\x7fELF"
_SYMBOL_TABLE, _RELOCATIONS, _CONTENT = 2, 4, 1
_WRITABLE, _LOADED = 1, 2
_X86_64, _ABSOLUTE_ADDRESS = 62, 1


class _Section(NamedTuple):
    kind: int
    flags: int
    start: int
    size: int
    # For symbols, the section of their names; for relocations, `target` is the section that they change.
    link: int
    target: int
    alignment: int


class Symbol(NamedTuple):
    name: str
    # 0 if the object does not define it.
    section: int
    offset: int


def _sections(code: bytes) -> list[_Section]:
    table, count = struct.unpack_from("=40xQ12xH", code)
    return [_Section(*struct.unpack_from("=4xIQ8xQQIIQ8x", code, table + 64 * i)) for i in range(count)]


def symbols(code: bytes) -> Iterator[Symbol]:
    sections = _sections(code)
    for table in (section for section in sections if section.kind == _SYMBOL_TABLE):
        names = sections[table.link].start
        for name, section, offset in struct.iter_unpack(
            "=I2xHQ8x", code[table.start : table.start + table.size]
        ):
            yield Symbol(code[names + name : code.index(b"\0", names + name)].decode(), section, offset)


def load(code: bytes, entry: str) -> tuple[int, Any] | None:
    """The address of a symbol and the memory that it lies in; None if the code needs a real linker."""
    if not code.startswith(MAGIC) or struct.unpack_from("=18xH", code) != (_X86_64,):
        return None
    sections, places, size = _sections(code), {}, 0
    for index, section in enumerate(sections):
        if section.flags & _WRITABLE:
            return None
        if section.flags & _LOADED and section.kind == _CONTENT:
            places[index] = size + -size % max(section.alignment, 1)
            size = places[index] + section.size
    memory, library = mmap.mmap(-1, size, mmap.MAP_PRIVATE), ctypes.CDLL(None)
    base = ctypes.addressof(ctypes.c_char.from_buffer(memory))
    for index, place in places.items():
        section = sections[index]
        memory[place : place + section.size] = code[section.start : section.start + section.size]

    def address(symbol: Symbol) -> int | None:
        if symbol.section:
            return base + places[symbol.section] + symbol.offset if symbol.section in places else None
        function = getattr(library, symbol.name, None)
        return ctypes.cast(function, ctypes.c_void_p).value if function else None

    known = list(symbols(code))
    for table in (
        section for section in sections if section.kind == _RELOCATIONS and section.target in places
    ):
        for offset, kind, number, addend in struct.iter_unpack(
            "=QIIq", code[table.start : table.start + table.size]
        ):
            if kind != _ABSOLUTE_ADDRESS or (found := address(known[number])) is None:
                return None
            struct.pack_into("=Q", memory, places[table.target] + offset, found + addend)
    if library.mprotect(ctypes.c_void_p(base), ctypes.c_size_t(size), mmap.PROT_READ | mmap.PROT_EXEC):
        return None
    start = next(address(symbol) for symbol in known if symbol.name == entry)
    return (start, memory) if start else None
