"""From where the driver stands to a `Result`, with all that its reader must be warned of."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from gramfed_core.agreement import Agreement
from gramfed_core.disclosure.decision import site_sums_warning
from gramfed_core.disclosure.policy import Strictest
from gramfed_core.disclosure.protection import TRUSTED, needed_protection
from gramfed_core.disclosure.publication import without_small_groups
from gramfed_core.engine.analysis import Analysis, labels, whole_of
from gramfed_core.engine.display import sentence
from gramfed_core.engine.driver import Driver
from gramfed_core.engine.flow import Flow
from gramfed_core.engine.outline import Outline
from gramfed_core.errors import StudyError
from gramfed_core.moments.fixed import ONE
from gramfed_core.moments.moments import Moments
from gramfed_core.result import Result, build_result

_OWN_ROWS = ' With rows = "own" in the plan, each analysis keeps all the rows that it can.'
_MOST_DROPPED = 0.1


def _loses_rows_to_lags(outline: Outline, analysis: Analysis) -> bool:
    """Those of other analyses."""
    own = (variable.expression for query in outline.rounds[analysis][0] for variable in query.variables)
    is_cut = analysis.is_asked and any(test.lags for test in outline.rows[analysis].defined)
    return is_cut and not any(expression.lags for expression in own)


def _dropped_rows(driver: Driver, flow: Flow) -> Iterator[str]:
    outline, alike = driver.outline, dict[tuple[int, str], list[Analysis]]()
    for analysis, estimate in driver.finished.items():
        n, needed = getattr(estimate, "n", None), outline.rows[analysis].present
        if isinstance(n, int) and n < (1 - _MOST_DROPPED) * flow.rows and analysis is not outline.joint:
            costly = Flow(flow.rows, {name: count for name, count in flow.missing.items() if name in needed})
            most = max(filter(None, costly.missing.values()), default=0)
            if not outline.rows[analysis].subsets or most > _MOST_DROPPED * flow.rows:  # a subset is meant to drop rows
                alike.setdefault((n, costly.describe(6)), []).append(analysis)
    several = (
        outline.question.rows == "common"
        and sum(each.is_asked and not each.stands_apart for each in outline.planned) > 1
    )
    if several and (static := [each for each in driver.finished if _loses_rows_to_lags(outline, each)]):
        yield f"The rows that lack another analysis's lag are not in {labels(static)} either.{_OWN_ROWS}"
    for (n, missing), analyses in alike.items():
        if missing:
            yield (
                f"Only {n:,} of {flow.rows:,} rows are in {labels(analyses)}. Missing values: {missing}."
                + (_OWN_ROWS if several else "")
            )


def _of_parts(whole: Analysis, by_analysis: Mapping[Analysis, Any]) -> dict[Analysis, Any]:
    return {each: value for each, value in by_analysis.items() if each != whole and whole_of(each) == whole}


def _no_columns(n: int, *, exact: bool) -> Moments:
    return Moments((), n, np.array([n * ONE], dtype=object), exact)


def result_of(
    driver: Driver,
    agreement: Agreement,
    unfinished: str = "",
    warnings: Sequence[str] = (),
    *,
    strictest: Strictest = Strictest(),
    **about: Any,
) -> Result:
    """What the totals so far give. `unfinished` says why any analysis that needs more rounds did not get them."""
    outline, question, finished = driver.outline, driver.outline.question, driver.finished
    min_count = max(strictest.highest("min_count"), strictest.highest("min_cell"))
    reasons = driver.left_out | driver.failed
    lacking = {analysis: reasons.get(analysis, unfinished) for analysis in outline.planned if analysis not in finished}
    failed = {analysis: reason for analysis, reason in lacking.items() if whole_of(analysis) is analysis}
    done = {
        analysis: analysis.assemble(finished[analysis], _of_parts(analysis, finished), _of_parts(analysis, lacking))
        for analysis in question.analyses
        if analysis in finished
    }
    done = {analysis: without_small_groups(each, min_count) for analysis, each in done.items()}
    failures = [f"{sentence(analysis.label)} has no estimate. {reason}" for analysis, reason in failed.items()]
    if not any(whole_of(analysis) is analysis for analysis in finished):
        raise StudyError(" ".join(["The study has no result.", *failures]))
    notes = [
        # The weightiest come first: what has no estimate, then what changes the rows or the numbers, then notes.
        *failures,
        *warnings,
        *(_dropped_rows(driver, driver.flow) if driver.flow else ()),
        *driver.notes,
        *agreement.warnings(),
        *(
            warning if analysis.single else f"{sentence(analysis.label)}: {warning}"
            for analysis, estimate in done.items()
            for warning in estimate.warnings
        ),
        *outline.doubts(),
        *(outline.assumptions() if len(about["sites"]) > 1 else ()),
        *(site_sums_warning(outline) if strictest.policies else ()),
    ]
    sections: dict[str, Any] = {}
    for analysis, estimate in done.items():
        known = sections.get(analysis.section, {})
        sections[analysis.section] = estimate if analysis.single else known | {analysis.name: estimate}
    typed = {name: sections.pop(name) for name in list(sections) if name in Result.__dataclass_fields__}
    most = max((n for each in done if isinstance(n := getattr(finished[each], "n", 0), int)), default=0)
    derived = outline.catalogue.vocabulary.derived
    shown = finished.get(outline.covariance) or _no_columns(most, exact=driver.exact)
    return build_result(
        shown,
        notes,
        pca_correlation=question.pca_correlation,
        study=question.name,
        flow=driver.flow,
        rows=question.rows,
        failed={analysis.name: reason for analysis, reason in failed.items() if analysis.is_asked},
        remedies=tuple(driver.notes),
        protection=TRUSTED if driver.relies_on_trust else needed_protection(driver.planned),
        min_count=min_count,
        min_rows=strictest.least("min_rows"),
        rounds=driver.rounds_done,
        levels={**outline.schema.levels, **{name: each.levels for name, each in derived.items() if each.levels}},
        columns_left_out=agreement.left_out,
        dates=agreement.dates,
        moments=finished.get(outline.joint, shown),
        sections=sections,
        **typed,
        **about,
    )
