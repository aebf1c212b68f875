"""The operations' messages name flags and commands. Here they name the console's fields and pages."""

import datetime
import re
from collections.abc import Callable, Iterable, Iterator

from gramfed_core.engine.display import Caption, Part
from gramfed_core.frozen import frozen

# A flag's value, as advice quotes it for a shell.
_VALUE = r"""(?:(?:'[^']*'|"[^"]*"|%)+|\S+?(?=\.?(?:\s|$)))"""
_FIELDS = {
    "sheet": "Sheet",
    "header-line": "Row of the column names",
    "separator": "Separator",
    "decimal": "Decimal mark",
    "thousands": "Thousands mark",
    "encoding": "Encoding",
    "date-order": "Order of dates",
    "row-names": "Row names",
    "no-row-names": "Row names",
    "table": "Table or view",
    "query": "Query",
}
_REWORDINGS: list[tuple[str, str | Callable[[re.Match[str]], str]]] = [
    (r" \(in PowerShell(?:: --\S+[ =]'(?:[^']|'')*'|, write it last and after --%)\)", ""),
    (rf"say what it stands for with --recode {_VALUE}", "say what it stands for under Values"),
    (rf"pass --(?:recode|missing)[ =]{_VALUE}", "say so under Values"),
    (rf"pass --(?:rename|ignore) {_VALUE}", "say so under Columns"),
    (r"with --(?:rename|ignore)(?: COLUMN)?", "under Columns"),
    (r"^--(?:rename|ignore|recode) names (.*), which is no column\..*", r"The data has no column \1 any more."),
    (r"the column holds text\. (?:To use it as a|If it is a) category(?s:.*)", "the study needs a number here."),
    (r"stop and use --home", "stop, and have the console started with --home"),
    (r"--recode found no", "the choices under Values found no"),
    (r"Pass --sheet with one of:", "Choose a sheet:"),
    (r"--date-order dmy or --date-order mdy", "--date-order"),
    (r"Pass --table NAME or --query SQL", "Give a table or a query below"),
    (r"pass the right --", "pass --"),
    (r"\b([Pp])ass (?=--)", lambda match: "Set " if match[1] == "P" else "set "),
    (
        rf"--({'|'.join(_FIELDS)})\b(?: (point|comma|\d+|windows-1252)\b)?",
        lambda match: f"“{_FIELDS[match[1]]}” under Data" + (f" to {match[2]}" if match[2] else ""),
    ),
    (r"run again with --trust-members \(or put [^)]*\)", "tick “We trust the members” under “Check what would leave”"),
    (r"--trust-members", "the tick “We trust the members”"),
    (r"--new-rows", "the tick “None of these people is in an earlier study”"),
    (r"--id\b(?: COLUMN)?", "“Column that tells people apart”"),
    (r"--address\b", "“Coordinator's address”"),
    (r"--proxy\b", "“Proxy”"),
    (r" To tell the coordinator that this site declines, use --decline\.", ""),
    (r"(?:with|use) --withdraw", lambda match: match[0].replace("--withdraw", "“Withdraw”")),
    (r"the site's policy file \(--policy\)", "the site's policy"),
    (r"; Ctrl-C is safe\.", ". If that lasts, ask the coordinator whether it is running."),
    (r"While joining is open, the site can still join: .*", "While joining is open, the site can still join."),
    (r" `gramfed questions` (?:shows it|lists them)\.", ""),
    (r", and give theirs to `gramfed approve --fingerprint`.*", "."),
    (r"\b([Rr])un the (?:same )?command again", lambda match: "Try again" if match[1] == "R" else "try again"),
    (r"and use the same flags", "and the same choices under Columns and Values"),
]


def plain(text: str) -> str:
    for pattern, replacement in _REWORDINGS:
        text = re.sub(pattern, replacement, text)
    return text


def when(time: str | int) -> str:
    """In this machine's zone."""
    clock = datetime.datetime
    moment = clock.fromisoformat(time) if isinstance(time, str) else clock.fromtimestamp(time)
    return f"{moment.astimezone():%Y-%m-%d %H:%M}"


@frozen
class Block:
    """A piece of what the command line would print."""

    kind: str  # "heading", "text", "item", "group", "detail", "aligned" or "table"
    content: Part


def _lines(paragraph: str) -> Iterator[Block]:
    lines = paragraph.splitlines()
    if len(lines) > 1 and re.search(r"\S  +\S", lines[0]):  # a table that was stored as text
        yield Block("aligned", paragraph)
        return
    for i, line in enumerate(lines):
        if not i and (isinstance(paragraph, Caption) or (line.startswith("What ") and not line.endswith("."))):
            yield Block("heading", line)
        else:
            starts = {"- ": "item", "    ": "detail", "  ": "group"}
            kind = next((kind for start, kind in starts.items() if line.startswith(start)), "text")
            yield Block(kind, plain(line.removeprefix("- ").strip()))


def blocks(parts: Iterable[Part]) -> Iterator[Block]:
    for part in parts:
        yield from _lines(part) if isinstance(part, str) else [Block("table", part)]
