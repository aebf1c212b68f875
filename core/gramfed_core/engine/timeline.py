"""A site's rows by unit and period, whatever their order and however many files they lie in."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np

from gramfed_core.array_types import Floats, Integers
from gramfed_core.data.expression import Calculator, column
from gramfed_core.data.features import SITE, Block
from gramfed_core.data.lags import shifted
from gramfed_core.data.row_set import RowSet
from gramfed_core.data.rows import Rows
from gramfed_core.data.schema import Lag, Panel, Schema
from gramfed_core.engine.collectors import Collector
from gramfed_core.errors import DataError
from gramfed_core.names import quoted

Scan = Callable[[Sequence[Collector]], Sequence[Any]]  # gives the collectors back, or their copies


def placed(panel: Panel) -> RowSet:
    """Return the rows that have a unit and a period."""
    return RowSet(frozenset(panel) - {SITE})


def following(rows: RowSet, panel: Panel) -> RowSet:
    """Return the rows whose unit, in the period before, met the subsets of the given rows."""
    return RowSet(subsets=frozenset(shifted(test, 1, panel) for test in rows.subsets))


def places(rows: Rows, schema: Schema, panel: Panel) -> Integers:
    """A number for each row's unit and period, which counts up through a unit's periods. Between two units lies a gap
    as long as all periods, which no lag crosses."""
    units = 0 if panel.unit == SITE else {**rows.groups, **rows.codes}[panel.unit].astype(np.int64)
    return units * 2 * len(schema.levels[panel.time]) + rows.codes[panel.time].astype(np.int64)


def found_at(ordered: Integers, wanted: Integers) -> Integers:
    """Return the position of each wanted place among some in ascending order, or −1."""
    if not len(ordered):
        return np.full(len(wanted), -1)
    nearest = np.minimum(np.searchsorted(ordered, wanted), len(ordered) - 1)
    return np.where(ordered[nearest] == wanted, nearest, -1)


class _InPanel(Collector):
    needs_order = True

    def __init__(self, panel: Panel) -> None:
        self.panel, self.row_set = panel, placed(panel)

    def merge(self, other: Self) -> None:
        raise NotImplementedError("A unit's rows may lie in any partition.")


class _Repeats(_InPanel):
    """Finds a place that two rows have, with one bit for each unit and period."""

    def __init__(self, panel: Panel) -> None:
        super().__init__(panel)
        self._seen = np.zeros(0, dtype=np.uint8)
        self.first: int | None = None
        self.count = 0

    def add(self, block: Block) -> None:
        found, times = np.unique(places(block.rows, block.schema, self.panel), return_counts=True)
        byte, bit = found >> 3, (1 << (found & 7)).astype(np.uint8)
        if byte[-1] >= len(self._seen):
            self._seen = np.pad(self._seen, (0, max(int(byte[-1]) + 1, len(self._seen))))
        spare = times - (self._seen[byte] & bit == 0)
        np.bitwise_or.at(self._seen, byte, bit)
        if spare.any() and self.first is None:
            self.first = int(found[np.argmax(spare > 0)])
        self.count += int(spare.sum())


class _RepeatedLines(_InPanel):
    """The lines of the first two rows that have the same unit and period."""

    def __init__(self, panel: Panel, place: int) -> None:
        super().__init__(panel)
        self._place = place
        self.lines: list[str] = []

    def add(self, block: Block) -> None:
        rows = np.flatnonzero(places(block.rows, block.schema, self.panel) == self._place)[: 2 - len(self.lines)]
        self.lines += map(block.rows.where, rows.tolist())


class _History(_InPanel):
    """The columns that are lagged, in the order of their rows' places."""

    def __init__(self, panel: Panel, schema: Schema) -> None:
        super().__init__(panel)
        self._lags = [lag for lag in schema.lags if lag.panel == panel]
        self._seen: list[Integers] = [np.zeros(0, dtype=np.int64)]
        self._read: dict[str, list[Floats]] = {lag.column: [] for lag in self._lags if lag.column}

    def add(self, block: Block) -> None:
        self._seen.append(places(block.rows, block.schema, self.panel))
        for name, parts in self._read.items():
            parts.append(Calculator(block.rows, block.schema).values(column(name)).numbers.copy())

    def close(self) -> None:
        self._places, self._seen = np.concatenate(self._seen), []
        order = np.argsort(self._places)
        self._places = self._places[order]
        order = np.append(order, -1)  # so that a row that is not found gets NaN
        self._values = {name: np.concatenate([*self._read.pop(name), [np.nan]])[order] for name in list(self._read)}

    def lags(self, rows: Rows, schema: Schema) -> Iterator[tuple[Lag, Floats]]:
        own, has_place = places(rows, schema, self.panel), placed(self.panel).holds(rows, schema)
        for periods in {lag.periods for lag in self._lags}:
            found = np.where(has_place, found_at(self._places, own - periods), -1)
            for lag in (lag for lag in self._lags if lag.periods == periods):
                yield lag, self._values[lag.column][found] if lag.column else np.where(found < 0, np.nan, 0.0)


def _refusal(scan: Scan, schema: Schema, panel: Panel, place: int, count: int) -> DataError:
    [found] = scan([_RepeatedLines(panel, place)])
    periods = schema.levels[panel.time]
    unit = "are at one site" if panel.unit == SITE else f"have the same {quoted(panel.unit)}"
    further = f" In all, {count:,} rows repeat a unit and period." if count > 1 else ""
    return DataError(
        f"{' and '.join(found.lines)} {unit}, and both have {quoted(periods[place % len(periods)])} in "
        f"{quoted(panel.time)}.{further} With `time`, a unit may have one row a period. Remove the repeats. If a "
        f'unit is a group of people, leave `time` out, and write effects = "fixed" with {panel.time} as a term.'
    )


class Timeline:
    """Made in one pass, which refuses a repeated unit and period. It then gives any block of rows their lags."""

    def __init__(self, scan: Scan, schema: Schema) -> None:
        repeats = [_Repeats(panel) for panel in schema.panels]
        lagged = dict.fromkeys(lag.panel for lag in schema.lags)
        done = scan([*repeats, *(_History(panel, schema) for panel in lagged)])
        self._histories: Sequence[_History] = done[len(repeats) :]
        for found in done[: len(repeats)]:
            if found.first is not None:
                raise _refusal(scan, schema, found.panel, found.first, found.count)

    def __deepcopy__(self, memo: object) -> Self:
        return self

    def with_lags(self, rows: Rows, schema: Schema) -> Rows:
        return replace(rows, lagged=dict(item for each in self._histories for item in each.lags(rows, schema)))
