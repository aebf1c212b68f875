"""The event-study plot: the coefficients of a category whose levels are periods, in the order of time."""

import math
import re
from collections.abc import Sequence

import numpy as np

from gramfed_core.analyses.results.model_fields import ModelFields
from gramfed_core.analyses.results.model_terms import Factor, Terms
from gramfed_core.engine.display import Axis, PointPlot, Series
from gramfed_core.names import fold, typed_plainly

# "-2", "t+1", "1990", and the bins at either end: "<=-4", "5+".
_PERIOD = re.compile(r"t?(?:[<>]=?)? ?([+-]?\d{1,4})(?:\.0)?\+?")
_YEARS = range(1800, 2200)
_FEWEST = 3


def _periods(levels: Sequence[str], *, is_time: bool) -> dict[str, int]:
    """Number the levels if they are years, or times around an event. One, such as "never", may be neither."""
    numbers = {level: int(found[1]) for level in levels if (found := _PERIOD.fullmatch(typed_plainly(level)))}
    times = set(numbers.values())
    are_numbers = len(times) == len(numbers) >= max(_FEWEST, len(levels) - 1)
    if are_numbers and (min(times) < 0 <= max(times) or all(time in _YEARS for time in times)):
        return numbers
    return {level: place for place, level in enumerate(levels)} if is_time and len(levels) >= _FEWEST else {}


def _series(terms: Terms, category: str) -> dict[tuple[Factor, ...], dict[str, int]]:
    """Return the places of a category's terms, grouped by the other factors that they multiply."""
    series: dict[tuple[Factor, ...], dict[str, int]] = {}
    for place, factors in enumerate(terms.factors):
        for name, level in factors:
            if name == category and level is not None:
                series.setdefault(tuple(factor for factor in factors if factor[0] != name), {})[level] = place
    if len(series) > 1:  # beside its products with a treatment, the periods' own effects are only controls
        series.pop((), None)
    return series


def _point(model: ModelFields, place: int | None) -> tuple[float, ...]:
    """Return a period's estimate and interval. One with no term, or whose term is a sum of others, is a reference."""
    if place is None or model.aliases.get(model.terms[place]):
        return 0.0, math.nan, math.nan
    return model.coef[place], *model.ci[place]


def _plot(terms: Terms, model: ModelFields, category: str, periods: dict[str, int]) -> PointPlot:
    order, found, series = sorted(periods, key=periods.__getitem__), _series(terms, category), []
    times = np.array([periods[level] for level in order], dtype=np.float64)
    for others, places in found.items():
        rows = np.array([_point(model, places.get(level)) for level in order])
        series.append(Series(" × ".join(map(terms.factor_name, others)), times, rows[:, 0], rows[:, 1:]))
    is_relative = times[0] < 0
    kind = "Event study" if is_relative or () not in found else "Period effects"
    reference = ". A hollow point is a reference period" * any((each.y == 0).any() for each in series)
    marks = dict(zip(times.tolist(), order, strict=True))
    of = f" of {series[0].name}" if len(series) == 1 and series[0].name else ""
    return PointPlot(
        f"{kind} for “{terms.outcome()}”, with 95% intervals{reference}",
        Axis(model.labels.with_unit(category), marks=marks, rule=-0.5 if is_relative else None),
        Axis(f"Coefficient{of}", rule=0.0),
        series,
    )


def event_studies(model: ModelFields) -> dict[str, PointPlot]:
    """Return an event-study plot for each category whose levels are periods."""
    terms, time = Terms(model), fold(model.time or "")
    periods = {name: _periods(terms.levels(name), is_time=fold(name) == time) for name in model.categories}
    return {name: _plot(terms, model, name, each) for name, each in periods.items() if each and _series(terms, name)}
