"""The dialect that kernels are written in: no allocation, no exceptions, arrays passed by address."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from llvmlite import ir
from numba import types
from numba.extending import intrinsic
from numba.np.arrayobj import populate_array

Array = Any
_Function = TypeVar("_Function", bound=Callable[..., Any])

# NaN and infinity keep their meaning: they are how bad voxels are recognised.
OPTIONS: dict[str, Any] = {
    "error_model": "numpy",
    "fastmath": {"contract", "reassoc", "nsz", "arcp"},
    "_nrt": False,
}
_INTERNAL: dict[str, Any] = OPTIONS | {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}


def jit(function: _Function) -> _Function:
    return cast(_Function, numba.njit(**_INTERNAL)(function))


def inline(function: _Function) -> _Function:
    """For small or once-called functions, where passing arrays would cost more than the work."""
    return cast(_Function, numba.njit(forceinline=True, **_INTERNAL)(function))


def _view(context: Any, builder: Any, kind: Any, pointer: Any, size: Any) -> Any:
    """Build an array that owns nothing, so that it needs no reference count."""
    array = context.make_array(kind)(context, builder)
    itemsize = context.get_constant(types.intp, kind.dtype.bitwidth // 8)
    populate_array(array, pointer, shape=[size], strides=[itemsize], itemsize=itemsize, meminfo=None)
    return array._getvalue()


def _load_pair(builder: Any, pointer: Any, position: Any) -> tuple[Any, Any]:
    following = builder.add(position, position.type(1))
    return builder.load(builder.gep(pointer, [position])), builder.load(builder.gep(pointer, [following]))


@intrinsic
def _argument(_typing: Any, arguments: Any, position: Any, dtype: Any) -> Any:
    kind = types.Array(dtype.dtype, 1, "C")

    def generate(context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        address, size = _load_pair(builder, values[0], builder.add(values[1], values[1]))
        pointer = builder.inttoptr(address, context.get_data_type(kind.dtype).as_pointer())
        return _view(context, builder, kind, pointer, size)

    return kind(arguments, types.intp, dtype), generate


@intrinsic
def _part(_typing: Any, array: Any, start: Any, size: Any) -> Any:
    def generate(context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        data = context.make_array(array)(context, builder, values[0]).data
        return _view(context, builder, array, builder.gep(data, [values[1]]), values[2])

    return array(array, types.intp, types.intp), generate


@intrinsic
def _table(_typing: Any, tables: Any, position: Any) -> Any:
    def generate(context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        data = context.make_array(tables)(context, builder, values[0]).data
        start, stop = (builder.fptosi(end, values[1].type) for end in _load_pair(builder, data, values[1]))
        return _view(context, builder, tables, builder.gep(data, [start]), builder.sub(stop, start))

    return tables(tables, types.intp), generate


@intrinsic
def _call_address(_typing: Any, address: Any, arguments: Any) -> Any:
    def generate(context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        kind = ir.FunctionType(ir.VoidType(), [values[1].type])
        builder.call(builder.inttoptr(values[0], kind.as_pointer()), [values[1]])
        return context.get_dummy_value()

    return types.void(types.int64, arguments), generate


# call_address(address, arguments): run another kernel.
call_address: Callable[[int, Any], None] = cast(Any, _call_address)
# argument(arguments, position, dtype): the array that `native.call` was given there, flattened.
argument: Callable[[Any, int, Any], Array] = cast(Any, _argument)
# part(array, start, size): a view, without the bounds arithmetic of a slice.
part: Callable[[Array, int, int], Array] = cast(Any, _part)
# table(tables, position): one of a `VoxelModel`'s tables.
table: Callable[[Array, int], Array] = cast(Any, _table)


@inline
def clip(value: float, low: float, high: float) -> float:
    """NaN gives `low`, so that the result is always safe as an index."""
    return min(value, high) if value > low else low


@inline
def dot(first: Array, second: Array) -> float:
    total = 0.0
    for i in range(first.size):
        total += first[i] * second[i]
    return total


@inline
def copy(source: Array, target: Array) -> None:
    for i in range(source.size):
        target[i] = source[i]


@inline
def fill(target: Array, value: float) -> None:
    for i in range(target.size):
        target[i] = value
