"""`Instruments`: what a result says of a model's instruments, and the tests of their strength and validity."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import field
from typing import Self

from gramfed_core.analyses.describe import wald_p
from gramfed_core.engine.digits import p_value, significant
from gramfed_core.engine.display import Caption, Part, with_and
from gramfed_core.engine.estimate import Estimate
from gramfed_core.frozen import frozen
from gramfed_core.names import listed

_NAMED = 8  # excluded instruments; more are counted
_WEAK = 10  # Staiger and Stock's rule of thumb, for a first stage's F


@frozen
class Diagnostic:
    """An F test or, with no `df_resid`, a χ² test. The statistic is NaN if it is undefined."""

    statistic: float
    df: int
    df_resid: int | None
    p: float

    @classmethod
    def of(cls, statistic: float, df: int, df_resid: int | None = None) -> Self:
        f = statistic / df if df_resid is None and df else statistic
        return cls(statistic, df, df_resid, wald_p(f, df, df_resid))

    def cells(self) -> list[str]:
        name = f"χ²({self.df})" if self.df_resid is None else f"F({self.df}, {self.df_resid:,})"
        if math.isnan(self.statistic):
            return [name, "undefined", ""]
        return [name, significant(self.statistic, 4), p_value(self.p)]


@frozen(eq=False, repr=False)
class Instruments(Estimate):
    """The robust tests use the model's own kind of error, and the others assume classical errors."""

    method: str
    endogenous: tuple[str, ...]
    excluded: tuple[str, ...]  # the instruments that are no regressors
    first_stage: dict[str, Diagnostic]  # by endogenous term
    robust_first_stage: dict[str, Diagnostic] = field(default_factory=dict)
    conditional: dict[str, Diagnostic] = field(default_factory=dict)  # Sanderson and Windmeijer's, for several terms
    wu_hausman: Diagnostic | None = None
    robust_wu_hausman: Diagnostic | None = None
    sargan: Diagnostic | None = None
    hansen: Diagnostic | None = None

    @property
    def title(self) -> str:
        return "two-step GMM" if self.method == "gmm" else "two-stage least squares"

    def _tests(self) -> Iterator[tuple[str, Diagnostic | None]]:
        classical = ", classical" if self.robust_first_stage or self.method == "gmm" else ""
        for term in self.endogenous:
            stage = f"First stage of {self.labels.label(term)}"
            yield f"{stage}{classical}", self.first_stage[term]
            yield f"{stage}, robust", self.robust_first_stage.get(term)
            yield f"{stage}, conditional", self.conditional.get(term)
        yield f"Wu–Hausman{classical}", self.wu_hausman
        yield "Wu–Hausman, robust", self.robust_wu_hausman
        yield f"Sargan{classical}", self.sargan
        yield "Hansen’s J", self.hansen

    def doubts(self, titles: Mapping[str, str]) -> list[str]:
        """Return the warnings about the instruments. `titles` has each term's name for a message."""
        if not self.endogenous:
            return ["Every term is among the instruments, or follows from them, so none is treated as endogenous."]
        kinds = {"conditional F": self.conditional, "robust F": self.robust_first_stage, "F": self.first_stage}
        weak = {
            term: f"{titles[term]} ({kind} = {significant(test.statistic, 3)})"
            for kind, tests in kinds.items()
            for term, test in tests.items()
            if test.statistic < _WEAK
        }
        if not weak:
            return []
        return [
            f"Weak instruments: the first-stage F is below {_WEAK} for {listed(weak.values())}. The estimates are "
            "biased toward least squares, and the intervals and p-values cannot be trusted."
        ]

    def _roles(self) -> str:
        endogenous, named = (list(map(self.labels.label, terms)) for terms in (self.endogenous, self.excluded))
        excluded = with_and(named) if len(named) <= _NAMED else f"{len(named):,} instruments"
        return f"{with_and(endogenous)} instrumented by {excluded}"

    def tables(self) -> Sequence[Part]:
        rows = [[name, *test.cells()] for name, test in self._tests() if test]
        caption = Caption(f"Tests, with {self._roles()}" if self.endogenous else "Tests of the instruments")
        return [caption, [["Test", "Distribution", "Statistic", "p"], *rows]] if rows else []

    def methods(self) -> str:
        if not self.endogenous:
            return ""
        strengths = [significant(self.first_stage[term].statistic, 4) for term in self.endogenous]
        weight = " Its weight is the inverse of the moments’ uncentred covariance at the first step."
        return (
            f"It has {self._roles()} (classical first-stage F = {with_and(strengths)})."
            f"{weight if self.method == 'gmm' else ''}"
        )
