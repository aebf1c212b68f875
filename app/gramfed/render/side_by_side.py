"""Several models in one table, a column each."""

import math
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from gramfed_core.analyses.results import model_words as words
from gramfed_core.analyses.results.model import Model
from gramfed_core.analyses.results.model_display import Coefficients
from gramfed_core.analyses.results.model_terms import Terms
from gramfed_core.data.design import INTERCEPT
from gramfed_core.engine import digits
from gramfed_core.engine.display import Caption, Part, Table, sentence

STARS = {"***": 0.01, "**": 0.05, "*": 0.1}
_COLUMNS = 6
_RATIO_COLUMNS = 4
_FIGURES = ("R²", "within R²", "AIC")

# Keyed by a term's factors, in any order: the term's name, and its position in each model that has it.
_Rows = dict[frozenset[object], tuple[str, dict[int, int]]]


def _rows(models: Sequence[Model]) -> list[tuple[str, dict[int, int]]]:
    rows: _Rows = {}
    for column, model in enumerate(models):
        terms = Terms(model)
        for place, factors in enumerate(terms.factors):
            # A level's coefficient means something else against another reference.
            against = [terms.reference(name) for name, level in factors if level is not None]
            key = frozenset[object]([*factors, *(("against", level) for level in against)])
            name = terms.name(place) + (f" (vs {against[0]})" if len(factors) == 1 and any(against) else "")
            rows.setdefault(key, (name, {}))[1][column] = place
    return [row for key, row in sorted(rows.items(), key=lambda item: (INTERCEPT, None) in item[0])]


def _events(model: Model) -> str:
    if model.event_counts:
        return digits.count(model.event_counts.overall.events)
    return "" if model.events is None and not model.is_hidden("events") else digits.count(model.events)


def _foot(models: Sequence[Model]) -> Iterator[list[str]]:
    facts: dict[str, Callable[[Model], str]] = {
        "Effects": lambda model: model.effects or "",
        "Observations": lambda model: f"{model.n:,}",
        "Events": _events,
        "Units": lambda model: f"{model.units:,}" if model.units else "",
        "Clusters": lambda model: f"{model.clusters:,}" if model.clusters else "",
    }
    rows = [[name, *map(fact, models)] for name, fact in facts.items()]
    for name in _FIGURES:
        values = (words.figures(model).get(name) for model in models)
        rows.append(
            [sentence(name), *("" if v is None else digits.fixed(v, 1 if name == "AIC" else 3) for v in values)]
        )
    return (row for row in rows if any(row[1:]))


def _head(models: Sequence[Model], first: int) -> list[list[str]]:
    return [
        ["Term", *(f"({i}) {model.name}" for i, model in enumerate(models, first))],
        ["Outcome", *(Terms(model).outcome() for model in models)],
    ]


def _titles(models: Sequence[Model], first: int) -> str:
    """Say what kind of model each column is. Columns of one kind are named together."""
    alike: dict[str, list[str]] = {}
    for i, model in enumerate(models, first):
        rows = f", where {model.subset}" if model.subset else ""
        alike.setdefault(words.title(model) + rows, []).append(f"({i})")
    return " ".join(f"{', '.join(columns)} {title}." for title, columns in alike.items())


def _starred(model: Model, place: int | None, places: int) -> tuple[str, str]:
    if place is None or math.isnan(model.coef[place]):
        return "" if place is None else digits.HIDDEN if model.is_hidden("coef", place) else digits.UNDEFINED, ""
    stars = next((stars for stars, level in STARS.items() if model.p[place] < level), "")
    error = "" if math.isnan(model.se[place]) else f"({digits.fixed(model.se[place], places)})"
    return digits.fixed(model.coef[place], places) + stars, error


def coefficient_tables(models: Sequence[Model]) -> Iterator[tuple[Table, str]]:
    """Yield tables of starred coefficients, each with its note. A standard error is in a row with no name."""
    for start in range(0, len(models), _COLUMNS):
        some = models[start : start + _COLUMNS]
        table, rows = _head(some, start + 1), _rows(some)
        scales = [np.where(np.isnan(model.se), abs(model.coef), model.se) for model in some]
        errors = [[scales[column][place] for column, place in found.items()] for _, found in rows]
        smallest = [min((se for se in row if se > 0), default=math.nan) for row in errors]
        for (name, found), places in zip(rows, digits.even_decimals(smallest, least=3), strict=True):
            cells = [_starred(model, found.get(column), places) for column, model in enumerate(some)]
            table += [[name, *(cell[0] for cell in cells)], ["", *(cell[1] for cell in cells)]]
        stars = ", ".join(f"{stars} p < {level:.2f}" for stars, level in STARS.items())
        yield [*table, *_foot(some)], f"Standard errors in parentheses; {stars}. {_titles(some, start + 1)}"


def _ratio_tables(models: Sequence[Model]) -> Iterator[tuple[Table, str]]:
    for start in range(0, len(models), _RATIO_COLUMNS):
        some = models[start : start + _RATIO_COLUMNS]
        table, shown = _head(some, start + 1), [Coefficients(model) for model in some]
        table.append(["Measure", *map(words.ratio_name, some)])
        for name, found in _rows(some):
            if not any(some[column].terms[place] == INTERCEPT for column, place in found.items()):
                table.append([name, *(each.in_words(found[i]) if i in found else "" for i, each in enumerate(shown))])
        yield [*table, *_foot(some)], f"95% intervals in parentheses. {_titles(some, start + 1)}"


def side_by_side(models: Sequence[Model]) -> list[Part]:
    """Tabulate the models' ratios if several have them, and all coefficients if that leaves several models out."""
    models = [model for model in models if model.terms and not model.likelihood.predicts_levels]
    with_ratios = [model for model in models if Coefficients(model).ratio]
    parts: list[Part] = []
    if len(with_ratios) > 1:
        for table, note in _ratio_tables(with_ratios):
            parts += [Caption("The models' ratios"), table, note]
    if len(models) - (len(with_ratios) if parts else 0) > 1:
        for table, note in coefficient_tables(models):
            parts += [Caption("The models' coefficients"), table, note]
    return parts
