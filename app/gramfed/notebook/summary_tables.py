"""A table of columns by group, as data frames."""

from typing import Any

import numpy as np

from gramfed.notebook.frames import data_frame, labels
from gramfed_core.analyses.tables.summary import ColumnSummary, SummaryTable
from gramfed_core.arguments import exported

_OF_COLUMN = ("missing", "mean", "sd", "q1", "median", "q3", "quartile_error")
# A survey's further columns, each with the key that stands in for it in a level's row.
_OF_SURVEY = {"se": "shares_se", "deff": "shares_deff", "total": "totals", "total_se": "totals_se"}


def _of_survey(column: ColumnSummary, level: str, group: int) -> list[float | None]:
    lists = [
        (getattr(column, own) or {}).get(level) if level else getattr(column, key) for key, own in _OF_SURVEY.items()
    ]
    return [None if each is None else each[group] for each in lists]


@exported
def tidy(self: SummaryTable, *, library: str | None = None) -> Any:
    """A data frame with a row for each column, level and group. A hidden number is NaN. A number has no level."""
    names: list[tuple[str, str, str]] = []
    rows, quantiles = [], list(dict.fromkeys(each for column in self.columns.values() for each in column.quantiles))
    for name, column in self.columns.items():
        of_column = [getattr(column, key) for key in _OF_COLUMN] + list(map(column.quantiles.get, quantiles))
        for level in column.counts or [""]:
            lists = [self.n, column.counts.get(level), column.shares.get(level), *of_column]
            for place, group in enumerate(self.groups):
                names.append((name, level, group))
                figures = (None if each is None else each[place] for each in lists)
                rows.append([*figures, column.smd, column.test and column.test.p])
                rows[-1] += [] if self.ess is None else [column.smd_unweighted, self.ess[place]]
                rows[-1] += _of_survey(column, level, place) if self.is_survey else []
    texts = zip(("column", "level", "group"), map(labels, zip(*names, strict=True)), strict=True)
    weighted = ["smd_unweighted", "ess"] if self.weights else []
    weighted += _OF_SURVEY if self.is_survey else []
    titles = ("n", "count", "share", *_OF_COLUMN, *quantiles, "smd", "p_value", *weighted)
    numbers = zip(titles, np.array(rows, dtype=float).T, strict=True)
    return data_frame({**dict(texts), **dict(numbers)}, library)


@exported
def frame(self: SummaryTable, *, library: str | None = None) -> Any:
    """Return the table as the report prints it, as a data frame of text. Its first column has an empty name."""
    heading, *lines = self.grid()
    # A group may be called "p", as a column of tests is.
    names = [name + " " * heading[:place].count(name) for place, name in enumerate(heading)]
    return data_frame(dict(zip(names, map(labels, zip(*lines, strict=True)), strict=True)), library)
