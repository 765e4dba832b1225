"""Teaches numba the dialect: lanes as LLVM vectors, and declarations and arrays as bare addresses.

This is the only module that uses numba's private parts, and only the compiler's process imports it.
If it fails, `ordinary` compiles the same kernels.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import cfunc, types
from numba.core import cgutils, codegen, compiler, typed_passes, untyped_passes
from numba.core.compiler_machinery import PassManager
from numba.core.typeconv import Conversion
from numba.core.typing.templates import AbstractTemplate, AttributeTemplate, infer_getattr, infer_global
from numba.extending import (
    lower_builtin,
    lower_cast,
    lower_getattr,
    lower_getattr_generic,
    lower_setattr_generic,
    models,
    overload,
    register_model,
)

from qmrifit.engine import dialect, vector_math
from qmrifit.engine.dialect import WIDTH, Holds
from qmrifit.engine.layout import SCALARS, fields
from qmrifit.engine.ordinary import register_functions

_INT, _WORD = ir.IntType(32), ir.IntType(64)
_FLOATS, _INTS, _BITS = (ir.VectorType(item, WIDTH) for item in (ir.FloatType(), _INT, ir.IntType(1)))
# Fused multiply-add, and nothing that would reorder `vector_math`.
_FLAGS = ("contract",)


class _Vector(types.Type):
    """Lanes or a mask. A scalar becomes one wherever they meet."""

    def __init__(self, name: str, llvm: Any, scalars: Any) -> None:
        super().__init__(name)
        self.llvm, self.scalars = llvm, scalars

    def unify(self, _context: Any, other: Any) -> Any:
        return self if isinstance(other, self.scalars) else None

    def can_convert_from(self, _context: Any, other: Any) -> Any:
        return Conversion.safe if isinstance(other, self.scalars) else None


class _Span(types.Type):
    def __init__(self, item: Any) -> None:
        super().__init__(f"array of {item}")
        self.item = item


class Declaration(types.Type):
    def __init__(self, declaration: type, width: int) -> None:
        super().__init__(f"{declaration.__module__}.{declaration.__name__}/{width}")
        self.declaration, self.width = declaration, width


LANES, MASK = _Vector("Lanes", _FLOATS, (types.Integer, types.Float)), _Vector("Mask", _BITS, types.Boolean)
register_model(_Vector)(lambda manager, kind: models.PrimitiveModel(manager, kind, kind.llvm))
register_model(Declaration)(lambda manager, kind: models.PrimitiveModel(manager, kind, _WORD.as_pointer()))
register_model(_Span)(
    lambda manager, kind: models.PrimitiveModel(
        manager, kind, ir.LiteralStructType([manager[kind.item].get_data_type().as_pointer(), _WORD])
    )
)


def _define(function: Any, typing: Callable[..., Any], takes: tuple[Any, ...], emit: Any) -> None:
    """`typing` gives a signature or None; `emit(builder, *values)` gives the code."""

    def generic(_self: Any, arguments: Any, _keywords: Any) -> Any:
        return typing(*arguments) if len(arguments) == len(takes) else None

    infer_global(function)(type("Template", (AbstractTemplate,), {"generic": generic}))
    lower_builtin(function, *takes)(lambda _context, builder, _signature, values: emit(builder, *values))


def _on_vectors(function: Any, result: Any, takes: tuple[Any, ...], emit: Any) -> None:
    def typing(*given: Any) -> Any:
        fits = all(kind == vector or isinstance(kind, vector.scalars) for kind, vector in zip(given, takes))
        return result(*takes) if fits and any(isinstance(kind, _Vector) for kind in given) else None

    _define(function, typing, (_Vector,) * len(takes), emit)


def _llvm(builder: Any, name: str, result: Any, *values: Any) -> Any:
    kind = ir.FunctionType(result, [value.type for value in values])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}"), values)


def _splat(builder: Any, value: Any) -> Any:
    first = builder.insert_element(ir.VectorType(value.type, WIDTH)(ir.Undefined), value, _INT(0))
    return builder.shuffle_vector(first, first, _INTS(None))


@lower_cast(types.Number, _Vector)
@lower_cast(types.Boolean, _Vector)
def _broadcast(context: Any, builder: Any, source: Any, target: Any, value: Any) -> Any:
    scalar = types.float32 if target == LANES else types.boolean
    return _splat(builder, context.cast(builder, value, source, scalar))


def _lesser(builder: Any, first: Any, second: Any) -> Any:
    return builder.select(builder.fcmp_ordered("<", second, first), second, first)


def _greater(builder: Any, first: Any, second: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", second, first), second, first)


def _clip(builder: Any, value: Any, low: Any, high: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", value, low), _lesser(builder, value, high), low)


def _power_of_two(builder: Any, exponent: Any) -> Any:
    # Adding 2^23 moves a whole number into the lowest bits.
    bits = builder.bitcast(builder.fadd(exponent, _FLOATS(2.0**23 + 127), flags=_FLAGS), _INTS)
    return builder.bitcast(builder.shl(bits, _INTS(23)), _FLOATS)


def _binary_exponent(builder: Any, x: Any) -> Any:
    biased = builder.lshr(builder.bitcast(x, _INTS), _INTS(23))
    return builder.sitofp(builder.sub(biased, _INTS(127)), _FLOATS)


def _for_lanes(series: Any) -> Any:
    return lambda x: series if x == LANES else None


def _define_arithmetic() -> None:
    pair = (LANES, LANES)
    for name, code in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
        for function in (getattr(operator, name), getattr(operator, f"i{name}")):
            _on_vectors(
                function, LANES, pair, lambda b, x, y, code=code: getattr(b, code)(x, y, flags=_FLAGS)
            )
    for name, sign in {"lt": "<", "le": "<=", "gt": ">", "ge": ">=", "eq": "=="}.items():
        _on_vectors(getattr(operator, name), MASK, pair, lambda b, x, y, s=sign: b.fcmp_ordered(s, x, y))
    _on_vectors(operator.ne, MASK, pair, lambda b, x, y: b.fcmp_unordered("!=", x, y))
    for function, code in {
        operator.and_: "and_",
        operator.iand: "and_",
        operator.or_: "or_",
        operator.ior: "or_",
    }.items():
        _on_vectors(function, MASK, (MASK, MASK), lambda b, x, y, code=code: getattr(b, code)(x, y))
    _on_vectors(operator.invert, MASK, (MASK,), lambda b, x: b.xor(x, _BITS(1)))
    _on_vectors(operator.neg, LANES, (LANES,), lambda b, x: b.fneg(x))
    _on_vectors(min, LANES, pair, _lesser)
    _on_vectors(max, LANES, pair, _greater)
    intrinsics: dict[Any, str] = {abs: "fabs", math.sqrt: "sqrt", math.floor: "floor"}
    for function, code in intrinsics.items():
        _on_vectors(function, LANES, (LANES,), lambda b, x, c=code: _llvm(b, f"{c}.v{WIDTH}f32", _FLOATS, x))
    _on_vectors(vector_math.power_of_two, LANES, (LANES,), _power_of_two)
    _on_vectors(vector_math.binary_exponent, LANES, (LANES,), _binary_exponent)
    for function, series in vector_math.FUNCTIONS.items():
        options = dialect.OPTIONS | _CALLED_ONLY | {"forceinline": True}
        overload(function, jit_options=options, strict=False)(_for_lanes(series))


def _common(*kinds: Any) -> Any:
    """The type that holds them all."""
    for vector in (LANES, MASK):
        if vector in kinds:
            return vector
    if all(isinstance(kind, types.Boolean) for kind in kinds):
        return types.boolean
    return types.int64 if all(isinstance(kind, types.Integer) for kind in kinds) else types.float64


def _type_where(mask: Any, *values: Any) -> Any:
    kind = _common(*values)
    if mask == MASK:
        kind = MASK if kind in (MASK, types.boolean) else LANES
    return kind(MASK if mask == MASK else types.boolean, kind, kind)


def _any_of(builder: Any, mask: Any) -> Any:
    if mask.type != _BITS:
        return mask
    return builder.icmp_unsigned("!=", builder.bitcast(mask, ir.IntType(WIDTH)), ir.IntType(WIDTH)(0))


def _address(builder: Any, span: Any, index: Any) -> Any:
    return builder.gep(builder.extract_value(span, 0), [index], inbounds=True)


def _gather(builder: Any, table: Any, index: Any) -> Any:
    last = builder.sub(builder.extract_value(table, 1), _WORD(1))
    if index.type != _FLOATS:
        inside = _clip(builder, index, index.type(0), builder.sitofp(last, index.type))
        return builder.load(_address(builder, table, builder.fptosi(inside, _WORD)))
    inside = _clip(builder, index, _FLOATS(0), _splat(builder, builder.sitofp(last, ir.FloatType())))
    places, values = builder.fptosi(inside, _INTS), _FLOATS(ir.Undefined)
    for lane in map(_INT, range(WIDTH)):
        value = builder.load(_address(builder, table, builder.extract_element(places, lane)))
        values = builder.insert_element(values, builder.fptrunc(value, ir.FloatType()), lane)
    return values


def _type_gather(table: Any, index: Any) -> Any:
    if table.item not in (types.float32, types.float64):
        return None
    return LANES(table, LANES) if index == LANES else table.item(table, types.float64)


def _span(builder: Any, pointer: Any, size: Any) -> Any:
    return cgutils.make_anonymous_struct(builder, [pointer, size])


def _define_primitives() -> None:
    anything, word = types.Any, types.int64

    def indexing(signature: Callable[[Any], Any]) -> Callable[..., Any]:
        return lambda span, index, *_: (
            signature(span) if isinstance(span, _Span) and isinstance(index, types.Integer) else None
        )

    def type_clip(*kinds: Any) -> Any:
        kind = _common(types.float64, *kinds)
        return kind(kind, kind, kind)

    _define(dialect.where, _type_where, (anything,) * 3, lambda b, mask, x, y: b.select(mask, x, y))
    _define(dialect.any_of, lambda mask: types.boolean(_common(mask)), (anything,), _any_of)
    _define(dialect.clip, type_clip, (anything,) * 3, _clip)
    _define(dialect.gather, _type_gather, (_Span, anything), _gather)
    _define(
        dialect.part,
        indexing(lambda span: span(span, word, word)),
        (_Span, word, word),
        lambda b, span, start, size: _span(b, _address(b, span, start), size),
    )
    _define(
        operator.getitem,
        indexing(lambda span: span.item(span, word)),
        (_Span, word),
        lambda b, span, index: b.load(_address(b, span, index), align=1),
    )
    _define(
        operator.setitem,
        indexing(lambda span: types.void(span, word, span.item)),
        (_Span, word, anything),
        lambda b, span, index, value: b.store(value, _address(b, span, index), align=1) and None,
    )


def _field_type(owner: Declaration, name: str) -> Any:
    kind = fields(owner.declaration)[name].kind
    if kind in SCALARS:
        return {int: types.int64, float: types.float64, bool: types.boolean}[kind]
    if not isinstance(kind, Holds):
        return Declaration(kind, owner.width)
    lanes = {"lanes": types.float64, "rows": types.float32}
    item = (
        getattr(types, kind.item)
        if kind.item not in lanes
        else LANES
        if owner.width > 1
        else lanes[kind.item]
    )
    return _Span(item) if kind.is_array else item


@infer_getattr
class _Fields(AttributeTemplate):
    key = Declaration

    def generic_resolve(self, owner: Declaration, name: str) -> Any:
        return _field_type(owner, name) if name in fields(owner.declaration) else None


@infer_getattr
class _Size(AttributeTemplate):
    key = _Span

    def resolve_size(self, _span: _Span) -> Any:
        return types.int64


lower_getattr(_Span, "size")(lambda _context, builder, _kind, span: builder.extract_value(span, 1))


def _word(builder: Any, words: Any, slot: int) -> Any:
    value = builder.load(builder.gep(words, [_WORD(slot)]))
    # No store of the kernel's can change it, so it may leave a loop.
    value.set_metadata("invariant.load", builder.module.add_metadata([]))
    return value


@lower_getattr_generic(Declaration)
def _get_field(context: Any, builder: Any, owner: Declaration, words: Any, name: str) -> Any:
    field, kind = fields(owner.declaration)[name], _field_type(owner, name)
    word, llvm = _word(builder, words, field.slot), context.get_value_type(kind)
    if field.kind in SCALARS:
        return builder.trunc(word, llvm) if field.kind is bool else builder.bitcast(word, llvm)
    if isinstance(kind, Declaration):
        return builder.inttoptr(word, llvm)
    if isinstance(kind, _Span):
        return _span(builder, builder.inttoptr(word, llvm.elements[0]), _word(builder, words, field.slot + 1))
    return builder.load(builder.inttoptr(word, llvm.as_pointer()), align=1)


@lower_setattr_generic(Declaration)
def _set_field(context: Any, builder: Any, signature: Any, values: Any, name: str) -> None:
    (owner, given), (words, value) = signature.args, values
    field = fields(owner.declaration)[name]
    if not isinstance(field.kind, Holds) or field.kind.is_array:
        raise TypeError(f"{name} is no single value of a voxel, so it cannot be assigned to")
    value = context.cast(builder, value, given, _field_type(owner, name))
    builder.store(
        value, builder.inttoptr(_word(builder, words, field.slot), value.type.as_pointer()), align=1
    )


def _unify_named(self: Any, context: Any, other: Any) -> Any:
    """Inference may meet a named tuple before it knows that a sum in it has become lanes."""
    if getattr(other, "instance_class", None) is not self.instance_class:
        return None
    items = [context.unify_pairs(*pair) for pair in zip(self, other)]
    return None if None in items else types.BaseTuple.from_types(items, self.instance_class)


class _Library(codegen.JITCodeLibrary):
    """Only keeps a function's LLVM text. numba's own would link, optimise and assemble every function."""

    texts: tuple[str, ...] = ()

    def add_ir_module(self, module: Any) -> None:
        self.texts += (str(module),)

    def finalize(self) -> None:
        self._finalized = True

    def get_pointer_to_function(self, _name: str) -> int:
        return 0

    def with_callees(self) -> list["_Library"]:
        return [
            self,
            *(each for other in dict.fromkeys(self._linking_libraries) for each in other.with_callees()),
        ]


class _Pipeline(compiler.CompilerBase):
    """The passes that the dialect needs, of numba's thirty."""

    def define_pipelines(self) -> list[Any]:
        manager = PassManager("nopython")
        for step in (
            untyped_passes.TranslateByteCode,
            untyped_passes.FixupArgs,
            untyped_passes.IRProcessing,
            untyped_passes.DeadBranchPrune,
            untyped_passes.GenericRewrites,
            untyped_passes.ReconstructSSA,
            typed_passes.NopythonTypeInference,
            typed_passes.PreLowerStripPhis,
            typed_passes.IRLegalization,
            typed_passes.NativeLowering,
            typed_passes.NoPythonBackend,
        ):
            manager.add_pass(step)
        manager.finalize()
        return [manager]


# No reference counts; and for all but the entry point, no way in from Python or C.
_BARE: dict[str, Any] = {"pipeline_class": _Pipeline, "_nrt": False}
_CALLED_ONLY = _BARE | {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}


def _remembered(resolve: Any) -> Any:
    """numba tries every rule for `+` anew at each `+`, which is a quarter of its time."""
    signatures: dict[Any, Any] = {}

    def get_call_type(self: Any, context: Any, arguments: Any, keywords: Any) -> Any:
        key = (self, *arguments, *dict(keywords).items())
        if key not in signatures:
            signatures[key] = resolve(self, context, arguments, keywords)
        return signatures[key]

    return get_call_type


def llvm_texts(function: Any, declaration: type, width: int) -> tuple[str, list[str]]:
    """The name of a kernel's C entry point, and the LLVM modules of all that it calls."""
    register_functions(**_CALLED_ONLY)
    signature = types.void(Declaration(declaration, width))
    compiled = cfunc(signature, **_BARE, **dialect.OPTIONS)(function)
    libraries = dict.fromkeys(compiled._library.with_callees())
    return compiled.native_name, [text for library in libraries for text in library.texts]


types.Function.get_call_type = _remembered(types.Function.get_call_type)
codegen.JITCPUCodegen._library_class = _Library
codegen.JITCPUCodegen.set_env = lambda *_: None
types.NamedTuple.unify = types.NamedUniTuple.unify = _unify_named
_define_arithmetic()
_define_primitives()
