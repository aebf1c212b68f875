"""A few units whose mean of a column differs from that of all the others. Only judge = "site" refuses them.

A plain total less a demeaned one is the products of the units' means. If every patient's mean day is 2, but for one
who missed a visit, that entry for day × weight, less twice the sum of all weights, is her mean weight.
"""

from collections.abc import Iterator
from typing import NamedTuple, Self

import numpy as np

from gramfed_client.disclosure.cell_objections import SHOWN
from gramfed_client.disclosure.objections import Objection, rows
from gramfed_client.disclosure.policy import Policy, line
from gramfed_client.disclosure.survey import Survey
from gramfed_core.data.features import Block, Feature
from gramfed_core.engine.analysis import Analysis
from gramfed_core.engine.cells import columns_of
from gramfed_core.engine.collectors import Collector
from gramfed_core.engine.group_cells import VaryingUnits
from gramfed_core.engine.group_sums import GroupSums
from gramfed_core.names import quoted

_TOLD = 3  # of the columns


class _Means(Collector):
    def __init__(self, guard: VaryingUnits) -> None:
        self.row_set, self._unit = guard.sample.rows, guard.unit
        self._features, self._weights = guard.columns_read, guard.weights
        self.sums = GroupSums(len(guard.columns_read))

    def add(self, block: Block) -> None:
        weights = block.column(self._weights) if self._weights else None
        self.sums.add(block.groups(self._unit), block.values(self._features), weights)

    def merge(self, other: Self) -> None:
        self.sums.merge(other.sums)


class _Odd(NamedTuple):
    feature: Feature
    problem: str
    panels: tuple[Analysis, ...]


def _odd_means(policy: Policy, survey: Survey) -> Iterator[_Odd]:
    """A random intercept gives such units the usual mean, so only panels are looked at."""
    plain = {each for query in survey.outline.queries if query.is_plain for each in query.transform.columns.features}
    for guard in survey.guards:
        if not isinstance(guard, VaryingUnits) or guard.weighs_rows or guard.sample.dealt:
            continue
        panels = tuple(owner for owner in guard.owners if "panel" in owner.kinds)
        if not (panels and survey.profiles[guard.sample].rows and survey.is_value(*guard.columns_read)):
            continue
        [means] = survey.rows.collect(_Means(guard))
        if not means.sums.weights.any():
            continue
        from gramfed_core.analyses.mixed.unit_cells import Units

        counts = np.count_nonzero(Units(means.sums, max(policy.terms.min_count, 1)).differing, axis=0)
        for feature, count in zip(guard.columns_read, counts.tolist(), strict=True):
            if feature in plain and 0 < count < policy.least("min_count", columns_of(feature)):
                units = f"{rows(count, 'unit')} of {quoted(guard.unit)}"
                yield _Odd(feature, f"the mean of {quoted(feature.name)} sets {units} apart", panels)


def objections(policy: Policy, survey: Survey) -> Iterator[Objection]:
    for odd in _odd_means(policy, survey) if policy.judge == "site" else ():
        yield Objection(
            'judge = "site"',
            f"{odd.problem}, and several sums would combine to their means.",
            'Leave those units out or drop the term. For periods, write effects = "twoways".',
            (line("min_count", 1, columns_of(odd.feature)[0]),),
            SHOWN,
            odd.panels,
            is_basic=False,
        )


def notices(policy: Policy, survey: Survey) -> list[str]:
    """Other sites often have such units too, and no count round asks, so the site is only told."""
    problems = dict.fromkeys(odd.problem for odd in _odd_means(policy, survey)) if policy.judge != "site" else {}
    return [
        f"Here {problem}. Unless other sites have such units too, the totals combine to their means of every column. "
        'Leave those units out of this site\'s data, or set judge = "site", which refuses such a model.'
        for problem in list(problems)[:_TOLD]
    ]
