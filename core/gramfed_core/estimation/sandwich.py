"""The kinds of standard error, for any model that gives a `Solution`.

Each kind is a small class in `COVARIANCES`. It says how the rows' scores are grouped before they are multiplied
(`queries`), and how the totals become a covariance (`variance`). All but the classical kind take one round.
For clusters the scores are first added up by cluster: at the site or, if the sites share the clusters, in the total.
"""

import math
from collections.abc import Sequence
from dataclasses import field, replace
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np

from gramfed_core.array_types import Floats
from gramfed_core.data.features import Feature
from gramfed_core.engine.analysis import Rounds
from gramfed_core.engine.query import Query, Shape
from gramfed_core.engine.transform import Columns, Transform, required
from gramfed_core.errors import ModelError, PlanError
from gramfed_core.estimation.group import Group
from gramfed_core.estimation.scores import (
    CellScores,
    Scores,
    ScoresByLevel,
    Solution,
    WindowScores,
    moments_of,
    moving_sums,
)
from gramfed_core.frozen import frozen
from gramfed_core.moments.definite import is_indefinite, semidefinite
from gramfed_core.moments.moments import Moments, rounded_gram
from gramfed_core.names import quoted

if TYPE_CHECKING:
    from gramfed_core.estimation.sampling import Sampling

Totals = Sequence[list[Any]]

_NO_GROUP = Group()
_FEW_PERIODS = 20
_REPAIRED = (
    "The two-way covariance was not positive definite, so its negative eigenvalues were set to 0, as by "
    "vcovCL(fix = TRUE). It happens with few clusters, or with a term for each cluster."
)
_NEGATIVE = " Some variances were negative, and their errors may still be far too small. Compare with one `cluster`."


@frozen(eq=False)
class Variance:
    """The covariance of some coefficients, and what a result says of it."""

    vcov: Floats
    uncorrected: Floats  # with no factor for a small sample
    clusters: int | None = None  # of two groupings, the fewer
    df: int | None = None  # of a linear model's t, unless it is that of the residuals
    warnings: tuple[str, ...] = ()
    figures: dict[str, Any] = field(default_factory=dict)  # further fields of the model

    def repaired(self) -> Self:
        """Return this covariance with no negative eigenvalue, which only a two-way one, a difference, can have."""
        if "cluster_counts" not in self.figures or not is_indefinite(self.vcov):
            return self
        vcov = semidefinite(self.vcov)
        if not vcov.any():
            raise ModelError(
                "The two-way variances are all negative, as can happen with few clusters. Use one `cluster`."
            )
        warning = _REPAIRED + (_NEGATIVE if (np.diag(self.vcov) < 0).any() else "")
        return replace(self, vcov=vcov, warnings=(*self.warnings, warning))


def _sandwich_of(scores: Moments, solution: Solution) -> Floats:
    scales = solution.scales
    meat: Floats = rounded_gram(scores, np.zeros(len(scales)))[1:, 1:]
    return meat * np.outer(scales, scales)


@frozen
class Covariance:
    """A kind of standard error. On its own it is the classical kind."""

    clusters: tuple[Group, ...] = ()
    unit: Group = _NO_GROUP
    time: Group = _NO_GROUP
    lags: int | None = None
    tested: tuple[str, ...] = ()  # the further equations whose scores are summed, for robust tests

    kind: ClassVar[str] = ""  # in a policy's `analyses`
    is_robust: ClassVar[bool] = False
    is_choice: ClassVar[bool] = True  # whether a model's `errors` may name it
    needs: ClassVar[tuple[str, ...]] = ()  # the keys of the model that say which rows are correlated

    def title(self, groups: str) -> str:
        return "classical errors"

    def methods(self, groups: str, clusters: Sequence[int], *, is_linear: bool) -> str:
        return "classical standard errors"

    def check(self, where: str) -> None:
        """Refuse settings that [levels] rules out. `where` names the model."""

    def first_queries(self, weights: Feature | None) -> list[Query]:
        """Return the queries that go along with a model's first round, such as a count of the periods."""
        return []

    def given(self, totals: Totals) -> Self:
        """Return this kind of error with what the totals of `first_queries` tell it."""
        return self

    def queries(self, scores: Scores) -> list[Query]:
        """Return the queries that group and sum the scores."""
        return []

    def variance(self, solution: Solution, totals: Totals) -> Variance:
        """Return the coefficients' covariance, from the totals of `queries`."""
        return Variance(solution.vcov, solution.vcov)

    def later(self, rows: Transform) -> Sequence[Sequence[Query]]:
        """Return the outline of the round that `covariance` takes, for a solution with these `rows`."""
        asked = [query.outline() for name in ("", *self.tested) for query in self.queries(Scores(rows, equation=name))]
        return [asked] if asked else ()

    def covariance(self, solution: Solution) -> Rounds[Variance]:
        totals = (yield self.queries(Scores(solution.rows, at=solution))) if self.is_robust else []
        return self.variance(solution, totals).repaired()


class HC0(Covariance):
    """White's sandwich, with no correction."""

    kind = "robust"
    is_robust = True
    leverage_power: ClassVar[float] = 0

    def title(self, groups: str) -> str:
        return f"{type(self).__name__} errors"

    def methods(self, groups: str, clusters: Sequence[int], *, is_linear: bool) -> str:
        return f"robust ({type(self).__name__}) standard errors"

    def queries(self, scores: Scores) -> list[Query]:
        return [Query(replace(scores, leverage_power=self.leverage_power))]

    def variance(self, solution: Solution, totals: Totals) -> Variance:
        sandwich = _sandwich_of(totals[0][0], solution)
        return Variance(sandwich, sandwich)


class HC1(HC0):
    """White's sandwich, times n/(n − k)."""

    def variance(self, solution: Solution, totals: Totals) -> Variance:
        plain = super().variance(solution, totals)
        return replace(plain, vcov=plain.vcov * (solution.n / solution.df_resid))


class HC2(HC0):
    """The sandwich with each squared residual divided by 1 − h, where h is the row's leverage."""

    leverage_power = 0.5


class HC3(HC0):
    """The sandwich with each squared residual divided by (1 − h)²."""

    leverage_power = 1.0


def _by(group: Group, scores: Scores) -> Query:
    return Query(scores, group.grouping, Shape.SUMS if group.is_shared else Shape.GRAM)


class Clustered(Covariance):
    """Cluster-robust errors, with the small-sample factors that the solution states.

    Two groupings give the sum of their two sandwiches, less that of their cells, each with its own factor.
    """

    kind = "cluster"
    is_robust = True

    def title(self, groups: str) -> str:
        return f"errors clustered by {groups}"

    def methods(self, groups: str, clusters: Sequence[int], *, is_linear: bool) -> str:
        factor = "G/(G − 1) × (n − 1)/(n − k)" if is_linear else "G/(G − 1)"
        return f"standard {self.title(groups)} (G = {' and '.join(f'{G:,}' for G in clusters)}; factor {factor})"

    def queries(self, scores: Scores) -> list[Query]:
        asked = [_by(group, scores) for group in self.clusters]
        if len(asked) == 1:
            return asked
        first, second = sorted(self.clusters, key=lambda group: group.levels)
        if first.is_shared:
            return [*asked, _by(second, ScoresByLevel(**vars(scores), group=first))]
        return [*asked, Query(CellScores(**vars(scores), unit=first, period=second))]

    def variance(self, solution: Solution, totals: Totals) -> Variance:
        summed = [
            moments_of(np.array([level.total() for level in total if level.n])) if group.is_shared else total[0]
            for group, total in zip(self.clusters, totals, strict=False)
        ]
        counts = tuple(each.n for each in summed)
        if min(counts) < 2:
            raise ModelError("Clustered errors need two clusters or more.")
        if len(counts) > 1 and all(group.is_shared for group in self.clusters):
            cells = np.array([level.total() for level in totals[2]]).reshape(-1, 1 + len(solution.scales))
            summed.append(moments_of(cells[cells[:, 0] > 0.5, 1:]))
        elif len(counts) > 1:
            summed.append(totals[2][0])
        signed = [(sign * _sandwich_of(each, solution), each.n) for sign, each in zip((1, 1, -1), summed, strict=False)]
        vcov = np.sum([sandwich * solution.cluster_factor(G) for sandwich, G in signed], axis=0) * solution.rows_factor
        uncorrected = np.sum([sandwich for sandwich, _ in signed], axis=0)
        figures = {"cluster_counts": counts} if len(counts) > 1 else {}
        return Variance(vcov, uncorrected, min(counts), min(counts) - 1, figures=figures)


@frozen
class _OverTime(Covariance):
    """Errors that multiply scores l periods apart with the weight 1 − l/(L + 1), and have no further factor."""

    periods: int = 0  # those that have rows, once they are counted

    is_robust = True
    name: ClassVar[str]

    @property
    def _lags(self) -> int:
        return math.isqrt(math.isqrt(self.periods or self.time.levels)) if self.lags is None else self.lags

    def title(self, groups: str) -> str:
        return f"{self.name} errors with {self._lags} lag{'' if self._lags == 1 else 's'}"

    def methods(self, groups: str, clusters: Sequence[int], *, is_linear: bool) -> str:
        return f"{self.title(groups)} (Bartlett weights, and no factor for a small sample)"

    def check(self, where: str) -> None:
        if self._lags >= self.time.levels:
            raise PlanError(f"{where}: `lags` must be fewer than the {self.time.levels} periods under [levels].")
        if "unit" in self.needs and self.unit.is_shared:
            raise PlanError(
                f"{where}: {self.name} errors need all rows of a unit at one site, but {quoted(self.unit.column)} is "
                'under [levels], so the sites share its units. Take it out, or use errors = "cluster".'
            )

    def first_queries(self, weights: Feature | None) -> list[Query]:
        return [Query(Columns((), weights), self.time.grouping, Shape.SUMS)]

    def given(self, totals: Totals) -> Self:
        return replace(self, periods=sum(bool(level.n) for level in totals[0]))

    def _variance(self, solution: Solution, windows: Moments) -> Variance:
        sandwich = _sandwich_of(windows, solution)
        return Variance(sandwich, sandwich, figures={"lags": self._lags})


class NeweyWest(_OverTime):
    """Errors for scores that are correlated over time within a unit, and not across units."""

    kind, name, needs = "newey-west", "panel Newey–West", ("unit", "time")

    def queries(self, scores: Scores) -> list[Query]:
        most = replace(self, periods=0)._lags
        return [Query(WindowScores(**vars(scores), unit=self.unit, period=self.time, most_lags=most, lags=self._lags))]

    def variance(self, solution: Solution, totals: Totals) -> Variance:
        return self._variance(solution, totals[0][0])


class DriscollKraay(_OverTime):
    """Errors for scores that are correlated across units too: Newey–West on their sums by period."""

    kind, name, needs = "driscoll-kraay", "Driscoll–Kraay", ("time",)

    def queries(self, scores: Scores) -> list[Query]:
        return [_by(self.time, scores)]

    def variance(self, solution: Solution, totals: Totals) -> Variance:
        periods = np.flatnonzero([level.n for level in totals[0]])
        if len(periods) < 2:
            raise ModelError("Driscoll–Kraay errors need two periods or more.")
        sums = np.array([totals[0][period].total() for period in periods])
        few = f"With only {len(periods)} periods, Driscoll–Kraay errors tend to be too small."
        found = self._variance(solution, moments_of(moving_sums(sums, periods, self._lags)))
        return replace(found, df=len(periods) - 1, warnings=(few,) if len(periods) < _FEW_PERIODS else ())


@frozen
class DesignBased(Covariance):
    """A survey's errors: the primary units' totals of the scores, centred within their strata (see sampling.py)."""

    sampling: "Sampling | None" = None

    is_robust, is_choice = True, False

    def title(self, groups: str) -> str:
        return "design-based errors"

    def methods(self, groups: str, clusters: Sequence[int], *, is_linear: bool) -> str:
        return "design-based standard errors"

    def queries(self, scores: Scores) -> list[Query]:
        sampling = required(self.sampling)
        return [sampling.scores_query(scores), sampling.units_query]

    def variance(self, solution: Solution, totals: Totals) -> Variance:
        sampling, scales = required(self.sampling), solution.scales
        meat, df = sampling.meat(totals[0], sampling.counted(totals[1]), len(scales))
        vcov = meat * np.outer(scales, scales)
        return Variance(vcov, vcov, df=df, figures={"design_df": df})


COVARIANCES: dict[str, type[Covariance]] = {
    "classical": Covariance,
    "auto": HC0,  # a Cox model makes them classical if its weights are whole numbers
    "hc0": HC0,
    "hc1": HC1,
    "hc2": HC2,
    "hc3": HC3,
    "cluster": Clustered,
    "newey-west": NeweyWest,
    "driscoll-kraay": DriscollKraay,
    "survey": DesignBased,
}
