"""`Estimate`: what an analysis returns."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, ClassVar, Self

from gramfed_core.engine.display import Part, Plot, text
from gramfed_core.engine.facts import Place, Statement
from gramfed_core.engine.labels import Labels


class Estimate(ABC):
    """A dataclass of typed numbers, whose fields are its keys in result.json. It says how it is shown."""

    warnings: tuple[str, ...] = ()
    # The fields that pass through BLAS or a special function. Their last bits differ between processors,
    # so `verify` holds them to 7 digits, and all others to the bit.
    rounded: ClassVar[frozenset[str]] = frozenset()
    # Keys that it has no field for and that result.json still holds, each with its value.
    absent_keys: ClassVar[Mapping[str, object]] = {}
    labels = Labels()  # the plan's, once the estimate is in a result
    hidden: frozenset[Place] = frozenset()  # the places that were blanked, in a copy for publication

    @classmethod
    def rounded_in(cls, stored: Mapping[str, object]) -> frozenset[str]:
        """Return the `rounded` fields of one estimate, as result.json holds it."""
        return cls.rounded

    def labelled(self, labels: Labels) -> Self:
        own = copy.copy(self)
        vars(own)["labels"] = labels
        return own

    @property
    def analysed(self) -> int | None:
        """The number of rows that it used, for the flow of rows."""
        n = getattr(self, "n", None)
        return n if isinstance(n, int) else None

    def result_fields(self) -> Mapping[str, Any]:
        """Return the fields of the result itself that it fills, in place of the covariance's."""
        return {}

    def why_no_fitted_values(self) -> str:
        """Say why no other analysis may read its fitted values, to follow its name. Empty if they may."""
        return ""

    def facts(self) -> Iterable[Statement] | None:
        """State what kind its numbers are, and on how many people they rest.

        An analysis that states nothing is not published. An estimate within another, such as a model's test, is
        then taken to rest on all the other's rows.
        """
        return None

    def after_hiding(self) -> Self:
        """Return it with any summary of its own numbers worked out again, from those that were not hidden."""
        return self

    def is_hidden(self, *place: str | int) -> bool:
        """Tell a number that was hidden from one that is undefined, since both are None or NaN."""
        return any(place[:size] in self.hidden for size in range(1, len(place) + 1))

    @abstractmethod
    def tables(self) -> Sequence[Part]:
        """Return its tables, and the lines that go with them, for a reader of the paper."""

    def plots(self) -> Sequence[Plot]:
        return ()

    @abstractmethod
    def methods(self) -> str:
        """Return its sentence in the methods paragraph."""

    def printed(self) -> Sequence[Part]:
        """Return what `print` and a notebook show in place of `tables`."""
        return self.tables()

    def parts(self) -> Sequence[Part]:
        return [*self.printed(), *(f"Warning: {warning}" for warning in self.warnings)]

    def __repr__(self) -> str:
        return text(self.parts())
