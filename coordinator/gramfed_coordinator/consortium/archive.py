"""A closed question's folder as one zip file beside it, which holds the same bytes and may be moved away."""

import os
import shutil
import zipfile
import zlib
from pathlib import Path

from gramfed_core.errors import ProtocolError
from gramfed_core.storage import chunks_of, make_folder, partial_path, scratch_file, storage_errors, write_atomically


class ArchivedError(ProtocolError):
    """A closed question's log is no longer at hand. That is no damage, and the coordinator goes on."""


def pack(folder: Path) -> Path:
    """Replace a folder by its zip file, which is whole and on the disk before anything is removed."""
    packed = folder.with_suffix(".zip")
    with storage_errors(folder), scratch_file(folder.parent) as scratch:
        with zipfile.ZipFile(scratch, "w", zipfile.ZIP_DEFLATED, strict_timestamps=False) as archive:
            for path in sorted(folder.rglob("*")):
                archive.write(path, path.relative_to(folder))
        scratch.seek(0)
        write_atomically(packed, chunks_of(scratch), secret=True)
        shutil.rmtree(folder.rename(partial_path(folder)))  # so that a crash leaves no half of a folder
    return packed


def unpack(folder: Path) -> None:
    """Bring back a folder from its zip file, for a member who needs the question's log."""
    packed, partial = folder.with_suffix(".zip"), partial_path(folder)
    try:
        with zipfile.ZipFile(packed) as archive:
            make_folder(partial, secret=True)
            archive.extractall(partial)
        partial.rename(folder)
    except (OSError, EOFError, zipfile.BadZipFile, zlib.error):
        if not os.path.isdir(folder):  # a command beside the coordinator may have come first
            raise ArchivedError(
                f"The question was archived, and {packed.name} is missing or cannot be unpacked. Ask the "
                "coordinator to put that file back in its folder `questions`."
            ) from None
    finally:
        shutil.rmtree(partial, ignore_errors=True)
