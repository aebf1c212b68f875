"""Files that survive a crash, folders that one process holds, and the versions of stored formats."""

import contextlib
import os
import secrets
import sqlite3
import sys
import tempfile
import time
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from pathlib import Path
from typing import IO, TypeVar

from gramfed_core import limits, portable
from gramfed_core.errors import StorageError
from gramfed_core.frozen import frozen

if sys.platform == "win32":
    from gramfed_core import windows
else:
    import fcntl

_T = TypeVar("_T")
_BUFFER = 1 << 18  # bytes, since a wide result comes a row at a time
_PAUSES = (0.01, 0.05, 0.2, 0.5, 1.0)  # seconds, while a virus scanner or a reader has a file open

Piece = bytes | memoryview
Content = bytes | Iterable[Piece]


@frozen
class Streamed:
    """Content that is made piece by piece whenever it is read, and so is never whole in memory."""

    make: Callable[[], Iterator[Piece]]

    def __iter__(self) -> Iterator[Piece]:
        return self.make()


def pieces_of(content: Content) -> Iterable[Piece]:
    return [content] if isinstance(content, bytes) else content


def chunks_of(file: IO[bytes]) -> Iterator[bytes]:
    """Read the rest of a file, in chunks of the size that the log stores."""
    return iter(lambda: file.read(limits.CHUNK_BYTES), b"")


def joined(content: Content) -> bytes:
    return b"".join(pieces_of(content))


def check_version(what: str, found: object, newest: int) -> None:
    """Refuse a format that this release cannot read, and say which."""
    if type(found) is not int or found < 1:
        raise StorageError(f"{what} is damaged or not gramfed's: it states no format version.")
    if found > newest:
        raise StorageError(
            f"{what} has format {found}, from a newer gramfed; this one reads up to format {newest}. Upgrade gramfed."
        )


def _may_be_held(error: BaseException) -> bool:
    """Tell whether another program may have the file open, which Windows reports as "access denied"."""
    return portable.IS_WINDOWS and isinstance(error, PermissionError)


def patiently(act: Callable[[], _T]) -> _T:
    """Retry a file operation for two seconds on Windows, where a file that is being read cannot be replaced."""
    for pause in _PAUSES:
        try:
            return act()
        except OSError as error:
            if not _may_be_held(error):
                raise
        time.sleep(pause)
    return act()


def cause_of(error: BaseException) -> str:
    """Say why a file cannot be used, as a sentence, with a remedy if one is known."""
    cause = (getattr(error, "strerror", None) or str(error)).rstrip(".")
    if _may_be_held(error):
        return f"{cause}. If it is open in Excel or another program, close it and run the same command again."
    if any(word in cause.lower() for word in ("full", "space", "quota", "too large", "i/o")):
        return f"{cause}. Free some disk space and run the same command again."
    return f"{cause}."


@contextlib.contextmanager
def storage_errors(path: Path) -> Iterator[None]:
    """Turn a failure of the disk or of SQLite into a message that names the file."""
    try:
        yield
    except (OSError, sqlite3.Error) as error:
        raise StorageError(f"{path}: {cause_of(error)}") from error


def read_limited(path: Path, most: int) -> bytes:
    with storage_errors(path), patiently(lambda: path.open("rb")) as file:
        content = file.read(most + 1)
    if len(content) > most:
        raise StorageError(f"{path} is larger than {most:,} bytes, the limit for such a file.")
    return content


def make_folder(path: Path, *, secret: bool = False) -> None:
    with storage_errors(path):
        if sys.platform == "win32" and secret:
            windows.make_private_folder(path)
        else:
            path.mkdir(mode=0o700 if secret else 0o777, parents=True, exist_ok=True)


def _create(path: Path, *, secret: bool) -> IO[bytes]:
    if sys.platform == "win32" and secret:
        return open(windows.create_private(path), "wb")
    return open(path, "xb", _BUFFER, opener=lambda name, flags: os.open(name, flags, 0o600 if secret else 0o666))


def scratch_file(folder: Path) -> IO[bytes]:
    """Open a temporary file that nobody else can open. It is deleted when it is closed or the process dies."""
    if sys.platform == "win32":
        return open(windows.create_private(partial_path(folder / "scratch"), is_temporary=True), "w+b")
    return tempfile.TemporaryFile(dir=folder)


def _replace(source: Path, target: Path) -> None:
    patiently(lambda: os.replace(source, target))


def partial_path(path: Path) -> Path:
    """Choose a hidden, unused name beside a file."""
    if not path.name:
        raise StorageError(f"{path.absolute()} is a folder. Name a file.")
    return path.with_name(f".{path.name}.{secrets.token_hex(4)}.partial")


@contextlib.contextmanager
def _staged(path: Path, content: Content, *, secret: bool = False) -> Iterator[Path]:
    """Write the content to disk under a temporary name, which is removed on leaving the block."""
    partial = partial_path(path)
    try:
        with storage_errors(path), _create(partial, secret=secret) as file:
            file.writelines(pieces_of(content))
            file.flush()
            os.fsync(file.fileno())
        yield partial
    finally:
        with contextlib.suppress(OSError):
            partial.unlink()


def write_atomically(path: Path, content: Content, *, secret: bool = False) -> None:
    """Replace the file in one step: after a crash it is the old one or the new one, never part of either."""
    with _staged(path, content, secret=secret) as partial, storage_errors(path):
        _replace(partial, path)


@contextlib.contextmanager
def _taking_turns(folder: Path) -> Iterator[None]:
    """Keep other writers out of the folder, where the system can lock one."""
    with contextlib.ExitStack() as stack:
        with contextlib.suppress(OSError):
            if sys.platform == "win32":
                stack.enter_context(windows.turn_in(folder))
            else:
                handle = os.open(folder, os.O_RDONLY)
                stack.callback(os.close, handle)
                fcntl.flock(handle, fcntl.LOCK_EX)
        yield


@contextlib.contextmanager
def names_in(folder: Path) -> Iterator[list[str]]:
    """List a folder, and keep `write_together` from changing it meanwhile. A missing folder has no names."""
    with _taking_turns(folder):
        with storage_errors(folder):
            names = os.listdir(folder) if os.path.isdir(folder) else []
        yield names


def _holds(path: Path, content: Content | None) -> bool:
    if content is None:
        return not os.path.lexists(path)
    try:
        with path.open("rb") as file:
            return all(file.read(len(piece)) == bytes(piece) for piece in pieces_of(content)) and not file.read(1)
    except OSError:
        return False


def write_together(
    folder: Path, files: Mapping[str, Content], outdated: Collection[str] = (), *, secret: Collection[str] = ()
) -> None:
    """Replace a set of files, and remove the `outdated` ones, so that old and new are never mixed.

    A failure leaves the old set whole. A crash may leave part of one set, but then without the last file.
    A set that is there already is left alone, so parties that write one result do not disturb its readers.
    The `secret` ones are private to their owner.
    """
    with _taking_turns(folder):
        if not all(_holds(folder / name, files.get(name)) for name in {*files, *outdated}):
            _swap(folder, files, outdated, secret)


def _swap(folder: Path, files: Mapping[str, Content], outdated: Collection[str], secret: Collection[str]) -> None:
    names = dict.fromkeys([*reversed(list(files)), *outdated])
    aside = {folder / name: partial_path(folder / name) for name in names if os.path.lexists(folder / name)}
    for path in aside:
        if path.is_dir() and not path.is_symlink():
            raise StorageError(f"{path} is a folder, and a file must go there. Move it away.")
    with contextlib.ExitStack() as staging, contextlib.ExitStack() as undoing:
        staged = {
            staging.enter_context(_staged(folder / name, files[name], secret=name in secret)): folder / name
            for name in files
        }
        for source, target in (aside | staged).items():
            with storage_errors(source if source in aside else target):
                _replace(source, target)
            undoing.callback(_put_back, target, source)
        undoing.pop_all()
    for path in aside.values():
        with contextlib.suppress(OSError):
            path.unlink()


def _put_back(source: Path, target: Path) -> None:
    with storage_errors(target):
        _replace(source, target)


def create_secret(path: Path) -> None:
    # Closing any descriptor of a file drops the process's SQLite locks on it, so never open one that exists.
    with contextlib.suppress(FileExistsError):
        _create(path, secret=True).close()


@contextlib.contextmanager
def folder_lock(folder: Path, holder: str) -> Iterator[None]:
    """Hold a folder against a second process. SQLite's lock is portable and ends when its process does."""
    path = folder / "lock"
    with storage_errors(path):
        create_secret(path)
        lock = sqlite3.connect(path, timeout=0.5, isolation_level=None)
    with contextlib.closing(lock):
        with storage_errors(path):
            try:
                lock.execute("PRAGMA journal_mode=OFF")
                lock.execute("BEGIN EXCLUSIVE")
            except sqlite3.OperationalError as error:
                if error.sqlite_errorcode != sqlite3.SQLITE_BUSY:
                    raise
                raise StorageError(
                    f"Another gramfed {holder} is already using {folder}. Let it finish or stop it first."
                ) from None
        yield
