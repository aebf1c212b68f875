"""What a question needs read from a site's table."""

from collections.abc import Collection, Sequence

from gramfed_core.data.design import Catalogue
from gramfed_core.data.expression import Expression
from gramfed_core.data.features import SITE
from gramfed_core.data.row_set import RowSet
from gramfed_core.data.schema import Lag, Panel, Schema
from gramfed_core.engine.query import Query
from gramfed_core.engine.question import Question
from gramfed_core.errors import PlanError
from gramfed_core.names import quoted, suggestion


def schema_of(
    question: Question, catalogue: Catalogue, asked: Sequence[Query], rows: Sequence[RowSet], panels: Collection[Panel]
) -> Schema:
    """Return the schema that a question's queries and rows need, with no column optional."""
    _check_derived(question)
    vocabulary = catalogue.vocabulary
    summed = [piece.variable for feature in catalogue.features for piece in feature.pieces]
    units = [panel.unit for panel in panels if not catalogue.levels(panel.unit)]
    named = [*(name for query in asked for name in query.labels), *units]
    labels = tuple(dict.fromkeys(name for name in named if name != SITE))
    tests = sorted((test for each in rows for test in each.defined | each.subsets), key=lambda test: test.text)
    grouped = [
        *(name for query in asked for name in query.columns),
        *(name for each in rows for name in sorted(each.present)),
    ]
    used = dict.fromkeys(
        [
            *(name for variable in summed for name in variable.columns),
            *(name for name in grouped if name not in labels),
            *(name for test in tests for name in test.columns),
        ]
    )
    used.pop(SITE, None)  # which is not read
    numbers = tuple(name for name in used if not catalogue.levels(name))
    for name in question.dates:
        if catalogue.spelled(name) not in numbers:
            raise PlanError(
                f"[dates] names {quoted(name)}, which is not among the plan's numeric columns."
                + suggestion(name, numbers)
            )
    columns = (*used, *labels)
    for variable in (each for query in asked for each in query.rows.gaps if each.expression.lags):
        raise PlanError(f"{quoted(variable.name)} reads another period of the same unit, so it cannot be imputed.")
    of_queries = (variable for query in asked for variable in query.variables)
    lags = _lags([*(variable.expression for variable in (*summed, *of_queries)), *tests], catalogue, panels)
    codebook = {vocabulary.known_as(name): spec for name, spec in question.codebook.items()}
    return Schema(
        numbers=numbers,
        levels={name: catalogue.levels(name) for name in used if catalogue.levels(name)},
        labels=labels,
        hashed=tuple(dict.fromkeys(name for query in asked for name in query.transform.hashed_labels)),
        missing=question.missing,
        dates={name: unit for name, unit in vocabulary.dates.items() if name in numbers},
        codebook={name: codebook[name] for name in columns if name in codebook},
        exact=frozenset(() if question.columns_are_found else columns) - vocabulary.respelled,
        panels=tuple(dict.fromkeys(panels)),
        lags=lags,
    )


def _lags(expressions: Sequence[Expression], catalogue: Catalogue, panels: Collection[Panel]) -> tuple[Lag, ...]:
    found = {lag: expression for expression in expressions for lag in expression.lags}
    for lag, expression in found.items():
        needs = f"{quoted(expression.text)} reads another period of the same unit"
        if not panels:
            raise PlanError(f"{needs}, so a model must name its `unit` and `time`.")
        if lag.panel not in panels:
            raise PlanError(f"{needs}, but the models differ in `unit` or `time`. Write a plan for each panel.")
        if abs(lag.periods) >= (periods := len(catalogue.levels(lag.panel.time))):
            raise PlanError(f"{needs}, but reaches beyond the {periods} periods under [levels].")
        if lag.column == SITE:
            raise PlanError(f"{needs}, which is at the same site. Write {SITE} alone.")
        if lag.panel.unit != SITE and catalogue.levels(lag.panel.unit):
            raise PlanError(
                f"{needs}, but {quoted(lag.panel.unit)} is under [levels], so another site may have that row. If each "
                "unit's rows are at one site, take it out of [levels]."
            )
    return tuple(found)


def _check_derived(question: Question) -> None:
    """Refuse a faulty derived variable, whether or not the plan uses it."""
    vocabulary = question.catalogue().vocabulary
    for name in question.derive:
        vocabulary.named(name)
    for name in (name for analysis in question.analyses for name in analysis.grouped_by):
        if vocabulary.is_derived(name):
            raise PlanError(f"{quoted(name)} is derived, and a cluster or unit must be one of the sites' own columns.")
    for name, spec in question.codebook.items():
        if vocabulary.is_derived(name) and (spec.missing or spec.spellings or (spec.range and not question.privacy)):
            raise PlanError(
                f"{quoted(name)} is derived, so [column] can give it only a label and a unit. Put the rest on the "
                "columns that it reads, or write ifelse(…, NA, …) in its expression."
            )
