"""Fisher's exact test of a table of any shape, as R's fisher.test.

Given the margins, a table's chance is proportional to its weight, 1/∏ nᵢⱼ!. The p-value is the chance of the tables
that weigh no more than the one seen. All ways to fill the table's upper lines are listed, and so are those for its
lower lines. Each upper half then finds, by bisection, the lower halves that complete it and are light enough.
"""

import math
from typing import NamedTuple

import numpy as np

from gramfed_core.analyses.tables.summary import GroupTest
from gramfed_core.array_types import Floats, Integers

_MOST_WAYS = 6_000_000  # to fill one half, which bounds the time and the memory
_TIED = 1e-7  # in the log of a weight, as in R


class TooManyTablesError(Exception):
    """The margins allow too many tables to list."""


class _Ways(NamedTuple):
    """The ways to fill some lines, in order. Those with the same column sums and the same weight are kept once."""

    sums: Integers  # each way's column sums, as the digits of one number
    logs: Floats  # of each way's weight
    times: Floats  # how many ways it stands for


def _with_line(ways: _Ways, total: int, margins: list[int], log_factorials: Floats) -> _Ways:
    """Add a line of `total` people in every way that the columns' margins allow, one cell after another."""
    digits = [math.prod(margin + 1 for margin in margins[:column]) for column in range(len(margins))]
    (sums, logs, times), left = ways, np.full(len(ways.logs), total)
    rooms = [margin - sums // digit % (margin + 1) for margin, digit in zip(margins, digits, strict=True)]
    origin = np.arange(len(left))
    for column, digit in enumerate(digits):
        least = np.maximum(left - sum(rooms[column + 1 :], 0 * rooms[0])[origin], 0)
        choices = np.minimum(left, rooms[column][origin]) - least + 1
        if choices.sum() > _MOST_WAYS:
            raise TooManyTablesError
        way = np.repeat(np.arange(len(left)), choices)
        cell = np.arange(len(way)) - (np.cumsum(choices) - choices - least)[way]
        sums, logs, left, origin = (
            sums[way] + cell * digit,
            logs[way] - log_factorials[cell],
            left[way] - cell,
            origin[way],
        )
    order = np.lexsort((logs, sums))
    sums, logs = sums[order], logs[order]
    firsts = np.flatnonzero(np.append(True, (np.diff(sums) > 0) | (np.diff(logs) > _TIED / 1_000)))
    return _Ways(sums[firsts], logs[firsts], np.add.reduceat(times[origin[order]], firsts))


def _by_sums(totals: list[int], margins: list[int], log_factorials: Floats) -> list[tuple[Floats, Floats]]:
    """List the ways to fill lines with these totals: for each set of column sums in order, the logs and the times."""
    ways = _Ways(np.zeros(1, dtype=np.int64), np.zeros(1), np.ones(1))
    for total in totals:
        ways = _with_line(ways, total, margins, log_factorials)
    starts = np.flatnonzero(np.diff(ways.sums)) + 1
    if len(starts) > _MOST_WAYS // 10:
        raise TooManyTablesError
    return list(zip(np.split(ways.logs, starts), np.split(ways.times, starts), strict=True))


def _halved(table: Integers) -> tuple[int, list[list[int]], list[int]]:
    """Deal a table's lines into two halves. Return about how many ways the larger has, their totals and the margins."""
    margins, halves = sorted(table.sum(axis=0).tolist()), [list[int](), list[int]()]

    def ways(half: list[int]) -> int:
        in_any_cells = (math.comb(total + len(margins) - 1, total) for total in half)
        within_margins = (math.prod(min(total, margin) + 1 for margin in margins[:-1]) for total in half)
        return math.prod(map(min, in_any_cells, within_margins))

    for total in sorted(table.sum(axis=1).tolist(), reverse=True):
        min(halves, key=ways).append(total)
    return max(map(ways, halves)), halves, margins


def fisher_test(counts: Integers) -> GroupTest | None:
    """Test a table of levels by groups. Raise `TooManyTablesError` if it is too large."""
    from scipy import special

    table = counts[counts.any(axis=1)]
    if min(table.shape) < 2:
        return None
    sides = [table, table.T] if len(table) == len(table.T) else [max(table, table.T, key=len)]
    _, halves, margins = min(map(_halved, sides))
    if math.prod(margin + 1 for margin in margins) >> 63:
        raise TooManyTablesError
    log_factorials = special.gammaln(np.arange(table.sum() + 1) + 1.0)
    seen = _TIED - math.fsum(log_factorials[table].flat)
    whole = log_factorials[-1] - math.fsum(log_factorials[sum(halves, margins)])  # the log of all tables' weight
    uppers, lowers = (_by_sums(half, margins, log_factorials) for half in halves)
    chances = []
    for (logs, times), (other_logs, other_times) in zip(uppers, reversed(lowers), strict=True):
        lighter = np.logaddexp.accumulate(np.append(-np.inf, other_logs + np.log(other_times)))
        chances.append(times @ np.exp(logs + lighter[np.searchsorted(other_logs, seen - logs)] - whole))
    return GroupTest("Fisher's exact test", min(math.fsum(chances), 1.0))
