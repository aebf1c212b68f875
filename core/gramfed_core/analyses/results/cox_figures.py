"""What a Cox model has beside its coefficients: its baseline, and a test of proportional hazards."""

from collections.abc import Mapping, Sequence
from dataclasses import field

import numpy as np

from gramfed_core.array_types import Floats
from gramfed_core.engine.digits import fixed, number, p_value
from gramfed_core.engine.display import Caption, Part, with_and
from gramfed_core.engine.estimate import Estimate
from gramfed_core.frozen import frozen

GLOBAL = "GLOBAL"


@frozen(eq=False, repr=False)
class Baseline(Estimate):
    """A Cox model's event, its strata and its follow-up."""

    event: str
    strata: tuple[str, ...]
    times: tuple[Floats, ...]  # in a result of release 0.1.0: those to which times were rounded up, by stratum
    end: float | None = None  # of follow-up, if the plan has `times`
    intervals: int | None = None  # over all strata, if the sites share a baseline, which makes the fit approximate
    ties: str = "efron"
    cause: str | None = None  # of Fine and Gray's model
    median_follow_up: float | None = None  # by the reverse Kaplan–Meier method

    def _facts(self) -> list[str]:
        strata = with_and([self.labels.label(name) for name in self.strata] or [""])
        facts = [
            f"The event is {self.event}.",
            f"The baseline hazard is stratified by {strata}." if strata else "",
            "" if self.end is None else f"Follow-up is censored at {number(self.end)}.",
            "" if self.median_follow_up is None else f"Median follow-up is {number(self.median_follow_up)}.",
        ]
        if self.intervals:
            intervals = f"{self.intervals:,} intervals" if self.intervals > 1 else "one interval"
            facts.append(
                "The times are exact, but the partial likelihood is approximate: the mean relative risk of those at "
                f"risk is taken to be linear within {intervals} of follow-up, with each site's own corrections."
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


@frozen(eq=False)
class BaselineHazard:
    """One stratum's cumulative hazard after each of its event times, for a row whose linear predictor is `link`."""

    times: Floats
    hazard: Floats
    link: float
    last: float  # the stratum's last time, beyond which nothing is known
    n: int

    @property
    def survival(self) -> Floats:
        return np.exp(-self.hazard)

    def risk(self, time: float, links: Floats) -> Floats:
        """Return the probability of the event by a time, for rows with these linear predictors."""
        hazard = np.append(0.0, self.hazard)[np.searchsorted(self.times, time * (1 + 1e-12), side="right")]
        return np.asarray(-np.expm1(-hazard * np.exp(np.minimum(links - self.link, 700))))


@frozen(eq=False, repr=False)
class ProportionalHazards(Estimate):
    """The score test for adding x·g(t), as in R's cox.zph: for each term of the formula, and last for all."""

    terms: tuple[str, ...]
    chisq: Floats
    df: tuple[int, ...]
    p: Floats
    # g(t) is one less the Kaplan–Meier estimate. In release 0.1.0, it was the number of these that t had passed.
    times: Floats = field(default_factory=lambda: np.zeros(0))

    def tables(self) -> Sequence[Part]:
        names = [*(" × ".join(map(self.labels.label, term.split(":"))) for term in self.terms[:-1]), "All terms"]
        rows = zip(names, map(fixed, self.chisq), map(str, self.df), map(p_value, self.p), strict=True)
        return [
            Caption("Tests of proportional hazards"),
            [["Term", "χ²", "df", "p"], *rows],
            "A small p suggests that the term's hazard ratio changes over time.",
        ]

    def methods(self) -> str:
        scale = f"{len(self.times) + 1} intervals of follow-up" if len(self.times) else "the Kaplan–Meier scale of time"
        return (
            f"Proportional hazards were checked by score tests for a trend in each coefficient over {scale} "
            "(Grambsch and Therneau)."
        )


@frozen(eq=False)
class Trend:
    """The derivatives in the coefficients of x·g(t)."""

    score: Floats
    shared: Floats  # their information with the model's own coefficients
    information: Floats

    def tested(self, terms: Mapping[str, list[int]], inverse: Floats, move: Floats) -> ProportionalHazards | None:
        """Return the tests. `terms` has the places of each term's coefficients; the rest is of the last step."""
        from scipy import special

        if not self.information.any():
            return None
        score, left = self.score - self.shared @ move, self.information - self.shared @ inverse @ self.shared
        tested = {**terms, GLOBAL: [place for places in terms.values() for place in places]}
        chisq = np.array([self._statistic(score, left, places) for places in tested.values()])
        df = tuple(map(len, tested.values()))
        return ProportionalHazards(tuple(tested), chisq, df, special.chdtrc(df, chisq))

    def _statistic(self, score: Floats, left: Floats, places: list[int]) -> float:
        """Return χ², or NaN if a term varies at one time alone."""
        lengths = np.sqrt(np.maximum(np.diag(self.information)[places], 1e-300))
        values, vectors = np.linalg.eigh(left[np.ix_(places, places)] / np.outer(lengths, lengths))
        return float(((score[places] / lengths @ vectors) ** 2 / values).sum()) if values[0] > 1e-11 else np.nan
