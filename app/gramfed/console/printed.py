"""Times, and what the command line would print, cut into the pieces that a page draws."""

import datetime
import re
from collections.abc import Iterable, Iterator

from gramfed_core.engine.display import Caption, Part
from gramfed_core.frozen import frozen


def when(time: str | int) -> str:
    """Write a time to the minute, in this machine's zone."""
    clock = datetime.datetime
    moment = clock.fromisoformat(time) if isinstance(time, str) else clock.fromtimestamp(time)
    return f"{moment.astimezone():%Y-%m-%d %H:%M}"


@frozen
class PrintedBlock:
    """A piece of what the command line would print."""

    kind: str  # "heading", "text", "item", "group", "detail", "aligned" or "table"
    content: Part


def _lines(paragraph: str) -> Iterator[PrintedBlock]:
    lines = paragraph.splitlines()
    if len(lines) > 1 and re.search(r"\S  +\S", lines[0]):  # a table that was stored as text
        yield PrintedBlock("aligned", paragraph)
        return
    for i, line in enumerate(lines):
        if not i and (isinstance(paragraph, Caption) or (line.startswith("What ") and not line.endswith("."))):
            yield PrintedBlock("heading", line)
        else:
            starts = {"- ": "item", "    ": "detail", "  ": "group"}
            kind = next((kind for start, kind in starts.items() if line.startswith(start)), "text")
            yield PrintedBlock(kind, line.removeprefix("- ").strip())


def blocks(parts: Iterable[Part]) -> Iterator[PrintedBlock]:
    for part in parts:
        yield from _lines(part) if isinstance(part, str) else [PrintedBlock("table", part)]
