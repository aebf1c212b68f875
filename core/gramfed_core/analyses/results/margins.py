"""`Margins`: a model's standardised means or risks at each level of its exposure, and their contrasts."""

import math
from collections.abc import Iterator, Sequence

from gramfed_core.array_types import Floats
from gramfed_core.engine import digits
from gramfed_core.engine.display import Caption, Part
from gramfed_core.engine.estimate import Estimate
from gramfed_core.engine.facts import Fact, FactKind, Place, Statement, Total, level_sizes
from gramfed_core.frozen import frozen

_CONTRASTS = ("difference", "difference_se", "difference_ci", "p", "ratio", "log_ratio_se", "ratio_ci")


@frozen(eq=False, repr=False)
class Margins(Estimate):
    """The lists have an entry for each level that has rows. Contrasts are with the first level, whose own are NaN."""

    exposure: str
    levels: tuple[str, ...]
    n: tuple[int | None, ...]  # the rows that have the level. Each mean is over all rows.
    mean: Floats
    se: Floats
    ci: Floats  # 95%, as are the others
    difference: Floats
    difference_se: Floats
    difference_ci: Floats
    p: Floats  # of the difference
    ratio: Floats  # NaN unless both means are positive
    log_ratio_se: Floats
    ratio_ci: Floats
    is_risk: bool = False

    def facts(self) -> Iterator[Statement]:
        means = []
        for i, n in enumerate(self.n):
            own: list[Place] = [("mean", i), ("se", i), ("ci", i), *((key, i) if i else (key,) for key in _CONTRASTS)]
            yield Fact(FactKind.GROUP, n or 0, own)
            means.append(Fact(FactKind.MEAN, n or 0, own, is_lacking=math.isnan(self.mean[i])))
        yield level_sizes(self.exposure, self.levels, self.n, ("n",))
        yield Total(means)

    def _row(self, i: int) -> list[str]:
        scale = 100 if self.is_risk else 1
        places = max(digits.decimals(scale * self.se[i], 2), int(self.is_risk))

        def cell(key: str, ends: Floats, scale: float, places: int) -> str:
            if math.isnan(value := getattr(self, key)[i]) and self.is_hidden(key, i):
                return digits.HIDDEN
            return digits.with_interval(scale * value, scale * ends[i][0], scale * ends[i][1], places)

        own = [self.levels[i], digits.count(self.n[i]), cell("mean", self.ci, scale, places)]
        if not i:
            return [*own, "reference", "", ""]
        ratio = cell("ratio", self.ratio_ci, 1, max(digits.decimals(self.ratio[i] * self.log_ratio_se[i], 1), 2))
        p = "" if math.isnan(self.difference[i]) else digits.p_value(self.p[i])
        return [*own, cell("difference", self.difference_ci, scale, places), p, ratio]

    def tables(self) -> Sequence[Part]:
        names = ("Risk, %", "Difference, points", "Risk ratio") if self.is_risk else ("Mean", "Difference", "Ratio")
        mean, difference, ratio = (f"{name} (95% CI)" for name in names)
        heading = [self.labels.with_unit(self.exposure), "n", mean, difference, "p", ratio]
        caption = Caption(f"Standardised {'risks' if self.is_risk else 'means'}, with everyone set to each level")
        return [caption, [heading, *map(self._row, range(len(self.levels)))]]

    def methods(self) -> str:
        return (
            f"Standardised {'risks' if self.is_risk else 'means'} average the model's predictions over its rows, with "
            f"“{self.labels.label(self.exposure)}” set to each level in turn. Their errors are by the delta method, "
            "with the other terms' values taken as fixed."
        )
