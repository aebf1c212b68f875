"""`Labels`: the codebook's words for the columns, as tables and plots show them."""

import copy
import re
from collections.abc import Mapping
from functools import cached_property
from typing import Self

from gramfed_core.data.codebook import ColumnSpec, read_codebook
from gramfed_core.data.features import SITE
from gramfed_core.names import fold
from gramfed_core.settings import Settings, load_toml

# In an expression: a text, a name in backticks, or a name that is no function's and no argument's.
_NAME = re.compile(r""""[^"]*"|'[^']*'|`([^`]*)`|(?<![\w.])([^\W\d][\w.]*+)(?!\s*(?:\(|=[^=]))""")


class Labels:
    """A column that the codebook does not describe goes by its name."""

    def __init__(self, plan: str | None = None) -> None:
        self._plan, self._terms = plan, dict[str, str]()

    def with_terms(self, names: Mapping[str, str]) -> Self:
        """Return these labels together with those of a model's terms."""
        both = copy.copy(self)
        both._terms = dict(names)
        return both

    @cached_property
    def _codebook(self) -> Mapping[str, ColumnSpec]:
        where = "The result's plan"
        return read_codebook(Settings(load_toml(self._plan or "", where), where))

    @cached_property
    def _folded(self) -> Mapping[str, ColumnSpec]:
        return {fold(name): spec for name, spec in self._codebook.items()}

    def _spec(self, name: str) -> ColumnSpec:
        return self._codebook.get(name) or self._folded.get(fold(name.strip("`"))) or ColumnSpec()

    def label(self, name: str) -> str:
        """Return the label of a column or of an expression: "Cholesterol", "log(Cholesterol)"."""
        if label := "site" if name == SITE else self._spec(name).label or self._terms.get(name):
            return label
        if "(" not in name:
            return name
        return _NAME.sub(lambda found: self._spec(found[1] or found[2] or "").label or found[0], name)

    def unit(self, name: str) -> str:
        return self._spec(name).unit

    def with_unit(self, name: str) -> str:
        """Return a column's label with its unit, as in "Cholesterol (mg/dl)"."""
        return f"{self.label(name)} ({unit})" if (unit := self.unit(name)) else self.label(name)
