"""From where the driver stands to a `Result`, with all that its reader must be warned of."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from gramfed_core.agreement import Agreement
from gramfed_core.data.features import SITE
from gramfed_core.disclosure.policy import Strictest
from gramfed_core.disclosure.protection import TRUSTED, needed_protection, site_sums_warning
from gramfed_core.disclosure.publication import names_a_site, without_small_groups
from gramfed_core.engine.analysis import Analysis, design_among, labels, whole_of
from gramfed_core.engine.display import sentence
from gramfed_core.engine.driver import Driver
from gramfed_core.engine.flow import Flow
from gramfed_core.engine.labels import Labels
from gramfed_core.engine.outline import Outline
from gramfed_core.errors import StudyError
from gramfed_core.moments.fixed import ONE
from gramfed_core.moments.moments import Moments
from gramfed_core.names import listed
from gramfed_core.result import Result, build_result

_OWN_ROWS = ' With rows = "own" in the plan, each analysis keeps all the rows that it can.'
_WITHHELD = "The reason names a site, so it is only in result.json."
_MOST_DROPPED = 0.1


def _lacked_for_others(outline: Outline, analysis: Analysis, n: int, flow: Flow) -> list[str]:
    """Return the columns and expressions that cost an analysis rows although only other analyses read them."""
    rows = outline.rows[analysis]
    own = {variable.expression for query in outline.rounds[analysis][0] for variable in query.read} | rows.subsets
    own |= {outline.catalogue.vocabulary.named(name).expression for name in outline.question.require}
    columns = {name for each in own for name in each.columns} | set(map(outline.catalogue.spelled, analysis.grouped_by))
    if flow.rows - n <= max((flow.missing.get(name) or 0 for name in columns), default=0):
        return []
    lacking = [name for name, _ in flow.largest_first() if name in rows.present - columns]
    return lacking + sorted(test.text for test in rows.defined - own)


def _dropped_rows(driver: Driver, flow: Flow) -> Iterator[str]:
    """Warn where missing values cost many rows, and wherever an analysis loses rows to another's columns."""
    outline = driver.outline
    many, shared = dict[tuple[int, str, bool], list[Analysis]](), dict[str, list[Analysis]]()
    for analysis, estimate in driver.finished.items():
        n, rows = getattr(estimate, "n", None), outline.rows[analysis]
        if not isinstance(n, int) or analysis is outline.joint:
            continue
        costly = Flow(flow.rows, {name: count for name, count in flow.missing.items() if name in rows.present})
        lost = max(filter(None, costly.missing.values()), default=0) if rows.subsets else flow.rows - n
        if lost > _MOST_DROPPED * flow.rows and costly.describe():
            many.setdefault((n, costly.describe(6), bool(rows.subsets)), []).append(analysis)
        if analysis.is_asked and (lacked := _lacked_for_others(outline, analysis, n, flow)):
            shared.setdefault(listed(lacked, 6), []).append(analysis)
    for (n, missing, is_subset), analyses in many.items():
        counted = ", after the subset. Missing values before it" if is_subset else ". Missing values"
        yield f"Only {n:,} of {flow.rows:,} rows are in {labels(analyses)}{counted}: {missing}."
    for names, analyses in shared.items() if outline.question.rows == "common" else ():
        yield f"Rows that lack another analysis's values ({names}) are left out of {labels(analyses)} too.{_OWN_ROWS}"


def _of_parts(whole: Analysis, by_analysis: Mapping[Analysis, Any]) -> dict[Analysis, Any]:
    return {each: value for each, value in by_analysis.items() if each != whole and whole_of(each) == whole}


def _failure(analysis: Analysis, reason: str) -> str:
    return f"{sentence(analysis.label)} has no estimate. {reason}"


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
    """Build the result from the totals so far. `unfinished` says why an analysis did not get all its rounds."""
    outline, question, finished = driver.outline, driver.outline.question, driver.finished
    min_count = max(strictest.highest("min_count"), strictest.highest("min_cell"))
    reasons = driver.left_out | driver.failed
    lacking = {analysis: reasons.get(analysis, unfinished) for analysis in outline.planned if analysis not in finished}
    failed = {analysis: reason for analysis, reason in lacking.items() if whole_of(analysis) is analysis}
    if (design := design_among(question.analyses)) in failed:
        raise StudyError(f"The study has no result, since {design.label} gives no errors. {failed[design]}")
    assembled = {
        analysis: analysis.assemble(finished[analysis], _of_parts(analysis, finished), _of_parts(analysis, lacking))
        for analysis in question.analyses
        if analysis in finished
    }
    least, by_site = (min_count, strictest.least("min_rows")), outline.by_site
    done = {
        analysis: without_small_groups(each, *least, by_site=analysis in by_site)
        for analysis, each in assembled.items()
    }
    if not any(whole_of(analysis) is analysis is not design for analysis in finished):
        raise StudyError(" ".join(["The study has no result.", *map(_failure, failed, failed.values())]))
    # A site may be hidden in an analysis that hides a group, and in one that failed in part, and so lacks the sizes.
    guarded = {*map(whole_of, lacking), *(analysis for analysis in done if done[analysis] is not assembled[analysis])}
    derived, titles = outline.catalogue.vocabulary.derived, Labels(outline.catalogue.codebook)
    made_from_site = [name for name, variable in derived.items() if variable.columns == (SITE,)]

    def is_withheld(analysis: Analysis, message: str) -> bool:
        return max(least) > 1 and analysis in guarded and names_a_site(message, made_from_site, titles)

    notes = [
        # The weightiest come first: what has no estimate, then what changes the rows or the numbers, then notes.
        *(_failure(each, _WITHHELD if is_withheld(each, why) else why) for each, why in failed.items()),
        *warnings,
        *(_dropped_rows(driver, driver.flow) if driver.flow else ()),
        *driver.notes,
        *agreement.warnings(),
        *(
            warning if analysis.single else f"{sentence(analysis.label)}: {warning}"
            for analysis, estimate in done.items()
            for warning in estimate.warnings
            if not is_withheld(analysis, warning)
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
    shown = finished.get(outline.covariance) or _no_columns(most, exact=driver.exact)
    result = build_result(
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
        is_simple_sample=not design,
        # No model may be fitted to a survey's stored sums, which would give it the errors of a simple sample.
        moments=_no_columns(shown.n, exact=shown.exact) if design else finished.get(outline.joint, shown),
        sections=sections,
        **typed,
        **about,
    )
    filled = {key: value for estimate in done.values() for key, value in estimate.result_fields().items()}
    return replace(result, **filled) if filled else result
