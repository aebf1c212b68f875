"""How names are compared, suggested and shown."""

import re
import unicodedata
from collections import Counter
from collections.abc import Iterable
from decimal import Decimal

_NUMBER = re.compile(r"[+-]?([0-9]{1,40}\.?[0-9]{0,40}|\.[0-9]{1,40})(e[+-]?[0-9]{1,3})?")
_TYPOGRAPHIC = str.maketrans(
    dict.fromkeys("‐‑‒–—―−", "-")
    | dict.fromkeys("‘’‚‛′`´ʼ", "'")
    | dict.fromkeys("“”„‟″«»", '"')
    | dict.fromkeys("\u00ad\u200b\u200e\u200f\u2060\ufeff", "")
    | {"≤": "<=", "≥": ">="}
)
_SITE = re.compile(r"\w([\w.-]{0,62}\w)?")


def fold(name: str) -> str:
    """The form in which two names are compared: no matter of case, spacing or Unicode form."""
    if name.isascii():
        return " ".join(name.lower().split())
    return " ".join(unicodedata.normalize("NFKC", unicodedata.normalize("NFKC", name).casefold()).split())


def twins_among(groups: Iterable[Iterable[str]]) -> frozenset[str]:
    """The folded names that some group spells in two ways, and that therefore stand for two things."""
    distinct = set(map(frozenset, groups))
    return frozenset(key for group in distinct for key, count in Counter(map(fold, group)).items() if count > 1)


def name_key(name: str, twins: frozenset[str]) -> str:
    """As `fold`, but it keeps twins apart."""
    return name if (folded := fold(name)) in twins else folded


def level_key(label: str) -> str | Decimal:
    """The form in which two levels are compared: as `fold`, and `1` is `1.0`."""
    folded = fold(label).replace("−", "-")
    return Decimal(folded) if _NUMBER.fullmatch(folded) else folded


def code_key(label: str) -> str:
    """The form in which two declared levels are told apart: `1` is `1.0`, but `0389` is not `389`."""
    return re.sub(r"^(-?[0-9]+)\.0$", r"\1", fold(label))


def typed_plainly(text: str) -> str:
    """The text with a word processor's dashes and quotes as a keyboard has them, and without invisible marks."""
    return text if text.isascii() else text.translate(_TYPOGRAPHIC)


def is_site_name(name: str) -> bool:
    """Whether the name is safe as part of a file name and on a terminal."""
    return _SITE.fullmatch(name) is not None and len(name.encode()) <= 128


def printable(text: str) -> str:
    """The text with control characters spelled out, so that it cannot steer a terminal."""
    if text.isprintable():
        return text
    return "".join(c if c.isprintable() or unicodedata.category(c) == "Zs" else ascii(c)[1:-1] for c in text)


def quoted(text: str, most: int = 60) -> str:
    """Outside text as a message shows it: printable, short and in quotes."""
    return '"' + printable(text[:most]) + ('…"' if len(text) > most else '"')


def listed(names: Iterable[str], most: int = 12) -> str:
    """Names joined with commas, the surplus counted."""
    shown = [printable(name) for name in names]
    return ", ".join(shown[:most]) + (f" and {len(shown) - most} more" if len(shown) > most else "")


def suggestion(name: str, known: Iterable[str], cutoff: float = 0.5) -> str:
    """A sentence, with a leading space, that offers the nearest known name; empty if none is near."""
    import difflib

    by_fold = {fold(candidate): candidate for candidate in known}
    near = difflib.get_close_matches(fold(name)[:200], by_fold, n=1, cutoff=cutoff)
    return f" Did you mean {quoted(by_fold[near[0]])}?" if near else ""
