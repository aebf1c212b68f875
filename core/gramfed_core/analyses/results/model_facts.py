"""What a model states about its numbers: the people on whom each coefficient rests, and its counts by level."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

from gramfed_core.analyses.results.event_counts import FLAG_LEVELS, EventCount, EventCounts
from gramfed_core.analyses.results.model_fields import ModelFields
from gramfed_core.analyses.results.model_terms import Factor, Terms
from gramfed_core.data.design import INTERCEPT
from gramfed_core.data.formula import outcome_names
from gramfed_core.engine.facts import Counted, Fact, FactKind, Place, Statement, Total, events_name, level_name

BY_TERM = ("coef", "se", "statistic", "p", "ci", "ratio", "ratio_ci", "vcov")
_WORTH_OF_ALL_EVENTS = 50
_EXPLAINED = ("r2", "adj_r2", "f", "f_p")


def _places(terms: Sequence[int]) -> list[Place]:
    return [(key, term) for term in terms for key in BY_TERM]


def _resting_on(category: str, level: str, terms: Terms) -> list[int]:
    """Find the terms whose coefficients rest on one level of a category or flag.

    Every contrast rests on the reference level, as do the intercept and the main effects of what the category is
    multiplied by.
    """
    products = [frozenset(factors) - {(INTERCEPT, None)} for factors in terms.factors]
    own: set[Factor] = {(category, level), *([(category, None)] if level == FLAG_LEVELS[1] else [])}
    if found := [i for i, factors in enumerate(products) if factors & own]:
        return found
    contrasts = [factors for factors in products if category in dict(factors)]
    margins = [frozenset(each for each in factors if each[0] != category) for factors in contrasts]
    return [i for i, factors in enumerate(products) if factors in contrasts or factors in margins]


def _outcomes(count: EventCount, cell: Counted, places: Sequence[Place], worth: int = 1) -> list[Fact]:
    """State the events of some rows, and the rows without one, which are not shown."""
    events = min(count.events or 0, count.n or 0)  # a row may have several, and they still rest on the rows
    return [
        Fact(FactKind.COUNT, events, places, worth=worth, is_lacking=count.events is None, cell=cell),
        Fact(FactKind.COUNT, (count.n or 0) - events, worth=0, cell=cell),
    ]


def _event_facts(model: ModelFields, counts: EventCounts, terms: Terms) -> Iterator[Statement]:
    """State the counts by level. A model with one category and no other term can be solved for them."""
    kinds = 1 + counts.is_share  # a count of events may exceed the rows, and then has no complement
    outcome, n = outcome_names(model.formula), counts.overall.n or 0
    places: list[Place] = [("event_counts", "overall", "events")]
    places += [("null_deviance",)] if counts.is_share and getattr(model, "null_deviance", None) else []
    overall = _outcomes(counts.overall, Counted(outcome, n), places, worth=_WORTH_OF_ALL_EVENTS)[:kinds]
    yield Total(overall) if counts.is_share else overall[0]
    if model.checks and sum(model.checks.events) == counts.overall.events:
        yield Total(model.checks.event_facts("checks"), overall[0])
    variables = {name for factors in terms.factors for name, _ in factors} - {INTERCEPT}
    for category, levels in counts.groups.items():
        lines = []
        for level, count in levels.items():
            where: Place = ("event_counts", "groups", category, level)
            solved = _places(_resting_on(category, level, terms)) if variables == {category} else []
            risks: list[Place] = [("margins",)] if solved else []
            name, size = level_name(category, level), count.n or 0
            rows = Fact(FactKind.COUNT, size, [(*where, "n")], name, cell=Counted([category], n))
            cell = Counted([*outcome, category], n, {name: size})
            # A hazard ratio depends on the times too, which are not shown.
            exact, rough = ([], solved) if model.baseline else ([*solved, *risks], [])
            outcomes = [
                replace(fact, places=[*fact.places, *exact], suggested_by=rough)
                for fact in _outcomes(count, cell, [(*where, "events")])[:kinds]
            ]
            lines.append([rows, *outcomes])
            if counts.is_share:
                yield Total(outcomes, rows)
        yield from map(Total, zip(*lines, strict=True), [None, *overall])


def _site_facts(model: ModelFields, terms: Terms) -> Iterator[Statement]:
    """State each site whose own coefficients the model has as a group that was summed apart.

    They need as many people as a spread does. The outcome's mean pools them, and the variance that the model explains
    pools their squares.
    """
    explained: list[Place] = [(key,) for key in _EXPLAINED if getattr(model, key, None) is not None]
    for category, levels in (model.site_counts or {}).items():
        sites = []
        for level, n in levels.items():
            resting = _resting_on(category, level, terms)
            places = [*_places(resting), *(("vcov", i, term) for i in range(len(model.terms)) for term in resting)]
            sites += [Fact(FactKind.SPREAD, n, [*places, *explained])] * bool(resting)
            if model.event_counts and category in model.event_counts.groups:
                places.append(("event_counts", "groups", category, level, "events"))
            yield Fact(FactKind.GROUP, n, places)
        yield Total(sites)


def model_facts(model: ModelFields) -> Iterator[Statement]:
    terms, counts = Terms(model), model.event_counts
    yield Fact(FactKind.MEAN, model.n, _places(range(len(model.terms))))
    if model.baseline and model.events:
        yield Fact(
            FactKind.COUNT,
            model.events,
            [("events",), *[("event_counts", "overall", "events")] * bool(counts)],
            events_name(model.baseline.event),
            cell=Counted(outcome_names(model.formula), model.n),
        )
    rows: dict[str, Mapping[str, int | None]] = dict(model.level_counts)
    if counts:
        rows |= {name: {level: each.n for level, each in levels.items()} for name, levels in counts.groups.items()}
        yield from _event_facts(model, counts, terms)
    path_length = len(model.penalty.lambdas) if model.penalty else 0
    for category, levels in rows.items():
        for level, n in levels.items():
            resting = _resting_on(category, level, terms)
            path = [("penalty", "coef", row, term) for row in range(path_length) for term in resting]
            yield Fact(FactKind.MEAN, n or 0, [*_places(resting), *path])
    yield from _site_facts(model, terms)
    for column, effects in (model.subgroups or {}).items():
        yield from effects.facts(column)
