"""Parquet and Arrow files, a batch of rows at a time."""

import json
import re
from abc import abstractmethod
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import polars as pl

from gramfed_client.sources.arrow_columns import has_long_text, is_category, nested, to_series
from gramfed_client.sources.libraries import library
from gramfed_client.sources.options import ReadOptions
from gramfed_client.sources.reader import CellBlock, CellRequest, Reader, block_rows, parsing, places
from gramfed_client.sources.structure.heading import check_width
from gramfed_core import limits
from gramfed_core.errors import DataError
from gramfed_core.names import quoted

# A batch, the position in it of each requested column that it has, and the share of the file read so far.
Batch = tuple[Any, dict[int, int], float]

_BATCH_BYTES = 64 * limits.MIB


class _BatchReader(Reader):
    def __init__(self, path: Path, name: str, options: ReadOptions) -> None:
        super().__init__(name, options)
        self._path = path
        with parsing(name, self.form), path.open("rb") as file:
            self._fields = self._schema(file)
        self._names: list[str] = self._fields.names
        check_width(name, len(self._names))
        # pandas stores its row numbers under such a name.
        self.header = [re.sub(r"^__index_level_\d+__$", "", column) for column in self._names]
        categories = set()
        with suppress(ValueError, KeyError, TypeError):
            described = json.loads((self._fields.metadata or {})[b"pandas"])["columns"]
            categories = {column["field_name"] for column in described if column["pandas_type"] == "categorical"}
        for position, field in enumerate(self._fields):
            self.metadata[position].is_category = field.name in categories or is_category(field)

    @abstractmethod
    def _schema(self, file: Any) -> Any: ...

    @abstractmethod
    def _batches(self, file: Any, request: CellRequest) -> Iterator[Batch]: ...

    def blocks(self, request: CellRequest) -> Iterator[CellBlock]:
        step = block_rows(len(request.columns))
        row = 1
        with parsing(self.name, self.form), self._path.open("rb") as file:
            for batch, positions, done in self._batches(file, request):
                for start in range(0, batch.num_rows, step):
                    part = batch.slice(start, step)
                    cells = pl.DataFrame(
                        {
                            str(i): to_series(part.column(positions[i]), self._fields.field(i).metadata)
                            if i in positions
                            else nested(part.num_rows)
                            for i in request.columns
                        }
                    )
                    yield CellBlock(cells, places(self.name, "row", range(row, row + cells.height)), done)
                    row += cells.height


class ParquetReader(_BatchReader):
    """A Parquet file. One text may stand for any number of cells in it, so text is unpacked with care."""

    form = "Parquet"

    def _open(self, file: Any, as_dictionaries: Sequence[str] = (), metadata: Any = None) -> Any:
        return library("pyarrow.parquet", self.name).ParquetFile(
            file,
            metadata=metadata,
            # Without a buffer size, a whole row group is loaded at once.
            buffer_size=64 * limits.KIB,
            pre_buffer=False,
            # In nanoseconds, the timestamps of Spark and Hive wrap around beyond the year 2262.
            coerce_int96_timestamp_unit="us",
            page_checksum_verification=True,
            read_dictionary=list(as_dictionaries),
        )

    def _schema(self, file: Any) -> Any:
        return self._open(file).schema_arrow

    def _batches(self, file: Any, request: CellRequest) -> Iterator[Batch]:
        types = library("pyarrow.types", self.name)
        columns = [i for i in request.columns if not types.is_nested(self._fields.field(i).type)]
        # The library selects by name, which is sure only if no two columns share one.
        wanted = [self._names[i] for i in columns] if len(set(self._names)) == len(self._names) else None
        reader = self._open(file)
        long, row_bytes = self._texts(file, reader.metadata, set(self._names if wanted is None else wanted))
        if long:
            reader = self._open(file, long)
        rows = 0
        size = max(1, min(block_rows(len(request.columns)), _BATCH_BYTES // row_bytes))
        for batch in reader.iter_batches(size, columns=wanted):
            rows += batch.num_rows
            positions = {i: i if wanted is None else batch.schema.get_field_index(self._names[i]) for i in columns}
            yield batch, positions, rows / max(1, reader.metadata.num_rows)

    def _texts(self, file: Any, metadata: Any, names: set[str]) -> tuple[list[str], int]:
        """Return the columns whose dictionaries hold a long text, and a cautious guess at the bytes in a row."""
        schema = metadata.schema
        leaves = {
            i: column.path
            for i in range(len(schema))
            if (column := schema.column(i)).physical_type == "BYTE_ARRAY" and column.path in names
        }
        most = max(limits.UNPACKED_FREELY, limits.UNPACKED_RATIO * self._path.stat().st_size)
        long, row_bytes, unpacked = set(), 1, 0
        for group in range(metadata.num_row_groups if leaves else 0):
            rows = metadata.row_group(group).num_rows
            for i, name in leaves.items():
                chunk = metadata.row_group(group).column(i)
                unpacked += chunk.total_uncompressed_size
                each = chunk.total_uncompressed_size // max(1, rows)
                if "DELTA_BYTE_ARRAY" in chunk.encodings:
                    each = self._first_length(self._open(file, (), metadata), group, name)
                    unpacked += each * rows
                if unpacked > most:
                    raise DataError(
                        f"{self.name}: the text of column {quoted(name)} unpacks to more than {limits.UNPACKED_RATIO} "
                        "times the file's size. Export the file without it."
                    )
                row_bytes = max(row_bytes, each * len(leaves))
                if rows and name not in long and chunk.has_dictionary_page and "DELTA" not in str(chunk.encodings):
                    # The first row comes with the whole dictionary.
                    first = next(self._open(file, [name], metadata).iter_batches(1, [group], [name])).column(0)
                    if has_long_text(getattr(first, "dictionary", first)):
                        long.add(name)
        return sorted(long), row_bytes

    @staticmethod
    def _first_length(reader: Any, group: int, name: str) -> int:
        first = next(reader.iter_batches(8, [group], [name]), None)
        return int(first.nbytes // first.num_rows) if first else 0


class ArrowReader(_BatchReader):
    """The file format, which is also Feather, or the stream format."""

    form = "Arrow"

    def _open(self, file: Any) -> Any:
        ipc = library("pyarrow.ipc", self.name)
        return ipc.open_file(file) if file.peek(6).startswith(b"ARROW1") else ipc.open_stream(file)

    def _schema(self, file: Any) -> Any:
        return self._open(file).schema

    def _batches(self, file: Any, request: CellRequest) -> Iterator[Batch]:
        reader = self._open(file)
        size = self._path.stat().st_size
        is_stream = hasattr(reader, "read_next_batch")
        for batch in reader if is_stream else map(reader.get_batch, range(reader.num_record_batches)):
            batch.validate(full=True)
            yield batch, {i: i for i in request.columns}, file.tell() / size
