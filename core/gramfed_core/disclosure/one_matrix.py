"""The default protection: all six rules, for the one matrix that a plan asks of a site."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from typing import cast

import numpy as np

from gramfed_core.array_types import Booleans, Floats, Integers
from gramfed_core.data.features import Block
from gramfed_core.data.schema import Schema
from gramfed_core.disclosure import combinations, cover, digits
from gramfed_core.disclosure.differencing import Comparison, Differencing, rounded_otherwise
from gramfed_core.disclosure.digits import Roundings
from gramfed_core.disclosure.matrix_rules import Findings, examine
from gramfed_core.disclosure.numbers import Numbers, RowKeys, SiteRows
from gramfed_core.disclosure.objections import Objection
from gramfed_core.disclosure.other_sites import Sites, absent_from, changed_sites, lone_cover
from gramfed_core.disclosure.policy import Policy, line
from gramfed_core.disclosure.profile import SAMPLE_ROWS
from gramfed_core.disclosure.sent_matrix import Earlier, SentMatrix, matrix_numbers, sent_matrix
from gramfed_core.engine.query import Query
from gramfed_core.errors import DataError
from gramfed_core.frozen import frozen
from gramfed_core.names import fold, listed, quoted

_MOST_CHANGE = 0.01  # of a column's variance at the site, by rounding all of its values


@frozen(eq=False)
class MatrixVerdict:
    """What the six rules say of a matrix."""

    record: SentMatrix  # for the ledger, with the values that must be rounded
    objections: Sequence[Objection] = ()
    notices: Sequence[str] = ()
    # What the site says in a count round. None if it has no row.
    findings: Findings | None = None
    gives_cover: bool = True
    # For each column and grid: whether a converted column is off it, and whether the site takes no cover there.
    converted: Booleans | bool = False
    rounded_anyway: Booleans | bool = False

    @property
    def needs(self) -> set[str]:
        """The checks that the site must ask the pool for."""
        if (found := self.findings) is None:
            return set()
        has_strays = (found.strays | self.converted | self.rounded_anyway).any()
        return {name for name, asks in ((cover.CROSSINGS, found.has_small_cells), (cover.STRAYS, has_strays)) if asks}

    def counts(self, check: cover.Crossings | cover.Strays, policy: Policy) -> Integers:
        if self.findings is None:
            return np.zeros(check.length, dtype=np.int64)
        if isinstance(check, cover.Strays):
            return check.site_counts(self.findings, self.converted, self.rounded_anyway, gives_cover=self.gives_cover)
        return check.site_counts(self.findings, policy, gives_cover=self.gives_cover)


class OneMatrix:
    """A site's rows for one matrix. Each pass over them is made once, when a verdict first needs it."""

    def __init__(self, schema: Schema, query: Query, rows: SiteRows, policy: Policy) -> None:
        self._schema, self.query, self._rows, self._policy = schema, query, rows, policy
        self._examined: dict[Roundings, Findings | None] = {}
        self._compared: dict[int, Comparison] = {}

    def numbers(self, roundings: Roundings = ()) -> Numbers:
        return matrix_numbers(self._rows, self._schema, self.query, self._rows.batches, roundings)

    def findings(self, roundings: Roundings = ()) -> Findings | None:
        """Apply rules 1 to 5, with some values rounded. None if the site has no row."""
        if roundings not in self._examined:
            self._examined[roundings] = examine(self.numbers(roundings), self._policy, self._rows.salt)
        return self._examined[roundings]

    @cached_property
    def _own_objections(self) -> list[Objection]:
        """The objections that rest on this site's rows alone, whatever the pool and the ledger say."""
        if (found := self.findings()) is None:
            return []
        takes_cover = self._policy.judge != "site" and len(found.numbers.features) <= cover.MOST_COLUMNS
        return (
            found.objections
            or ([] if takes_cover else list(found.small_cells()))
            or list(combinations.across_entries(found, self._policy))
            or list(combinations.within_expressions(self._rows, self._schema, self.query, self._policy))
        )

    @cached_property
    def _conversions(self) -> Booleans:
        """For each column and grid: whether rule 5 may have to round all of the column to it.

        What the plan computes, such as `days / 365.25`, has its digits at every site. So a computed column counts only
        if it reads a converted one.
        """
        numbers, sample = self.numbers(), cast("Findings", self.findings()).profile.sample
        cells = np.zeros((len(numbers.features), len(digits.GRIDS)), dtype=bool)
        for column, (feature, sources) in enumerate(zip(numbers.features, numbers.sources, strict=True)):
            if digits.is_variable(feature) and self._policy.least("min_count", sources) > 1:
                cells[column] = digits.conversion_grids(sample[:, column])
                if cells[column].any() and not feature.pieces[0].variable.plain:
                    cells[column] &= not self._converted_sources.isdisjoint(sources)
        return cells

    @cached_property
    def _converted_sources(self) -> set[str]:
        def look(block: Block, _: RowKeys) -> Floats:
            return block.rows.numbers[:: 1 + len(block) // SAMPLE_ROWS].copy()

        reading = self._schema, self.query.rows, self._rows.batches
        sample = np.asarray(self._rows.fold(reading, look, lambda first, second: np.vstack([first, second])))
        return {name for i, name in enumerate(self._schema.numbers) if digits.conversion_grids(sample[:, i]).any()}

    def _once_rounded(self, roundings: Roundings) -> list[Objection]:
        """Apply rules 1 to 3 again, since rounding can make a column rare, or a term impossible."""
        names = listed(map(quoted, dict.fromkeys(each.name for each in roundings)))
        start = f"some values of {names} have more digits than the rest. Once they are rounded,"
        try:
            found = self.findings(roundings)
        except DataError as error:
            rule, remedy = line("min_count", self._policy.min_count), "Round or correct those values in the data."
            return [Objection(rule, f"{start} a term cannot be computed. {error}", remedy)]
        return [replace(each, problem=f"{start} {each.problem}") for each in (found.objections if found else ())]

    def verdict(self, earlier: Sequence[Earlier], sites: Sites, to_round: Booleans | None) -> MatrixVerdict:
        """Apply all six rules. `to_round` is the pool's word on stray digits, once there is one."""
        policy, raw = self._policy, self.findings()
        record = sent_matrix(self._rows, self.query, raw.profile.summary if raw else None)
        if raw is None or self._own_objections:
            return MatrixVerdict(record, self._own_objections or list(lone_cover(policy, record, earlier)), (), raw)
        if len(earlier) not in self._compared:  # the ledger only grows
            self._compared[len(earlier)] = Differencing(self._rows, policy, record, self._schema, self.query).compare(
                earlier
            )
        compared = self._compared[len(earlier)]
        if objections := compared.objections or (self._once_rounded(compared.roundings) if compared.roundings else []):
            return MatrixVerdict(record, objections, (), raw)

        # Rule 6 has said which values must be rounded. The pool may cover any stray digits that are left.
        found = self.findings(compared.roundings) or raw
        converted = self._conversions & (found.profile.off_grid > 0)
        if strays := _roundings(found, converted, True):
            objections = self._once_rounded((*compared.roundings, *strays))
        uncovered = (found.strays | converted) & (policy.judge == "site" or (to_round is not None and to_round))
        more = _roundings(found, converted, uncovered)
        record = replace(
            record,
            other_people=compared.other_people,
            roundings=(*compared.roundings, *more),
            needs_cover=found.has_small_cells or len(more) < len(strays),
        )
        columns = {fold(name) for column in digits.coarsest_grids(uncovered) for name in found.numbers.sources[column]}
        for then in compared.overlapping:
            if found.stray_values(uncovered) or not columns.isdisjoint(map(fold, then.matrix.sources)):
                objections = [*objections, rounded_otherwise(policy, record, then)]
                break
        objections += _distortions(found, converted & uncovered, policy)
        objections += [*changed_sites(policy, sites, compared.holding_all), *lone_cover(policy, record, earlier)]
        anyway = digits.cells_of(found.numbers.features, compared.roundings) | (uncovered & (policy.judge == "site"))
        return MatrixVerdict(
            record,
            objections,
            list(_notices(found, record.roundings, strays if to_round is None else ())),
            found,
            # Rows that were summed without one of today's sites cover nothing, since that total takes them out again.
            not any(absent_from(sites, then.sites) for then in compared.overlapping),
            converted,
            anyway,
        )


def _roundings(found: Findings, converted: Booleans, among: Booleans | bool) -> Roundings:
    """Return the stray values and the converted columns, of some columns and grids."""
    whole = digits.coarsest_grids(converted & among).items()
    return (*found.stray_values(among), *(digits.rounding(found.numbers.features[each], grid) for each, grid in whole))


def _distortions(found: Findings, whole: Booleans, policy: Policy) -> Iterator[Objection]:
    """Refuse to round all of a column if the analysis would then be of noticeably different data."""
    for column, grid in digits.coarsest_grids(whole).items():
        values = found.profile.sample[:, column]
        if (change := abs(digits.rounded(values, grid).var() / values.var() - 1)) > _MOST_CHANGE:
            yield Objection(
                line("min_count", policy.min_count),
                f"the values of {quoted(found.numbers.features[column].name)} have digits that could show this site's "
                f"sums, and rounding them to a multiple of {digits.step_text(grid)} would change their variance by "
                f"{change:.0%}.",
                "Have all sites record it on one scale, such as a sum of items in place of their mean.",
            )


def _notices(found: Findings, rounded: Roundings, undecided: Roundings) -> Iterator[str]:
    if small := [each.problem.removesuffix(".") for each in found.small_cells()]:
        yield (
            f"Some cells are small at this site: {'; '.join(small[:3])}{'; and more' * (len(small) > 3)}. The matrix "
            "is sent only if the other sites have enough people in the same cells."
        )
    for name, each in {each.name: each for each in (*undecided, *rounded)}.items():
        cause, step = f"A few values of {quoted(name)} have more digits than the rest.", digits.step_text(each.grid)
        if each.key == digits.EVERY_ROW:
            cause = f"The values of {quoted(name)} look converted, and their extra digits could show this site's sums."
            step += "" if each in rounded else ", or as finely as the other sites record them"
        start = "They" if each in rounded else "Unless other sites have enough such, they"
        yield f"{cause} {start} are rounded to a multiple of {step}."
    is_constant = found.profile.low == found.profile.high
    sent = enumerate(found.numbers.features[: found.numbers.sent])
    if constant := [quoted(each.name) for place, each in sent if is_constant[place] and digits.is_variable(each)]:
        yield (
            f"Notice: {listed(constant)} has one value here. If it is constant within every site, the totals can show "
            "this site's own number of rows and sums."
        )
