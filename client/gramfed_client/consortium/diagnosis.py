"""Telling a question that a site must decline from a fault in its data, which only holds the question."""

from collections.abc import Callable

from gramfed_client.row_source import RowSource
from gramfed_core.data.schema import Kind, Schema
from gramfed_core.engine.outline import Outline
from gramfed_core.engine.question import Question
from gramfed_core.errors import DataError
from gramfed_core.names import fold, quoted


def diagnose(error: DataError, open_rows: Callable[[], RowSource], question: Question) -> tuple[bool, list[str]]:
    """Return whether an error lies in the site's data, whatever is asked, and which of the question's columns it lacks.

    It does if the rows cannot be opened, if there are none, or if reading plain numbers gives the same error.
    """
    wanted = () if question.is_open else Outline(question).schema.columns
    try:
        source = open_rows()
        if question.privacy:  # the error is then of the header or the flags, and no row may decide what is said
            return False, [name for name in wanted if f"no column {quoted(name)}" in str(error)]
        kinds = {fold(column.name): column for column in source.columns(question.missing)}
    except DataError:
        return True, []
    lacking = [name for name in wanted if fold(name) not in kinds]
    if any(quoted(name) in str(error) for name in lacking):
        return False, lacking
    numbers = [column.name for column in kinds.values() if column.kind is Kind.NUMBER]
    probed = [name for name in wanted if fold(name) in map(fold, numbers)] or numbers[:1]
    if not probed:
        return all(column.kind is Kind.EMPTY for column in kinds.values()), []
    try:
        return not source.scan(Schema(numbers=tuple(probed), missing=question.missing), [])[1].rows_read, []
    except DataError as again:
        return str(again) == str(error), []
