"""A result as paragraphs and tables, for the terminal."""

from collections.abc import Iterator

from gramfed.render import covariance
from gramfed.render.noise import guarantee_parts
from gramfed.render.sections import estimate_sections, explained
from gramfed_core.disclosure.publication import hidden_note, published
from gramfed_core.engine.digits import count_share
from gramfed_core.engine.display import Caption, Part, Table, text_table
from gramfed_core.names import listed, printable
from gramfed_core.result import Result

_COLUMNS = 30
_MATRIX_COLUMNS = 25
_ROWS = 60


def _matrices(result: Result, width: int) -> Iterator[Part]:
    left_out = []
    for which in ("covariance", "correlation"):
        table = covariance.matrix(result, which) if len(result.columns) <= _MATRIX_COLUMNS else None
        if table:
            table = _fitted(table, width)
        if table:
            yield table
        else:
            left_out.append(f"{which}.csv")
    if "correlation.csv" in left_out:
        yield covariance.strongest(result, 10)
    if left_out:
        yield f"Too wide to show here: {len(result.columns):,} columns. See {' and '.join(left_out)}, or the JSON."


def _fitted(matrix: Table, width: int) -> Table | None:
    """Fit a matrix to the terminal, with numbers for its columns' names if need be. Return None if it cannot fit."""
    heading, *rows = matrix
    numbers = [f"({i})" for i in range(1, len(heading))]
    short = [[heading[0], *numbers], *([f"{n} {row[0]}", *row[1:]] for n, row in zip(numbers, rows, strict=True))]
    return next((each for each in (matrix, short) if max(map(len, text_table(each).splitlines())) <= width), None)


def _missing_values(result: Result) -> Iterator[str]:
    if result.flow and (missing := result.flow.largest_first()):
        label, rows = result.labels.label, result.flow.rows
        counts = (f"{label(name)} {count_share(count, rows)}" for name, count in missing)
        yield f"Missing values: {listed(counts, 40)}"
        yield from [hidden_note(result)] * any(count is None for _, count in missing)


def _lines(paragraph: str) -> str:
    safe = "\n".join(map(printable, paragraph.split("\n")))
    return Caption(safe) if isinstance(paragraph, Caption) else safe


def result_blocks(result: Result, width: int) -> Iterator[Part]:
    """Yield the report's paragraphs and tables for the terminal, with the same numbers hidden."""
    result = published(result)
    yield result.heading() + (f"\nFingerprint: {result.fingerprint}" if result.fingerprint else "")
    yield from _missing_values(result)
    yield from guarantee_parts(result)
    for section in estimate_sections(result):
        title, parts = f"{section.kind} {printable(section.name)}".strip(), list(section.parts)
        yield Caption(f"{title}: {_lines(str(parts.pop(0)))}" if parts and isinstance(parts[0], str) else title)
        for part in parts:
            yield _lines(part) if isinstance(part, str) else part[: _ROWS + 1]
            if not isinstance(part, str) and len(part) > _ROWS + 1:
                yield f"… and {len(part) - _ROWS - 1:,} more rows, in the report and result.json"
    if covariance.is_asked(result):
        yield from explained(result, [covariance.means(result, _COLUMNS)])
        if len(result.columns) > _COLUMNS:
            yield f"… and {len(result.columns) - _COLUMNS:,} more columns"
        yield from _matrices(result, width)
    if result.bootstrap and result.columns:
        yield covariance.bootstrap_pairs(result, result.bootstrap)
    if result.warnings:
        yield "\n".join(f"Warning: {printable(warning)}" for warning in result.warnings)
