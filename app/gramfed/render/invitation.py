"""What a plan asks, for a reader who is no statistician."""

from collections.abc import Iterator

from gramfed_core.data.syntax import names_in, parse_expression
from gramfed_core.data.words import in_words
from gramfed_core.engine.analysis import Analysis
from gramfed_core.engine.display import with_and
from gramfed_core.engine.question import Question
from gramfed_core.names import fold, listed, quoted

_KINDS = {
    "survey": "A count of the sampled units in each stratum, and their totals, for the margins of error",
    "bootstrap": "A check of how much the results vary by chance",
    "covariance": "How some columns vary together, within each of several groups",
    "shrinkage": "A steadier estimate of how the columns vary together",
}


def _rows(condition: str) -> str:
    return f", in the rows where {in_words(parse_expression(condition))}" if condition else ""


def _analysis(analysis: Analysis, question: Question) -> str:
    labels = {fold(name): spec.label for name, spec in question.codebook.items()}

    def named(*names: str) -> str:
        return with_and([labels.get(fold(name)) or name for name in dict.fromkeys(names)] or [""])

    if analysis.table == "table":
        by = getattr(analysis, "by", "")
        words = f"A table of counts and averages of {named(*getattr(analysis, 'columns', ()))}"
        return words + (f", by {named(by)}" if by else "")
    for formula in analysis.formulas:
        left = filter(None, (formula.response, formula.failures))
        outcome = named(*(name for tree in left for name in names_in(tree)))
        if formula.time is not None:
            outcome = f"the time until {outcome} ({named(*names_in(formula.time))})"
        others = named(*(name for term in formula.terms for tree in term for name in names_in(tree)))
        others = "all other columns" if formula.has_dot else others
        if analysis.table == "curve":
            return f"A curve of {outcome}" + (f", by {others}" if others else "")
        return f"A model of {outcome}" + (f", as it depends on {others}" if others else "")
    if analysis.selection:
        columns = f"every column among {listed(analysis.selection.entries, 8)}"
        return f"A model of {columns}" if analysis.table == "screen" else f"The main patterns of variation in {columns}"
    return _KINDS.get(analysis.table, f"An analysis of the kind {quoted(analysis.table)}")


def asked_in_words(question: Question) -> Iterator[str]:
    """Yield one sentence for each analysis of a plan, with the codebook's labels."""
    if question.is_open:
        yield "The averages of all numeric columns that every site has, and how they vary together."
    elif question.columns:
        yield f"The averages of {with_and(question.columns)}, and how they vary together."
    for analysis in question.analyses:
        yield f"{_analysis(analysis, question)}{_rows(analysis.condition)}."
    if question.subset:
        yield f"All of that{_rows(question.subset)[1:]}."
