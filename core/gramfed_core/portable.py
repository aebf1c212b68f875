"""Arguments in advice, and names in file names, as this system needs them written."""

import re
import shlex
import sys

from gramfed_core.names import printable

IS_WINDOWS = sys.platform == "win32"

# Windows takes these for devices, in any case and with any ending.
_DEVICE = re.compile(r"(con|prn|aux|nul|(com|lpt)[0-9¹²³])(\.|$)", re.IGNORECASE)
_ESCAPE = "+"  # which no site's or batch's name holds
_BARE = re.compile(r"[\w./\\][\w./\\:=+-]*")
_APOSTROPHE = re.compile("['‘’‚‛]")  # PowerShell takes each of these for one
_LIVE_IN_POWERSHELL = re.compile('[$`"“”„]')  # even between double quotes


def file_stem(name: str) -> str:
    """Return the stem of a site's files and default home: its name, escaped if Windows would take it for a device."""
    return _ESCAPE + name if IS_WINDOWS and _DEVICE.match(name) else name


def name_in(stem: str) -> str:
    """Reverse `file_stem`. This works on every system, since files are carried between systems."""
    return stem[1:] if stem.startswith(_ESCAPE) and _DEVICE.match(stem[1:]) else stem


def _for_cmd(text: str) -> str:
    """Quote text for cmd.exe. Backslashes before a quote are doubled, and quotes keep %NAME% from expanding."""
    parts = text.split("%") if text.count("%") > 1 else [text]
    return "%".join('"' + re.sub(r'(\\+)("|$)', r"\1\1\2", part).replace('"', '""') + '"' for part in parts)


def _for_windows(start: str, text: str) -> str:
    """Quote a value so that both cmd.exe and PowerShell read it, or else give a form for each."""
    if _BARE.fullmatch(text):
        return start + text
    form = _for_cmd(text)
    if '"' in text:  # PowerShell's versions pass a quote on differently, except after --%
        return f"{start}{form} (in PowerShell, write it last and after --%)"
    if form == f'"{text}"' and not _LIVE_IN_POWERSHELL.search(text):
        return start + form
    literal = _APOSTROPHE.sub(r"\g<0>\g<0>", text)
    return f"{start}{form} (in PowerShell: {start}'{literal}')"


def flag(name: str, value: object) -> str:
    """Write a flag and its value so that they can be copied from a message into this system's shell."""
    text = str(value)
    start = name + ("=" if text.startswith("-") or not text else " ")
    written = _for_windows(start, text) if IS_WINDOWS else start + shlex.quote(text)
    # Quotes keep a value's last full stop apart from the sentence's.
    return printable(f'{start}"{text}"' if written.endswith(".") else written)
