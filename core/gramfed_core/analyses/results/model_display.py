"""A model's coefficients as tables and plots: for a reader of the paper, and for a statistician at a prompt."""

import math
from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace

import numpy as np

from gramfed_core.analyses.results import model_words as words
from gramfed_core.analyses.results.event_counts import EventCount
from gramfed_core.analyses.results.event_study import event_studies
from gramfed_core.analyses.results.model_fields import ModelFields
from gramfed_core.analyses.results.model_terms import Line, Terms
from gramfed_core.analyses.results.spline_curves import splines_of
from gramfed_core.array_types import Floats
from gramfed_core.data.design import INTERCEPT
from gramfed_core.engine import digits
from gramfed_core.engine.digits import exact_p, fixed, number
from gramfed_core.engine.display import Caption, IntervalPlot, Part, Plot, Table, sentence

_REFERENCE, _NO_ESTIMATE = "reference", "not estimable"
_SPLINE = "see its curve"
_VAST = 1e6  # a ratio beyond this, or its inverse, says only that the term is barely estimable


def printed_table(model: ModelFields) -> Table:
    """Lay out the coefficients as R prints them, under the names that `wald` and `contrast` take."""
    if model.penalty:
        return [["term", "estimate"], *zip(model.terms, map(number, model.coef), strict=True)]
    ratio, bounds = model.ratio, model.ci if model.ratio_ci is None else model.ratio_ci
    heading = ["term", "estimate", "std. error", "z" if model.df is None else "t", "p"]
    table = [[*heading, *([] if ratio is None else [words.ratio_name(model)]), "2.5%", "97.5%"]]
    of_splines = {place for each in splines_of(Terms(model)) for place in each.places}
    for i, term in enumerate(model.terms):
        row = [term, number(model.coef[i]), number(model.se[i]), number(model.statistic[i], 4), exact_p(model.p[i])]
        ends = [number(value, 4) for value in (*([] if ratio is None else [ratio[i]]), *bounds[i])]
        table.append(row + (["", "", ""] if ratio is not None and (model.is_constant(i) or i in of_splines) else ends))
    return table


def _around(model: ModelFields, table: Table, note: str) -> list[Part]:
    rows = f", where {model.subset}" if model.subset else ""
    return [f"{model.formula}{rows}\n{words.title(model)}", table, note]


def printed(model: ModelFields) -> Sequence[Part]:
    of_ratio = "" if model.ratio is None or model.penalty else " The interval is that of the ratio."
    return _around(model, printed_table(model), f"{words.summary(model)}.{of_ratio}")


def _ratio_text(value: float, places: int) -> str:
    """Write a ratio. A small one is not rounded to 0."""
    if value > _VAST or value < 1 / _VAST:
        return f"{value:.1e}" if 0 < value < math.inf else fixed(value, 0)
    return f"{value:,.{max(places, digits.decimals(value, 1))}f}"


class Coefficients:
    """The lines of a model's table and forest plot. It has ratios if it has any term but the intercept."""

    def __init__(self, model: ModelFields) -> None:
        terms = Terms(model)
        # A spline has one line, in the place of its first basis term.
        self.model, self.splines = model, {each.places[0]: each for each in splines_of(terms)}
        later = {place for each in self.splines.values() for place in each.places[1:]}
        self.lines = [
            replace(line, name=self.splines[line.place].name(terms)) if line.place in self.splines else line
            for line in terms.lines()
            if line.place not in later
        ]
        self.slopes = [line for line in self.lines if line.place is None or model.terms[line.place] != INTERCEPT]
        self.ratio = words.ratio_name(model) if self.slopes else ""
        if self.ratio:
            self.lines = self.slopes
            self.places = [min(max(digits.decimals(4 * se, 1), 2), 10) for se in model.se]
        else:
            scales = abs(model.coef) if model.penalty else model.se
            self.places = digits.even_decimals(scales, least=min(max(map(digits.decimals, scales)), 3))
        self.factors = terms.factors
        self.caption = f"{sentence(self.ratio or 'coefficient')}s for “{terms.outcome()}”"

    def estimate(self, place: int) -> tuple[str, str]:
        """Write a term's estimate, and its interval."""
        model, places = self.model, self.places[place]
        if self.ratio and model.ratio is not None and model.ratio_ci is not None:
            value, low, high = (_ratio_text(each, places) for each in (model.ratio[place], *model.ratio_ci[place]))
        else:
            value, low, high = (fixed(each, places) for each in (model.coef[place], *model.ci[place]))
        return value, f"{low} to {high}" if model.se[place] >= 0 else ""

    def _absence(self, place: int) -> str:
        return digits.HIDDEN if self.model.is_hidden("coef", place) else _NO_ESTIMATE

    def in_words(self, place: int) -> str:
        """Write a term's estimate with its interval: 0.49 (0.31 to 0.80)."""
        if any(place in each.places for each in self.splines.values()):
            return _SPLINE
        if math.isnan(self.model.coef[place]):
            return self._absence(place)
        value, interval = self.estimate(place)
        return f"{value} ({interval})" if interval else value

    def _cells(self, line: Line) -> list[str]:
        model, place = self.model, line.place
        if place in self.splines:
            p = self.splines[place].p(model)
            return [_SPLINE, *[""] * (1 if self.ratio else 2), "" if math.isnan(p) else digits.p_value(p)]
        if place is None or math.isnan(model.coef[place]):
            said = self._absence(place) if place is not None else _REFERENCE if line.is_reference else ""
            return [said] + [""] * (2 if self.ratio else 3)
        value, interval = self.estimate(place)
        error = [] if self.ratio else [fixed(model.se[place], self.places[place])]
        return [value, *error, interval, digits.p_value(model.p[place])]

    def _events(self) -> list[list[str]]:
        """Return the columns of rows and events, with their heading, if any line's events were counted."""
        counts = self.model.event_counts
        if not (counts and counts.groups):
            return [[]] * (1 + len(self.lines))
        found = (counts.groups.get(line.category or "", {}).get(line.level or "") for line in self.lines)
        cells = ([digits.count(each.n), _events_text(each, counts.is_share)] if each else ["", ""] for each in found)
        return [["n", "Events"], *cells]

    def table(self) -> Table:
        heading = [sentence(self.ratio)] if self.ratio else ["Estimate", "Std. error"]
        rows = [["Term", *heading, "95% CI", "p"], *([line.name, *self._cells(line)] for line in self.lines)]
        rows = [row[:2] for row in rows] if self.model.penalty else rows
        return [[row[0], *events, *row[1:]] for row, events in zip(rows, self._events(), strict=True)]

    def _drawn(self, line: Line) -> tuple[float, Floats, str]:
        if line.place is None:
            return 0.0 if line.is_reference else math.nan, np.full(2, np.nan), _REFERENCE * line.is_reference
        return self.model.coef[line.place], self.model.ci[line.place], self.in_words(line.place)

    def forest(self, drawn: Collection[str]) -> Iterator[IntervalPlot]:
        """Plot all terms but the intercept, which would dwarf the rest, and the categories `drawn` elsewhere."""
        lines = [
            line
            for line in self.slopes
            if line.category not in drawn
            and line.place not in self.splines
            and (line.place is None or not any(name in drawn for name, _ in self.factors[line.place]))
        ]
        if any(line.place is not None and np.isfinite(self.model.ci[line.place]).all() for line in lines):
            points, intervals, figures = zip(*map(self._drawn, lines), strict=True)
            title, names = f"{self.caption}, with 95% intervals", [line.name for line in lines]
            axis = self.ratio or "coefficient"
            yield IntervalPlot(title, axis, names, np.array(points), np.array(intervals), bool(self.ratio), figures)


def _events_text(count: EventCount, is_share: bool) -> str:
    return digits.count_share(count.events, count.n if is_share else None)


def _note(model: ModelFields) -> str:
    facts = [f"{name} = {count:,}" for name, count in words.counts(model).items()]
    if (counts := model.event_counts) and not model.baseline:
        facts.insert(1, f"events = {_events_text(counts.overall, counts.is_share)}")
    facts += [f"events = {digits.HIDDEN}"] * model.is_hidden("events")
    facts += [f"{name} = {digits.significant(value)}" for name, value in words.figures(model).items()]
    return "; ".join(facts) + "."


def _products_note(shown: Coefficients) -> str:
    alone = {factors[0][0] for factors in shown.factors if len(factors) == 1}
    if not any(name in alone for factors in shown.factors if len(factors) > 1 for name, _ in factors):
        return ""
    return " A term that is also in a product has its estimate where the other factors are 0, or at their reference."


def tables(model: ModelFields) -> Sequence[Part]:
    shown = Coefficients(model)
    table = shown.table()
    lead, *rest = _around(model, table, _note(model) + _products_note(shown))
    return [lead, Caption(shown.caption), *rest]


def plots(model: ModelFields) -> Sequence[Plot]:
    by_period = event_studies(model)
    return [*by_period.values(), *Coefficients(model).forest(by_period)]
