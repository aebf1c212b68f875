"""`Analysis`: one table of a plan, and the generator that turns totals into its estimate."""

import dataclasses
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Generator, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, ClassVar, Self, TypeVar

from gramfed_core.data.design import Catalogue
from gramfed_core.data.expression import Expression
from gramfed_core.data.features import Block, Feature
from gramfed_core.data.formula import Formula
from gramfed_core.data.schema import Panel
from gramfed_core.engine.display import with_and
from gramfed_core.engine.estimate import Estimate
from gramfed_core.engine.labels import Labels
from gramfed_core.engine.query import Query
from gramfed_core.errors import PlanError
from gramfed_core.frozen import frozen
from gramfed_core.names import quoted
from gramfed_core.settings import Settings

if TYPE_CHECKING:
    from gramfed_core.data.selection import Selection

_Outcome = TypeVar("_Outcome")

# Yields the queries of a round, and is sent their totals: for each query, a total for each part.
Rounds = Generator[list[Query], list[list[Any]], _Outcome]


@frozen
class Scope:
    """The parts of the study that an analysis may know."""

    catalogue: Catalogue
    others: Sequence["Analysis"] = ()
    columns: tuple[Feature, ...] = ()  # those whose covariance is reported
    joint: tuple[Feature, ...] = ()  # all features, if their Gram matrix is sent
    # The columns of the analysis's `selection`, and why the floor lets some of them not be summed.
    selected: tuple[str, ...] = ()
    withheld: Mapping[str, str] = dataclasses.field(default_factory=dict)
    # After the first round: the sites' rows before any was dropped, unless a site withholds its number.
    rows_read: Callable[[], int | None] = dataclasses.field(default=lambda: None, compare=False)

    def titles(self, features: Iterable[Feature]) -> tuple[str, ...]:
        """Name some terms for a warning or an error, by the codebook's labels."""
        return tuple(map(Labels(self.catalogue.codebook).title, features))


@frozen
class Analysis(ABC):
    """A subclass is a frozen dataclass whose fields are its keys in the plan."""

    name: str

    table: ClassVar[str]  # in the plan: "model" for [[model]]
    section: ClassVar[str]  # in result.json
    estimate: ClassVar[type[Estimate]]
    single: ClassVar[bool] = False  # whether a plan has one at most, written [table], with no name
    at_top: ClassVar[bool] = False  # whether a single one has no table, and its keys are at the top of the plan
    # Whether it keeps its own rows where the plan's are common, and narrows no other analysis's.
    stands_apart: ClassVar[bool] = False

    @classmethod
    def all_kinds(cls) -> tuple[str, ...]:
        """Return the words for it in a policy's `analyses`."""
        return (cls.table,)

    @classmethod
    def plan_keys(cls) -> tuple[str, ...]:
        return tuple(each.name for each in dataclasses.fields(cls) if not (cls.single and each.name == "name"))

    @classmethod
    @abstractmethod
    def parse(cls, table: Settings, name: str, earlier: Sequence["Analysis"]) -> Self:
        """Read the analysis from its table in a plan, which has no unknown key."""

    @property
    def label(self) -> str:
        """The analysis's name in a message: 'model "main"'."""
        return f"the {self.table}" if self.single else f"{self.table} {quoted(self.name)}"

    @property
    def is_asked(self) -> bool:
        """Whether the plan names it, and does not merely imply it."""
        return True

    @property
    def kinds(self) -> Iterable[str]:
        """The words of `all_kinds` that a policy must allow for this analysis."""
        return (self.table,)

    @property
    def formulas(self) -> Iterable[Formula]:
        return ()

    @property
    def selection(self) -> "Selection | None":
        """The many plain columns that it reads as one block. Its first query must name all that it sums."""
        return None

    @property
    def condition(self) -> str:
        """The analysis's `subset`, or nothing."""
        return ""

    @property
    def mentioned(self) -> Iterable[str]:
        """The columns that stand in for `columns`, where a plan with common rows names none."""
        is_apart = self.condition or self.imputes
        return [] if is_apart else [name for formula in self.formulas for name in formula.mentioned]

    @property
    def grouped_by(self) -> Iterable[str]:
        """The columns of its units and clusters."""
        return ()

    @property
    def panel(self) -> Panel | None:
        """The analysis's `unit` and `time` as it spells them, if it has both."""
        return None

    @property
    def imputes(self) -> bool:
        """Whether it fills its rows' gaps. It then has rows of its own, which no other analysis narrows."""
        return False

    def subanalyses(self, catalogue: Catalogue) -> Iterable["Subanalysis"]:
        return ()

    def assemble(self, own: Any, found: Mapping[Any, Any], failed: Mapping[Any, str]) -> Any:
        """Build the estimate from what `run` returned, what the subanalyses found, and why the others failed."""
        return own

    @property
    def pairs_rows(self) -> bool:
        """Whether it takes each row with its unit's row of the period before, which must meet the subsets too."""
        return False

    @property
    def shows_site_sums(self) -> bool:
        """Whether its totals can be solved for one site's own sums or estimates."""
        return False

    def coefficients(self, scope: Scope) -> int:
        """Return how many unpenalised coefficients it estimates."""
        return 0

    def shrunk(self, scope: Scope) -> Collection[Feature]:
        """Return the levels whose coefficients a penalty holds back, however few rows have them."""
        return ()

    def fitted_values(self, scope: Scope, estimate: Any, kind: str) -> Expression:
        """Return its "response", "link" or "residual" in each row. `estimate` is None until it has one."""
        raise PlanError(f"{self.label} has no fitted values. Name a [[model]].")

    def with_fitted_weights(self, table: Settings) -> Self:
        """Return it with the defaults that suit weights which another model estimates."""
        return self

    def assumptions(self, scope: Scope) -> Iterable[str]:
        """Return what the analysis assumes, whatever the totals, as warnings.

        One that several analyses give is shown once.
        """
        return ()

    def check(self, scope: Scope) -> Callable[[Block], None] | None:
        """Return a function that refuses, with a `DataError`, rows that the analysis cannot take."""
        return None

    @abstractmethod
    def run(self, scope: Scope) -> Rounds[Any]:
        """Yield each round's queries and return the estimate. Raise `ModelError` if sound totals give none."""

    def later(self, scope: Scope) -> Iterable[Sequence[Query]]:
        """Return the outline of each round that may follow the first. The driver lets it ask nothing else."""
        return ()


@frozen
class Subanalysis(Analysis):
    """A piece of an analysis that can be left out alone. If it stands apart, its rows are among the whole's."""

    whole: Analysis

    table = ""
    stands_apart = True

    @classmethod
    def parse(cls, table: Settings, name: str, earlier: Sequence[Analysis]) -> Self:
        raise PlanError("A part of an analysis has no table in the plan.")

    @property
    def is_asked(self) -> bool:
        return False

    @property
    def kinds(self) -> Iterable[str]:
        return ()

    @property
    def condition(self) -> str:
        return self.whole.condition


@frozen
class Design(Analysis):
    """A table that says how the rows were sampled. It reads all rows, and no analysis has an estimate without it."""

    single = stands_apart = True

    @abstractmethod
    def govern(self, analysis: Analysis, table: Settings) -> Analysis:
        """Return another analysis of the plan in its design-based form, or refuse it."""

    @abstractmethod
    def weights_in(self, catalogue: Catalogue) -> Feature:
        """Return the sampling weights."""


def design_among(analyses: Iterable[Analysis]) -> Design | None:
    return next((each for each in analyses if isinstance(each, Design)), None)


def whole_of(analysis: Analysis) -> Analysis:
    return analysis.whole if isinstance(analysis, Subanalysis) else analysis


def labels(analyses: Iterable[Analysis]) -> str:
    """Name some analyses for a message: 'model "a" and model "b"'."""
    return with_and([analysis.label for analysis in analyses])
