"""A column's percent or currency sign and its value labels, and how two files or sites may disagree on them."""

import hashlib
import re
from collections.abc import Mapping
from dataclasses import field
from itertools import combinations

from gramfed_core import limits
from gramfed_core.frozen import frozen
from gramfed_core.names import fold, listed, quoted

PERCENT = "%"
DURATION = "h:mm:ss"
CURRENCIES = ("$", "€", "£", "¥", "₹", "₩", "₽", "₺", "₪", "R$", "CHF")
# So few that countless labels share a digest. It tells labels apart and confirms a guess, but spells no name.
DIGEST_BYTES = 2


@frozen
class Coding:
    """A column's percent or currency sign, and its value labels. A site sends these two, and never `fractions`."""

    sign: str = ""  # PERCENT, DURATION, one of CURRENCIES, or none
    labels: Mapping[str, bytes] = field(default_factory=dict)  # a code, and the digest of its label
    fractions: bool = False  # whether numbers without a sign look like shares of 1

    def __or__(self, other: "Coding") -> "Coding":
        return Coding(self.sign or other.sign, {**other.labels, **self.labels}, self.fractions or other.fractions)


def label_digest(label: str) -> bytes:
    """Hash a value label, ignoring case, spacing and punctuation."""
    words = re.sub(r"[^\w<>≤≥+]", "", fold(label))
    return hashlib.sha256(words.encode(errors="replace")).digest()[:DIGEST_BYTES]


def conflict(name: str, codings: Mapping[str, Coding]) -> str | None:
    """Return why a column cannot be pooled, with the remedy, or None. The keys name places, such as "at north"."""
    signs = {coding.sign: place for place, coding in reversed(list(codings.items())) if coding.sign}
    if len(signs) > 1:
        found = " and ".join(f"{sign} {place}" for sign, place in sorted(signs.items(), key=lambda pair: pair[1]))
        return (
            f"Column {quoted(name)} differs in its currency or percent sign: {found}. Nothing is converted, so "
            "export it in one unit everywhere."
        )
    shares = [place for place, coding in codings.items() if coding.fractions]
    if PERCENT in signs and shares:
        return (
            f"Column {quoted(name)} has percent signs {signs[PERCENT]}, where 35% is read as 35, but {shares[0]} it "
            "has no sign and looks like fractions such as 0.35. Export it in one form everywhere."
        )
    for (here, ours), (there, theirs) in combinations(_label_sets(codings), 2):
        if moved := _moved(ours, theirs):
            return (
                f"The value labels of column {quoted(name)} differ: what is coded {quoted(moved[0])} {here} is coded "
                f"{quoted(moved[1])} {there}. List the labels under [levels] in the plan in place of the codes, or "
                "recode each label to the agreed code, written COLUMN:LABEL=CODE."
            )
    return None


def doubts(name: str, codings: Mapping[str, Coding]) -> list[str]:
    """Return warnings on differences in a column's coding that may be harmless, such as labels in two languages."""
    found = []
    bare = [place for place, coding in codings.items() if not coding.sign]
    if bare and any(coding.sign == PERCENT for coding in codings.values()):
        found.append(f"Column {quoted(name)} has percent signs, but not {listed(bare)}. There, 35 counts as 35%.")
    if bare and any(coding.sign == DURATION for coding in codings.values()):
        found.append(
            f"Column {quoted(name)} holds durations, but plain numbers {listed(bare)}. Those count as seconds."
        )
    for (here, ours), (there, theirs) in combinations(_label_sets(codings), 2):
        if codes := [code for code, digest in ours.items() if theirs.get(code, digest) != digest]:
            return [
                *found,
                f"The value labels of column {quoted(name)} differ {here} and {there}, for the codes {listed(codes)}. "
                "The codes were pooled as they stand: check that they mean the same.",
            ]
    return found


def _label_sets(codings: Mapping[str, Coding]) -> list[tuple[str, Mapping[str, bytes]]]:
    """Return each distinct set of labels, with the first place that has it."""
    distinct: dict[frozenset[tuple[str, bytes]], tuple[str, Mapping[str, bytes]]] = {}
    for place, coding in codings.items():
        distinct.setdefault(frozenset(coding.labels.items()), (place, coding.labels))
    return list(distinct.values())


def _moved(ours: Mapping[str, bytes], theirs: Mapping[str, bytes]) -> tuple[str, str] | None:
    """Return the two codes of a label that the two sets code differently, or None if there is no such label."""
    settled = {digest for code, digest in ours.items() if theirs.get(code) == digest}
    codes = {digest: code for code, digest in theirs.items() if digest not in settled}
    moved = [(code, codes[digest]) for code, digest in ours.items() if digest in codes]
    # Among many labels, a few digests coincide by chance.
    by_chance = 0 if len(ours) * len(codes) <= limits.LABELLED_CODES**2 else 2 + len(ours) // 20
    return moved[0] if len(moved) > by_chance else None
