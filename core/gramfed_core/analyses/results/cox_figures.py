"""What a Cox model has beside its coefficients: its baseline, and a test of proportional hazards."""

from collections.abc import Mapping, Sequence

import numpy as np

from gramfed_core.array_types import Floats
from gramfed_core.engine.digits import fixed, number, p_value
from gramfed_core.engine.display import Caption, Part, with_and
from gramfed_core.engine.estimate import Estimate
from gramfed_core.frozen import frozen

GLOBAL = "GLOBAL"
_ACCURACY = (
    "In nine published data sets, that moved no coefficient by more than 0.01 of its standard error with 150 events or "
    "more, or by more than 0.07 with 44 or more."
)


@frozen(eq=False, repr=False)
class Baseline(Estimate):
    """A Cox model's event, its strata and its follow-up."""

    event: str
    strata: tuple[str, ...]
    times: tuple[Floats, ...]  # in a result of release 0.1.0: those to which times were rounded up, by stratum
    end: float | None = None  # of follow-up, if the plan has `times`
    intervals: int | None = None  # over all strata, if the sites share a baseline, which makes the fit approximate

    def _facts(self) -> list[str]:
        strata = with_and([self.labels.label(name) for name in self.strata] or [""])
        facts = [
            f"The event is {self.event}.",
            f"The baseline hazard is stratified by {strata}." if strata else "",
            "" if self.end is None else f"Follow-up is censored at {number(self.end)}.",
        ]
        if self.intervals:
            intervals = f"{self.intervals:,} intervals" if self.intervals > 1 else "one interval"
            facts.append(
                "The times are exact, but the partial likelihood is approximate: the mean relative risk of those at "
                f"risk is taken to be linear within {intervals} of follow-up. {_ACCURACY}"
            )
        if sizes := sorted({len(times) for times in self.times if len(times)}):
            last = number(max(times[-1] for times in self.times if len(times)))
            ends = " to ".join(map(str, dict.fromkeys((sizes[0], sizes[-1]))))
            facts.append(f"Times were rounded up to the ends of {ends} intervals, and censored at {last}.")
        return list(filter(None, facts))

    def tables(self) -> Sequence[Part]:
        return [self.methods()]

    def methods(self) -> str:
        return " ".join(self._facts())


@frozen(eq=False, repr=False)
class ProportionalHazards(Estimate):
    """The score test for adding x·g(t), as in R's cox.zph: for each term of the formula, and last for all."""

    terms: tuple[str, ...]
    chisq: Floats
    df: tuple[int, ...]
    p: Floats
    times: Floats  # g(t) is the number of these that t has passed

    def tables(self) -> Sequence[Part]:
        names = [*(" × ".join(map(self.labels.label, term.split(":"))) for term in self.terms[:-1]), "All terms"]
        rows = zip(names, map(fixed, self.chisq), map(str, self.df), map(p_value, self.p), strict=True)
        return [
            Caption("Tests of proportional hazards"),
            [["Term", "χ²", "df", "p"], *rows],
            "A small p suggests that the term's hazard ratio changes over time.",
        ]

    def methods(self) -> str:
        return (
            "Proportional hazards were checked by score tests for a trend in each coefficient over "
            f"{len(self.times) + 1} intervals of follow-up (Grambsch and Therneau)."
        )


@frozen(eq=False)
class Trend:
    """The derivatives in the coefficients of x·g(t)."""

    score: Floats
    shared: Floats  # their information with the model's own coefficients
    information: Floats
    times: Floats

    def tested(self, terms: Mapping[str, list[int]], inverse: Floats, move: Floats) -> ProportionalHazards | None:
        """Return the tests. `terms` has the places of each term's coefficients; the rest is of the last step."""
        from scipy import special

        if not len(self.times):
            return None
        score, left = self.score - self.shared @ move, self.information - self.shared @ inverse @ self.shared
        tested = {**terms, GLOBAL: [place for places in terms.values() for place in places]}
        chisq = np.array([self._statistic(score, left, places) for places in tested.values()])
        df = tuple(map(len, tested.values()))
        return ProportionalHazards(tuple(tested), chisq, df, special.chdtrc(df, chisq), self.times)

    def _statistic(self, score: Floats, left: Floats, places: list[int]) -> float:
        """Return χ², or NaN if a term varies in one interval alone."""
        lengths = np.sqrt(np.maximum(np.diag(self.information)[places], 1e-300))
        values, vectors = np.linalg.eigh(left[np.ix_(places, places)] / np.outer(lengths, lengths))
        return float(((score[places] / lengths @ vectors) ** 2 / values).sum()) if values[0] > 1e-11 else np.nan
