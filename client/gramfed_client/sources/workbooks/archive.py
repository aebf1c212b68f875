"""The zip file that holds a workbook's parts."""

import posixpath
import re
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO
from urllib.parse import unquote
from xml.etree import ElementTree

from gramfed_client.sources.reader import parsing
from gramfed_core import limits
from gramfed_core.errors import DataError


def local(name: str) -> str:
    """Return a tag or an attribute without its namespace, which differs between strict and ordinary workbooks."""
    return name.rpartition("}")[2]


class Archive:
    """A workbook's zip file, which opens parts by name in any letter case and keeps to the limits on unpacking."""

    def __init__(self, path: Path, name: str) -> None:
        self._path = path
        self.name = name
        with parsing(name, "a workbook"), zipfile.ZipFile(path) as archive:
            parts = archive.infolist()
        self._parts = {part.filename.replace("\\", "/").lower(): part.filename for part in parts}
        most = max(limits.UNPACKED_FREELY, limits.UNPACKED_RATIO * path.stat().st_size)
        if sum(part.file_size for part in parts) > min(most, limits.WORKBOOK_BYTES):
            raise DataError(
                f"{name} unpacks to more than {limits.UNPACKED_RATIO} times its size or more than "
                f"{limits.WORKBOOK_BYTES // limits.GIB} GiB. Save the sheet as CSV."
            )

    def __contains__(self, part: str) -> bool:
        return part.lower() in self._parts

    @contextmanager
    def open(self, part: str) -> Iterator[IO[bytes]]:
        with (
            parsing(self.name, "a workbook"),
            zipfile.ZipFile(self._path) as archive,
            archive.open(self._parts[part.lower()]) as file,
        ):
            yield file

    def elements(self, part: str, *tags: str) -> Iterator[ElementTree.Element]:
        """Yield the part's elements with these tags, each whole, and emptied once the next is asked for."""
        endings = tuple("}" + tag for tag in tags)
        with self.open(part) as file:
            for _, element in ElementTree.iterparse(file):
                if element.tag.endswith(endings) or element.tag in tags:
                    yield element
                    element.clear()

    def search(self, part: str, pattern: bytes) -> Iterator[re.Match[bytes]]:
        """Yield the matches of a pattern within single tags, which is far quicker than parsing the XML."""
        with self.open(part) as file:
            rest = b""
            while piece := file.read(limits.MIB):
                text, _, after = (rest + piece).rpartition(b"<")
                yield from re.finditer(pattern, text)
                rest = after[-limits.KIB :]

    def relations(self, part: str) -> dict[str, tuple[str, str]]:
        """Return the kind and the name of each part to which a part refers, by identifier. The root part is ""."""
        folder, base = posixpath.split(part)
        listing = posixpath.join(folder, "_rels", base + ".rels")
        found = {}
        for element in self.elements(listing, "Relationship") if listing in self else ():
            target = posixpath.join("/", folder, unquote(element.get("Target", "")).replace("\\", "/"))
            kind = element.get("Type", "").rpartition("/")[2]
            found[element.get("Id", "")] = kind, posixpath.normpath(target).lstrip("/")
        return found
