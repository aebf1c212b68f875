"""`Selection`: many plain columns, named by patterns or by a list.

Such columns are carried as one block (`Rows.wide`). They are no features, they drop no row, and all that is done with
them takes time and memory in proportion to their number.
"""

import functools
import re
from collections.abc import Iterable
from fnmatch import translate

from gramfed_core import limits
from gramfed_core.frozen import frozen
from gramfed_core.names import fold
from gramfed_core.settings import Settings


def read_selection(table: Settings, key: str) -> tuple[str, ...]:
    """Read a key that holds one name or pattern, or a list of them."""
    if isinstance(table.values.get(key), str):
        return (table.text(key),)
    entries = table.texts(key, limits.MANY_COLUMNS)
    table.distinct(key, entries, map(fold, entries))
    if not entries:
        raise table.error(key, 'must name columns: a pattern such as "gene*", or a list.')
    return entries


def _is_pattern(entry: str) -> bool:
    return "*" in entry or "?" in entry


@frozen
class Selection:
    """Names, and patterns in which * stands for any text and ? for one character. Letter case does not count."""

    entries: tuple[str, ...]

    @functools.cached_property
    def named(self) -> dict[str, str]:
        """The columns that are named in full, by their folded name."""
        return {fold(entry): entry for entry in self.entries if not _is_pattern(entry)}

    @functools.cached_property
    def _patterns(self) -> re.Pattern[str]:
        patterns = (translate(fold(entry).replace("[", "[[]")) for entry in self.entries if _is_pattern(entry))
        return re.compile("|".join(patterns) or "(?!)")

    def takes(self, name: str) -> bool:
        return (key := fold(name)) in self.named or self._patterns.match(key) is not None

    def among(self, found: Iterable[str]) -> tuple[str, ...]:
        """Return the columns that are named in full, found or not, and then those that match a pattern."""
        matched = (name for name in found if self.takes(name) and fold(name) not in self.named)
        return (*self.named.values(), *matched)
