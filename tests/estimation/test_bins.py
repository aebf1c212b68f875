"""The search for exact values from bare counts, against sorting the pooled values."""

import numpy as np
import pytest

from gramfed_core.engine.transform import Columns, SiteFacts
from gramfed_core.estimation import bins
from gramfed_core.estimation.sketch import Sketch
from gramfed_core.frozen import frozen

GROUPS = 3  # of which the last has no rows
_random = np.random.default_rng(1)
_days = np.ceil(_random.exponential(700, 3000))

# The values, and the most rounds that their ranks may take.
KINDS = {
    "days": (_days, 3),
    "tenths": (np.round(_days / 30, 1), 3),
    "months": (_days / 30.4375, 4),
    "continuous": (_random.exponential(700, 3000), 5),
    "either sign": (_random.normal(size=3000), 5),
    "nearly equal": (np.where(_random.random(3000) < 0.5, _days * 0.1, _days / 10), 5),
    "far from zero": (1e9 + _random.random(3000), 6),
    "extremes": (np.array([0.0, -0.0, 5e-324, -5e-324, 1.7e308, -1.7e308, 1, np.nextafter(1, 0)] * 3), 4),
    "one row": (np.array([np.pi]), 1),
    "no row": (np.zeros(0), 1),
}


@frozen
class Pairs(bins.BinCounts):
    """Takes a pair of arrays for a block."""

    cells_allowed: int = 0

    groups, columns = GROUPS, Columns(())

    @property
    def most_cells(self):
        return self.cells_allowed or super().most_cells

    def grouped_values(self, block):
        return block

    def describe(self):
        return "pairs"


class AllPairs(Pairs):
    shows_all_values = True


def search(find, tally, values, *more):
    """Run a search over two sites. Return the rows' groups, what it finds, and its rounds."""
    groups = np.arange(len(values)) % GROUPS
    groups[groups == GROUPS - 1] = -1

    def total(query):
        assert query.width <= query.outline().width
        assert [query.outline()] == tally.later()[0]
        sites = zip(np.array_split(groups, 2), np.array_split(values, 2), strict=True)
        return sum(query.transform.apply(site, SiteFacts())[0][0] for site in sites).astype(np.int64)

    rounds, asking, totals = 1, find(tally, total(tally.first_query()), *more), None
    try:
        while True:
            totals, rounds = [[total(*asking.send(totals))]], rounds + 1
    except StopIteration as end:
        return groups, end.value, rounds


def assert_all_found(found, groups, values):
    assert found.is_exact.all()
    for group in range(GROUPS):
        expected, counts = np.unique(values[groups == group], return_counts=True)
        assert found.values[found.group == group].tolist() == expected.tolist()
        assert found.count[found.group == group].tolist() == counts.tolist()


@pytest.mark.parametrize("kind", KINDS)
def test_distinct_values_are_exact_in_two_rounds(kind):
    values, _ = KINDS[kind]
    groups, found, rounds = search(bins.distinct_values, AllPairs(1 << 20), values)
    assert_all_found(found, groups, values)
    assert rounds <= 2


@pytest.mark.parametrize("kind", KINDS)
def test_distinct_values_are_found_although_no_sketch_can_be_read(kind, monkeypatch):
    monkeypatch.setattr(Sketch, "read", lambda *_: None)
    values, most_rounds = KINDS[kind]
    groups, found, rounds = search(bins.distinct_values, AllPairs(1 << 20), values)
    assert_all_found(found, groups, values)
    assert rounds <= most_rounds


def test_the_search_for_ranks_sends_no_sketch(monkeypatch):
    monkeypatch.delattr(Sketch, "counts")
    _, [medians, *_], _ = search(bins.values_at_ranks, Pairs(), np.arange(9) / 7, lambda n: [n // 2])
    assert medians.tolist() == [3 / 7]


@pytest.mark.parametrize("distinct", [0, 1, 2, 50, 1000, 1700])
def test_a_sketch_gives_all_that_it_holds_or_nothing(distinct):
    random, sketch = np.random.default_rng(distinct), Sketch.holding(1000, 1 << 20)
    rows = random.integers(0, 3, distinct), random.integers(0, 2**64, distinct, dtype=np.uint64)
    counts = random.integers(1, 2**20, distinct)
    found = sketch.read(sketch.counts(*rows, counts.astype(float)).astype(np.int64))
    if distinct > 1000:
        assert found is None
    else:
        assert sorted(zip(*found, strict=True)) == sorted(zip(*rows, counts, strict=True))


def test_a_sketch_that_no_rows_could_give_is_not_read():
    sketch = Sketch.holding(10, 1 << 20)
    total = sketch.counts(np.arange(10), np.arange(1, 11, dtype=np.uint64)).astype(np.int64)
    total[-1] += 1
    assert sketch.read(total) is None


@pytest.mark.parametrize("kind", KINDS)
def test_values_at_ranks_are_exact_in_few_rounds(kind):
    def ranks(n):
        return [0, n // 4, (n - 1) // 2, n // 2, 3 * n // 4, n - 1]

    values, most_rounds = KINDS[kind]
    groups, found, rounds = search(bins.values_at_ranks, Pairs(), values, ranks)
    for group, own in enumerate(found):
        ordered = np.sort(values[groups == group])
        assert own.tolist() == (ordered[ranks(len(ordered))].tolist() if len(ordered) else [])
    assert rounds <= most_rounds


def test_bins_that_do_not_fit_in_a_round_wait_for_the_next():
    values, _ = KINDS["continuous"]
    groups, found, rounds = search(bins.distinct_values, AllPairs(12_000), values)
    assert_all_found(found, groups, values)
    assert rounds > 2


def test_too_many_values_are_left_in_narrow_bins():
    values = _random.exponential(size=3 * bins.MOST_VALUES)
    groups, found, rounds = search(bins.distinct_values, AllPairs(1 << 20), values)
    assert rounds <= 3
    assert not found.is_exact.all()
    assert found.count.max() <= len(values) / 10_000
    own = found[found.group == 0]
    assert (np.searchsorted(np.sort(values[groups == 0]), own.values) == np.cumsum(own.count) - own.count).all()
