"""numba's ordinary compilation, for when a kernel cannot be made into object code.

It fits one voxel at a time, and compiles in every run. It uses only numba's documented interface.
"""

import threading
from collections import namedtuple
from collections.abc import Callable
from functools import cache
from typing import Any

import numba
import numpy as np
from numba.extending import register_jitable, typeof_impl

from qmrifit.engine.dialect import COMPILED, OPTIONS, PRIMITIVES, Cells, Holds
from qmrifit.engine.layout import SCALARS, fields
from qmrifit.frozen import frozen

_registered: set[Callable[..., Any]] = set()
_lock = threading.Lock()


def register_functions(*others: Callable[..., Any], **options: Any) -> None:
    """Lets compiled code call the functions that are marked for it."""
    with _lock:
        for function, inlined in (COMPILED | dict.fromkeys(others, True)).items():
            if function not in _registered:
                register_jitable(forceinline=inlined, **OPTIONS, **options)(function)
                _registered.add(function)


def compile_ordinarily(function: Callable[..., None], declaration: type) -> Callable[[Any], None]:
    register_functions(*PRIMITIVES)
    compiled = numba.njit(nogil=True, **OPTIONS)(function)
    return lambda values: compiled(_converted(declaration, values))


@frozen
class _Record:
    """Stands for a NumPy record, which could not hand over its memory: `flat` overlaps the other fields."""

    data: memoryview
    dtype: np.dtype


typeof_impl.register(_Record)(lambda record, _context: numba.from_dtype(record.dtype))


@cache
def _tuple_type(declaration: type) -> Any:
    return namedtuple(declaration.__name__.strip("_"), fields(declaration))


def _converted(kind: Any, value: Any) -> Any:
    """A declaration as a named tuple; or, for its cells to be assigned to, as a record in their memory."""
    if kind in SCALARS:
        return kind(value)
    if isinstance(kind, Holds):
        return value.reshape(-1)
    if issubclass(kind, Cells) and value.flat.size:
        return _Record(value.flat.reshape(-1).data, _record_type(kind, value))
    inner = {name: _converted(field.kind, getattr(value, name)) for name, field in fields(kind).items()}
    return _tuple_type(kind)(**inner)


def _record_type(declaration: type, cells: Any) -> np.dtype:
    members, offset = {}, 0
    for name, field in fields(declaration).items():
        value = getattr(cells, name)
        if not isinstance(field.kind, Holds):
            dtype = _record_type(field.kind, value)
        else:
            dtype = np.dtype((value.dtype, (value.size,) if field.kind.is_array else ()))
        members[name] = (dtype, offset)
        offset += 0 if name == "flat" else dtype.itemsize
    return np.dtype(members)  # type: ignore[call-overload]
