"""`Exits`: a life table, of one site's rows or of all sites'."""

import functools
from dataclasses import replace
from typing import Self

import numpy as np

from gramfed_core.analyses.survival.follow_up import ENTRY, is_later
from gramfed_core.analyses.survival.runs import numbered, run_lengths, sums_after
from gramfed_core.array_types import Booleans, Floats, Integers
from gramfed_core.frozen import frozen


@frozen(eq=False)
class Exits:
    """A line for each distinct time of each group, in order, with those who leave or enter then.

    The columns of `rows`, `weights` and `squares` are the kinds: first censoring, then each cause, and last late entry.
    """

    groups: Integers
    times: Floats
    rows: Floats
    weights: Floats  # their sum, which is the rows if there are none
    squares: Floats | None = None  # the sum of the squared weights, if they are no frequencies

    @classmethod
    def of(
        cls, groups: Integers, times: Floats, kinds: Integers, causes: int, *amounts: Floats
    ) -> tuple[Self, Integers]:
        """Tabulate the rows, weights and any squares of some records, and return each record's line too.

        Nearly equal times take the earliest of them.
        """
        distinct, ranks = numbered(times)
        opens_time = np.append(True, is_later(distinct))[: len(distinct)]
        distinct, ranks = distinct[opens_time], (np.cumsum(opens_time) - 1)[ranks]
        keys, lines = numbered(groups * len(distinct) + ranks)
        (groups, ranks), width = np.divmod(keys, max(len(distinct), 1)), causes + 2
        cells = np.where(kinds == ENTRY, width - 1, kinds) * len(keys) + lines
        tables = (np.bincount(cells, each, len(keys) * width).astype(float).reshape(width, -1).T for each in amounts)
        return cls(groups, distinct[ranks], *tables), lines

    def __len__(self) -> int:
        return len(self.times)

    def only(self, lines: Booleans) -> "Exits":
        squares = None if self.squares is None else self.squares[lines]
        return Exits(self.groups[lines], self.times[lines], self.rows[lines], self.weights[lines], squares)

    def regrouped(self, groups: Integers | int = 0) -> "Exits":
        """Return the table with each line in a new group, by default all in one."""
        lines, kinds = np.nonzero(self.rows)
        amounts = (each[lines, kinds] for each in (self.rows, self.weights, self.squares) if each is not None)
        groups, causes = (0 * self.groups + groups)[lines], self.rows.shape[1] - 2
        return self.of(groups, self.times[lines], kinds, causes, *amounts)[0]

    def unweighted(self) -> "Exits":
        """Return the table in which each row weighs 1."""
        return replace(self, weights=self.rows, squares=None)

    @property
    def has_entries(self) -> bool:
        return bool(self.rows[:, ENTRY].any())

    @functools.cached_property
    def lengths(self) -> Integers:
        """The number of lines of each group that has any."""
        return run_lengths(self.groups)

    @property
    def events(self) -> Floats:
        """The weight of each line's events, of all causes."""
        return np.asarray(self.weights[:, 1:ENTRY].sum(axis=1))

    @functools.cached_property
    def staying(self) -> Floats:
        """The weight of those at risk at each line's time who have no event then."""
        rows, weights = (
            each[:, 0] + sums_after(each[:, :ENTRY].sum(axis=1) - each[:, ENTRY], self.lengths) - each[:, ENTRY]
            for each in (self.rows, self.weights)
        )
        return np.where(rows > 0, weights, 0.0)

    @property
    def at_risk(self) -> Floats:
        """The weight of those who entered before each line's time, and have not left before it."""
        return self.staying + self.events

    def lines_of(self, groups: Integers, times: Floats) -> Integers:
        """Return the line of each of some records that the table holds."""
        (distinct, ranks), (own_times, own_ranks) = numbered(self.times), numbered(times)
        keys, places = numbered(groups * len(distinct) + np.searchsorted(distinct, own_times, side="right")[own_ranks])
        return (np.searchsorted(self.groups * len(distinct) + ranks, keys) - 1)[places]

    def at_risk_at(self, times: Floats) -> Floats:
        """Return the weight at risk at any times, in a table of one group."""
        return np.append(self.at_risk, 0.0)[np.searchsorted(self.times, times)]

    def weights_at(self, times: Floats) -> Floats:
        """Return the weights of each kind at some times, which include all of this table's. It has one group."""
        weights = np.zeros((len(times), self.weights.shape[1]))
        weights[np.searchsorted(times, self.times)] = self.weights
        return weights
