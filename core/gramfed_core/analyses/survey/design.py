"""[survey]: its keys, the checks of its columns, and which analyses may stand under it."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np

from gramfed_core.analyses.groups import read_group
from gramfed_core.analyses.survey.covariance import ColumnErrors
from gramfed_core.analyses.survey.spanning import UnitHashes
from gramfed_core.analyses.survey.summary import SurveySummary
from gramfed_core.data.design import Catalogue
from gramfed_core.data.features import Block, Feature, Piece
from gramfed_core.data.row_set import RowSet
from gramfed_core.data.variable import Variable
from gramfed_core.engine.analysis import Analysis, Design, Rounds, Scope, Subanalysis
from gramfed_core.engine.query import Query
from gramfed_core.errors import ModelError, PlanError
from gramfed_core.estimation.bins import repeated_values
from gramfed_core.estimation.sampling import Sampling
from gramfed_core.frozen import frozen
from gramfed_core.names import fold, quoted
from gramfed_core.settings import Settings, toml_key

_MISSING = "is missing, and [survey] needs it in every row. Give a row that was not sampled the weight 0, or remove it."


@frozen
class Survey(Design):
    """A stratified sample of primary units. Its own rounds count the units, and check that the design gives errors."""

    weights: str
    strata: str = ""
    psu: str = ""
    fpc: str = ""

    table = section = "survey"
    estimate = SurveySummary

    @classmethod
    def parse(cls, table: Settings, name: str, earlier: Sequence[Analysis]) -> Self:
        if not table.text("weights"):
            raise table.error("weights", 'is missing. Name the column of sampling weights, as in weights = "w".')
        return cls(
            name, table.text("weights"), read_group(table, "strata"), read_group(table, "psu"), table.text("fpc")
        )

    @property
    def label(self) -> str:
        return "the survey design"

    def govern(self, analysis: Analysis, table: Settings) -> Analysis:
        if fold(table.text("weights", self.weights)) != fold(self.weights):
            raise table.error("weights", "cannot differ from those of [survey], which every analysis uses.")
        if analysis.table == "model":
            from gramfed_core.analyses.survey.model import SurveyRegression

            return SurveyRegression.under(analysis, table, self.weights, self.sampling)
        if analysis.table == "table":
            from gramfed_core.analyses.survey.table import SurveyTable

            return SurveyTable.under(analysis, table, self.weights, self.sampling)
        raise PlanError(
            f"{table.where}: `{analysis.table}` has no design-based errors, so it cannot be combined with [survey], "
            "which takes `columns`, [[table]] and [[model]]. Leave it out."
        )

    def _variable(self, key: str, catalogue: Catalogue) -> Variable | None:
        variable = catalogue.vocabulary.named(name) if (name := getattr(self, key)) else None
        if variable and variable.expression.fits:
            raise PlanError(f"[survey]: `{key}` cannot be a fitted value. Name a column of the data.")
        return variable

    def _number(self, key: str, catalogue: Catalogue) -> Feature:
        variable = self._variable(key, catalogue)
        if variable is None or variable.levels:
            raise PlanError(f"[survey]: `{key}` must be numbers, not a category. Take it out of [levels].")
        return Feature((Piece(variable, name=variable.name),))

    def weights_in(self, catalogue: Catalogue) -> Feature:
        return self._number("weights", catalogue)

    def sampling(self, catalogue: Catalogue) -> Sampling:
        strata, psu = self._variable("strata", catalogue), self._variable("psu", catalogue)
        if strata and not strata.levels:
            raise PlanError(
                "[survey]: the sites may share a stratum, so list all strata under [levels], as in "
                f'{toml_key(self.strata)} = ["1", "2", "3"].'
            )
        if psu and not psu.levels and catalogue.vocabulary.is_derived(self.psu):
            raise PlanError(f"[survey]: {quoted(self.psu)} is derived, but `psu` must be a column of the data.")
        return Sampling(self.weights_in(catalogue), strata, psu, self._number("fpc", catalogue) if self.fpc else None)

    def check(self, scope: Scope) -> Callable[[Block], None]:
        sampling = self.sampling(scope.catalogue)
        numbers = list(filter(None, [sampling.weights, sampling.fpc]))
        variables = [*filter(None, [sampling.strata, sampling.psu]), *(each.pieces[0].variable for each in numbers)]

        def check(block: Block) -> None:
            for variable in variables:
                block.require(RowSet.having([variable]).holds(block.rows, block.schema), variable.name, _MISSING)
            for feature in numbers:
                block.require(block.column(feature) >= 0, feature.name, "is negative, which [survey] cannot take.")

        return check

    def subanalyses(self, catalogue: Catalogue) -> Iterable[Subanalysis]:
        return [ColumnErrors("columns", self, self.sampling(catalogue))] if catalogue.has_columns else []

    def later(self, scope: Scope) -> Iterable[Sequence[Query]]:
        sampling = self.sampling(scope.catalogue)
        return UnitHashes(sampling=sampling).later() if sampling.labels else ()

    def run(self, scope: Scope) -> Rounds[SurveySummary]:
        sampling = self.sampling(scope.catalogue)
        tally = UnitHashes(sampling=sampling)
        totals, *hashes = yield [sampling.units_query, *([tally.first_query()] if sampling.labels else [])]
        for [counts] in hashes:
            if spanning := len((yield from repeated_values(tally, counts)).count):
                raise ModelError(
                    f"The same label of {quoted(self.psu)} is at several sites, in the same stratum ({spanning:,} in "
                    f"all). If those rows are one primary unit, list all labels of {quoted(self.psu)} under [levels]. "
                    "If they are different units, give them different labels."
                )
        units = sampling.counted(totals).units
        rows, strata, psu = sum(each.n for each in totals), int(np.count_nonzero(units)), int(units.sum())
        named = self.strata or None, self.psu or None, self.fpc or None
        return SurveySummary(self.weights, *named, rows, strata, psu, psu - strata)

    def assemble(self, own: SurveySummary, found: Mapping[Any, Any], failed: Mapping[Any, str]) -> SurveySummary:
        warnings = tuple(f"The covariance has no design-based errors. {reason}" for reason in failed.values())
        return replace(own, warnings=warnings, **next(iter(found.values()), {}))
