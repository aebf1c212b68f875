"""What a site mends in its own sums where the pool does not cover a cell: digits, weights and the sizes of units."""

import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from gramfed_client.disclosure.crosstab import Numeric, cell_of, side_of
from gramfed_client.disclosure.policy import Policy, line
from gramfed_client.disclosure.profile import rounded
from gramfed_client.disclosure.review import Review
from gramfed_client.disclosure.survey import Survey
from gramfed_core.array_types import Booleans
from gramfed_core.data.expression import Expression
from gramfed_core.data.features import SCARCE, Block, Feature, Piece
from gramfed_core.data.row_set import RowSet
from gramfed_core.data.rows import Rows
from gramfed_core.data.schema import Schema
from gramfed_core.engine.analysis import Analysis
from gramfed_core.engine.cells import GRIDS, Digits, Split
from gramfed_core.engine.collectors import Collector, Rewriting, SiteTable
from gramfed_core.engine.count_round import CountRound
from gramfed_core.engine.crossings import Crossing, RowWeighted
from gramfed_core.engine.gaps import FewGaps, gap_name
from gramfed_core.engine.group_cells import UnitSizes
from gramfed_core.engine.query import Query
from gramfed_core.engine.remedies import Remedies
from gramfed_core.engine.transform import Contrast, Evening, SiteFacts
from gramfed_core.frozen import frozen
from gramfed_core.names import quoted

Rounding = tuple[RowSet, Expression, int]  # a column's values or lags in those rows, to that step of `GRIDS`
# The share of a site's rows that may keep a stand-in. Under the pool's cover, those of all sites are few together.
_MOST_KEPT = {"site": 0.1, "mixed": 0.5, "pooled": 0.5}


@frozen
class _InCell:
    crossing: Crossing
    cell: int
    numerics: Mapping[Split, Numeric]

    def __call__(self, block: Block) -> Booleans:
        sides = {split: side_of(block, split, self.numerics) for split in self.crossing.splits}
        return np.asarray(cell_of(self.crossing, sides, len(block)) == self.cell)


def _contrast(split: Split, side: int, other: int, numerics: Mapping[Split, Numeric]) -> Contrast:
    if split.levels:
        return {Feature((Piece(split.variable, level),)): sign for level, sign in ((side, 1.0), (other, -1.0))}
    return {split.feature: (side - other) * numerics[split].step}


def _evening(guard: RowWeighted, cell: int, covered: Booleans, numerics: Mapping[Split, Numeric]) -> Evening | None:
    """None if this site cannot tell which side of a flag its rows are on."""
    [(crossing, place)], partner = guard.parts(cell), guard.partner(cell, covered)
    if partner is None or any(not split.levels and numerics[split].is_unsure for split in crossing.splits):
        return None
    sides = zip(crossing.sides(place), partner, strict=True)
    first, second = (_contrast(split, side, other, numerics) for (split, side), other in sides)
    return Evening(_InCell(crossing, place, numerics), first, second)


def _rounded_rows(roundings: Sequence[Rounding], rows: Rows, schema: Schema) -> Rows:
    numbers, lagged = rows.numbers.copy(order="F"), {lag: values.copy() for lag, values in rows.lagged.items()}
    for row_set, read, grid in roundings:
        chosen = row_set.within(schema).holds(rows, schema)
        values = lagged[read.lags[0]] if read.lags else numbers[:, schema.numbers.index(read.columns[0])]
        values[chosen] = rounded(values[chosen], grid)
    return replace(rows, numbers=numbers, lagged=lagged)


@frozen
class RoundedTable:
    """A site's table, with a few values rounded."""

    table: SiteTable
    roundings: Sequence[Rounding]

    def scan(self, collectors: Sequence[Collector]) -> Sequence[Collector]:
        """Each block is rounded before any collector sees it, so that all totals hold the same values."""
        [done] = self.table.scan([Rewriting(functools.partial(_rounded_rows, self.roundings), collectors)])
        return done.inner.collectors if isinstance(done, Rewriting) else ()


@dataclass
class Adjustments:
    """This site's part of a count round's verdict."""

    roundings: list[Rounding] = field(default_factory=list)
    facts: dict[Query, SiteFacts] = field(default_factory=dict)
    # Those that this site cannot send after all, as when its policy has changed since the count.
    declined: set[Analysis] = field(default_factory=set)
    notes: list[str] = field(default_factory=list)


def _would_vanish(survey: Survey, guard: Digits, grid: int) -> bool:
    """Whether a value would round to 0, of a column that some term takes the log of or divides by."""
    profile, [column] = survey.profiles[guard.sample], guard.split.variable.columns
    is_used = any(
        not each.expression.is_read and column in each.columns for summed in survey.summed().values() for each in summed
    )
    return is_used and bool(0 < profile.low[profile.place[guard.split.feature, None]] <= np.divide(*GRIDS[grid]) / 2)


def _rounded_with(survey: Survey, guard: Digits, grid: int) -> list[Rounding]:
    """Its own rows, and those other row sets in which rounding these could leave few such values."""
    alike = (each for each in survey.guards if isinstance(each, Digits) and each.columns(0) == guard.columns(0))
    few = 2 * survey.terms.min_count - 1
    near = (each for each in alike if not each.sample.dealt and survey.counts(each).cover[grid] < few)
    return [(each.sample.rows, each.split.variable.expression.read[0], grid) for each in near]


def _keep_gaps(mine: Adjustments, survey: Survey, guard: FewGaps, here: Sequence[int], policy: Policy) -> None:
    """Unless too many rows would get one and the same value."""
    rows, lacking = survey.profiles[guard.sample].rows, survey.counts(guard).found
    most = max(policy.terms.min_count - 1, _MOST_KEPT[policy.judge] * rows)
    for cell in here:
        if rows - lacking[cell] < SCARCE * rows or lacking[cell] > most:
            mine.declined.update(guard.owners)
            mine.notes.append(
                f"the rows that lack {quoted(gap_name(guard.tally.variables[cell]))} are too few to impute unseen, and "
                f"too many of this site's to get its median. {guard.tally.advice}"
            )
    kept = frozenset(guard.tally.variables[cell] for cell in here)
    for query in (query for query in survey.outline.queries if query.rows == guard.sample.rows):
        mine.facts[query] = replace(mine.facts.get(query, SiteFacts()), kept_gaps=kept)


def adjustments(policy: Policy, survey: Survey, review: Review, counted: CountRound, remedies: Remedies) -> Adjustments:
    """The survey and the review are those of the outline that was counted."""
    mine, further = Adjustments(), Remedies(dict(remedies.left_out), withheld=dict(remedies.withheld))
    survey.crosstabs(counted.guards)
    gaps = []
    for guard in counted.guards:
        found, adjusted = review.judged(guard), counted.adjusted.get(guard, [])
        for cell in set(np.flatnonzero(found.few & (found.is_own | ~counted.covered[guard])).tolist()) - set(adjusted):
            if further.remaining(guard.owners):
                guard.remedy(cell, further)
        here = [cell for cell in adjusted if found.few[cell]]
        mine.notes += guard.adjustments(here) if here else ()
        if isinstance(guard, RowWeighted) and here:
            evenings = [_evening(guard, cell, counted.covered[guard], survey.numerics) for cell in here]
            mine.facts |= dict.fromkeys(guard.queries, SiteFacts(evened=list(filter(None, evenings))))
            mine.declined.update(() if all(evenings) else guard.owners)
        elif isinstance(guard, Digits) and here:
            column = guard.split.variable.columns[0]
            if _would_vanish(survey, guard, min(here)):
                mine.declined.update(guard.owners)
                mine.notes[-1] = (
                    f"a few values of {quoted(column)} have more digits than the rest, and would round to 0."
                )
            else:
                mine.roundings += _rounded_with(survey, guard, min(here))
            mine.notes[-1] += f" `{line('min_count', 1, column)}` in the policy would keep them, and show those rows."
        elif isinstance(guard, FewGaps) and here:
            gaps.append((guard, here))
        elif isinstance(guard, UnitSizes) and here:
            band = policy.terms.min_count
            if np.count_nonzero(survey.profiles[guard.sample].group_sizes[guard.unit]) < band:
                mine.declined.update(guard.owners)
            asked = (query for owner in guard.owners for queries in counted.outline.rounds[owner] for query in queries)
            mine.facts |= dict.fromkeys(asked, SiteFacts(band=band))
    for guard, here in gaps:  # last, since they add to a query's other facts
        _keep_gaps(mine, survey, guard, here, policy)
    mine.declined.update(set(further.left_out) - set(remedies.left_out), *further.shared)
    mine.declined.update(each for each, levels in further.withheld.items() if levels != remedies.withheld.get(each))
    return mine
