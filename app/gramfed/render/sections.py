"""What is said of each analysis, and of the rows that it used, in the order of a paper."""

import re
from collections.abc import Iterable, Iterator, Sequence

from gramfed.render import covariance
from gramfed_core.analyses.results.model import Model
from gramfed_core.analyses.results.model_terms import Terms
from gramfed_core.disclosure.publication import hidden_note
from gramfed_core.engine.digits import HIDDEN, count, count_share
from gramfed_core.engine.display import Caption, Part, Plot, indented, sentence
from gramfed_core.engine.estimate import Estimate
from gramfed_core.frozen import frozen
from gramfed_core.names import listed
from gramfed_core.result import Result

_MISSING_COLUMNS = 12
_HIDDEN_IN_TEXT = re.compile(rf"(=|number) {HIDDEN}\b")


@frozen
class Section:
    kind: str  # "Model"
    name: str  # the plan's; empty for the only one of its kind
    parts: Sequence[Part]
    plots: Sequence[Plot] = ()

    @property
    def title(self) -> str:
        return f"{self.kind}: {self.name}" if self.name else self.kind


def explained(result: Result, parts: Iterable[Part]) -> list[Part]:
    """Add the note on hidden numbers to some tables and their text, if any is hidden."""
    shown = list(parts)
    cells = (cell for part in shown if not isinstance(part, str) for row in part[1:] for cell in row[1:])
    texts = (part for part in shown if isinstance(part, str))
    hides = any(HIDDEN in cell for cell in cells) or any(_HIDDEN_IN_TEXT.search(text) for text in texts)
    return [*shown, hidden_note(result)] if hides else shown


def _parts(result: Result, estimate: Estimate) -> Iterator[Part]:
    """Give an estimate's own tables and, for a model, its bootstrap intervals."""
    yield from estimate.tables()
    if isinstance(estimate, Model) and result.bootstrap and estimate.name in result.bootstrap.coef_ci:
        terms, ends = Terms(estimate), result.bootstrap.coef_ci[estimate.name]
        yield Caption("Bootstrap intervals of the coefficients")
        shown = (
            HIDDEN if estimate.is_hidden("coef", i) else covariance.bootstrap_interval(row)
            for i, row in enumerate(ends)
        )
        yield [["Term", "95% CI"], *([terms.name(i), interval] for i, interval in enumerate(shown))]


def estimate_sections(result: Result) -> list[Section]:
    sections = (
        Section(
            sentence(table),
            "" if name == table else name,
            explained(result, _parts(result, estimate)),
            estimate.plots(),
        )
        for table, name, estimate in result.estimates()
    )
    return [section for section in sections if section.parts or section.plots]


def _analysed(result: Result) -> dict[int, list[str]]:
    """Group the analyses by the number of their rows."""
    analyses: dict[int, list[str]] = {}
    for table, name, estimate in result.estimates():
        if (n := estimate.analysed) is not None:
            analyses.setdefault(n, []).append(name if name == table else f"{table} “{name}”")
    if covariance.is_asked(result):
        analyses.setdefault(result.n, []).append("the covariance")
    return analyses or {result.n: []}


def flow_parts(result: Result) -> list[Part]:
    """Give the table of the flow of rows, or nothing if every analysis has all rows and none lacks a value."""
    flow, analysed = result.flow, _analysed(result)
    if flow is None or not (flow.largest_first() or set(analysed) != {flow.rows}):
        return []
    table, missing = [["Rows", "n (%)"], ["At the sites", count(flow.rows)]], flow.largest_first()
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
    return explained(result, [table, *notes])
