"""What a study asks of a site's table, and what kinds of column a table can hold."""

import enum
from collections.abc import Collection, Mapping
from dataclasses import field
from typing import NamedTuple

from gramfed_core.data.codebook import ColumnSpec
from gramfed_core.frozen import frozen
from gramfed_core.names import fold

SITE = "@site"  # a category whose levels are the sites, which no table holds. As a column of groups, each site is one.


class Kind(enum.Enum):
    """The kind of value that a column holds, as a site states it when it joins a study."""

    NUMBER = "numbers"
    DAYS = "days"  # dates, as days since 1970-01-01
    SECONDS = "seconds"  # dates with times, as seconds since 1970-01-01 00:00 UTC
    TEXT = "text"
    EMPTY = "empty"


class Panel(NamedTuple):
    """A column of units, and a category whose levels are the periods in their order. No two rows share both."""

    unit: str
    time: str


NO_PANEL = Panel("", "")


class Lag(NamedTuple):
    """A column's value some periods earlier, in the same unit. With no column, 0 wherever the unit has that row."""

    column: str
    periods: int  # negative for a lead
    panel: Panel


def hashes_key(column: str) -> str:
    return f"@hash of {column}"


@frozen
class Schema:
    """The columns to read, under the plan's spelling. A row that lacks any but the optional ones is dropped."""

    numbers: tuple[str, ...] = ()
    # Categories, each with its declared levels. None of them is among `numbers`.
    levels: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    # Columns that name a unit or a cluster. One may also be among `numbers` or `levels`.
    labels: tuple[str, ...] = ()
    # The plan's markers of a missing value, beside the usual ones.
    missing: tuple[str, ...] = ()
    # Those of `numbers` that must hold dates, each with its unit: DAYS or SECONDS.
    dates: Mapping[str, Kind] = field(default_factory=dict)
    # The columns that some analysis can do without. The reader keeps their missing values.
    optional: frozenset[str] = frozenset()
    # What the plan's [column.NAME] tables say of these columns, under the spelling used above.
    codebook: Mapping[str, ColumnSpec] = field(default_factory=dict)
    # The columns that the plan spells in one way only. That picks between a table's names that differ only in case.
    exact: frozenset[str] = frozenset()
    # Those of `labels` whose hashes the rows hold too, among their codes and under `hashes_key`.
    hashed: tuple[str, ...] = ()
    panels: tuple[Panel, ...] = ()
    lags: tuple[Lag, ...] = ()
    # The level of `SITE` in these rows: their site's place in the roster. Only the site knows it.
    site: int | None = field(default=None, compare=False)
    # Many plain numeric columns, read as one block. They drop no row, and are not among `columns`.
    wide: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        if self.lags:  # a row that no analysis can use may still give another its lag
            object.__setattr__(self, "optional", frozenset(self.columns))

    @property
    def columns(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys((*self.numbers, *self.levels, *self.labels)))

    def for_prediction(self, names: Collection[str], dates: Mapping[str, str]) -> "Schema":
        """Return how to read only these numbers and categories, with no row dropped. `dates` are a result's units."""
        units = {fold(name): Kind(unit) for name, unit in dates.items()}
        return Schema(
            numbers=tuple(name for name in self.numbers if name in names),
            levels={name: levels for name, levels in self.levels.items() if name in names},
            missing=self.missing,
            dates={name: units[fold(name)] for name in names if fold(name) in units},
            optional=frozenset(names) - {SITE},
            codebook={name: spec for name, spec in self.codebook.items() if name in names},
            exact=self.exact,
        )
