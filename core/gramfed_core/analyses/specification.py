"""A model as the plan states it, and as its method of fitting needs it."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from typing import Any, ClassVar

import numpy as np

from gramfed_core.analyses.families import family_of
from gramfed_core.analyses.groups import names_of, periods
from gramfed_core.analyses.levels import Categories, EmptyLevels
from gramfed_core.analyses.results.model import Model
from gramfed_core.array_types import Floats
from gramfed_core.data.features import Block, Feature, level_pieces
from gramfed_core.data.formula import parse_formula
from gramfed_core.engine.analysis import Rounds, Scope
from gramfed_core.engine.query import Query, Shape
from gramfed_core.engine.transform import Columns, SiteFacts, Transform, Weighted
from gramfed_core.errors import ModelError, PlanError
from gramfed_core.estimation.group import Group
from gramfed_core.estimation.objective import Objective
from gramfed_core.estimation.sandwich import COVARIANCES
from gramfed_core.frozen import frozen
from gramfed_core.moments.moments import Moments
from gramfed_core.moments.solve import Fit, solve
from gramfed_core.names import quoted
from gramfed_core.settings import Settings


@frozen
class Specification:
    """The keys of a [[model]]."""

    name: str
    formula: str
    family: str = "gaussian"
    link: str = ""  # unless it is the family's usual one
    errors: str = "classical"
    cluster: str | tuple[str, ...] = ""  # a tuple has two
    lags: int | None = None
    method: str = ""
    effects: str = ""
    random_method: str = ""
    unit: str = ""
    time: str = ""
    weights: str = ""
    subset: str = ""
    times: tuple[float, ...] = ()
    ties: str = ""
    cause: str = ""  # of Fine and Gray's model
    heterogeneity: str = ""
    exposure: str = ""  # the term that the next three are about
    margins: bool | None = None  # true or absent
    subgroups: tuple[str, ...] = ()
    each_site: bool | None = None  # true or absent
    checks: bool | None = None  # true or absent
    impute: int | None = None  # the number of imputations
    seed: int | None = None
    penalty: str = ""
    alpha: float | None = None  # the lasso's share of an elastic net
    lambdas: tuple[float, ...] = ()  # falling
    folds: int | str = ""  # their number, or a category

    @property
    def clustered_by(self) -> tuple[str, ...]:
        return names_of(self.cluster)

    @property
    def has_instruments(self) -> bool:
        return parse_formula(self.formula).instruments is not None


@frozen
class LessOffset(Transform):
    """Some columns, of which the last is taken from the one before it."""

    source: Columns

    @property
    def columns(self) -> Columns:
        return self.source

    @property
    def width(self) -> int:
        return self.source.width - 1

    def describe(self) -> str:
        return f"{self.source.describe()}, with the offset taken from the outcome"

    def apply(self, block: Block, site: SiteFacts) -> Weighted:
        rows, weights = self.source.apply(block, site)
        return np.column_stack([rows[:, :-2], rows[:, -2] - rows[:, -1]]), weights


@frozen(eq=False)
class Problem:
    """A model's likelihood in all its terms, collinear or not, as a penalty needs it."""

    objective: Objective[Any]
    start: Floats  # with 0 for each term
    regressors: list[int]  # the regressor of each coefficient, or −1 for an intercept
    moments: Moments  # which begin with the regressors, under the rows' weights
    weight: float  # of all rows
    n: int
    empty: EmptyLevels
    reported: Callable[[Floats], Floats]  # turns the objective's parameters into those of the result
    places: list[int]  # of the first of those among the model's terms, which begin with any intercept


class Fitter(ABC):
    """The rounds of one fit of a model: a method, alone or inside wrappers. It is run once."""

    method: "Method"

    @abstractmethod
    def run(self) -> Rounds[Model]: ...

    @abstractmethod
    def later(self) -> Iterable[Sequence[Query]]:
        """Return the outline of each round that may follow the first."""


class Wrapper(Fitter):
    """The rounds that one key of a [[model]] adds around its method, or around other wrappers."""

    own_keys: ClassVar[frozenset[str]] = frozenset()  # those that it honours itself, whatever the method

    def __init__(self, new_inner: Callable[[], Fitter]) -> None:
        """Wrap the fitter that `new_inner` makes. A wrapper that needs several fits calls it again for each."""
        self.new_inner, self.inner = new_inner, new_inner()
        self.method = self.inner.method

    @classmethod
    def check_keys(cls, table: Settings, stated: Specification, method: type["Method"]) -> None:
        """Refuse the other keys that it cannot be combined with."""


class Method(Fitter):
    """One way to fit a model, bound to that model's columns."""

    title: ClassVar[str]  # for a message: "random effects"
    # The keys of a [[model]] that it honours. Any other is refused, so that none is ignored.
    keys: ClassVar[frozenset[str]] = frozenset(
        {"name", "formula", "subset", "errors", "cluster", "seed", "exposure", "margins", "subgroups", "each_site"}
    )
    absorbs_intercept = False
    has_random_intercept = False
    duration: Feature | None = None  # of a survival model: its time
    clusters_two_ways = False  # whether it takes a second `cluster`
    takes_instruments = False

    @classmethod
    def kinds(cls, stated: Specification) -> Iterable[str]:
        """Return the words that a policy's `analyses` must have, beside those for weights and errors."""
        return (family_of(stated.family, stated.link).kind,)

    def __init__(self, stated: Specification, scope: Scope) -> None:
        catalogue = scope.catalogue
        self.stated, self.scope, self.method = stated, scope, self
        self.family = family_of(stated.family, stated.link)
        self.clusters = tuple(Group.named(name, catalogue) for name in stated.clustered_by)
        self.cluster = self.clusters[0] if self.clusters else Group()
        self.unit = Group.named(stated.unit, catalogue)
        self.time = periods(stated.time, catalogue)  # `self.time.ids(block)` is the position of each row's period
        self.errors = COVARIANCES[stated.errors](self.clusters, self.unit, self.time, stated.lags)
        where, formula = f"Model {quoted(stated.name)}", parse_formula(stated.formula)
        self.errors.check(where)
        if formula.time is not None and stated.family != "cox":
            raise PlanError("A Cox model cannot be worked out from stored sums. Put it in the plan of a study.")
        if formula.random and not self.has_random_intercept:
            raise PlanError(
                f"{where}: a random intercept needs a study of its own, and a linear or logistic model. It cannot "
                f"be combined with {self.title}."
            )
        self.absorbs_intercept |= self.family.has_thresholds
        self.design = catalogue.design(formula, intercept=formula.intercept or self.absorbs_intercept)
        self.term_titles = scope.titles(self.design.regressors)  # for messages
        self._titles = dict(zip(self.design.terms, self.term_titles, strict=True))
        outcome = self.design.response.pieces[0].variable
        try:
            self.family = self.family.for_levels(outcome.levels) if outcome.levels and not formula.time else self.family
        except PlanError as error:
            raise PlanError(f"{where}: {error}") from None
        if self.absorbs_intercept and not formula.terms:
            raise PlanError(f"{where}: the model has no intercept, so the formula needs a term.")
        weights = catalogue.number(stated.weights, f"{where}: the weights") if stated.weights else None
        self.offset, self.failures = self.design.offset, self.design.failures
        if self.failures and not self.family.takes_failures:
            raise PlanError(f'{where}: cbind(successes, failures) needs family = "binomial".')
        later_levels = catalogue.include(Feature((each,)) for each in level_pieces(outcome)[2:] if not formula.time)
        read = (*self.design.features, *later_levels, self.failures, self.offset)
        self.columns = Columns(tuple(filter(None, read)), weights)
        self.categories = Categories(self.design.regressors)

    @property
    def rows(self) -> Transform:
        """The rows of least squares: the regressors, then the response less any offset."""
        return self.columns if self.offset is None else LessOffset(self.columns)

    @property
    def coefficients(self) -> int:
        """The number of coefficients that the formula asks for."""
        return len(self.design.terms) + (self.design.intercept and not self.absorbs_intercept)

    @property
    def outcomes(self) -> tuple[Feature, ...]:
        """The features that help to impute a regressor, beside `columns` and any `duration`."""
        return ()

    def title_of(self, term: str) -> str:
        """Name a coefficient such as `armb` for a warning or an error, by the codebook's labels."""
        return self._titles.get(term) or quoted(term)

    def check(self, block: Block) -> None:
        """Refuse, with a `DataError`, rows that the model cannot take."""

    def solve(self, moments: Moments, intercept: bool, **options: Any) -> Fit:
        if moments.n == 0:
            raise ModelError("No row is left: none has a positive weight, or meets the subset.")
        return solve(moments, intercept, **options)

    def ask_first(self, *queries: Query) -> Rounds[list[list[Any]]]:
        """Return the totals of the first round's queries. What the standard errors need of that round goes along."""
        totals = yield [*queries, *self.errors.first_queries(self.columns.weights)]
        self.errors = self.errors.given(totals[len(queries) :])
        return totals[: len(queries)]

    def first_round(self, *queries: Query) -> Rounds[tuple[list[list[Any]], EmptyLevels]]:
        """Return the totals of some queries, the first of which begins with the regressors, and the empty levels."""
        totals = yield from self.ask_first(*queries, *self.level_queries())
        return totals[: len(queries)], self.empty_levels(totals[0][0], totals[len(queries) :])

    def level_queries(self) -> list[Query]:
        """Return the queries for the sizes of those levels that the regressors do not give."""
        uncounted = self.categories.uncounted
        return [Query(Columns(uncounted, self.columns.weights), shape=Shape.SUMS)] if uncounted else []

    def empty_levels(self, regressors: Moments, totals: Sequence[list[Any]]) -> EmptyLevels:
        """Return the levels that no row has. `totals` are those of `level_queries`."""
        if not regressors.n:
            return EmptyLevels()
        shares = self.categories.shares(regressors.mean())
        for [sums] in totals:
            shares |= self.categories.shares(sums.mean(), self.categories.uncounted)
        return self.categories.empty(shares)

    def problem(self, like: Problem | None) -> Rounds[Problem]:
        """Take the rounds that prepare its likelihood for a penalty, with the same parameters as `like`."""
        raise PlanError(f"Model {quoted(self.stated.name)}: a penalty cannot be combined with {self.title}.")

    def problem_outline(self) -> Sequence[Sequence[Query]]:
        """Return the outline of each round of `problem` but the first, and then that of one step."""
        return ()

    def with_further_parameters(self, model: Model, estimate: Floats, vcov: Floats) -> Model:
        """Add what follows the first predictor's coefficients, which `model` has, among all the parameters."""
        return model

    def as_least_squares(self) -> Transform | None:
        """Return the rows on which the model is plain least squares in one round, if there are such."""
        return None
