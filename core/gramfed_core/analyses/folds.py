"""A model's `folds`, and its queries on one side of a split."""

from dataclasses import replace

from gramfed_core.analyses.specification import Method
from gramfed_core.data.features import SITE
from gramfed_core.data.folds import Folds, Split
from gramfed_core.data.row_set import RowSet
from gramfed_core.engine.query import Query
from gramfed_core.errors import PlanError
from gramfed_core.names import quoted


def planned_folds(method: Method) -> Folds | None:
    """Return the folds that a model states. A number of folds keeps each unit's or cluster's rows together."""
    stated, named = method.stated.folds, method.scope.catalogue.vocabulary.named
    where = f"Model {quoted(method.stated.name)}"
    if isinstance(stated, int):
        for group in (each for each in (method.unit, *method.clusters) if each.column not in ("", SITE)):
            return Folds(stated, cluster=named(group.column) if group.is_shared else group.column)
        return Folds(stated)
    if not stated:
        return None
    if len((category := named(stated)).levels) < 2:
        raise PlanError(
            f'{where}: `folds` takes a number, a column listed under [levels], or "{SITE}" with several sites.'
        )
    for term in (each for each in method.categories.levels if each.columns == category.columns):
        raise PlanError(
            f"{where}: a fit without one level of {quoted(stated)} cannot predict that level, since "
            f"{quoted(term.name)} is a term. Drop the term, or give `folds` a number."
        )
    return Folds(len(category.levels), category)


def within(split: Split, query: Query) -> Query:
    return replace(query, rows=query.rows & RowSet(split=split))


def without(folds: Folds, fold: int, query: Query) -> Query:
    return within(Split(folds, fold), query)
