"""Checking a site's table against a plan, to report all faults at once, each with its place and its remedy."""

from collections import deque
from collections.abc import Sequence

from gramfed.operations.matching import PlanColumn, wanted_columns
from gramfed_client.row_source import LocalSource, RowSource
from gramfed_client.sources import ReadStats, Table
from gramfed_client.sources.read_stats import Finding
from gramfed_core.data.schema import Kind, Schema
from gramfed_core.engine.question import Question
from gramfed_core.errors import Advice, DataError
from gramfed_core.frozen import frozen
from gramfed_core.names import fold, listed, quoted
from gramfed_core.plan import Plan

_SHOWN = 40


@frozen
class TableCheck:
    """The outcome of checking a table against a plan. It quotes cells, so it stays at the site."""

    absent: list[str]  # required columns that the table lacks
    findings: list[Finding]
    fault: Advice  # what the reader refuses beside those, such as a summary row
    stats: ReadStats | None  # if the whole table can be read

    @property
    def unsettled(self) -> list[Finding]:
        return [each for each in self.findings if each.cause or each.is_suspect]

    @property
    def is_clean(self) -> bool:
        return not (self.absent or self.unsettled or self.fault)


def _schema(table: Table, question: Question, wanted: Sequence[PlanColumn]) -> Schema:
    """Return a schema of the wanted columns that the table has and, if the plan names none, of its other numbers."""
    columns = table.columns(question.missing)
    kinds = {fold(column.name): column.kind for column in columns}
    present = [each for each in wanted if fold(each.name) in kinds]
    numbers = [
        each.name
        for each in present
        if each.holds in ("numbers", "dates") or (not each.holds and kinds[fold(each.name)] is Kind.NUMBER)
    ]
    if question.is_open:
        named = {fold(each.name) for each in wanted}
        numbers += [each.name for each in columns if each.kind is Kind.NUMBER and fold(each.name) not in named]
    units = {fold(name): unit for name, unit in question.dates.items()}
    return Schema(
        numbers=tuple(numbers),
        levels={each.name: each.levels for each in present if each.levels},
        labels=tuple(each.name for each in present if each.holds == "labels"),
        missing=question.missing,
        dates={name: units[fold(name)] for name in numbers if fold(name) in units},
        optional=frozenset([*numbers, *(each.name for each in present)]),
        codebook={each.name: each.spec for each in present},
    )


def _is_reported(finding: Finding, error: DataError) -> bool:
    first_sentence = finding.cause.partition(". ")[0]
    return bool(finding.cause) and f"column {quoted(finding.local)}: {first_sentence}" in str(error)


def check(table: Table, question: Question, *, is_codebook: bool = False) -> TableCheck:
    wanted = wanted_columns(question, is_codebook=is_codebook)
    schema = _schema(table, question, wanted)
    absent = [each.name for each in wanted if each.is_required and each.name not in schema.columns]
    findings: list[Finding] = []
    stats = ReadStats()
    try:
        findings = table.findings(schema)
        if schema.columns:
            deque(table.read(schema, stats), maxlen=0)
    except DataError as error:
        try:
            table.blame_summary_row(schema, error)
        except DataError as summary:
            others = [each for each in findings if each.count > 1 or not str(summary).startswith(f"{each.places[0]}: ")]
            return TableCheck(absent, others, summary.args, None)
        is_known = any(_is_reported(each, error) for each in findings)
        return TableCheck(absent, findings, () if is_known else error.args, None)
    return TableCheck(absent, findings, (), stats)


def _problem(finding: Finding) -> Advice:
    more = f" ({finding.count:,} rows)" if finding.count > 1 else ""
    place = f"{finding.places[0]}, " if finding.places else ""
    return f"\n{place}column {quoted(finding.local)}{more}:", *finding.advice


def with_other_problems(first: DataError, source: RowSource, plan: Plan) -> DataError:
    """Add a table's other faults to the reader's first, so that one round of corrections will do."""
    if not isinstance(source, LocalSource):
        return first
    try:
        checked = check(source.table, plan.question)
    except DataError:
        return first
    # A column of text is refused in the same words for each of its values.
    faults = {(each.column, each.cause.replace(each.text, "", 1)): each for each in reversed(checked.findings)}
    others = [_problem(each) for each in reversed(faults.values()) if each.cause and not _is_reported(each, first)]
    if absent := [name for name in checked.absent if quoted(name) not in str(first)]:
        others.insert(0, (f"\nThese columns are not found either: {listed(map(quoted, absent), 50)}.",))
    if not others:
        return first
    more = f"\n… and {len(others) - _SHOWN:,} more." if len(others) > _SHOWN else ""
    return DataError(*first.args, "\n\nFurther problems:", *(part for each in others[:_SHOWN] for part in each), more)
