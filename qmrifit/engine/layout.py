"""How a declaration lies in memory. A kernel and its caller both take it from here."""

import math
import struct
from collections.abc import Iterator, Mapping
from functools import cache
from types import SimpleNamespace
from typing import Any, get_type_hints

import numpy as np

from qmrifit.engine.dialect import Cells, Holds
from qmrifit.frozen import frozen

SCALARS = (int, float, bool)


@frozen
class Field:
    name: str
    # `Holds`, one of SCALARS, or another declaration.
    kind: Any
    # Where its two words begin: a value or an address, and a size.
    slot: int


@cache
def fields(declaration: type) -> dict[str, Field]:
    found = {}
    for position, (name, hint) in enumerate(get_type_hints(declaration, include_extras=True).items()):
        kind = getattr(hint, "__metadata__", [hint])[0]
        if not (isinstance(kind, Holds) or kind in SCALARS or _is_declaration(kind)):
            raise TypeError(f"{declaration.__name__}.{name}: a kernel cannot take a {hint}")
        found[name] = Field(name, kind, 2 * position)
    return found


def _is_declaration(kind: Any) -> bool:
    return isinstance(kind, type) and (issubclass(kind, Cells) or hasattr(kind, "is_declared"))


def describe(kind: Any) -> str:
    """Changes whenever the layout does."""
    if not _is_declaration(kind):
        return repr(kind)
    return "{" + ", ".join(f"{name}: {describe(field.kind)}" for name, field in fields(kind).items()) + "}"


@frozen
class Packed:
    """A declaration's values as machine code reads them, and the arrays that those point into."""

    words: np.ndarray
    address: int
    kept: list[Any]


def pack(declaration: type, values: Any, width: int) -> Packed:
    # Tables and cells that were placed once are packed once.
    if isinstance(values, SimpleNamespace):
        return vars(values).get("_packed") or vars(values).setdefault(
            "_packed", _pack(declaration, values, width)
        )
    return _pack(declaration, values, width)


def _pack(declaration: type, values: Any, width: int) -> Packed:
    words: list[int] = []
    kept: list[Any] = []
    for name, field in fields(declaration).items():
        value, kind = getattr(values, name), field.kind
        if kind is float:
            words += [*struct.unpack("q", struct.pack("d", value)), 0]
        elif kind in SCALARS:
            words += [int(value), 0]
        elif isinstance(kind, Holds):
            lanes = width if kind.item in ("lanes", "rows") else 1
            _check(value, item_type(kind, width), lanes, f"{declaration.__name__}.{name}")
            kept.append(value)
            words += [value.ctypes.data, value.size // lanes]
        else:
            kept.append(inner := pack(kind, value, width))
            words += [inner.address, 0]
    array = np.array(words, np.int64)
    return Packed(array, array.ctypes.data, kept)


def item_type(kind: Holds, width: int) -> str:
    if kind.item == "lanes" and width == 1:
        return "float64"
    return "float32" if kind.item in ("lanes", "rows") else kind.item


def _check(array: Any, dtype: str, lanes: int, name: str) -> None:
    if not (isinstance(array, np.ndarray) and array.dtype == dtype and array.flags.c_contiguous):
        raise TypeError(f"{name} must be a contiguous array of {dtype}")
    if array.size % lanes:
        raise TypeError(f"{name} must hold a multiple of {lanes} values")


def as_declared(declaration: type, values: Any) -> SimpleNamespace:
    """Tables that a kernel only reads, with each list or array in the type that is declared for it."""
    converted = SimpleNamespace()
    for name, field in fields(declaration).items():
        value = getattr(values, name)
        if isinstance(field.kind, Holds):
            value = np.ascontiguousarray(value, field.kind.item).ravel()
        elif field.kind not in SCALARS:
            value = as_declared(field.kind, value)
        setattr(converted, name, value)
    return converted


def cell_lengths(declaration: type, sizes: Mapping[str, int]) -> Iterator[tuple[Field, int]]:
    """How many values of a voxel each field takes."""
    for name, field in fields(declaration).items():
        if name == "flat":
            continue
        if not isinstance(field.kind, Holds):
            yield field, count_cells(field.kind, sizes)
        elif not field.kind.is_array:
            yield field, 1
        elif not field.kind.length and name not in sizes:
            raise TypeError(f"{declaration.__name__}.{name} needs a length: give it in the model's sizes")
        else:
            yield field, math.prod(sizes[key] for key in field.kind.length or (name,))


def count_cells(declaration: type, sizes: Mapping[str, int]) -> int:
    return sum(length for _, length in cell_lengths(declaration, sizes))


def place_cells(declaration: type, sizes: Mapping[str, int], memory: np.ndarray) -> SimpleNamespace:
    """Shares out the rows of `memory`, whose columns are lanes, among the fields."""
    placed, start = SimpleNamespace(flat=memory), 0
    for field, length in cell_lengths(declaration, sizes):
        rows = memory[start : start + length]
        is_plain = isinstance(field.kind, Holds)
        setattr(placed, field.name, rows if is_plain else place_cells(field.kind, sizes, rows))
        start += length
    return placed
