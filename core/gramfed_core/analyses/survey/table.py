"""A [[table]] under [survey]: the weighted table, with design-based errors, quantiles and tests."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import field, replace
from typing import Any, Self

import numpy as np

from gramfed_core.analyses.survey import comparisons
from gramfed_core.analyses.survey.domains import DomainMeans, DomainQuantiles, DomainStatistic, JointMeans
from gramfed_core.analyses.survey.means import EstimatedMeans
from gramfed_core.analyses.tables.quantiles import QUARTILES, quantile_name
from gramfed_core.analyses.tables.statistics import LevelCounts
from gramfed_core.analyses.tables.summary import ColumnSummary, GroupTest, SummaryTable
from gramfed_core.analyses.tables.table import DescriptiveTable, Groups
from gramfed_core.analyses.tables.weighted import WeightedMeans
from gramfed_core.array_types import Floats
from gramfed_core.data.design import Catalogue
from gramfed_core.engine.analysis import Analysis, Subanalysis
from gramfed_core.engine.transform import required
from gramfed_core.estimation.sampling import Sampling
from gramfed_core.frozen import frozen
from gramfed_core.names import quoted
from gramfed_core.settings import Settings

_KEYS = ("name", "columns", "by", "subset", "tests", "quartiles", "quantiles")  # any other is refused


@frozen
class SurveyTable(DescriptiveTable):
    """A table whose weights and errors are those of the plan's design."""

    sampling_in: Callable[[Catalogue], Sampling] | None = field(default=None, compare=False)

    @classmethod
    def plan_keys(cls) -> tuple[str, ...]:
        return _KEYS

    @classmethod
    def under(
        cls, stated: Analysis, table: Settings, weights: str, sampling_in: Callable[[Catalogue], Sampling]
    ) -> Self:
        """Put a table under a design, or refuse the key that does not allow it."""
        usual = {"weights": table.text("weights"), "means": True, "nonparametric": False}
        for key in (key for key, value in table.values.items() if key not in _KEYS and value != usual.get(key)):
            raise table.error(key, "has no design-based form, so it cannot be combined with [survey]. Leave it out.")
        return cls(**{key: getattr(stated, key) for key in _KEYS}, weights=weights, sampling_in=sampling_in)

    @property
    def _weighted(self) -> DescriptiveTable:
        """The table that the weights alone would give."""
        return DescriptiveTable(self.name, self.columns, self.by, self.subset, quartiles=False, weights=self.weights)

    def subanalyses(self, catalogue: Catalogue) -> Iterable[Subanalysis]:
        sampling = required(self.sampling_in)(catalogue)
        for part in self._weighted.subanalyses(catalogue):
            if isinstance(part, LevelCounts | WeightedMeans):
                yield replace(part, whole=self)
            if isinstance(part, LevelCounts):
                has_quartiles = self.quartiles and not part.variable.levels
                wanted = {DomainMeans: True, DomainQuantiles: has_quartiles, JointMeans: self.tests}
                about = part.name, self, part.variable, part.by, part.weights, sampling
                yield from (kind(*about) for kind in wanted if wanted[kind])
                if self.quantiles and not part.variable.levels:
                    yield DomainQuantiles(*about, self.quantiles)

    def assemble(self, own: Groups, found: Mapping[Any, Any], failed: Mapping[Any, str]) -> SummaryTable:
        weighted = self._weighted
        theirs = ({replace(part, whole=weighted): value for part, value in each.items()} for each in (found, failed))
        table = weighted.assemble(own, *theirs)
        columns = {name: replace(column, smd_unweighted=None) for name, column in table.columns.items()}
        warnings = [
            f"It has no {part.noun} of {quoted(part.name)}. {reason}"
            for part, reason in failed.items()
            if isinstance(part, DomainStatistic) and part.name in columns
        ]
        for part, estimates in ((part, each) for part, each in found.items() if part.name in columns):
            column = columns[part.name]
            if isinstance(part, DomainMeans):
                columns[part.name] = _with_errors(column, estimates)
            elif isinstance(part, DomainQuantiles):
                by_share = np.array(estimates).swapaxes(0, 1)
                if part.shares == QUARTILES and self.quartiles:
                    column = _with_quartiles(column, by_share)
                if part.shares == self.quantiles and not column.counts:
                    column = _with_quantiles(column, dict(zip(map(quantile_name, part.shares), by_share, strict=True)))
                columns[part.name] = column
            elif isinstance(part, JointMeans):
                columns[part.name] = replace(column, test=_test(column, part.variable.levels, *estimates))
                if not columns[part.name].test:
                    warnings.append(
                        f"It has no test of {quoted(part.name)}: too few units have rows, or nothing varies."
                    )
        return replace(table, columns=columns, is_survey=True, warnings=(*table.warnings, *warnings))


def _with_errors(column: ColumnSummary, groups: Sequence[EstimatedMeans]) -> ColumnSummary:
    """Add the errors and totals. A flag's mean is that of its upper level."""
    keys = ("se", "deff", "total", "total_se", "total_deff")
    lines = {key: np.transpose([getattr(group, key) for group in groups]) for key in keys}
    found: dict[str, Any] = {} if column.mean is None else {key: each[-1] for key, each in lines.items()}
    if len(lines["se"]) > 1:
        names = {"shares_se": "se", "shares_deff": "deff", "totals": "total", "totals_se": "total_se"}
        found |= {name: dict(zip(column.counts, lines[key], strict=True)) for name, key in names.items()}
    elif column.counts:
        found |= {f"shares_{key}": dict.fromkeys(column.counts, found[key]) for key in ("se", "deff")}
    return replace(column, df=tuple(group.df for group in groups), **found)


def _with_quartiles(column: ColumnSummary, by_share: Floats) -> ColumnSummary:
    found: dict[str, Any] = {}
    for key, figures in zip(("q1", "median", "q3"), by_share, strict=True):
        found |= {key: figures[:, 0], f"{key}_ci": figures[:, 1:3], f"{key}_se": figures[:, 3]}
    exact = tuple(None if np.isnan(median) else True for median in found["median"])
    return replace(column, exact=exact, quartile_error=0 * abs(found["median"]), **found)


def _with_quantiles(column: ColumnSummary, by_name: Mapping[str, Floats]) -> ColumnSummary:
    value, ci, se = ({name: each[:, part] for name, each in by_name.items()} for part in (0, slice(1, 3), 3))
    return replace(column, quantiles=value, quantiles_ci=ci, quantiles_se=se)


def _test(column: ColumnSummary, levels: Sequence[str], joint: EstimatedMeans) -> GroupTest | None:
    if not joint.n:
        return None
    if levels:
        return comparisons.compare_shares(joint, np.eye(1 + len(levels))[1:])
    if column.counts:  # a number that is `low` or one more
        low = int(next(iter(column.counts)))
        return comparisons.compare_shares(joint, np.array([[low + 1.0, -1], [-low, 1]]))
    return comparisons.compare_means(joint)
