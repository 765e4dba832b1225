"""Frozen dataclasses that are quick to define.

`dataclass(frozen=True)` compiles six methods for each class, which was half of the time that importing
qmrifit took. These classes share theirs. `replace`, `asdict` and `fields` work as usual.
"""

from dataclasses import MISSING, FrozenInstanceError, dataclass, field, fields
from typing import Any, TypeVar, dataclass_transform

_Class = TypeVar("_Class", bound=type)


def _initialise(self: Any, *positional: Any, **named: Any) -> None:
    declared, values = self.__dataclass_fields__, self.__dict__
    values.update(zip(declared, positional), **named)
    if len(values) != len(positional) + len(named) or not named.keys() <= declared.keys():
        raise TypeError(f"{type(self).__name__} takes each of {', '.join(declared)} once")
    for name, item in declared.items() if len(values) < len(declared) else ():
        if name not in values:
            if item.default is MISSING and item.default_factory is MISSING:
                raise TypeError(f"{type(self).__name__} needs {name}")
            values[name] = item.default_factory() if item.default is MISSING else item.default
    if hasattr(self, "__post_init__"):
        self.__post_init__()


def _refuse(self: Any, name: str, *_value: Any) -> None:
    raise FrozenInstanceError(f"{type(self).__name__}.{name} cannot be changed")


def _text(self: Any) -> str:
    shown = (f"{item.name}={getattr(self, item.name)!r}" for item in fields(self) if item.repr)
    return f"{type(self).__qualname__}({', '.join(shown)})"


def _compared(self: Any) -> tuple[Any, ...]:
    return tuple([getattr(self, name) for name, item in self.__dataclass_fields__.items() if item.compare])


def _equal(self: Any, other: Any) -> Any:
    return _compared(self) == _compared(other) if type(other) is type(self) else NotImplemented


def _hash(self: Any) -> int:
    return hash(_compared(self))


def _freeze(cls: Any, **more: Any) -> Any:
    # Without a docstring, `dataclass` would take long to write one.
    cls.__doc__ = cls.__doc__ or cls.__name__
    dataclass(init=False, repr=False, eq=False)(cls)
    cls.__dataclass_params__.frozen = True
    shared = {"__init__": _initialise, "__setattr__": _refuse, "__delattr__": _refuse, "__repr__": _text}
    for name, method in (shared | more).items():
        setattr(cls, name, method)
    return cls


@dataclass_transform(frozen_default=True, field_specifiers=(field,))
def frozen(cls: _Class) -> _Class:
    """Instances are equal if their fields are."""
    return _freeze(cls, __eq__=_equal, __hash__=_hash)


@dataclass_transform(frozen_default=True, eq_default=False, field_specifiers=(field,))
def frozen_unique(cls: _Class) -> _Class:
    """Each instance equals only itself."""
    return _freeze(cls)
