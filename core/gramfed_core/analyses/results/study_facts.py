"""What a result states about the numbers that belong to no estimate: the flow of rows, and the covariance."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence

from gramfed_core.array_types import Floats
from gramfed_core.engine.facts import Counted, Fact, FactKind, Place, Statement, Total, level_name
from gramfed_core.engine.flow import Flow

_RANK = -1  # the covariance is often not shown at all


def flow_facts(flow: Flow, analysed: Iterable[int]) -> Iterator[Fact]:
    """State the missing counts, and the rows that each analysis lacks: the total less its own would give those."""
    for name, count in flow.missing.items():
        if count is not None:
            wording = f"{name} {count:,}", f"{name} (hidden)"
            yield Fact(FactKind.COUNT, count, [("flow", "missing", name)], level_name(name, None), quoted=wording)
    for n in analysed:
        yield Fact(FactKind.COUNT, flow.rows - n, [("flow", "rows")], quoted=(f"of {flow.rows:,} rows", "rows"))


def covariance_facts(
    n: int, columns: Sequence[str], mean: Floats, sd: Floats, levels: Mapping[str, Sequence[str]]
) -> Iterator[Statement]:
    """State the means and spreads. The mean and the variance of a column of 0 and 1 give its two counts."""
    yield Fact(FactKind.MEAN, n, [("mean",)])
    yield Fact(FactKind.SPREAD, n, [("sd",), ("covariance",), ("correlation",), ("pca", "share"), ("pca_correlation",)])
    ones: dict[str, tuple[int, list[Place]]] = {
        column: (round(n * share), [("mean", i), ("sd", i), ("covariance", i, i)])
        for i, (column, share, spread) in enumerate(zip(columns, mean.tolist(), sd.tolist(), strict=True))
        if math.isclose((n - 1) * spread * spread, n * share * (1 - share), rel_tol=1e-6)
    }
    for category, labels in levels.items():
        if any(category + label in ones for label in labels):
            counted = {label: ones.pop(category + label) for label in labels if category + label in ones}
            cell = Counted([category], n, rank=_RANK)
            parts = [
                Fact(FactKind.COUNT, *each, level_name(category, label), cell=cell) for label, each in counted.items()
            ]
            rest = n - sum(part.people for part in parts)  # of the first level, which has no column
            yield Total([*parts, Fact(FactKind.COUNT, rest, name=level_name(category, labels[0]), worth=0)])
    for column, (count, places) in ones.items():
        yield Fact(FactKind.COUNT, count, places, level_name(column, "1"), cell=Counted([column], n, rank=_RANK))
        yield Fact(FactKind.COUNT, n - count, places, level_name(column, "0"))
