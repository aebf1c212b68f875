"""`gramfed score`: a finished result applied to one site's own rows. Nothing leaves, and nobody is contacted."""

import itertools
import os
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from gramfed.operations.scorers import Scorer, scorers_of
from gramfed.render.csv_files import labelled_rows
from gramfed_client.offer import with_block
from gramfed_client.sources import ReadStats, Table
from gramfed_core.array_types import Floats
from gramfed_core.data.schema import SITE, Kind, Schema
from gramfed_core.engine.outline import Outline
from gramfed_core.engine.question import Question
from gramfed_core.errors import DataError, StorageError
from gramfed_core.names import fold, listed, quoted
from gramfed_core.plan import question_of_result
from gramfed_core.result import Result
from gramfed_core.storage import Streamed, make_folder, write_atomically

Note = Callable[[str], None]


def _question(result: Result) -> Question:
    """Return the result's own plan, with the columns that the sites shared if it names none."""
    if result.plan is None:
        raise StorageError("This result has no plan, which says how to read the rows. Name a study's own result.")
    question = question_of_result(result.plan)
    return question.with_found(result.flow.missing if result.flow else result.columns) if question.is_open else question


def _site_level(question: Question, site: str | None, scorers: Sequence[Scorer]) -> int | None:
    if not any(SITE in scorer.reads for scorer in scorers):
        return None
    if site not in question.sites:
        raise DataError(
            f"The result has {SITE} as a term. Say whose rows these are with --site, one of: {listed(question.sites)}."
        )
    return question.sites.index(site)


def _schema(question: Question, result: Result, scorers: Sequence[Scorer], own: dict[str, str]) -> Schema:
    """Return the study's schema for the columns that the scorers read, with no row dropped."""
    names = {name for scorer in scorers for name in scorer.reads}
    schema = Outline(question).schema.for_prediction(names, result.dates)
    wide = {own[key]: None for scorer in scorers for name in scorer.wide if (key := fold(name)) in own}
    return with_block(schema, question, list(wide))


def _blocks(table: Table, schema: Schema, scorers: Sequence[Scorer], stats: ReadStats) -> Iterator[Floats]:
    for rows in table.read(schema, stats):
        yield np.hstack([scorer.score(rows, schema) for scorer in scorers])
    for name, kind in stats.kinds.items():
        if kind in (Kind.DAYS, Kind.SECONDS) and name not in schema.dates:
            raise DataError(f"Column {quoted(name)} holds dates here, and held numbers in the study. Convert it.")


def score(result: Result, table: Table, out: Path, site: str | None = None, note: Note = lambda _: None) -> None:
    """Write a line for each of the table's rows: its identifier, and all that the result gives for it."""
    if os.path.lexists(out):
        raise StorageError(f"{out} exists already, and the scores would replace it. Name a new file with --out.")
    question = _question(result)
    own = {fold(column.name): column.name for column in table.columns(question.missing)}
    scorers = scorers_of(result, question, own.keys(), note)
    schema = replace(_schema(question, result, scorers, own), site=_site_level(question, site, scorers))
    identifier, stats = table.options.id, ReadStats()
    labels = iter(table.texts(identifier)) if identifier else map(str, itertools.count(1))
    heading = [identifier or "row", *(name for scorer in scorers for name in scorer.names)]
    make_folder(out.parent)
    lines = Streamed(lambda: labelled_rows(heading, labels, _blocks(table, schema, scorers, stats)))
    write_atomically(out, lines, secret=True)
    for text in stats.notes:
        note(text)
    note(f"{out} has {stats.rows_read:,} rows of {listed(heading, 8)}. It describes people, so keep it at the site.")
