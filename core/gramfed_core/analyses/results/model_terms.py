"""A model's terms as a reader names them: each category a heading, above its reference and its other levels."""

import re
from collections.abc import Iterator

from gramfed_core.analyses.results.event_counts import FLAG_LEVELS
from gramfed_core.analyses.results.model_fields import ModelFields
from gramfed_core.data.design import INTERCEPT
from gramfed_core.engine.display import indented
from gramfed_core.frozen import frozen
from gramfed_core.names import fold

_OUTCOME = re.compile(r"(?:`[^`]*`|[^~])*")
_PAIR = re.compile(r"Surv\((?:[^,]*,){1,2} *(?P<status>[\w.]+|`[^`]*`) *\)|cbind\( *(?P<successes>[\w.]+|`[^`]*`) *,.*")

Factor = tuple[str, str | None]  # a variable and, if it is a category, one of its levels


@frozen
class Line:
    """A line of a table or a forest plot: a term, a category's reference level, or its heading."""

    name: str
    place: int | None = None  # among the terms
    category: str | None = None
    level: str | None = None

    @property
    def is_reference(self) -> bool:
        return self.place is None and self.level is not None


class Terms:
    """The terms of a fitted model, split into their factors, so that tables can name them by their labels."""

    def __init__(self, model: ModelFields) -> None:
        self._model, self._references = model, dict[str, str]()
        self._levels = {name + level: (name, level) for name in model.categories for level in self.levels(name)}
        self.factors = [tuple(self._factors(term)) for term in model.terms]  # what each term multiplies

    def levels(self, category: str) -> list[str]:
        """Return the levels of a category that have rows."""
        empty = self._model.empty_levels.get(category, ())
        return [level for level in self._model.categories[category] if level not in empty]

    def reference(self, category: str) -> str:
        """Return a category's reference level: the first that no term has. Empty if every level has a term."""
        if category not in self._references:
            used = {level for factors in self.factors for name, level in factors if name == category}
            self._references[category] = next((level for level in self.levels(category) if level not in used), "")
        return self._references[category]

    def _factors(self, term: str) -> Iterator[Factor]:
        """Split a term into its factors at the colons, but not at a colon within a level."""
        parts = term.split(":")
        while parts:
            size = next((k for k in range(len(parts), 1, -1) if ":".join(parts[:k]) in self._levels), 1)
            name, parts = ":".join(parts[:size]), parts[size:]
            yield self._levels.get(name, (name, None))

    def factor_name(self, factor: Factor) -> str:
        return self._model.labels.factor(*factor)

    def outcome(self) -> str:
        """Name the outcome, as in "Readmitted: yes". For Surv() and cbind(), name the status or the successes."""
        left, labels = _OUTCOME.match(self._model.formula), self._model.labels
        outcome = left[0].strip() if left else ""
        if pair := _PAIR.fullmatch(outcome):
            return labels.label(pair["status"] or pair["successes"]).strip()
        known = self._model.origin.levels if self._model.origin else {}
        levels = next((each for name, each in known.items() if fold(name) == fold(outcome.strip("`"))), ())
        return f"{labels.label(outcome)}: {levels[1]}" if len(levels) == 2 else labels.with_unit(outcome)

    def name(self, place: int) -> str:
        """Name a term in full, as in "Age (years) × Sex: male"."""
        term, factors = self._model.terms[place], self.factors[place]
        if term == INTERCEPT:
            return "Intercept"
        names = [self.factor_name(factor) for factor in factors]
        is_plain = ":".join(names) == term and not all(name.isidentifier() for name in names)
        return term if is_plain else " × ".join(names)

    def in_prose(self, term: str) -> str:
        """Name a term within a sentence: by its labels, in quotes, unless the formula's own name is as good."""
        name = self.name(self._model.terms.index(term))
        return term if name == term or term == INTERCEPT else f"“{name}”"

    def names(self) -> dict[str, str]:
        """Name each term, and each level of the formula's other categories, such as an instrument's."""
        model, words = self._model, set(re.findall(r"[\w.]+", self._model.formula))
        others = ((name, each) for name, each in (model.origin.levels if model.origin else {}).items() if name in words)
        levels = {name + level: model.labels.factor(name, level) for name, each in others for level in each}
        return levels | {term: self.name(place) for place, term in enumerate(model.terms)}

    def _category(self, category: str) -> Iterator[Line]:
        places = {each[0][1]: i for i, each in enumerate(self.factors) if len(each) == 1 and each[0][0] == category}
        yield Line(self._model.labels.with_unit(category), category=category)
        for level in self.levels(category):
            yield Line(indented(level), places.get(level), category, level)

    def _flag(self, name: str, place: int) -> Iterator[Line]:
        yield Line(self._model.labels.with_unit(name), category=name)
        for level, own in zip(FLAG_LEVELS, (None, place), strict=True):
            yield Line(indented(level), own, name, level)

    def lines(self) -> list[Line]:
        """Return the table's lines, the intercept last. A 0/1 term whose events were counted shows as a category."""
        lines, seen = list[Line](), set()
        counted = self._model.event_counts.groups if self._model.event_counts else {}
        for place in sorted(range(len(self.factors)), key=lambda place: self._model.terms[place] == INTERCEPT):
            (name, level), *others = self.factors[place]
            if not others and level is None and name in counted:
                lines += self._flag(name, place)
            elif others or level is None:
                lines.append(Line(self.name(place), place))
            elif name not in seen:
                seen.add(name)
                lines += self._category(name)
        return lines
