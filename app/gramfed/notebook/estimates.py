"""Estimates as the library hands them out: the core's own classes, with the methods of this package added.

The core knows no data frame, file reader or HTML. So each estimate that leaves the library is copied into a subclass
that has both its family's fields and those methods.
"""

import functools
from typing import Any, TypeVar

from gramfed.notebook import hypotheses, model_tables, nesting, prediction, summary_tables, term_tests, written_out
from gramfed_core.analyses.results.model import Model
from gramfed_core.analyses.tables.summary import SummaryTable
from gramfed_core.engine.estimate import Estimate

_Estimate = TypeVar("_Estimate", bound=Estimate)


class ShownAsHtml:
    """Lets a notebook show a result or an estimate as tables."""

    def _repr_html_(self) -> str:
        from gramfed.render.html import notebook

        return notebook(self)


class PublicModel(ShownAsHtml, Model):
    """A fitted regression. A dropped term keeps its place, with NaN for its numbers. What does not apply is None."""

    tidy, frame = model_tables.tidy, model_tables.frame
    contrast, wald = hypotheses.contrast, hypotheses.wald
    anova, lrtest = term_tests.anova, nesting.lrtest
    predict, expression = prediction.predict, written_out.expression


class PublicTable(ShownAsHtml, SummaryTable):
    """A table of columns by group."""

    tidy, frame = summary_tables.tidy, summary_tables.frame


@functools.cache
def _public_class(kind: type[Estimate]) -> type[Any]:
    """Join a class of the core to its public methods. The subclass is pickled as that class and its values."""
    methods = PublicModel if issubclass(kind, Model) else PublicTable if kind is SummaryTable else ShownAsHtml
    members = {"__module__": __name__, "__reduce__": lambda self: (_restored, (kind, vars(self)))}
    return type(kind.__name__, (methods, kind), members)


def _restored(kind: type[Estimate], values: dict[str, Any]) -> Any:
    estimate = object.__new__(_public_class(kind))
    vars(estimate).update(values)
    return estimate


def public_estimate(estimate: _Estimate) -> _Estimate:
    """Return a copy of an estimate, and of those among its fields, that has the library's methods."""
    if isinstance(estimate, ShownAsHtml):
        return estimate
    within = {name: public_estimate(value) for name, value in vars(estimate).items() if isinstance(value, Estimate)}
    public: _Estimate = _restored(type(estimate), vars(estimate) | within)
    return public
