"""Typed results to JSON and back. An undefined number is NaN in Python and null in JSON."""

import dataclasses
import enum
import json
import math
import pkgutil
import types
import typing
from collections.abc import Iterator, Mapping
from typing import Any, TypeVar

import numpy as np

from gramfed_core.array_types import Floats
from gramfed_core.engine import json_text

_T = TypeVar("_T")
_encode = json.JSONEncoder(ensure_ascii=False, separators=(",", ":"), default=list).encode


def _fields(record: Any) -> dict[str, Any]:
    plain: dict[str, Any] = {}
    for field in dataclasses.fields(record):
        if written := field.metadata.get("json", True):
            plain |= getattr(record, field.name) if written == "inline" else {field.name: getattr(record, field.name)}
    return plain | {key: value for key, value in getattr(type(record), "absent_keys", {}).items() if key not in plain}


def json_pieces(value: Any) -> Iterator[bytes]:
    if isinstance(value, np.ndarray) and value.dtype == np.float64 and value.ndim in (1, 2) and value.size:
        for place, rows in enumerate(json_text.strips(np.atleast_2d(value))):
            yield from (b"],[" if place else b"[" * value.ndim, b"],[".join(rows))
        yield b"]" * value.ndim
    elif isinstance(value, np.generic) or (isinstance(value, np.ndarray) and not value.ndim):
        yield from json_pieces(value.item())
    elif isinstance(value, float):
        yield json_text.number(value)
    elif dataclasses.is_dataclass(value):
        yield from json_pieces(_fields(value))
    elif isinstance(value, Mapping):
        yield b"{"
        for place, (key, item) in enumerate(value.items()):
            yield (b"," if place else b"") + to_json(str(key)) + b":"
            yield from json_pieces(item)
        yield b"}"
    elif isinstance(value, list | tuple) and set(map(type, value)) == {int}:
        yield f"[{','.join(map(str, value))}]".encode()
    elif isinstance(value, list | tuple | np.ndarray) and set(map(type, value)) != {str}:
        yield b"[" + b",".join(map(to_json, value)) + b"]"
    else:
        yield _encode(value.value if isinstance(value, enum.Enum) else value).encode(errors="backslashreplace")


def to_json(value: Any) -> bytes:
    """Write compact JSON, with each float in the fewest digits that give it back."""
    return b"".join(json_pieces(value))


def from_json(kind: type[_T], value: Any, **given: Any) -> _T:
    """Read a dataclass from JSON, passing over unknown keys so that results may gain some. `given` overrides."""
    lazy = {path.partition(":")[2]: pkgutil.resolve_name(path) for path in getattr(kind, "lazy_types", ())}
    hints = typing.get_type_hints(kind, localns=lazy or None)
    known = {name: _convert(hints[name], item) for name, item in value.items() if name in hints and name not in given}
    return kind(**(known | given))


def _convert(hint: Any, value: Any) -> Any:
    origin, arguments = typing.get_origin(hint), typing.get_args(hint)
    if origin in (types.UnionType, typing.Union):
        lists = [each for each in arguments if isinstance(value, list) and typing.get_origin(each) is tuple]
        return None if value is None else _convert((lists or arguments)[0], value)
    if hint == Floats:
        return np.array(value, dtype=np.float64)
    if origin is tuple:
        return tuple(_convert(arguments[0], item) for item in value)
    if origin is dict:
        return {key: _convert(arguments[1], item) for key, item in value.items()}
    if isinstance(hint, type) and dataclasses.is_dataclass(hint):
        return from_json(hint, value)
    return math.nan if hint is float and value is None else value
