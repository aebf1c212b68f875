"""From the names and formulas of a plan to features, by R's rules for coding categories."""

import copy
import itertools
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import field, replace

from gramfed_core import limits
from gramfed_core.data.arguments import Arguments
from gramfed_core.data.categories import TRUTH, numbers
from gramfed_core.data.codebook import ColumnSpec
from gramfed_core.data.expression import Expression
from gramfed_core.data.features import Feature, Piece, described
from gramfed_core.data.formula import Formula, Term, expand_formula, simple_form
from gramfed_core.data.schema import Kind
from gramfed_core.data.syntax import Call, Tree
from gramfed_core.data.variable import Variable
from gramfed_core.data.vocabulary import Vocabulary
from gramfed_core.errors import PlanError
from gramfed_core.frozen import frozen
from gramfed_core.names import listed, quoted

INTERCEPT = "(Intercept)"


@frozen
class DesignMatrix:
    """The design matrix of a formula: its regressors, outcome, offset and instruments, each as a `Feature`."""

    regressors: tuple[Feature, ...]
    terms: tuple[str, ...]  # the regressors' names, as this formula spells them
    response: Feature
    intercept: bool
    offset: Feature | None = None  # the sum of the offset() terms
    failures: Feature | None = None  # of cbind(successes, failures); `response` is then the successes
    parts: tuple[tuple[str, ...], ...] = ()  # for each regressor, what its term multiplies: ("age", "arm")
    instruments: tuple[Feature, ...] | None = field(default=None, kw_only=True)  # with the exogenous regressors

    @property
    def excluded(self) -> tuple[Feature, ...]:
        """Return the excluded instruments: those that are not also regressors."""
        regressors = set(self.regressors)
        return tuple(each for each in self.instruments or () if each not in regressors)

    @property
    def endogenous(self) -> tuple[int, ...]:
        """Return the positions of the endogenous regressors: those that are not among the instruments."""
        exogenous = set(self.regressors if self.instruments is None else self.instruments)
        return tuple(place for place, each in enumerate(self.regressors) if each not in exogenous)

    @property
    def features(self) -> tuple[Feature, ...]:
        return (*self.regressors, *self.excluded, self.response)

    @property
    def outcome_levels(self) -> tuple[str, ...]:
        """Return the outcome's levels, or none if it is a number. With levels, `response` indicates the second."""
        return self.response.pieces[0].variable.levels


class Catalogue:
    """A plan's features, in the order in which they were first asked for."""

    def __init__(
        self,
        levels: Mapping[str, tuple[str, ...]],
        names: Iterable[str] = (),
        *,
        derive: Mapping[str, str] | None = None,
        dates: Mapping[str, Kind] | None = None,
        twins: frozenset[str] = frozenset(),
        dot: Sequence[str] = (),
        codebook: Mapping[str, ColumnSpec] | None = None,
    ) -> None:
        """Start with no features. `dot` is what a formula's "." stands for, and `codebook` has the labels."""
        self.vocabulary = Vocabulary(levels, names, derive or {}, dates or {}, twins)
        self._dot, self.codebook = dot, codebook
        self._features: dict[Feature, Feature] = {}
        self._names = {INTERCEPT}
        self._designs: dict[tuple[str, bool], DesignMatrix] = {}
        self._size = 0

    @property
    def features(self) -> tuple[Feature, ...]:
        return tuple(self._features)

    @property
    def has_columns(self) -> bool:
        """Whether the plan names `columns`, whose covariance it then reports."""
        return bool(self._dot)

    def apart(self) -> "Catalogue":
        """Return an empty catalogue with the same vocabulary, for an analysis that has its own matrix and rows."""
        own = copy.copy(self)
        own._features, own._names, own._designs, own._size = {}, {INTERCEPT}, {}, 0
        return own

    def spelled(self, column: str) -> str:
        return self.vocabulary.spelled(column)

    def levels(self, name: str) -> tuple[str, ...]:
        """Return the levels of a column or derived variable, or none if it is a number."""
        return self.vocabulary.named(name).levels

    def column(self, name: str) -> tuple[Feature, ...]:
        """Return a variable's features: a number as it is, or the indicators of a category's levels but the first."""
        return tuple(self._known(Feature((piece,))) for piece in _pieces([self.vocabulary.named(name)], False))

    def include(self, features: Iterable[Feature]) -> tuple[Feature, ...]:
        """Add features that no formula names to those of the plan's one matrix, and return them."""
        return tuple(map(self._known, features))

    def number(self, name: str, role: str) -> Feature:
        if self.levels(name):
            raise PlanError(f"{role} must be numbers, not a category.")
        return self.column(name)[0]

    def design(self, formula: Formula, *, intercept: bool, has_outcome: bool = True) -> DesignMatrix:
        """Return a formula's columns. Without `has_outcome` its left side is a placeholder, which is not read."""
        key = formula.text, intercept
        if key not in self._designs:
            formula = expand_formula(formula.text, self.spelled, [self.spelled(name) for name in self._dot])
            try:
                self._designs[key] = self._with_instruments(self._design(formula, intercept, has_outcome), formula)
            except PlanError as error:
                raise PlanError(f"Formula {quoted(formula.text, 100)}: {error}") from None
        return self._designs[key]

    def _with_instruments(self, design: DesignMatrix, formula: Formula) -> DesignMatrix:
        if formula.instruments is None:
            return design
        first = self._design(replace(formula, terms=formula.instruments), design.intercept)
        design = replace(design, instruments=first.regressors)
        if len(design.excluded) < len(design.endogenous):
            endogenous = listed(described(design.regressors[place]) for place in design.endogenous)
            raise PlanError(
                f"the model is not identified. It has fewer excluded instruments ({len(design.excluded)}) than "
                f"endogenous terms ({endogenous}). Add an instrument, "
                'or write each exogenous term on both sides of the "|", as w is in y ~ x + w | z + w.'
            )
        return design

    def _design(self, formula: Formula, intercept: bool, has_outcome: bool = True) -> DesignMatrix:
        response = self._outcome(formula.response, is_summed=has_outcome and formula.time is None)
        parts = {tree: self._part(tree) for tree in dict.fromkeys(tree for term in formula.terms for tree in term)}
        regressors, names, of_terms = [], [], []
        for term, in_full in _codings(formula, {tree for tree, part in parts.items() if part[0].levels}, intercept):
            choices = [_pieces(parts[tree], tree in in_full) for tree in reversed(term)]
            for backwards in itertools.product(*choices):  # the first varies fastest
                feature = Feature(backwards[::-1])
                regressors.append(self._known(feature))
                names.append(feature.name)
                of_terms.append(tuple(simple[1] if (simple := simple_form(tree)) else str(tree) for tree in term))
        failures = None if formula.failures is None else self._outcome(formula.failures)
        if failures and any(each.pieces[0].variable.levels for each in (response, failures)):
            raise PlanError("cbind() takes counts, not a category.")
        offset = self._offset(formula)
        return DesignMatrix(tuple(regressors), tuple(names), response, intercept, offset, failures, tuple(of_terms))

    def _part(self, tree: Tree) -> list[Variable]:
        variables = self.vocabulary.columns(tree)
        if len(variables) > 1:
            return variables
        simple = simple_form(tree)
        return [Variable(simple[1] if simple else str(tree), variables[0].expression, variables[0].levels)]

    def _outcome(self, tree: Tree, *, is_summed: bool = True) -> Feature:
        variable, *others = self._part(tree)
        if others:
            raise PlanError(f"the outcome {quoted(str(tree))} has several columns. Write a model for each.")
        if variable.levels == TRUTH and not variable.plain:
            variable = Variable(variable.name, variable.expression)
        feature = Feature((_pieces([variable], False)[0],))
        return self._known(feature) if is_summed else feature

    def _offset(self, formula: Formula) -> Feature | None:
        calls = [Arguments(tree, ("x",), self.vocabulary) for tree in formula.offsets if isinstance(tree, Call)]
        if not calls:
            return None
        name = " + ".join(given.text for given in calls)
        first, *others = (numbers(given.variable("x")) for given in calls)
        total = Expression("arithmetic", (first, *others), (("+",) * len(others),), name) if others else first
        return self._known(Feature((Piece(Variable(name, total), name=name),)))

    def _known(self, feature: Feature) -> Feature:
        if feature not in self._features:
            self._size += sum(piece.variable.expression.size for piece in feature.pieces)
            if not all(piece.variable.columns for piece in feature.pieces):
                raise PlanError(f"{quoted(feature.name)} reads no column, so it is the same in every row. Take it out.")
            if len(self._features) >= limits.COLUMNS:
                raise PlanError(f"The plan has more than {limits.COLUMNS:,} columns and model terms. Use fewer.")
            if self._size > limits.PLAN_EXPRESSIONS:
                raise PlanError(f"The plan's terms, written out, have more than {limits.PLAN_EXPRESSIONS:,} parts.")
            if feature.name in self._names:
                raise PlanError(
                    f"Two different terms would both be named {quoted(feature.name)}. Rename a column or level."
                )
            self._names.add(feature.name)
        return self._features.setdefault(feature, feature)


def _codings(formula: Formula, categories: set[Tree], intercept: bool) -> Iterator[tuple[Term, list[Tree]]]:
    """Yield each term with those of its categories that keep their reference level."""
    earlier: dict[frozenset[Tree], None] = {}
    for term in formula.terms:
        in_full = []
        for tree in (tree for tree in term if tree in categories):
            rest = frozenset(term) - {tree}
            has_margin = not rest or rest in earlier or any(rest <= other for other in earlier)
            if not has_margin or not intercept:
                in_full.append(tree)
            intercept = True  # the first category stands in for a missing intercept
        earlier[frozenset(term)] = None
        yield term, in_full


def _pieces(variables: Sequence[Variable], all_levels: bool) -> list[Piece]:
    first = variables[0]
    if not first.levels:
        return [Piece(variable, name=variable.name) for variable in variables]
    if len(first.levels) < 2:
        raise PlanError(f"{quoted(first.name)} has only one level. A column's name goes in backticks, not in quotes.")
    return [Piece(first, i, f"{first}{label}") for i, label in enumerate(first.levels) if i or all_levels]
