"""`Review`: a policy's verdict on an outline, as far as the site's own rows give it."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace

import numpy as np

from gramfed_client.disclosure import computed, objections, odd_means, outliers, past_releases, weights
from gramfed_client.disclosure.cell_objections import SHOWN, merged, to_cell
from gramfed_client.disclosure.objections import Objection
from gramfed_client.disclosure.past_releases import Release
from gramfed_client.disclosure.policy import Policy, line
from gramfed_client.disclosure.survey import Counts, Survey
from gramfed_core import limits
from gramfed_core.array_types import Booleans, Integers
from gramfed_core.engine import cells, outside_cells
from gramfed_core.engine.analysis import Analysis
from gramfed_core.engine.cells import Guard
from gramfed_core.engine.count_round import LARGEST_CAP, CountRound, packed
from gramfed_core.engine.crossings import AcrossPeriods, Crossed
from gramfed_core.engine.guards import Terms
from gramfed_core.engine.remedies import Remedies
from gramfed_core.frozen import frozen
from gramfed_core.names import fold

_EXAMINED = 2_000  # of a guard's cells, for the list of objections


@frozen
class Few:
    """A guard's cells at this site."""

    guard: Guard
    counts: Counts
    few: Booleans
    is_own: bool  # whether this site's own rows decide, and not the pool's


class Review:
    """Every objection at once, and the cells that need the pool's cover or a remedy."""

    def __init__(self, policy: Policy, survey: Survey, past: Sequence[Release], losses: str = "") -> None:
        """`losses` tells which columns cost rows."""
        self.policy, self._survey, self._past, self._losses = policy, survey, past, losses
        self.outline = outline = survey.outline
        self._by_site = outline.by_site
        self._rounded = {name for then in past for name in then.rounded}
        self._near = past_releases.near(policy, survey.releases().values(), past) if past else []
        self.releases = self._near_releases()
        self._guards = (
            survey.local_guards(replace(survey.terms, releases=self.releases)) if self.releases else survey.guards
        )
        guards = [guard for guard in self._guards if self._may_be_few(guard)]
        survey.crosstabs(guards)
        self.few = [found for found in map(self.judged, guards) if found.few.any()]

        # What this site's own rows cost, whatever the pool holds. The others learn of cells by the count round.
        self._remedies = Remedies()
        of_cells = [objection for found in self.few for objection in self._to_cells(found)]
        others = [
            *objections.to_plan(policy, outline),
            *self._to_weights(),
            *self._to_combinations(guards),
            *odd_means.objections(policy, survey),
            *self._to_past(),
            *outliers.objections(policy, survey),
            *computed.objections(policy, survey, past),
        ]
        self.objections = merged([*of_cells, *others])
        self.refused = {analysis for each in others for analysis in each.analyses or outline.analyses}
        if policy.judge == "site":  # all less the levels that are sent would leave the others' rows to cover these
            self.refused.update(self._remedies.withheld)
        for found in self.few:
            alone = found.guard.owners if not found.guard.is_listed else self._by_site
            self.refused |= self._left_out_by(found, alone) if alone else set()

    @property
    def needs_count(self) -> bool:
        return bool(self.few or self.refused)

    @property
    def stops_study(self) -> bool:
        """If nothing that the plan asks for would remain, or where common rows are one matrix for all."""
        asked = [analysis for analysis in self.outline.analyses if analysis.is_asked]
        costs = [(each, set(asked).intersection(each.analyses or asked)) for each in self.objections]
        common = {each for each in asked if self._is_common and not each.imputes}
        if any(not each.analyses or (cost & common and each.is_basic) for each, cost in costs):
            return True
        return bool(asked) and set(asked) <= self.refused | set(self._remedies.left_out)

    @property
    def _is_common(self) -> bool:
        return self.outline.question.rows == "common"

    def _near_releases(self) -> tuple[bytes, ...]:
        """The earlier totals from which this study differs by few rows, in all or within a level."""
        survey, found = self._survey, []
        with_one = survey.local_guards(replace(survey.terms, releases=(b"",))) if self._near else []
        blank = [guard for guard in with_one if isinstance(guard, outside_cells.PastRows)]
        for alike in self._near:
            guards = (replace(guard, release=alike[0].name) for guard in blank)
            if any(self.judged(guard).few.any() for guard in guards):
                found += [then.name for then in alike]
        return tuple(sorted(found))

    def _may_be_few(self, guard: Guard) -> bool:
        """Spares a pass: the sides of one split, on one row set, are among the cells that are counted anyway."""
        if not isinstance(guard, Crossed) or guard.is_basic:
            return True
        if not self._survey.carries_value(guard) or (isinstance(guard, AcrossPeriods) and self.policy.judge != "site"):
            return False
        if any(each.sample.shift for each in guard.products):
            return True
        if any(split.variable.switch for crossing in guard.crossings for split in crossing.splits):
            return True
        is_trivial = len(guard.crossings) <= 2 and len({crossing.sample for crossing in guard.crossings}) == 1
        return not is_trivial or self.policy.judge == "pooled" or guard.rule == "min_cell"

    def _least(self, guard: Guard, cell: int) -> int:
        return guard.least(self.policy.least(guard.rule, guard.columns(cell)))

    def judged(self, guard: Guard) -> Few:
        policy, counts = self.policy, self._survey.counts(guard, self._past)
        if guard.rule == "allow_site_means":
            return Few(guard, counts, (counts.found > 0) & (policy.allow_site_means is False), is_own=False)
        few = (counts.found > 0) & (counts.found < policy.terms.cap(guard))
        for cell in np.flatnonzero(few).tolist() if policy.column else ():
            few[cell] = counts.found[cell] < self._least(guard, cell)
        is_own = policy.judge == "site" or (policy.judge == "mixed" and guard.is_basic) or not guard.is_listed
        if isinstance(guard, cells.Digits):  # a rounded total and a true one would subtract to those rows
            is_own |= not self._rounded.isdisjoint(map(fold, guard.columns(0)))
        return Few(guard, counts, few, is_own)

    def _left_out_by(self, found: Few, among: Collection[Analysis]) -> set[Analysis]:
        """Those of some analyses that a few cell costs where no other site can learn of it."""
        cells_few = np.flatnonzero(found.few).tolist()
        if len(cells_few) > _EXAMINED:
            return set(among).intersection(found.guard.owners)
        needed = (cell for cell in cells_few if not (found.guard.is_listed and found.guard.adjustment(cell)))
        return set(among).intersection(owner for cell in needed for owner in found.guard.owners_of(cell))

    def _to_cells(self, found: Few) -> Iterator[Objection]:
        guard, few = found.guard, np.flatnonzero(found.few)
        if not found.is_own and set(guard.owners).isdisjoint(self._by_site):
            return
        for cell in few[np.argsort(found.counts.found[few], kind="stable")][:_EXAMINED].tolist():
            if guard.is_listed and guard.adjustment(cell):
                continue
            alone = Remedies()
            if found.is_own and guard.is_listed:
                guard.remedy(cell, alone)
                guard.remedy(cell, self._remedies)
            else:
                alone.leave_out((a for a in guard.owners_of(cell) if found.is_own or a in self._by_site), "")
            if costs := (*alone.left_out, *alone.withheld):
                yield self._to_cell(guard, cell, int(found.counts.found[cell]), costs)

    def _to_cell(self, guard: Guard, cell: int, count: int, analyses: tuple[Analysis, ...]) -> Objection:
        if isinstance(guard, outside_cells.PastRows):
            return self._to_past_cell(guard, cell, count, analyses)
        may_pool = self.policy.judge != "pooled" and guard.is_listed and set(analyses).isdisjoint(self._by_site)
        return replace(to_cell(self.policy, guard, cell, count, self._losses, may_pool=may_pool), analyses=analyses)

    def _to_past_cell(
        self, guard: outside_cells.PastRows, cell: int, count: int, analyses: tuple[Analysis, ...]
    ) -> Objection:
        now, then = self._survey.releases()[guard.sample.rows], next(r for r in self._past if r.name == guard.release)
        shared = past_releases.shared_values(self.policy, now, then)
        problem = f"{guard.describe(cell)}, {then.study}, are only about {count}."
        remedy, relaxed = past_releases.remedy(now, then, shared), past_releases.relaxed(shared)
        return Objection(past_releases.RULE, problem, remedy, relaxed, past_releases.RISK, analyses, is_basic=False)

    def uncovered_past(self, counted: CountRound) -> list[Objection]:
        """Only this site knows which rows would have worked."""
        found = (self.judged(guard) for guard in counted.guards if isinstance(guard, outside_cells.PastRows))
        return merged(
            [
                self._to_past_cell(each.guard, cell, int(each.counts.found[cell]), tuple(each.guard.owners))
                for each in found
                if isinstance(each.guard, outside_cells.PastRows)
                for cell in np.flatnonzero(each.few & ~counted.covered[each.guard]).tolist()
            ]
        )

    def _to_weights(self) -> Iterator[Objection]:
        served = self.outline.queries
        for query, totals in self._survey.first.items():
            yield from weights.objections(self.policy, totals, tuple(served[query]))

    def _to_past(self) -> Iterator[Objection]:
        for row_set, now in self._survey.releases().items():
            rows = replace(row_set, gaps=frozenset())
            analyses = tuple(each for each in self.outline.analyses if self.outline.rows[each] == rows)
            for then, *_ in self._near:
                found = past_releases.to_rows(self.policy, now, then, all_rows=self.policy.judge != "pooled")
                yield from (replace(objection, analyses=analyses) for objection in found)

    def _to_combinations(self, guards: Sequence[Guard]) -> Iterator[Objection]:
        """A combination of sums that rests on m rows gives one of them a leverage of 1/m or more among the cells."""
        policy, flagged = self.policy, {found.guard for found in self.few}
        summed = [guard for guard in guards if type(guard) is Crossed and guard not in flagged]
        if policy.judge != "site" or policy.min_count < 2 or not summed:
            return
        kept = [np.array([self._least(g, cell) >= policy.min_count for cell in range(g.paired)]) for g in summed]
        for guard, found in zip(summed, self._survey.leverages(summed, kept), strict=True):
            if found.leverage * (policy.min_count - 1) > 1 - 1e-9:
                yield Objection(
                    'judge = "site"',
                    f"several sums could combine to fewer than {policy.min_count} rows, among those of "
                    f"{guard.describe(found.most_telling)}.",
                    'Merge levels or drop a term. `judge = "mixed"` guards single sums and their differences alone.',
                    (line("min_count", 1, "".join(guard.columns(found.most_telling)[:1])),),
                    SHOWN,
                    tuple(guard.owners),
                    is_basic=False,
                )

    def counts(self, counting: CountRound, *, gives_cover: bool) -> Integers:
        """This site's vector for a count round on the same outline."""
        survey, terms, own = self._survey, counting.terms, self.policy.terms
        survey.crosstabs(counting.guards)
        refused, local = set(self.refused), survey.local_guards(terms)
        for place in counting.unlisted:
            if self._may_be_few(local[place]):
                refused |= self._left_out_by(self.judged(local[place]), local[place].owners)
        unasked = [
            f for f in self.few if isinstance(f.guard, outside_cells.PastRows) and f.guard.release not in terms.releases
        ]
        refused |= {owner for found in unasked for owner in found.guard.owners}
        if replace(own | terms, releases=()) != replace(terms, releases=()):  # the policy is stricter than the join
            refused |= {owner for found in self.few for owner in found.guard.owners}
        vectors = []
        for found in map(self.judged, counting.guards):
            cover = np.minimum(found.counts.cover, min(terms.cap(found.guard), LARGEST_CAP))
            vetoed = found.few & found.is_own
            is_shown = ~vetoed & ((found.counts.cover >= own.min_cell) | (found.guard.rule == "allow_site_means"))
            vectors.append(packed(cover * is_shown * gives_cover, found.few, vetoed))
        return np.concatenate([*vectors, [analysis in refused for analysis in counting.outline.analyses]]).astype(
            np.int64
        )

    def terms(self) -> Terms:
        return replace(self.policy.terms, releases=self.releases[: limits.PAST_RELEASES])
