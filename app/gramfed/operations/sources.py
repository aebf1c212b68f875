"""Making a `RowSource` of what a caller names as data: files and frames here, or partitions in a cluster."""

import contextlib
import os
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

from gramfed_client import dask_source as cluster
from gramfed_client.dask_source import partitions
from gramfed_client.row_source import LocalSource, RowSource
from gramfed_client.sources import ReadOptions, Table
from gramfed_client.sources.locations import is_url
from gramfed_core.errors import DataError
from gramfed_core.moments.arrays import is_dask


class SiteSources(list[object]):
    """The files and tables of one site. A plain list could be the rows of a table."""


def _for_workers(source: object) -> object:
    return Path(source).absolute() if isinstance(source, str | os.PathLike) else source


def refuse_repeats(sources: Sequence[object], options: ReadOptions) -> None:
    """Refuse a database, or data given twice, among a cluster's sources. This machine may not see their files."""
    if options.table is not None or options.query is not None or any(map(is_url, sources)):
        raise DataError("A database is read on this machine, in one snapshot. Give it without Dask or a scheduler.")
    paths = [path for path in map(_for_workers, sources) if isinstance(path, Path)]
    if visible := [path for path in paths if os.path.exists(path)]:
        Table(visible, options)  # refuses the same file twice
    if len(set(paths)) < len(paths) or len(set(map(id, sources))) < len(sources):
        raise DataError("The same data is given twice, so its rows would count twice. Give it once.")


def open_rows(
    sources: Sequence[object], options: ReadOptions, progress: Callable[[float], None] | None, *, remote: bool
) -> RowSource:
    """Return the `RowSource` for some sources. If `remote`, a cluster's workers read the files from their own disks."""
    if not remote and not any(map(is_dask, sources)):
        return LocalSource(Table(sources, options), progress)
    refuse_repeats(sources, options)
    parts = [part for source in sources for part in (partitions(source) if is_dask(source) else [_for_workers(source)])]
    return cluster.DaskSource(parts, options)


@contextlib.contextmanager
def scheduled(address: str | None) -> Iterator[None]:
    with cluster.connect(address) if address else contextlib.nullcontext():
        yield
