"""The names under which users know the exported classes."""

import inspect
from typing import TypeVar

_Class = TypeVar("_Class", bound=type)


def known_to_users(kind: _Class) -> _Class:
    """Make `PublicResult` call itself `gramfed.Result`, in messages, in help and in pickles."""
    name = kind.__name__.removeprefix("Public")
    for member in vars(kind).values():
        if inspect.isfunction(method := inspect.unwrap(getattr(member, "__func__", member))):
            method.__qualname__ = f"{name}.{method.__name__}"
    kind.__name__, kind.__qualname__, kind.__module__ = name, name, "gramfed"
    return kind
