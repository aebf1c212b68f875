"""Which protection a plan can have. It follows from the plan's queries alone, so everyone knows before starting."""

from gramfed_core.engine.analysis import labels, whole_of
from gramfed_core.engine.outline import Outline
from gramfed_core.engine.query import Query
from gramfed_core.engine.question import Question

MATRIX, TRUSTED, PRIVATE = "matrix", "trusted", "private"


def one_matrix(outline: Outline) -> Query | None:
    """Return the plan's only query, if that is n, Xᵀ1 and XᵀX of one set of rows, unweighted and in one round.

    A lag or an imputed value is not a row's own, so a matrix that has one does not count. Nor does one that goes by
    site.
    """
    if outline.question.privacy:
        return None
    [query, *others] = outline.queries
    is_alone = not others and outline.most_rounds == 1 and not outline.by_site
    return query if is_alone and query.is_plain and not (query.rows.gaps or outline.schema.lags) else None


def outline_before_joining(question: Question) -> Outline:
    """Return a question's outline. Where the columns are left to the sites, two stand in for those."""
    return Outline(question.with_found(("a column", "another column")) if question.is_open else question)


def needed_protection(outline: Outline) -> str:
    return PRIVATE if outline.question.privacy else MATRIX if one_matrix(outline) else TRUSTED


def why_trust(outline: Outline) -> str:
    """Say which part of a plan takes more than one matrix, as a clause."""
    beyond = {
        whole_of(analysis): None
        for analysis, rounds in outline.rounds.items()
        if outline.stage_of(analysis)
        or len(rounds) > 1
        or not all(query.is_plain and not query.rows.gaps for query in rounds[0])
    }
    if beyond:
        return f"{labels(beyond)} {'needs' if len(beyond) == 1 else 'need'} more than one matrix of sums"
    if outline.by_site:
        return f"the totals of {labels(outline.by_site)} go by site"
    if outline.schema.lags:
        return "its lags compare each unit's rows with one another"
    return "its analyses are on different rows, so that each needs a matrix of sums of its own"


def site_sums_warning(outline: Outline) -> list[str]:
    notice = "can be solved for each site's own number of rows, sums or scores, by anyone who has the study's log"
    return [f"The totals of {labels(outline.by_site)} go by site. They {notice}."] if outline.by_site else []
