"""Strict reading and plain writing of the TOML that people edit: plans, policies and invitations."""

import contextlib
import math
import re
import tomllib
from collections.abc import Collection, Iterable
from typing import Any

from gramfed_core import limits
from gramfed_core.errors import PlanError
from gramfed_core.names import listed, quoted, suggestion, typed_plainly


def load_toml(content: bytes | str, source: str) -> dict[str, Any]:
    try:
        if isinstance(content, bytes):
            content = content.decode("utf-16" if content[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig")
        if any(line.split("=")[0].count(".") > 1_000 for line in content.splitlines()):
            raise RecursionError  # the parser's time and memory grow with the square of a dotted key's length
        # A plan pasted from an email, a chat or a word processor. Its quotes are changed only as a last resort.
        spaced = re.sub(r"[^\S\x00-\x7f]", " ", re.sub("[\u200b\u2060\ufeff]", "", content))
        spaced = re.sub(r"(?m)^```\w*$", "", "\n".join(spaced.splitlines()))
        for text in (content, spaced):
            with contextlib.suppress(tomllib.TOMLDecodeError):
                return tomllib.loads(text)
        return tomllib.loads(typed_plainly(spaced))
    except UnicodeDecodeError:
        raise PlanError(f"{source} is not UTF-8 text. Save it as UTF-8.") from None
    except RecursionError:
        raise PlanError(f"{source} is nested too deeply.") from None
    except ValueError as error:
        raise PlanError(f"{source} is not valid TOML: {quoted(str(error), 200)[1:-1]}.") from None


class Settings:
    """One TOML table. Each getter checks its value's type and range; `where` starts every message."""

    def __init__(self, table: object, where: str, known: Collection[str] | None = None) -> None:
        self.where = where
        if not isinstance(table, dict):
            raise PlanError(f"{where} must be a table of keys and values.")
        self.values: dict[str, Any] = table
        for key in table:
            if known is not None and key not in known:
                hint = suggestion(key, known) or f" The keys are {listed(known, 20)}."
                raise PlanError(f"{where}: unknown key {quoted(key)}.{hint}")

    def error(self, key: str, problem: str) -> PlanError:
        return PlanError(f"{self.where}: {quoted(key)} {problem}")

    def whole(self, key: str, default: int, low: int, high: int) -> int:
        value = self.values.get(key, default)
        if type(value) is not int or not low <= value <= high:
            raise self.error(key, f"must be a whole number from {low:,} to {high:,}.")
        return value

    def number(self, key: str, default: float, low: float, high: float) -> float:
        value = self.values.get(key, default)
        if type(value) not in (int, float) or not low <= value <= high:
            raise self.error(key, f"must be a number from {low:g} to {high:g}.")
        return float(value)

    def flag(self, key: str, default: bool) -> bool:
        value = self.values.get(key, default)
        if not isinstance(value, bool):
            raise self.error(key, "must be true or false, without quotes.")
        return value

    def text(self, key: str, default: str = "", most: int = limits.NAME_LENGTH) -> str:
        return self.checked(key, self.values[key], most) if key in self.values else default

    def checked(self, key: str, value: object, most: int = limits.NAME_LENGTH) -> str:
        text = " ".join(value.split()) if isinstance(value, str) else ""
        if not text or len(text) > most or not text.isprintable():
            raise self.error(key, f"needs text in quotes, of 1 to {most:,} printable characters.")
        return text

    def choice(self, key: str, choices: tuple[str, ...], default: str) -> str:
        value = self.text(key, default).lower()
        if value != default and value not in choices:
            raise self.error(key, f"must be one of {listed(choices)}.{suggestion(value, choices)}")
        return value

    def texts(self, key: str, most: int, *, blanks: bool = False) -> tuple[str, ...]:
        """Return a key's list of names. A number or a truth value stands for its usual spelling."""
        values = self.values.get(key, [])
        if not isinstance(values, list | tuple) or len(values) > most:
            raise self.error(key, f'must be a list such as ["a", "b"], of {most:,} entries at most.')
        spelled = (
            str(v).lower() if isinstance(v, int) or (isinstance(v, float) and math.isfinite(v)) else v for v in values
        )
        return tuple(self.checked(key, value) for value in spelled if not (blanks and value == ""))

    def distinct(self, key: str, names: Iterable[str], forms: Iterable[object]) -> None:
        """Refuse two names that have the same form."""
        seen = set()
        for name, form in zip(names, forms, strict=True):
            if form in seen:
                raise self.error(key, f"has {quoted(name)} twice.")
            seen.add(form)


def toml_text(text: str) -> str:
    """Return a TOML string that is also safe inside a literal block, which three apostrophes would end."""
    escaped = text.replace("\\", "\\\\").replace('"', '\\"').replace("''", "'\\u0027")
    return '"' + "".join(c if c.isprintable() else f"\\U{ord(c):08x}" for c in escaped) + '"'


def toml_list(texts: Iterable[str]) -> str:
    return "[" + ", ".join(map(toml_text, texts)) + "]"


def toml_value(value: object) -> str:
    if isinstance(value, list | tuple):
        return "[" + ", ".join(map(toml_value, value)) + "]"
    return toml_text(value) if isinstance(value, str) else str(value).lower()


def toml_key(name: str) -> str:
    return name if name.isascii() and name.replace("_", "").replace("-", "").isalnum() else toml_text(name)
