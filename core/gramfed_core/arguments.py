"""A wrong argument to an exported function or class is an `ArgumentError` that names it.

The arguments are held to the signature only once a call has failed. So a sound call pays nothing, nothing that
works is refused, and a failure that no argument explains still shows as the bug that it is.
"""

import functools
import inspect
import numbers
import os
import reprlib
import types
import typing
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from typing import Any, TypeVar, cast

from gramfed_core.errors import ArgumentError, GramfedError
from gramfed_core.names import listed, printable, quoted, suggestion

_Function = TypeVar("_Function", bound=Callable[..., Any])
_Class = TypeVar("_Class", bound=type)

# For the types in a signature: what passes for one, and what a message calls it.
_KINDS: dict[object, tuple[Any, str]] = {
    str: (str, "text"),
    int: (numbers.Integral, "a whole number"),
    float: (numbers.Real, "a number"),
    bool: (bool, "True or False"),
    os.PathLike: (os.PathLike, "a path"),
    Mapping: (Mapping, "a dictionary"),
    Sequence: (Iterable, "a list"),
    types.NoneType: (types.NoneType, "None"),
}


def one_of(name: str, value: object, choices: Collection[str]) -> str:
    """Return an argument's value, and refuse one that is not among the choices."""
    if isinstance(value, str) and value in choices:
        return value
    hint = suggestion(value, choices) if isinstance(value, str) else ""
    raise ArgumentError(f"{name} must be one of {listed(choices)}, not {shown(value)}.{hint}")


def shown(value: object) -> str:
    """Return a wrong value as a message shows it: a plain one itself, and any other by its type."""
    if isinstance(value, str):
        return quoted(value)
    if value is None or isinstance(value, numbers.Number | bytes | list | tuple):
        return printable(reprlib.repr(value))
    return f"a value of type {printable(type(value).__name__)}"


def exported(function: _Function, keywords: Mapping[str, Any] | None = None) -> _Function:
    """Make a function explain a wrong argument. `keywords` are the names and types that its `**` takes."""

    @functools.wraps(function)
    def call(*positional: Any, **named: Any) -> Any:
        try:
            return function(*positional, **named)
        except (TypeError, ValueError, AttributeError) as error:
            fault = None if isinstance(error, GramfedError) else _fault(function, keywords or {}, positional, named)
            if fault is None:
                raise
            raise ArgumentError(f"{function.__qualname__.removesuffix('.__init__')}(): {fault}") from None

    return cast(_Function, call)


def exported_with(keywords: Mapping[str, Any]) -> Callable[[_Function], _Function]:
    return lambda function: exported(function, keywords)


def exported_class(kind: _Class) -> _Class:
    """Apply `exported` to the constructor and the public methods that the class itself defines."""
    for name, member in list(vars(kind).items()):
        if name == "__init__" or not name.startswith("_"):
            if isinstance(member, classmethod):
                setattr(kind, name, classmethod(exported(member.__func__)))
            elif inspect.isfunction(member):
                setattr(kind, name, exported(member))
    return kind


def _fault(
    function: Callable[..., Any], keywords: Mapping[str, Any], positional: Sequence[Any], named: Mapping[str, Any]
) -> str | None:
    signature = inspect.signature(function)
    own = {name: each.annotation for name, each in signature.parameters.items() if each.kind is not each.VAR_KEYWORD}
    hints = {**own, **keywords}
    known = [name for name in hints if name not in ("self", "cls") and not name.startswith("_")]
    takes = f"It takes {listed(known, 24) or 'no argument'}."
    for name in named:
        if name not in hints:
            return f"there is no argument {quoted(name)}.{suggestion(name, known) or ' ' + takes}"
    try:
        given = signature.bind(*positional, **named).arguments | dict(named)
    except TypeError as error:
        return f"{error}. {takes}"
    for name in (name for name in given if name in hints):
        if _has_null(given[name]):
            return f"{name} has a null character."
        if wanted := _wanted(given[name], _evaluated(hints[name], function)):
            return f"{name} must be {wanted}, not {shown(given[name])}."
    return None


def _has_null(value: object) -> bool:
    """Tell whether a text or a path has a null character, which no path may have."""
    items = value if isinstance(value, list | tuple) else [value]
    return any(isinstance(item, str | os.PathLike) and "\0" in str(item) for item in items)


def _evaluated(annotation: object, function: Callable[..., Any]) -> object:
    """Evaluate one annotation alone, since the function's others may name what only the type checker imports."""
    holder = types.SimpleNamespace(__annotations__={"hint": annotation})
    return typing.get_type_hints(holder, function.__globals__)["hint"]


def _wanted(value: object, hint: object) -> str:
    """Say what a value should be, or nothing if it fits. A type that `_KINDS` lacks is the function's to check."""
    options = typing.get_args(hint) if typing.get_origin(hint) in (types.UnionType, typing.Union) else (hint,)
    kinds = [typing.get_origin(option) or option for option in options]
    if any(kind not in _KINDS or isinstance(value, _KINDS[kind][0]) for kind in kinds):
        return ""
    unsaid = (types.NoneType, str) if os.PathLike in kinds else (types.NoneType,)
    return " or ".join(_KINDS[kind][1] for kind in kinds if kind not in unsaid)
