"""What the columns of a table hold, before any plan says what to read."""

from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from itertools import pairwise

import polars as pl

from gramfed_client.sources.column_index import ColumnIndex
from gramfed_client.sources.read_stats import ColumnProfile, TypedColumn
from gramfed_client.sources.reader import CellRequest, Reader
from gramfed_client.sources.values import calendar
from gramfed_client.sources.values.cells import CellError, as_text, python_values
from gramfed_client.sources.values.column import ColumnRules, Metadata
from gramfed_client.sources.values.dates import DateParser
from gramfed_client.sources.values.lookup import value_key
from gramfed_client.sources.values.markers import Markers
from gramfed_client.sources.values.notation import all_plain
from gramfed_client.sources.values.sentinels import sentinels
from gramfed_client.sources.values.words import is_genotype, says_no_number, wording
from gramfed_core.data.codebook import ColumnSpec
from gramfed_core.data.periods import in_time_order
from gramfed_core.data.schema import Kind
from gramfed_core.errors import DataError, Remedy
from gramfed_core.names import quoted

_PROFILE_ROWS = 5_000
_PROFILE_CELLS = 500_000
_LISTED_VALUES = 20
# If files differ about a column, reading it as the earliest of these kinds reports the difference.
_PRECEDENCE = (Kind.NUMBER, Kind.SECONDS, Kind.DAYS, Kind.TEXT, Kind.EMPTY)


def columns(files: Sequence[ColumnIndex], markers: Markers) -> list[TypedColumn]:
    for file in files[1:]:
        for having, lacking in ((files[0], file), (file, files[0])):
            for key, name in having.spelling.items():
                if key not in lacking.spelling:
                    raise DataError(
                        f"{having.reader.name} has the column {quoted(name)}, and {lacking.reader.name} does not.",
                        Remedy("To match the names", "rename", "LOCAL=PLAN", is_complete=False),
                        Remedy("To leave it out", "ignore", name, is_complete=False),
                    )
    seen: dict[str, set[Kind]] = {key: set() for key in files[0].spelling}
    for file in files:
        kinds = _kinds(file, markers)
        if file is not files[0]:
            file.reader.release()
        for key, found in file.positions.items():
            seen[key].update(kinds[position] for position in found)
    return [TypedColumn(name, min(seen[key], key=_PRECEDENCE.index)) for key, name in files[0].spelling.items()]


def _recoded(file: ColumnIndex, key: str, position: int, cells: Sequence[object], markers: Markers) -> Sequence[object]:
    if not (recodes := file.recodes(key, position)):
        return cells
    rules = ColumnRules(key, file.reader.column(position), markers, ColumnSpec(), recodes)
    return [cell if (new := rules.recoded(as_text(cell).strip())) is None else new for cell in cells]


def _kinds(file: ColumnIndex, markers: Markers) -> dict[int, Kind]:
    reader = file.reader
    kinds = {
        position: _kind(reader, position, _recoded(file, key, position, reader.sample[position], markers), markers)
        for key, positions in file.positions.items()
        for position in positions
    }
    empty = [position for position, kind in kinds.items() if kind is Kind.EMPTY]
    if empty:
        for block in reader.blocks(CellRequest(tuple(empty), nulls=markers.spellings)):
            for position in empty:
                cells = block.cells[str(position)].drop_nulls()
                if len(cells):
                    cells = cells if cells.dtype.is_nested() else cells.unique(maintain_order=True)
                    kinds[position] = _kind(reader, position, python_values(cells.head(1_000)), markers)
            empty = [position for position in empty if kinds[position] is Kind.EMPTY]
            if not empty:
                break
    return kinds


def _kind(reader: Reader, position: int, cells: Sequence[object], markers: Markers) -> Kind:
    texts = [cell if type(cell) is str else as_text(cell) for cell in cells]
    if all(map(markers.match, texts)):
        return Kind.EMPTY
    numbers = Kind.TEXT if reader.metadata[position].is_category else Kind.NUMBER
    if all_plain(texts, ".") or all_plain(texts, ","):
        return numbers
    counts = Counter(text.strip() for text in texts if not markers.match(text))

    def are_most(some: list[str]) -> bool:
        """Return whether these texts make half of the cells, or half of several distinct values."""
        return 2 * sum(counts[text] for text in some) >= counts.total() or 2 * len(some) >= len(counts) > 2

    if are_most([text for text in counts if reader.notation.is_number(text)]):
        return numbers
    dates = [text for text in counts if calendar.split(text)]
    if not are_most(dates):
        return Kind.TEXT
    if all(isinstance(cell, str | None) for cell in cells) and not any(":" in text for text in dates):
        return Kind.DAYS
    parser = DateParser(reader.column(position), markers, None)
    # `read` reports a bad date. Here it only leaves the unit to the look of the cells.
    with suppress(CellError):
        parser.read(pl.Series([text if ":" in text else text + " 00:00" for text in dates]))
    return parser.unit or Kind.SECONDS


def profile(files: Sequence[ColumnIndex], markers: Markers) -> list[ColumnProfile]:
    found = columns(files, markers)
    most = max(100, min(_PROFILE_ROWS, _PROFILE_CELLS // max(1, len(found))) // len(files))
    samples = []
    for file in files:
        samples.append(file.reader.first_rows(most))
        file.reader.release()
    profiles = []
    for key, column in zip(files[0].spelling, found, strict=True):
        rows = 0
        values: list[float | str] = []
        for file, sample in zip(files, samples, strict=True):
            position = file.positions[key][0]
            cells = _recoded(file, key, position, sample[position], markers)
            rows += len(cells)
            values += _values(file.reader, cells, column.kind, markers)
        profiles.append(_described(column, rows, values, files[0].reader.metadata[files[0].positions[key][0]]))
    return profiles


def _values(reader: Reader, cells: Sequence[object], kind: Kind, markers: Markers) -> list[float | str]:
    texts = [text for cell in cells if not markers.match(text := as_text(cell).strip())]
    if kind is not Kind.NUMBER:
        return list(texts)
    notation = reader.notation
    is_typed = not any(isinstance(cell, str) for cell in cells)
    mark = "." if is_typed else notation.options.decimal or notation.mark_of(texts) or notation.usual or "."
    if all_plain(texts, mark):
        return [float(text.replace(",", ".")) for text in texts]
    return [text if (value := notation.value(text, mark)) is None else value for text in texts]


def _described(column: TypedColumn, rows: int, values: list[float | str], metadata: Metadata) -> ColumnProfile:
    # Of spellings that are one level, the first stands for all.
    distinct = {
        value_key(value) if isinstance(value, str) and not is_genotype(value) else value: value
        for value in reversed(values)
    }
    ranks = [(1, 0.0, value) if isinstance(value, str) else (0, value, "") for value in values]
    ordered = sorted(distinct.values(), key=lambda v: (1, 0.0, v.casefold(), v) if isinstance(v, str) else (0, v))
    # The labels of Stata's .a to .z come under letters, and those values are missing already.
    labels = {
        code: label for code, label in metadata.value_labels.items() if column.kind is Kind.TEXT or not code.isalpha()
    }
    unanswered = {code: label for code, label in labels.items() if says_no_number(wording(label))}
    return ColumnProfile(
        column.name,
        column.kind,
        rows,
        missing=rows - len(values),
        distinct=len(distinct),
        values=tuple(in_time_order(map(as_text, ordered))) if len(distinct) <= _LISTED_VALUES else (),
        whole=bool(values) and all(isinstance(value, float) and value.is_integer() for value in values),
        increasing=len(values) > 1 and all(a < b for a, b in pairwise(ranks)),
        label=metadata.label,
        value_labels={code: label for code, label in labels.items() if code not in unanswered},
        missing_labels=unanswered,
        suspects=tuple(sentinels(column.name, [value for value in values if isinstance(value, float)])),
    )
