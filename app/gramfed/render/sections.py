"""What is said of each analysis, and of the rows that it used, in the order of a paper."""

from collections.abc import Iterator, Sequence

from gramfed.render import covariance
from gramfed_core.analyses.results.model import Model
from gramfed_core.analyses.results.model_terms import Terms
from gramfed_core.analyses.tables.summary import SummaryTable
from gramfed_core.engine.digits import count_share
from gramfed_core.engine.display import Caption, Part, Plot, indented, sentence
from gramfed_core.engine.estimate import Estimate
from gramfed_core.frozen import frozen
from gramfed_core.names import listed
from gramfed_core.result import Result

_MISSING_COLUMNS = 12


@frozen
class Section:
    kind: str  # "Model"
    name: str  # the plan's; empty for the only one of its kind
    parts: Sequence[Part]
    plots: Sequence[Plot] = ()

    @property
    def title(self) -> str:
        return f"{self.kind}: {self.name}" if self.name else self.kind


def _rows_of(estimate: Estimate) -> int | None:
    """A table has a number for each group, and then that of all."""
    n = getattr(estimate, "n", None)
    n = n[-1] if isinstance(n, tuple) and isinstance(estimate, SummaryTable) else n
    return n if isinstance(n, int) else None


def _parts(result: Result, estimate: Estimate) -> Iterator[Part]:
    """Its own tables and, for a model, its bootstrap intervals."""
    yield from estimate.tables()
    if isinstance(estimate, Model) and result.bootstrap and estimate.name in result.bootstrap.coef_ci:
        terms, ends = Terms(estimate), result.bootstrap.coef_ci[estimate.name]
        yield Caption("Bootstrap intervals of the coefficients")
        yield [["Term", "95% CI"], *([terms.name(i), covariance.bootstrap_interval(row)] for i, row in enumerate(ends))]


def estimate_sections(result: Result) -> list[Section]:
    sections = (
        Section(sentence(table), "" if name == table else name, list(_parts(result, estimate)), estimate.plots())
        for table, name, estimate in result.estimates()
    )
    return [section for section in sections if section.parts or section.plots]


def _analysed(result: Result) -> dict[int, list[str]]:
    """The analyses by the number of their rows."""
    analyses: dict[int, list[str]] = {}
    for table, name, estimate in result.estimates():
        if (n := _rows_of(estimate)) is not None:
            analyses.setdefault(n, []).append(name if name == table else f"{table} “{name}”")
    if covariance.is_asked(result):
        analyses.setdefault(result.n, []).append("the covariance")
    return analyses or {result.n: []}


def flow_parts(result: Result) -> list[Part]:
    """Empty if every analysis has all the rows, and none lacks a value."""
    flow, analysed = result.flow, _analysed(result)
    if flow is None or not (flow.largest_first() or set(analysed) != {flow.rows}):
        return []
    table, missing = [["Rows", "n (%)"], ["At the sites", f"{flow.rows:,}"]], flow.largest_first()
    table += [["With a missing value", ""]] if missing else []
    table += [
        [indented(result.labels.label(name)), count_share(n, flow.rows)] for name, n in missing[:_MISSING_COLUMNS]
    ]
    if len(analysed) == 1:
        table.append(["Analysed", count_share(min(analysed), flow.rows)])
    else:
        table.append(["Analysed", ""])
        for n, names in sorted(analysed.items(), reverse=True):
            table.append([indented(sentence(listed(names, 6))), count_share(n, flow.rows)])
    notes = []
    if len(missing) > _MISSING_COLUMNS:
        notes.append(f"result.json has the missing counts of {len(missing) - _MISSING_COLUMNS:,} more columns.")
    if any(n is None for _, n in missing[:_MISSING_COLUMNS]):
        notes.append("A hidden count is too small to publish, or a site withheld it.")
    return [table, *notes]
