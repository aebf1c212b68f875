"""`ModelChecks`: how well a model tells events apart, and whether its risks are the observed ones."""

from collections.abc import Iterator, Sequence

import numpy as np

from gramfed_core.array_types import Floats
from gramfed_core.engine import digits
from gramfed_core.engine.display import Axis, Caption, Part, Plot, PointPlot, Series
from gramfed_core.engine.estimate import Estimate
from gramfed_core.engine.facts import Fact, FactKind, Statement, Total
from gramfed_core.frozen import frozen


@frozen(eq=False, repr=False)
class ModelChecks(Estimate):
    """The lists have an entry for each group of rows, by rising predicted risk."""

    auc: float
    auc_se: float
    auc_ci: Floats
    bins: int  # in which the rows were ranked
    n: tuple[int, ...]
    events: tuple[int, ...]
    predicted: Floats  # the mean risk
    observed: Floats
    observed_ci: Floats  # Wilson's
    folds: int | str | None = None  # as in the plan, if each row was predicted by a fit without its fold

    def event_facts(self, *where: str) -> list[Fact]:
        """State each group's events, at their places within `where`."""
        return [
            Fact(FactKind.COUNT, events, [(*where, key, i) for key in ("events", "observed", "observed_ci")])
            for i, events in enumerate(self.events)
        ]

    def facts(self) -> Iterator[Statement]:
        lines = []  # for each group: its rows, those with an event, and those without
        for i, (n, events) in enumerate(zip(self.n, self.event_facts(), strict=True)):
            observed = [("observed", i), ("observed_ci", i)]
            rows = Fact(FactKind.COUNT, n, [("n", i), *observed])
            outcomes = [events, Fact(FactKind.COUNT, n - events.people, worth=0)]
            lines.append([rows, *outcomes])
            yield from (Total(outcomes, rows), Fact(FactKind.MEAN, n, [("predicted", i)]))
        yield from map(Total, zip(*lines, strict=True))

    def tables(self) -> Sequence[Part]:
        low, high = self.auc_ci
        rows_used = " on held-out rows" if self.folds else ""
        area = f"Area under the ROC curve{rows_used} (95% CI): {digits.with_interval(self.auc, low, high, 3)}."
        risks = (digits.HIDDEN if np.isnan(risk) else digits.percent(risk) for risk in self.predicted)
        rows = [
            [str(group), digits.count(n), risk, digits.count_share(events, n)]
            for group, (n, risk, events) in enumerate(zip(self.n, risks, self.events, strict=True), 1)
        ]
        heading = ["Group", "n", "Mean predicted risk", "Observed events"]
        return [area, Caption("Calibration, by predicted risk"), [heading, *rows]] if rows else [area]

    def plots(self) -> Sequence[Plot]:
        points = Series("Observed", self.predicted, self.observed, np.reshape(self.observed_ci, (-1, 2)))
        axes = Axis("Predicted risk", is_share=True), Axis("Observed risk", is_share=True)
        return [PointPlot("Calibration", *axes, [points], diagonal=True)] if np.isfinite(self.observed).any() else []

    def methods(self) -> str:
        calibration = f", and calibration in {len(self.n)} groups of predicted risk" if self.n else ""
        return (
            f"Discrimination was measured by the area under the ROC curve, from ranks in {self.bins:,} bins of the "
            f"linear predictor{calibration}. {self._validation()}"
        )

    def _validation(self) -> str:
        if not self.folds:
            return "No correction was made for optimism."
        is_random = isinstance(self.folds, int)
        left_out = f"its fold, of {self.folds}" if is_random else f"its {self.labels.label(str(self.folds))}"
        return f"Each row was predicted by the model fitted without {left_out}, and the predictions were pooled."
