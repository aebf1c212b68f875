"""A pass that goes on after a bad cell, for a person who wants to see all of a file's faults at once."""

from collections.abc import Callable
from contextlib import suppress

import numpy as np
import polars as pl

from gramfed_client.sources.column_index import ColumnIndex
from gramfed_client.sources.read_stats import Finding
from gramfed_client.sources.reader import CellRequest
from gramfed_client.sources.values.categories import CategoryColumn
from gramfed_client.sources.values.cells import CellError, as_lookup_cells, as_text, python_values
from gramfed_client.sources.values.column import ColumnRules
from gramfed_client.sources.values.lookup import Lookup
from gramfed_client.sources.values.markers import Markers
from gramfed_client.sources.values.meaning import ColumnError
from gramfed_client.sources.values.numeric import NumericColumn
from gramfed_client.sources.values.sentinels import sentinels
from gramfed_client.sources.values.words import SUMMARY
from gramfed_core.array_types import Floats, Integers
from gramfed_core.data.schema import Kind, Schema
from gramfed_core.errors import Advice, Remedy

_MOST_FAULTS = 25  # different ones, in one column
_MOST_VALUES = 200
_SETTLE_ALL = ("date-order", "decimal", "thousands")  # one cell that needs such a flag stands for the rest
_PLACES = 3
_SEEN, _ENDS = 100, 12  # a code lies near an end of a column's values, and the rest need only show their spread

_Where = Callable[[int], str]


class _ColumnCheck:
    """A check of one column, which records each value once with its first places and its count."""

    def __init__(self, rules: ColumnRules, local: str) -> None:
        self._rules, self._local = rules, local
        self.found: dict[str, Finding] = {}

    def add(self, cells: pl.Series, where: _Where) -> None:
        raise NotImplementedError

    @property
    def _has_enough(self) -> bool:
        faults = [each.advice for each in self.found.values() if each.advice]
        return "" in self.found or len(faults) >= _MOST_FAULTS or any(map(_settles_all, faults))

    def _note(self, text: str, rows: Integers, where: _Where) -> Finding:
        new = Finding(self._rules.name, self._local, text, self._rules.label(text) or "")
        finding = self.found.setdefault(text, new)
        finding.places += [where(int(row)) for row in rows[: _PLACES - len(finding.places)]]
        finding.count += len(rows)
        return finding


def _settles_all(advice: Advice) -> bool:
    return any(isinstance(part, Remedy) and part.setting in _SETTLE_ALL for part in advice)


def _refuse(finding: Finding, error: Exception) -> None:
    is_summary = SUMMARY.fullmatch(finding.text) is not None
    finding.advice, finding.is_layout = error.args, is_summary or _settles_all(error.args)


def _rows_like(cells: pl.Series, row: int) -> Integers:
    return cells.eq_missing(cells.slice(row, 1)).arg_true().to_numpy()


class _LevelCheck(_ColumnCheck):
    """A check of a category, which records every value with the level that it is read as."""

    def __init__(self, rules: ColumnRules, local: str, levels: tuple[str, ...]) -> None:
        super().__init__(rules, local)
        self._levels, self._column = levels, CategoryColumn(rules, levels)

    def add(self, cells: pl.Series, where: _Where) -> None:
        cells = cells.fill_nan(None) if cells.dtype.is_float() else cells
        cells = as_lookup_cells(cells)
        firsts = (cells.is_first_distinct() & cells.is_not_null()).arg_true().head(_MOST_VALUES)
        for row, cell in zip(firsts, python_values(cells.gather(firsts)), strict=True):
            text = as_text(cell).strip()
            if not text or (self._has_enough and text not in self.found):
                continue
            finding = self._note(text, _rows_like(cells, row), where)
            try:
                code = self._column.code(cell)
                finding.level = None if code is None else self._levels[code]
            except ValueError as error:
                _refuse(finding, error)


class _NumberCheck(_ColumnCheck):
    """A check of numbers or dates, which records refused values and likely codes for a missing value."""

    def __init__(self, rules: ColumnRules, local: str, unit: Kind | None) -> None:
        super().__init__(rules, local)
        self._column = NumericColumn(rules, unit)
        self._recoded = Lookup(rules.recodes)
        self._seen: Floats = np.empty(0)

    def add(self, cells: pl.Series, where: _Where) -> None:
        while not self._has_enough:
            try:
                self._note_codes(self._column.read(cells), where)
                return
            except ColumnError as error:
                self.found = {"": Finding(self._rules.name, self._local, "", advice=error.args, is_layout=True)}
            except CellError as error:
                [cell] = python_values(cells.slice(error.row, 1))
                if cell is None:  # the fault is the whole column's, and `Table.read` names it
                    return
                rows = _rows_like(cells, error.row)
                _refuse(self._note(as_text(cell).strip(), rows, where), error)
                cells = cells.clone().scatter(rows, None)

    def _note_codes(self, values: Floats, where: _Where) -> None:
        seen = np.union1d(self._seen, values[np.isfinite(values)])
        self._seen = seen = np.union1d(seen[:: 1 + len(seen) // _SEEN], [*seen[:_ENDS], *seen[-_ENDS:]])
        if self._column.kind is Kind.NUMBER:
            # Beside a refused "yes" and "no", a code is the only number, so it is held against 0 and 1.
            is_alone = len(seen) < 3 and any(each.cause for each in self.found.values())
            for text in sentinels(self._rules.name, [*seen.tolist(), *([0.0, 1.0] if is_alone else [])]):
                if self._recoded.get(text) is None and len(rows := np.flatnonzero(values == float(text))):
                    self._note(text, rows, where).is_suspect = True


def findings(file: ColumnIndex, schema: Schema, markers: Markers) -> list[Finding]:
    """Return the findings in each of a file's used columns. A fault of the whole file is left to `Table.read`."""
    reader, positions = file.reader, file.positions_of(schema)
    checks: dict[int, _ColumnCheck] = {}
    for name in (*schema.numbers, *schema.levels):
        at = positions[name]
        rules, local = file.rules(name, at, schema, markers), reader.header[at].strip()
        if name in schema.levels:
            checks[at] = _LevelCheck(rules, local, schema.levels[name])
        else:
            checks[at] = _NumberCheck(rules, local, schema.dates.get(name))
    with suppress(ValueError):
        for block in reader.blocks(CellRequest(tuple(checks))) if checks else ():
            for at, check in checks.items():
                cells = block.cells[str(at)]
                if not (cells.dtype.is_nested() or cells.dtype == pl.Object):
                    check.add(cells, block.where)
    return [finding for check in checks.values() for finding in check.found.values()]
