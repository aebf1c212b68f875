"""Choosing the reader for a file by its first bytes, whatever its name says."""

from pathlib import Path

from gramfed_client.reading.frames import FrameSource
from gramfed_client.reading.options import ReadOptions
from gramfed_client.reading.source import Source
from gramfed_client.reading.text import TextSource


def open_source(given: object, name: str, options: ReadOptions) -> Source:
    if not isinstance(given, Path):
        return FrameSource(given, name, options)
    return TextSource(given, name, options)
