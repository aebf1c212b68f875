"""How names are compared, suggested and shown."""

import re
import unicodedata
from collections import Counter
from collections.abc import Collection, Iterable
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
    """Return the form in which names are compared, which ignores case, spacing and Unicode form."""
    if name.isascii():
        return " ".join(name.lower().split())
    return " ".join(unicodedata.normalize("NFKC", unicodedata.normalize("NFKC", name).casefold()).split())


def twins_among(groups: Iterable[Iterable[str]]) -> frozenset[str]:
    """Return the folded names that some group spells in two ways, and that therefore stand for two things."""
    distinct = set(map(frozenset, groups))
    return frozenset(key for group in distinct for key, count in Counter(map(fold, group)).items() if count > 1)


def name_key(name: str, twins: frozenset[str]) -> str:
    """Return the folded name, or the name as it is if it is among `twins`."""
    return name if (folded := fold(name)) in twins else folded


def level_key(label: str) -> str | Decimal:
    """Return the form in which levels are matched: the folded text or, for a number, its value."""
    folded = fold(label).replace("−", "-")
    return Decimal(folded) if _NUMBER.fullmatch(folded) else folded


def code_key(label: str, twins: Collection[str] = ()) -> str:
    """Return the form in which levels are told apart: `1` is `1.0`, but `0389` is not `389`.

    Letter case counts only in `twins`, the folded labels that are spelled in several ways, as AA, Aa and aa are.
    """
    if twins and fold(label) in twins:
        return " ".join(unicodedata.normalize("NFKC", label).split())
    return re.sub(r"^(-?[0-9]+)\.0$", r"\1", fold(label))


def typed_plainly(text: str) -> str:
    """Return the text with a word processor's dashes and quotes as a keyboard has them, and without invisible marks."""
    return text if text.isascii() else text.translate(_TYPOGRAPHIC)


def is_site_name(name: str) -> bool:
    """Return whether the name is safe as part of a file name and on a terminal."""
    return _SITE.fullmatch(name) is not None and len(name.encode()) <= 128


def printable(text: str) -> str:
    """Return the text with control characters spelled out, so that it cannot steer a terminal."""
    if text.isprintable():
        return text
    return "".join(c if c.isprintable() or unicodedata.category(c) == "Zs" else ascii(c)[1:-1] for c in text)


def quoted(text: str, most: int = 60) -> str:
    """Quote untrusted text for a message, shortened and with control characters spelled out."""
    return '"' + printable(text[:most]) + ('…"' if len(text) > most else '"')


def listed(names: Iterable[str], most: int = 12) -> str:
    """Join names with commas, and count those beyond `most`."""
    shown = [printable(name) for name in names]
    return ", ".join(shown[:most]) + (f" and {len(shown) - most} more" if len(shown) > most else "")


def _words(name: str) -> list[str]:
    """Split a name into its words, digits and signs, without the separators between them."""
    text = fold(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name[:200]))
    text = re.sub(r"(?<=[^\W\d])[-_. ]+(?=\w)|(?<=\d)[-_. ]+(?=[^\W\d])", " ", text)
    return re.findall(r"[^\W\d_]+|\S", text)


def _is_mistyped(one: str, other: str) -> bool:
    """Return whether two words differ by a doubled letter, a plural, a swap or, if they are long, by one letter."""
    if not (one + other).isalpha() or set(one + other) <= set("iv") or one[0] != other[0]:
        return False  # as in stage II and III, or weight and height
    if len({re.sub(r"(.)\1", r"\1", re.sub(r"(?<=...)s$", "", word)) for word in (one, other)}) == 1:
        return True
    short, long = sorted((one, other), key=len)
    if len(short) < len(long):
        return len(long) >= 5 and any(long[:i] + long[i + 1 :] == short for i in range(len(long)))
    wrong = [i for i in range(len(one)) if one[i] != other[i]]
    if len(wrong) == 2:
        return wrong[1] == wrong[0] + 1 and sorted(one) == sorted(other)
    return len(wrong) == 1 and len(one) >= 5 and one[-1] == other[-1]


def is_misspelling(typed: str, known: str) -> bool:
    """Return whether two names differ only by case, separators or one slip of the keyboard, and never in a digit."""
    ours, theirs = _words(typed), _words(known)
    if "".join(ours) == "".join(theirs):
        return True
    differing = [pair for pair in zip(ours, theirs, strict=False) if pair[0] != pair[1]]
    return len(ours) == len(theirs) and len(differing) == 1 and _is_mistyped(*differing[0])


def suggestion(name: str, known: Iterable[str]) -> str:
    """Return " Did you mean …?" if the name misspells exactly one known name, and otherwise nothing.

    A name that is merely similar, as "logit" is to "log", would change the analysis, so it is never offered.
    """
    meant = {candidate for candidate in known if is_misspelling(name, candidate)}
    return f" Did you mean {quoted(meant.pop())}?" if len(meant) == 1 else ""
