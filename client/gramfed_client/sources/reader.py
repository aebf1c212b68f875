"""What every format provides: a header, a sample and blocks of cells."""

from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import field
from functools import cached_property

import polars as pl

from gramfed_client.sources.libraries import import_failure
from gramfed_client.sources.options import ReadOptions
from gramfed_client.sources.structure.rows import TextRow
from gramfed_client.sources.structure.summary_labels import Marks
from gramfed_client.sources.values.cells import python_values
from gramfed_client.sources.values.column import Metadata, RawColumn
from gramfed_client.sources.values.notation import Notation
from gramfed_core.array_types import Floats, Integers
from gramfed_core.errors import DataError, GramfedError
from gramfed_core.frozen import frozen
from gramfed_core.names import printable

SAMPLE_ROWS = 1_000
_SAMPLE_CELLS = 20_000
_BLOCK_CELLS = 500_000


@frozen
class CellRequest:
    """A request for the cells that one pass is to read."""

    # Positions in the header, without repeats.
    columns: tuple[int, ...]
    # Those that are wanted only as numbers, so that a source may parse them itself.
    numeric: frozenset[int] = frozenset()
    # Spellings that mean "missing" in every one of the columns.
    nulls: tuple[str, ...] = ()
    # Whether this is the pass whose rows are used, and not a look at what some columns hold.
    is_final: bool = False
    # Many of the `numeric` ones, which a reader may give as a block's `matrix`.
    together: tuple[int, ...] = ()


@frozen
class CellBlock:
    """Consecutive rows of a file, before their cells have a meaning."""

    # The requested columns, each named by its position: as text, or in the type that the format gives.
    cells: pl.DataFrame
    # The place of row i, as 'local.csv, line 214'.
    where: Callable[[int], str]
    # The share of the source that is read with this block.
    done: float
    marks: Marks = field(default_factory=Marks)
    # The `together` columns as numbers, if the reader has parsed them. One that is also in `cells` is read from there.
    matrix: Floats | None = None
    displacements: Integers | None = None  # see `Rows`


class Reader(ABC):
    """One file or frame. Constructing it reads the header."""

    header: Sequence[str]
    # "line" or "row", if people lay it out by hand, so that it may have title rows and summary rows.
    row_unit = ""
    # The first rows of such a table as text, and after a final pass the last ones.
    head: Sequence[TextRow] = ()
    tail: Sequence[TextRow] = ()
    # Whether a bare NA is known to be missing and not text.
    na_is_missing = False

    def __init__(self, name: str, options: ReadOptions) -> None:
        self.name = name
        self.options = options
        # By a column's position.
        self.metadata: defaultdict[int, Metadata] = defaultdict(Metadata)
        # What the reader has done unaided, such as passing over a row. An ordered set.
        self.notes: dict[str, None] = {}

    @property
    @abstractmethod
    def form(self) -> str:
        """Describe how the file is read, for `ReadStats.forms`."""

    @abstractmethod
    def blocks(self, request: CellRequest) -> Iterator[CellBlock]:
        """Yield the requested cells in blocks, in one pass over the rows."""

    def first_rows(self, most: int) -> Sequence[Sequence[object]]:
        """Return the first cells of each column, as Python values."""
        columns: list[list[object]] = [[] for _ in self.header]
        for block in self.blocks(CellRequest(tuple(range(len(columns))))):
            for series in block.cells.head(most - len(columns[0])):
                columns[int(series.name)].extend(python_values(series))
            if len(columns[0]) >= most:
                break
        return columns

    def passed_over(self, kind: str, line: int) -> None:
        if not any(kind in note for note in list(self.notes)):
            self.notes[f"passed over {kind} on {self.row_unit} {line}, and any further ones"] = None

    @cached_property
    def sample(self) -> Sequence[Sequence[object]]:
        """Return the first cells of each column, from which types and notation are detected."""
        return self.first_rows(sample_rows(len(self.header)))

    def release(self) -> None:
        """Drop what is cached and can be read again, since a folder may have thousands of files."""
        vars(self).pop("sample", None)

    @cached_property
    def notation(self) -> Notation:
        """Return how numbers in text are written. A typed format implies no decimal mark, so none is assumed."""
        return Notation(self.options, self.options.decimal, has_points=self._has_fractions)

    def _has_fractions(self) -> bool:
        return any(isinstance(cell, float) and cell % 1 > 0 for cells in self.sample for cell in cells)

    def column(self, position: int) -> RawColumn:
        def whole() -> Iterator[pl.Series]:
            return (block.cells.to_series() for block in self.blocks(CellRequest((position,))))

        metadata, header = self.metadata[position], self.header[position]
        return RawColumn(metadata, self.notation, lambda: self.sample[position], whole, self.na_is_missing, header)


def sample_rows(width: int) -> int:
    return min(SAMPLE_ROWS, max(20, _SAMPLE_CELLS // max(1, width)))


def block_rows(width: int) -> int:
    return min(100_000, max(256, _BLOCK_CELLS // max(1, width)))


def places(name: str, unit: str, numbers: Sequence[int]) -> Callable[[int], str]:
    return lambda row: f"{name}, {unit} {numbers[row]}"


@contextmanager
def parsing(name: str, what: str) -> Iterator[None]:
    """Report a library's failure as the file's. On a damaged file these libraries raise almost anything."""
    try:
        yield
    except (GramfedError, MemoryError):
        raise
    except ImportError as error:
        raise import_failure(error, name) from None
    except (Exception, pl.exceptions.PanicException) as error:
        cause = printable(str(error).partition("\n")[0][:200]) or type(error).__name__
        raise DataError(f"{name} cannot be read as {what} ({cause}). Export it again.") from error
