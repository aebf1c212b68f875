"""Finding a cell's text among given spellings."""

import re
from collections.abc import Iterable
from decimal import Decimal
from typing import Generic, TypeVar

from gramfed_client.sources.values.notation import AMBIGUOUS
from gramfed_core.names import code_key, fold, level_key, twins_among, typed_plainly

T = TypeVar("T")


def value_key(text: str) -> str | Decimal:
    """Return the form in which a cell is matched: `level_key`, with decimal commas and typographic signs made plain."""
    text = typed_plainly(text).strip()
    if re.fullmatch(r"[+-]?[0-9]*,[0-9]+", text) and not re.match(AMBIGUOUS, text):
        text = text.replace(",", ".")
    return level_key(text)


def has_leading_zero(text: str) -> bool:
    return re.match("0[0-9]", text) is not None


class Lookup(Generic[T]):
    """What each spelling stands for. An exact spelling comes before one that only has the same value."""

    def __init__(self, pairs: Iterable[tuple[str, T]], cased: frozenset[str] = frozenset()) -> None:
        """Index the spellings.

        Case counts in the folded texts `cased`, and between spellings that differ in nothing else.
        """
        pairs = list(pairs)
        self._cased, self._twins = cased, cased | twins_among([(text for text, _ in pairs)])
        self._exact: dict[str, T] = {}
        self._by_value: dict[str | Decimal, dict[str, T]] = {}
        for text, meaning in pairs:
            self._exact[code_key(text, self._twins)] = meaning
            self._by_value.setdefault(value_key(text), {})[text] = meaning

    def __bool__(self) -> bool:
        return bool(self._exact)

    def exact(self, text: str) -> T | None:
        return self._exact.get(code_key(text, self._twins))

    def alike(self, text: str) -> dict[str, T]:
        """Return the spellings that have the text's value, whatever their zeros."""
        alike = self._by_value.get(value_key(text), {})
        return {key: each for key, each in alike.items() if key == text} if fold(text) in self._cased else alike

    def get(self, text: str | None) -> T | None:
        """Return the meaning of the text, if only one fits. Leading zeros count, as they do in `0389`."""
        if text is None or not self._exact:
            return None
        if (found := self.exact(text)) is not None or has_leading_zero(text):
            return found
        meanings = {meaning for spelling, meaning in self.alike(text).items() if not has_leading_zero(spelling)}
        return meanings.pop() if len(meanings) == 1 else None
