"""The results of analyses under differential privacy. Noise protects them, so they state no fact to hide."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from gramfed_core.analyses.results.model import Model
from gramfed_core.analyses.results.model_terms import Terms
from gramfed_core.array_types import Floats
from gramfed_core.engine import digits
from gramfed_core.engine.display import Axis, Caption, LinePlot, Part, Plot, Series, indented
from gramfed_core.engine.estimate import Estimate
from gramfed_core.engine.record import from_json
from gramfed_core.frozen import frozen

NOISE = "Noise"
NOISE_NOTE = "Intervals include the noise, and “Noise” is its share of each interval's variance. Counts are noisy too."


def _where(subset: str | None) -> str:
    return f", on the rows where {subset}" if subset else ""


def _percent(share: float) -> str:
    return digits.percent(share, 0)


def _share(value: float, ends: Floats) -> str:
    return digits.with_interval(100 * value, 100 * ends[0], 100 * ends[1], 1)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class NoisyModel(Model):
    """A linear or logistic model whose standard errors include the noise."""

    noise_share: Floats  # of each coefficient's variance
    sigma: float | None = None

    def _noise(self) -> list[Part]:
        name = Terms(self).name
        shares = ([name(place), _percent(share)] for place, share in enumerate(self.noise_share))
        return [Caption("The noise in each interval"), [["Term", NOISE], *shares], NOISE_NOTE]

    def printed(self) -> Sequence[Part]:
        return [*super().printed(), *self._noise()]

    def tables(self) -> Sequence[Part]:
        return [*super().tables(), *self._noise()]

    def methods(self) -> str:
        return (
            f"Model “{self.name}” ({self.formula}{_where(self.subset)}) is a {self.kind()}, fitted by Newton's method "
            "to noisy scores, with less weight for rows whose terms are extreme. Its standard errors add the variance "
            "of the noise to the model-based one, and its intervals and p-values use the normal distribution."
        )


@frozen(eq=False)
class NoisyColumn:
    """A column's statistics, each by group. A count's interval is for the noise alone."""

    missing: tuple[int, ...]
    mean: Floats | None = None
    sd: Floats | None = None
    mean_ci: Floats | None = None
    noise_share: Floats | None = None
    counts: dict[str, tuple[int, ...]] = field(default_factory=dict)
    counts_ci: dict[str, Floats] = field(default_factory=dict)
    shares: dict[str, Floats] = field(default_factory=dict)
    shares_ci: dict[str, Floats] = field(default_factory=dict)
    shares_noise_share: dict[str, Floats] = field(default_factory=dict)

    def lines(self, group: int) -> Iterator[list[str]]:
        """Yield one group's lines: what each is, its count or SD, its estimate, and its share of noise."""
        if not (self.mean is None or self.sd is None or self.mean_ci is None or self.noise_share is None):
            places = digits.decimals(self.sd[group])
            low, high = self.mean_ci[group]
            mean = digits.with_interval(self.mean[group], low, high, places)
            yield ["mean", f"SD {digits.fixed(self.sd[group], places)}", mean, _percent(self.noise_share[group])]
        for level, counts in self.counts.items():
            share = _share(self.shares[level][group], self.shares_ci[level][group])
            yield [f"{level}, %", f"n {counts[group]:,}", share, _percent(self.shares_noise_share[level][group])]


@frozen(eq=False, repr=False)
class NoisyTable(Estimate):
    """Columns by group. The last group is "all"."""

    name: str
    groups: tuple[str, ...]
    n: tuple[int, ...]
    n_ci: Floats
    columns: dict[str, NoisyColumn]
    by: str | None = None
    subset: str | None = None
    warnings: tuple[str, ...] = ()

    @property
    def analysed(self) -> int:
        return self.n[-1]

    def tables(self) -> Sequence[Part]:
        parts: list[Part] = []
        for group, (name, n, (low, high)) in enumerate(zip(self.groups, self.n, self.n_ci, strict=True)):
            table = [["Variable", "n or SD", "Estimate (95% CI)", NOISE]]
            for column, summary in self.columns.items():
                table.append([self.labels.with_unit(column), "", "", ""])
                table += [[indented(title), *cells] for title, *cells in summary.lines(group)]
            title = f"{self.labels.label(self.by)}: {name}" if self.by else "All"
            parts += [Caption(f"{title}, n = {digits.with_interval(n, low, high, 0)}"), table]
        return [*parts, f"{NOISE_NOTE} There are no quartiles under differential privacy."]

    def methods(self) -> str:
        return f"Table “{self.name}”{_where(self.subset)} gives means and shares from noisy sums and counts."


@frozen(eq=False, repr=False)
class NoisyCurve(Estimate):
    """Kaplan–Meier estimates on a grid of times. Each list has a row for each group."""

    name: str
    formula: str
    time: str
    event: str
    by: tuple[str, ...]
    n: int
    groups: tuple[str, ...]
    times: Floats
    at_risk: tuple[tuple[int, ...], ...]  # those still followed at each time
    events: tuple[tuple[int, ...], ...]  # since the time before
    survival: Floats
    se: Floats
    ci: Floats
    noise_share: Floats
    median: Floats
    median_ci: Floats
    subset: str | None = None
    warnings: tuple[str, ...] = ()

    def tables(self) -> Sequence[Part]:
        table = [[self.labels.with_unit(self.time), "At risk", "Survival, % (95% CI)", NOISE]]
        for g, group in enumerate(self.groups):
            table.append([group, "", "", ""])
            for t, time in enumerate(self.times):
                estimate = _share(self.survival[g, t], self.ci[g, t]), _percent(self.noise_share[g, t])
                table.append([indented(digits.number(time)), digits.count(self.at_risk[g][t]), *estimate])
        places = digits.decimals(self.times[-1])
        medians = (
            [group, digits.with_interval(median, low, high, places)]
            for group, median, (low, high) in zip(self.groups, self.median, self.median_ci, strict=True)
        )
        return [table, NOISE_NOTE, Caption("Median survival"), [["Group", "Median (95% CI)"], *medians]]

    def plots(self) -> Sequence[Plot]:
        series = [Series(name, self.times, self.survival[g], self.ci[g]) for g, name in enumerate(self.groups)]
        axes = Axis(self.labels.with_unit(self.time)), Axis("Survival", is_share=True, span=(0, 1))
        return [LinePlot("Survival, with 95% intervals", *axes, series)]

    def methods(self) -> str:
        return (
            f"Curve “{self.name}” ({self.formula}{_where(self.subset)}; the event is {self.event}) is a Kaplan–Meier "
            "estimate from noisy counts on a fixed grid of times. Its intervals add the variance of the noise to "
            "Greenwood's."
        )


def noisy_sections(stored: Mapping[str, Any]) -> dict[str, dict[str, Any]]:
    """Read the estimates of a result.json, by section and then by name."""
    kinds: dict[str, type[Estimate]] = {"models": NoisyModel, "tables": NoisyTable, "curves": NoisyCurve}
    return {
        section: {name: from_json(kind, item) for name, item in stored[section].items()}
        for section, kind in kinds.items()
        if section in stored
    }
