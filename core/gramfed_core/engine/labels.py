"""`Labels`: the codebook's words for the columns, as tables, plots and messages show them."""

import copy
import re
from collections.abc import Mapping
from typing import Self

from gramfed_core.data.codebook import ColumnSpec, read_codebook
from gramfed_core.data.features import SITE, Feature
from gramfed_core.names import fold, quoted
from gramfed_core.settings import Settings, load_toml

# In an expression: a text, a name in backticks, or a name that is no function's and no argument's.
_NAME = re.compile(r""""[^"]*"|'[^']*'|`([^`]*)`|(?<![\w.])([^\W\d][\w.]*+)(?!\s*(?:\(|=[^=]))""")
_SPLINE = re.compile(r"ns\((?:x ?= ?)?(`[^`]*`|[\w.]+),.*\)(\d+)")


def _names_in(expression: str) -> set[str]:
    return {fold(found[1] or found[2] or "") for found in _NAME.finditer(expression)} - {"", "true", "false"}


class Labels:
    """The names that a reader knows. A column that the codebook does not describe goes by its own name."""

    def __init__(
        self, codebook: Mapping[str, ColumnSpec] | None = None, derive: Mapping[str, str] | None = None
    ) -> None:
        self._codebook, self._terms = codebook or {}, dict[str, str]()
        self._folded = {fold(name): spec for name, spec in self._codebook.items()}
        self._derive = {fold(name): expression for name, expression in (derive or {}).items()}

    @classmethod
    def of_plan(cls, plan: str | None) -> Self:
        """Return the labels in a plan's text, as a result stores it."""
        where = "The result's plan"
        stated = load_toml(plan or "", where)
        return cls(read_codebook(Settings(stated, where)), stated.get("derive"))

    def with_terms(self, names: Mapping[str, str]) -> Self:
        """Return these labels together with those of a model's terms."""
        both = copy.copy(self)
        both._terms = dict(names)
        return both

    def _spec(self, name: str) -> ColumnSpec:
        return self._codebook.get(name) or self._folded.get(fold(name.strip("`"))) or ColumnSpec()

    def label(self, name: str) -> str:
        """Return the label of a column or of an expression: "Cholesterol", "log(Cholesterol)"."""
        if label := "site" if name == SITE else self._spec(name).label or self._terms.get(name):
            return label
        if "(" not in name:
            return name
        return _NAME.sub(lambda found: self._spec(found[1] or found[2] or "").label or found[0], name)

    def sources(self, name: str) -> frozenset[str]:
        """Return the folded names of the columns that a derived variable or an expression reads, or a column's own."""
        read, expanded = _names_in(name) if "(" in name else {fold(name.strip("`"))}, set[str]()
        while derived := (read & self._derive.keys()) - expanded:
            expanded |= derived
            read = read.difference(derived).union(*(_names_in(self._derive[each]) for each in derived))
        return frozenset(read - expanded or read)

    def unit(self, name: str) -> str:
        return self._spec(name).unit

    def with_unit(self, name: str) -> str:
        """Return a column's label with its unit, as in "Cholesterol (mg/dl)"."""
        return f"{self.label(name)} ({unit})" if (unit := self.unit(name)) else self.label(name)

    def factor(self, name: str, level: str | None) -> str:
        """Name one factor of a term: "Age (years)", "Sex: male" or "Age, spline term 2"."""
        if spline := _SPLINE.fullmatch(name):
            return f"{self.label(spline[1])}, spline term {spline[2]}"
        return self.with_unit(name) if level is None else f"{self.with_unit(name)}: {level}"

    def title(self, feature: Feature) -> str:
        """Name a term for a warning or an error, in quotes: "Age (years) × Sex: male"."""
        factors = (
            self.factor(each.variable.name, None if each.level is None else each.variable.levels[each.level])
            for each in feature.pieces
        )
        return quoted(" × ".join(factors), 200)
