"""A linear model on columns whose moments are already known, with no site at hand."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import replace

from gramfed_core.analyses.linear import LeastSquares
from gramfed_core.analyses.results.model import Model
from gramfed_core.analyses.results.origin import Origin
from gramfed_core.analyses.specification import Specification
from gramfed_core.data.design import Catalogue
from gramfed_core.data.features import Feature
from gramfed_core.data.formula import parse_formula
from gramfed_core.engine.analysis import Scope
from gramfed_core.engine.shared_rounds import run_here
from gramfed_core.errors import PlanError
from gramfed_core.moments.moments import Moments
from gramfed_core.names import fold, listed, quoted, suggestion, twins_among


class ColumnNames:
    """Finds a product among some columns by its name, with the factors in any order."""

    def __init__(self, columns: Sequence[str], *, by_case: bool = False) -> None:
        """Index the names. With `by_case`, the exact spelling chooses between names that differ only in case."""
        self._columns, self._by_case = columns, by_case
        self._places: dict[str, list[int]] = {}
        for place, column in enumerate(columns):
            self._places.setdefault(fold(column), []).append(place)

    def find(self, factors: Sequence[str]) -> int | None:
        names = {":".join(order) for order in itertools.islice(itertools.permutations(factors), 720)}
        found = sorted(place for name in set(map(fold, names)) for place in self._places.get(name, ()))
        found = [place for place in found if self._by_case and self._columns[place] in names] or found
        if len(found) > 1:
            choices = listed(self._columns[i] for i in found)
            raise PlanError(f"{quoted(':'.join(factors))} could be any of {choices}. Rename one of them.")
        return found[0] if found else None

    def lacking(self, name: str) -> PlanError:
        derived = " A power, log or product needs the rows: it must be a column when the moments are made."
        hint = derived if set(name) & set(":^(") else suggestion(name, self._columns)
        return PlanError(f"{quoted(name)} is not among the columns: {listed(self._columns)}.{hint}")

    def place(self, name: str) -> int:
        if (place := self.find([name])) is None:
            raise self.lacking(name)
        return place


def _dot(columns: Sequence[str], levels: Mapping[str, tuple[str, ...]]) -> list[str]:
    """Return the columns that are no product or function, with each category in place of its levels."""
    categories = {f"{name}{label}": name for name, labels in levels.items() for label in labels}
    plain = (name for name in columns if name in categories or not set(name) & set(":^("))
    return list(dict.fromkeys(categories.get(name, name) for name in plain))


def from_moments(
    moments: Moments,
    formula: str,
    levels: Mapping[str, tuple[str, ...]],
    *,
    is_unweighted: bool = False,
    by_case: bool = False,
) -> Model:
    """Fit a linear model with classical errors. It has a likelihood only if the moments are known to be unweighted."""
    by_case = by_case or bool(twins_among(parse_formula(formula).contrasted()))
    catalogue = Catalogue(levels, twins=twins_among([moments.columns]), dot=_dot(moments.columns, levels))
    method, names = (
        LeastSquares(Specification("main", formula), Scope(catalogue)),
        ColumnNames(moments.columns, by_case=by_case),
    )

    def place_of(feature: Feature) -> int | None:
        place = names.find([piece.name for piece in feature.pieces]) if feature.pieces else -1
        return None if place is None else place + 1

    combination = method.categories.combiner(place_of)
    wanted = (*method.columns.features, *method.categories.uncounted)
    columns = {feature: found for feature in wanted if (found := combination(feature)) is not None}
    for feature in method.columns.features:
        if feature not in columns:
            raise names.lacking(feature.name)
    model = run_here(method.from_moments(moments, columns, 0.0 if is_unweighted else None))
    return replace(model, origin=Origin(moments, levels))
