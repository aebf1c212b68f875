"""Cells that name one of the plan's levels."""

import re
from collections.abc import Sequence
from decimal import Decimal

from gramfed_client.sources.values.cells import as_text
from gramfed_client.sources.values.column import ColumnRules
from gramfed_client.sources.values.lookup import Lookup, has_leading_zero, value_key
from gramfed_client.sources.values.markers import missing_advice
from gramfed_client.sources.values.words import SUMMARY, answer, says_no_value
from gramfed_core.data.coding import Coding
from gramfed_core.errors import Advice
from gramfed_core.names import code_key, fold, listed, quoted

# Codes in which every zero counts, such as the diagnoses 042 and 250.10.
_CODE = re.compile(r"0[0-9].*|[0-9]{3}\.[0-9]+")


class CategoryColumn:
    """One file's column of a category.

    A cell is the first of these that fits: what --recode makes of it; one of the column's own missing codes; a
    level or a spelling of one, by its text or its label; a marker; a yes or a no in other words.
    """

    def __init__(self, rules: ColumnRules, declared: Sequence[str]) -> None:
        self._rules = rules
        self._declared = declared
        named = [(level, position) for position, level in enumerate(declared)]
        levels = Lookup(named, rules.cased)
        spelled = [
            (other, position)
            for level, others in rules.spec.spellings.items()
            if (position := levels.get(level)) is not None
            for other in others
        ]
        self._spellings = Lookup(spelled, rules.cased)
        self._levels = Lookup(named + spelled, rules.cased)
        self._own_missing = Lookup(((code, True) for code in rules.spec.missing), rules.cased)
        self._first_spellings: dict[str | Decimal, str] = {}
        answers = [(said, position) for level, position in named if (said := answer(level)) is not None]
        self._answers = dict(answers) if sorted(said for said, _ in answers) == [False, True] else {}

    def is_missing(self, text: str) -> bool:
        return self._rules.recoded(text) is None and not self._levels.alike(text)

    def code(self, cell: object) -> int | None:
        """Return the position of the cell's level, or None if it is missing."""
        rules = self._rules
        text = as_text(cell).strip()
        label = rules.label(text)
        if (recoded := rules.recoded(text)) is not None:
            text, label = recoded, None
        elif isinstance(cell, int | float) and len(set((alike := self._levels.alike(text)).values())) > 1:
            raise ValueError(
                f"{quoted(text)} is stored as a number, so it may be any of the levels {listed(alike)}. Export the "
                "column as text.",
                rules.recode_remedy("To say which level it is", text, "LEVEL"),
            )
        if self._own_missing.get(text) or self._own_missing.get(label):
            return None
        if (spelled := self._spellings.get(label)) is not None:
            return spelled
        by_text = self._levels.get(text) if recoded is not None else self._by_text(text)
        by_label = self._levels.get(label)
        if by_text is not None and by_label not in (None, by_text):
            raise ValueError(
                f"the code {quoted(text)} is one of the plan's levels and its label {quoted(label or '')} is "
                "another. Export the column with codes alone or labels alone."
            )
        if by_text is not None or by_label is not None:
            return by_label if by_text is None else by_text
        if rules.markers.match(text) or (label and rules.markers.match(label)):
            return None
        if (position := self._by_answer(text, label)) is not None:
            rules.guessed(text, self._declared[position])
            return position
        raise ValueError(*self._complaint(text))

    def coding(self) -> Coding:
        """Return the labels of the codes that count as levels by their number alone."""
        rules = self._rules
        return Coding(
            labels=rules.digests(
                (code, self._declared[position])
                for code, label in rules.raw.metadata.value_labels.items()
                if rules.recoded(code) is None
                and self._levels.get(label) is None
                and (position := self._by_number(code, label)) is not None
            )
        )

    def _by_number(self, code: str, label: str) -> int | None:
        if self._spellings.get(code) is not None:
            return None  # several codes may be merged into the level
        position = self._levels.get(code)
        return self._by_answer(code, None) if position is None and answer(label) is None else position

    def _by_text(self, text: str) -> int | None:
        """Return the position of the level that has the text's value, unless zeros may make it another code."""
        alike = self._levels.alike(text)
        position = self._levels.exact(text)
        if position is None:
            if len(set(alike.values())) != 1:
                return self._levels.get(text) if not _CODE.fullmatch(text) else None
            level, position = next(iter(alike.items()))
            if has_leading_zero(level) and has_leading_zero(text):
                return None
            if has_leading_zero(level) or has_leading_zero(text):
                self._rules.guessed(text, self._declared[position])
        other = self._first_spellings.setdefault(value_key(text), text)
        is_new = code_key(other) != code_key(text) and None in map(self._levels.exact, (text, other))
        if is_new and (_CODE.fullmatch(text) or _CODE.fullmatch(other)):
            stray = text if self._levels.exact(text) is None else other
            raise ValueError(
                f"the column has both {quoted(other)} and {quoted(text)}, which may be one code or two.",
                *self._complaint(stray),
            )
        return position

    def _by_answer(self, text: str, label: str | None) -> int | None:
        word = label if label and answer(label) is not None else text
        said = answer(word)
        if said is None or not self._answers:
            return None
        position = self._answers[said]
        # Beside a third level, 0 and 1 may number anything.
        has_digit = word[0].isdigit() or self._declared[position][0].isdigit()
        if len(self._declared) > 2 and has_digit and fold(word) not in ("true", "false"):
            return None
        if fold(word) == "f" and "t" not in map(fold, self._rules.sample_texts()):
            return None  # it may be "female"
        return position

    def _complaint(self, text: str) -> Advice:
        rules = self._rules
        if SUMMARY.fullmatch(text):
            return (f"{quoted(text)} is not among the plan's levels. If this is a summary row, delete it.",)
        return (
            f"{rules.shown(text)} is not among the plan's levels ({listed(self._declared)}).",
            rules.recode_remedy("If it stands for one of them", text, "LEVEL"),
            "If it is a further level, the plan must list it under [levels].",
            missing_advice(text) if says_no_value(rules.label(text) or text) else "",
        )
