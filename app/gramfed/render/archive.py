"""Zip archives that are the same byte for byte wherever they are made."""

import io
import zipfile
from collections.abc import Mapping


def zipped(files: Mapping[str, bytes]) -> bytes:
    """Pack files with no date or owner, so that the same files always give the same bytes."""
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w") as archive:
        for name, file in files.items():
            entry = zipfile.ZipInfo(name)
            entry.create_system = 3  # Unix, on Windows too
            entry.external_attr = 0o100644 << 16  # an ordinary file that all may read
            archive.writestr(entry, file, zipfile.ZIP_DEFLATED, 1)
    return content.getvalue()
