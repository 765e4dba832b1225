"""The language of kernels: plain Python that numba compiles, with no allocation and no exception.

A value of type `Lanes` holds one float32 for each of 16 voxels. Arithmetic, comparisons, `abs`, `min`,
`max` and the functions of `math` act on all lanes at once. Lanes cannot go separate ways, so a choice
between values is `where`, and a loop runs while `any_of` its lanes needs it.

The same source also compiles for one voxel at a time, where `Lanes` is a float64 and the functions below
mean just what they say. Nothing here imports numba.
"""

from collections.abc import Callable
from typing import Annotated, Any, Literal, TypeVar, dataclass_transform

from qmrifit.frozen import frozen

WIDTH = 16
# NaN and infinity keep their meaning: they are how bad voxels are recognised.
OPTIONS: dict[str, Any] = {
    "error_model": "numpy",
    "fastmath": {"contract", "reassoc", "nsz", "arcp"},
}
_Function = TypeVar("_Function", bound=Callable[..., Any])
_Class = TypeVar("_Class", bound=type)


@frozen
class Holds:
    """What a field of a declaration holds."""

    # A NumPy type; or "lanes"; or "rows", which are lanes that stay float32 in memory.
    item: str
    is_array: bool = True
    # The length of a `Cells` array. If none is named, the model's `sizes` gives it.
    length: tuple[Literal["signals", "parameters"], ...] = ()
    is_amplitude: bool = False
    is_signed: bool = False


# Flat arrays, indexed from 0 to `size` - 1. Nothing checks the index.
Doubles = Annotated[Any, Holds("float64")]
Floats = Annotated[Any, Holds("float32")]
Integers = Annotated[Any, Holds("int64")]
Bytes = Annotated[Any, Holds("uint8")]

Lanes = Annotated[float, Holds("lanes", is_array=False)]
LaneArray = Annotated[Any, Holds("lanes")]
Rows = Annotated[Any, Holds("rows")]
PerSignal = Annotated[Any, Holds("lanes", length=("signals",))]
PerParameter = Annotated[Any, Holds("lanes", length=("parameters",))]
PerSignalAndParameter = Annotated[Any, Holds("lanes", length=("signals", "parameters"))]
PerParameterPair = Annotated[Any, Holds("lanes", length=("parameters", "parameters"))]
# A map in the units of the signals. A kernel sees them divided by their peak; the engine undoes that.
Amplitude = Annotated[float, Holds("lanes", is_array=False, is_amplitude=True)]
Amplitudes = Annotated[Any, Holds("lanes", is_amplitude=True)]
# A known value that may be zero or negative. Any other is missing where it is not positive.
Signed = Annotated[float, Holds("lanes", is_array=False, is_signed=True)]
# The outcome of a comparison, for `&`, `|`, `~`, `where` and `any_of`.
Mask = Any
# A code of `status`, for each lane.
Status = Any


@dataclass_transform(frozen_default=True, kw_only_default=True)
def declared(cls: _Class) -> _Class:
    """Names what the caller gives a kernel: arrays, int, float, bool, or other declared classes."""
    # Like a dataclass, which would take longer to make than most kernels take to load.
    names = {name for base in cls.__mro__ for name in vars(base).get("__annotations__", ())}

    def initialise(self: Any, **values: Any) -> None:
        if values.keys() != names:
            raise TypeError(f"{cls.__name__} takes {sorted(names)}, not {sorted(values)}")
        vars(self).update(values)

    cls.__init__, cls.is_declared = initialise, True  # type: ignore[misc, attr-defined]
    return cls


class Cells:
    """Names values that each voxel has, and that the engine finds room for. A kernel may assign to them."""

    # All of them, one after another.
    flat: LaneArray


class Nothing(Cells):
    """For a kernel that knows, or needs, nothing more."""


@declared
class Range:
    low: float
    high: float


# The functions that kernels may call, and whether each is always inlined.
COMPILED: dict[Callable[..., Any], bool] = {}


def jit(function: _Function) -> _Function:
    COMPILED[function] = False
    return function


def inline(function: _Function) -> _Function:
    """For a small function in an inner loop."""
    COMPILED[function] = True
    return function


def where(mask: Mask, chosen: Any, otherwise: Any) -> Any:
    return chosen if mask else otherwise


def any_of(mask: Mask) -> bool:
    return mask


def clip(value: Lanes, low: Lanes, high: Lanes) -> Lanes:
    """NaN gives `low`."""
    return min(value, high) if value > low else low


def gather(table: Any, index: Lanes) -> Lanes:
    """Each lane's own entry of a table of numbers. The index is rounded down, and kept inside the table."""
    return table[int(clip(index, 0.0, table.size - 1.0))]


def part(array: Any, start: int, size: int) -> Any:
    """A view."""
    return array[start : start + size]


# `lowering` gives each of these its machine code.
PRIMITIVES = (where, any_of, clip, gather, part)


@inline
def dot(first: Any, second: Any) -> Lanes:
    total = 0.0
    for i in range(first.size):
        total += first[i] * second[i]
    return total


@inline
def copy(source: Any, target: Any) -> None:
    for i in range(source.size):
        target[i] = source[i]


@inline
def fill(target: Any, value: Lanes) -> None:
    for i in range(target.size):
        target[i] = value
