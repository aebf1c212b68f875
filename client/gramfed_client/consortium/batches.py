"""`Batches`: a site's rows by the name of their batch, and whether their files have changed."""

import os
import re
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

from gramfed_client.row_source import RowSource
from gramfed_client.sources.locations import is_database
from gramfed_core import limits
from gramfed_core.errors import DataError, PolicyError
from gramfed_core.frozen import frozen
from gramfed_core.names import is_site_name, listed, quoted
from gramfed_core.portable import name_in
from gramfed_core.protocol import keys

Location = str | Path
TAG_BYTES = 16
_KEPT_CHOICES = 3
# What editors, downloads, copies and file managers leave in a folder.
_LEFTOVER = re.compile(
    r"[.#~].*|.*~|thumbs\.db|desktop\.ini"
    r"|.*\.(bak|backup|old|orig|save|swp|te?mp|lock|(file)?part|partial|(cr)?download)",
    re.IGNORECASE,
)


def _batch_files(folder: Path) -> list[Path]:
    """List a folder without its leftovers. A name that extends another's, as may.csv.1 does may.csv, is one too."""
    try:
        paths = sorted(folder.iterdir())
    except OSError as error:
        raise DataError(f"The folder of batches {folder} cannot be read: {error.strerror}.") from None
    names = {path.name for path in paths if path.suffix}
    return [path for path in paths if not (_LEFTOVER.fullmatch(path.name) or path.stem in names)]


def _file_stamps(location: Location) -> Iterator[str]:
    files = [os.path.join(folder, name) for folder, _, names in os.walk(location, followlinks=True) for name in names]
    for path in sorted(files) or [str(location)]:
        status = os.stat(path)
        yield ascii((path, status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns))


@frozen
class BatchRows:
    """The rows of some batches, as they were when they were opened."""

    batches: tuple[str, ...]
    stamp: bytes  # a keyed hash of the files' times and sizes; empty where those cannot show a change
    source: RowSource
    batch_of: tuple[str, ...]  # the batch of each of the source's files


class Batches:
    """A site's rows. Each file or folder in `folder` is a batch, named up to its first dot. `unnamed` are in none."""

    def __init__(
        self,
        unnamed: Sequence[Location],
        folder: Path | None,
        open_rows: Callable[[Sequence[Location]], RowSource],
        key: bytes,
        home: Path,
    ) -> None:
        """`key` must differ with the flags that say how to read the files."""
        self._unnamed, self._folder, self._open, self._key, self._home = unnamed, folder, open_rows, key, home
        self._kept: dict[tuple[str, ...], BatchRows] = {}

    def _locations(self) -> dict[str, list[Location]]:
        found: dict[str, list[Location]] = {"": list(self._unnamed)} if self._unnamed else {}
        for path in _batch_files(self._folder) if self._folder else ():
            if not is_site_name(name := name_in(path.name.partition(".")[0])):
                raise DataError(f'{path} cannot name a batch. Use letters and digits, with "-" or "_" inside.')
            found.setdefault(name, []).append(path)
        if len(found) > limits.BATCHES:
            raise DataError(f"{self._folder} holds more than {limits.BATCHES:,} batches.")
        return found

    def _stamp(self, locations: Sequence[Location]) -> bytes:
        # A query's rows can change with the date alone, and their order depends on the columns that are read.
        if any(map(is_database, locations)):
            return b""
        try:
            stamps = [stamp for location in locations for stamp in _file_stamps(location)]
        except (OSError, ValueError):
            return b""
        return keys.derived_key(self._key, keys.digest("stamp", *stamps))[:TAG_BYTES]

    def stamps(self) -> dict[str, bytes]:
        """Return a keyed hash of the files' times and sizes for each batch, and for all rows under the empty name."""
        found = self._locations()
        every = [location for locations in found.values() for location in locations]
        return {name: self._stamp(locations) for name, locations in (found | {"": every}).items()}

    def names(self, batch: str) -> tuple[str, ...]:
        """Return the batches that a question on that batch, or on all rows, runs on."""
        return (batch,) if batch else tuple(self._locations())

    def choose(self, batches: tuple[str, ...]) -> BatchRows:
        """Open some batches. Rows that were parsed before are used again while their files stay as they are."""
        found = self._locations()
        if (lacking := next((name for name in batches or [""] if name not in found), None)) is not None:
            what = f"no batch {quoted(lacking)}" if lacking else "no rows"
            raise PolicyError(f"This site has {what}. Put the file in the site's folder of batches.", rules=("batch",))
        for name in (name for name in batches if name and len(found[name]) > 1):
            raise DataError(
                f"{listed(map(str, found[name]))} all name the batch {quoted(name)}, and one may be a copy. Keep one, "
                f"or move the parts into a folder {name}."
            )
        locations = [location for name in batches for location in found[name]]
        batch_of = tuple(name for name in batches for _ in found[name])
        stamp = self._stamp(locations)
        chosen = self._kept.pop(batches, None)
        if chosen is None or chosen.stamp != stamp:
            source = self._open(locations)
            source.keep(self._home)
            chosen = BatchRows(batches, stamp, source, batch_of)
        if stamp:
            self._kept = dict([*self._kept.items(), (batches, chosen)][-_KEPT_CHOICES:])
        return chosen
