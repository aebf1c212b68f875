"""`@frozen`: a frozen dataclass that takes a sixth of the time to define.

`dataclass(frozen=True)` writes and compiles six methods for each class, which came to a fifth of a small study. Here
only `__init__` is compiled. The classes that gramfed exports are ordinary frozen dataclasses, so that a user's can
inherit from them.
"""

import operator
from collections.abc import Callable
from dataclasses import FrozenInstanceError, dataclass, field, fields
from typing import Any, TypeVar, dataclass_transform, overload

_Class = TypeVar("_Class", bound=type)


class KeepsHash:
    """A base for a frozen class that is a key again and again, and whose fields nest deeply. It is hashed once."""

    __slots__ = ("_hash",)

    def __getstate__(self) -> dict[str, Any]:
        """Leave the hash out of a copy, since text hashes differently in another process."""
        return vars(self)


@overload
def frozen(kind: _Class, /) -> _Class: ...
@overload
def frozen(*, eq: bool = True, repr: bool = True, kw_only: bool = False) -> Callable[[_Class], _Class]: ...
@dataclass_transform(frozen_default=True, field_specifiers=(field,))
def frozen(kind: Any = None, /, *, eq: bool = True, repr: bool = True, kw_only: bool = False) -> Any:
    def define(kind: Any) -> Any:
        dataclass(kind, eq=False, repr=False, kw_only=kw_only)
        methods: dict[str, object] = {"__setattr__": _set_once, "__delattr__": _refuse}
        if eq:
            methods |= _comparing(kind)
        if repr:
            methods["__repr__"] = _repr
        for name, method in methods.items():
            if vars(kind).get(name) is None:  # a class that defines `__eq__` alone has None as its `__hash__`
                setattr(kind, name, method)
        return kind

    return define if kind is None else define(kind)


def _set_once(self: object, name: str, value: object) -> None:
    if name in (values := self.__dict__):
        _refuse(self, name)
    values[name] = value


def _refuse(self: object, name: str) -> None:
    raise FrozenInstanceError(f"cannot change {name!r} of a {type(self).__name__}")


def _comparing(kind: Any) -> dict[str, object]:
    compared = [each for each in fields(kind) if each.compare]
    key = operator.attrgetter("__class__", *(each.name for each in compared))
    hashed = operator.attrgetter("__class__", *(each.name for each in compared if each.hash is not False))

    def kept_hash(self: Any) -> int:
        if (known := getattr(self, "_hash", None)) is None:
            object.__setattr__(self, "_hash", known := hash(hashed(self)))
        return known

    return {
        "__eq__": lambda self, other: key(self) == key(other) if type(other) is type(self) else NotImplemented,
        "__hash__": kept_hash if issubclass(kind, KeepsHash) else lambda self: hash(hashed(self)),
    }


def _repr(self: Any) -> str:
    shown = (f"{each.name}={getattr(self, each.name)!r}" for each in fields(self) if each.repr)
    return f"{type(self).__qualname__}({', '.join(shown)})"
