"""Estimates as the library hands them out: the core's own classes, with the methods of this package added.

The core knows no data frame, file reader or HTML. So each estimate that leaves the library is copied into a subclass
that has both its family's fields and those methods.
"""

import functools
import importlib
from collections.abc import Callable
from typing import Any, TypeVar

from gramfed.notebook.naming import known_to_users
from gramfed_core.analyses.results.model import Model
from gramfed_core.engine.estimate import Estimate

_Estimate = TypeVar("_Estimate", bound=Estimate)


class LazyMethod:
    """A method that is the function of its name in a module of this folder, which is imported on first use.

    Those modules need SciPy, the readers and the fitting code, which would slow the start of every study.
    """

    def __init__(self, module: str) -> None:
        self._module = f"{__package__}.{module}"

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __get__(self, instance: object, owner: type | None = None) -> Callable[..., Any]:
        method: Callable[..., Any] = getattr(importlib.import_module(self._module), self._name).__get__(instance, owner)
        return method


class ShownAsHtml:
    """Lets a notebook show a result or an estimate as tables."""

    def _repr_html_(self) -> str:
        from gramfed.render.html import notebook

        return notebook(self)


@known_to_users
class PublicModel(ShownAsHtml, Model):
    """A fitted regression. A dropped term keeps its place, with NaN for its numbers. What does not apply is None."""

    tidy, frame = LazyMethod("model_tables"), LazyMethod("model_tables")
    contrast, wald = LazyMethod("hypotheses"), LazyMethod("hypotheses")
    anova, lrtest = LazyMethod("term_tests"), LazyMethod("nesting")
    predict, expression = LazyMethod("prediction"), LazyMethod("written_out")


class PublicTable(ShownAsHtml):
    """The methods of a table of columns by group."""

    tidy, frame = LazyMethod("summary_tables"), LazyMethod("summary_tables")


_METHODS = {"SummaryTable": PublicTable}  # by name, so that a plan with no table does not import that class


@functools.cache
def _public_class(kind: type[Estimate]) -> type[Any]:
    """Join a class of the core to its public methods. The subclass is pickled as that class and its values."""
    methods = PublicModel if issubclass(kind, Model) else _METHODS.get(kind.__name__, ShownAsHtml)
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
