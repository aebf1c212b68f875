"""From a file's bytes, perhaps compressed, to UTF-8 with one kind of line end."""

import codecs
import gzip
import os
import re
import zlib
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import numpy as np

from gramfed_core import limits
from gramfed_core.errors import DataError, Remedy

GZIP = b"\x1f\x8b"
_BOMS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_BEYOND_ASCII = re.compile(rb"[\x80-\xff][^\r\n]{0,200}[\r\n]?")


class Decoder:
    """One pass over a text file.

    Without a flag or a byte-order mark, the first line that is not ASCII chooses between UTF-8 and
    Windows-1252, wherever in the file it stands.
    """

    def __init__(self, path: Path, name: str, encoding: str | None) -> None:
        self._path = path
        self._name = name
        self._flag = self._codec = encoding
        self._is_guess = False
        self._decoder: codecs.IncrementalDecoder | None = None
        self.is_compressed = False
        self.done = 0.0

    @property
    def encoding(self) -> str:
        return (self._codec or "utf-8").upper().replace("CP125", "Windows-125")

    def pieces(self, size: int) -> Iterator[bytes]:
        """Yield the text in pieces of about this size. The last one ends a line."""
        held = b""
        for index, (raw, is_ascii) in enumerate(self._unpacked(size)):
            if index == 0:
                self._codec = self._codec or _evident_codec(raw)
            try:
                piece = held + self._as_utf8(raw, is_ascii)
            except UnicodeError as error:
                raise self._misfit(raw, error, index, size) from None
            if index == 0:
                piece = piece.removeprefix(codecs.BOM_UTF8)
            held = b""
            if b"\r" in piece:
                if raw and piece.endswith(b"\r"):
                    piece, held = piece[:-1], b"\r"
                piece = piece.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
            # DOS programs end a file with Ctrl-Z.
            yield piece.removesuffix(b"\x1a") if raw else piece + b"\n"

    def _unpacked(self, size: int) -> Iterator[tuple[bytes, bool]]:
        """Yield the decompressed bytes in pieces, each with whether it is ASCII, and then an empty piece."""
        try:
            with self._path.open("rb") as file:
                stored = os.fstat(file.fileno()).st_size
                self.is_compressed = file.peek(2).startswith(GZIP)
                stream = gzip.GzipFile(fileobj=file) if self.is_compressed else file
                total = 0
                while raw := stream.read(size):
                    is_ascii = bool(np.frombuffer(raw, np.uint8).max() < 128)  # quicker than bytes.isascii
                    if self._codec is None and not is_ascii:
                        raw += stream.readline(256)
                    total += len(raw)
                    if self.is_compressed:
                        self._check_growth(total, file.tell())
                    self.done = file.tell() / max(1, stored)
                    yield raw, is_ascii
        except (OSError, EOFError, zlib.error) as error:
            raise DataError(f"{self._name} is damaged or cut short ({error}). Copy it again.") from None
        yield b"", True

    def _check_growth(self, unpacked: int, packed: int) -> None:
        if unpacked > min(limits.UNPACKED_BYTES, max(limits.UNPACKED_FREELY, limits.UNPACKED_RATIO * packed)):
            raise DataError(
                f"{self._name} unpacks to more than {limits.UNPACKED_RATIO} times its size or more than "
                f"{limits.UNPACKED_BYTES // limits.GIB} GiB. If it is sound, unpack it yourself."
            )

    def _as_utf8(self, raw: bytes, is_ascii: bool) -> bytes:
        if self._codec is None:
            if is_ascii:
                return raw
            self._codec = "utf-8" if _starts_as_utf8(raw) else "cp1252"
            self._is_guess = True
        if self._is_guess and self._codec == "cp1252" and not is_ascii:
            with suppress(UnicodeDecodeError):
                raw.decode()
                raise DataError(f"{self._name} mixes Windows-1252 with UTF-8. Save it in one encoding.")
        self._decoder = self._decoder or codecs.getincrementaldecoder(self._codec)()
        if self._codec == "utf-8" and is_ascii and not self._decoder.getstate()[0]:
            return raw
        return self._decoder.decode(raw, final=not raw).encode()

    def _misfit(self, raw: bytes, error: UnicodeError, index: int, size: int) -> DataError:
        earlier = zip(range(index), Decoder(self._path, self._name, self._flag).pieces(size), strict=False)
        line = 1 + sum(piece.count(b"\n") for _, piece in earlier)
        line += raw[: getattr(error, "start", 0)].count(b"\n")
        return DataError(
            f"{self._name}, line {line}: this is not {self.encoding} text. Save it as UTF-8, or give its encoding.",
            Remedy("If it comes from Windows in western Europe or the Americas", "encoding", "windows-1252"),
        )


def _evident_codec(start: bytes) -> str | None:
    for bom, codec in _BOMS:
        if start.startswith(bom):
            return codec
    even, odd = start[0:400:2], start[1:400:2]
    if 2 * odd.count(0) > len(odd) and 0 not in even:
        return "utf-16-le"
    if 2 * even.count(0) > len(even) and 0 not in odd:
        return "utf-16-be"
    return None


def _starts_as_utf8(raw: bytes) -> bool:
    match = _BEYOND_ASCII.search(raw)
    try:
        codecs.getincrementaldecoder("utf-8")().decode(match[0] if match else b"", final=False)
    except UnicodeDecodeError:
        return False
    return match is None or len(match[0]) > 1
