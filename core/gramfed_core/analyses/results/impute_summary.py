"""`Imputation`: what a result says of how a model's gaps were filled."""

from collections.abc import Iterator, Sequence

from gramfed_core.array_types import Floats
from gramfed_core.data.design import INTERCEPT
from gramfed_core.engine.digits import fixed
from gramfed_core.engine.display import Caption, Part, with_and
from gramfed_core.engine.estimate import Estimate
from gramfed_core.engine.facts import Fact, FactKind, level_name
from gramfed_core.frozen import frozen


@frozen(eq=False, repr=False)
class Imputation(Estimate):
    """A summary of multiple imputation. Each array has an entry for each of the model's `terms`."""

    m: int
    seed: int
    steps: int  # of the chain
    imputed: dict[str, int | None]  # the rows whose value was drawn, by column; None is a hidden count
    terms: tuple[str, ...]
    fmi: Floats  # the fraction of missing information
    riv: Floats  # the relative increase in variance
    df: Floats  # Barnard and Rubin's
    logistic: tuple[str, ...] = ()  # the flags and categories that were drawn from models of their own

    def facts(self) -> Iterator[Fact]:
        for name, count in self.imputed.items():
            yield Fact(FactKind.COUNT, count or 0, [("imputed", name)], level_name(name, None))

    def _imputed(self) -> str:
        counts = {name: "number hidden" if n is None else f"{n:,} missing" for name, n in self.imputed.items()}
        return with_and([f"{self.labels.label(name)} ({count})" for name, count in counts.items()])

    def tables(self) -> Sequence[Part]:
        if not self.imputed:
            return ["No value was imputed."]
        rows = (row for row in zip(self.terms, self.fmi, self.df, strict=True) if row[0] != INTERCEPT and row[1] >= 0)
        lines = [[self.labels.label(term), f"{fmi:.0%}", fixed(df, 0)] for term, fmi, df in rows]
        return [
            Caption("Missing information"),
            [["Term", "Missing information", "Degrees of freedom"], *lines],
            f"Pooled over {self.m} imputations of {self._imputed()}.",
        ]

    def methods(self) -> str:
        if not self.imputed:
            return "No value had to be imputed."
        own = with_and([self.labels.label(name) for name in self.logistic]) if self.logistic else ""
        models = [f"logistic or multinomial for {own}"] if own else []
        if len(self.logistic) < len(self.imputed):
            models.append(f"linear{' for the others' if own else ''}, with no rounding")
        return (
            f"Values of {self._imputed()} were imputed {self.m} times (seed {self.seed}), taking them to be "
            f"missing at random, by {self.steps} steps of chained equations in the outcome and all terms: "
            f"{'; '.join(models)}. The estimates were pooled by Rubin's rules."
        )
