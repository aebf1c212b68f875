import itertools
import tracemalloc
from fractions import Fraction

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

import gramfed
from gramfed import Accumulator, GramfedError, Moments
from gramfed_core.moments import fast
from support.reference import covariance_digits, exact_covariance

SMALL = [(2, 1), (3, 1), (5, 4), (4, 2)]  # n·Σxy − Σx·Σy = 4·33 − 14·8 = 20, over n(n−1) = 12
N = 20_000


def streamed(rows, block=997):
    accumulator = Accumulator(precision="fast")
    for start in range(0, len(rows), block):
        accumulator.update(rows[start : start + block])
    return accumulator.moments().covariance()


WAYS = {
    "cov": gramfed.cov,
    "column-major": lambda rows: gramfed.cov(np.asfortranarray(rows)),
    "rxtx": lambda rows: gramfed.cov(rows, kernel="rxtx"),
    "moments": lambda rows: Moments.of(rows, precision="fast").covariance(),
    "weights of 1": lambda rows: Moments.of(rows, np.ones(len(rows)), precision="fast").covariance(),
    "streamed": streamed,
}
HARD = {
    "timestamps": lambda r: 1.7e9 + r.uniform(0, 3600, (N, 2)),
    "1e9 + {1, 2, 3}": lambda r: 1e9 + r.integers(1, 4, (N, 2)),
    "tiny beside huge": lambda r: r.normal(1, 1, (N, 2)) * [1e-6, 1e9],
    "sorted": lambda r: np.sort(r.lognormal(0, 3, (N, 2)), axis=0) + 1e8,
    "drifting": lambda r: np.arange(N)[:, None] ** [1.0, 3.0] + r.normal(size=(N, 2)),
    "outlying first row": lambda r: np.vstack([[1e7, -1e9], r.normal(size=(N, 2))]),
    "outlying first block": lambda r: np.vstack([r.normal(1e6, 1, (300, 2)), r.normal(size=(N, 2))]),
    "constant but for the end": lambda r: np.vstack([np.full((N, 2), 0.1), 0.1 + r.normal(0, 1e-9, (3, 2))]),
    "the ends of the range": lambda r: r.normal(5, 1, (N, 2)) * [1e-30, 1e29],
}


@pytest.mark.parametrize("way", WAYS)
def test_the_small_table(way):
    np.testing.assert_allclose(WAYS[way](np.array(SMALL)), [[5 / 3, 5 / 3], [5 / 3, 2]], rtol=1e-15)


@pytest.mark.parametrize("case", HARD)
def test_fourteen_digits_and_exact_rounding(case):
    rows = HARD[case](np.random.default_rng(1))
    expected = exact_covariance(rows)
    for name, way in WAYS.items():
        assert covariance_digits(way(rows), expected) >= 14, name
    np.testing.assert_array_equal(gramfed.cov(rows, precision="exact"), expected)


@pytest.mark.parametrize("values", [lambda r, n: 1e9 + r.integers(1, 4, n) / 10, lambda r, n: np.arange(n) / 7 + 1e5])
def test_a_long_table_on_several_threads_keeps_its_digits(values):
    random = np.random.default_rng(2)
    rows = np.column_stack([values(random, 2_000_000), random.normal(100, 1, 2_000_000)])
    assert covariance_digits(gramfed.cov(rows), gramfed.cov(rows, precision="exact")) >= 14


@pytest.mark.parametrize("precision", ["fast", "exact"])
@pytest.mark.parametrize("value", [0.0, 0.1, -1e9 / 3, 1e-20])
def test_a_constant_column(precision, value):
    rows = np.column_stack([np.full(5_000, value), np.random.default_rng(0).normal(size=5_000)])
    moments = Moments.of(rows[:1234], precision=precision) + Moments.of(rows[1234:], precision=precision)
    assert not moments.covariance()[0].any() and not gramfed.cov(rows, precision=precision)[0].any()
    assert np.isnan(moments.correlation()).tolist() == [[True, True], [True, False]]


def test_exact_sums_do_not_depend_on_split_order_or_threads():
    random = np.random.default_rng(3)
    rows = random.normal(3, 1, (9_000, 12)) * 10.0 ** random.integers(-8, 8, (9_000, 12))
    with fast.blas().limit(limits=2):
        whole = Moments.of(rows, precision="exact")
    with fast.blas().limit(limits=1):
        parts = [Moments.of(part, precision="exact") for part in np.split(random.permutation(rows), [1, 2_500])]
    assert sum(parts) == whole
    assert sum(parts).covariance().tobytes() == exact_covariance(rows).tobytes()


def test_auto_is_exact_for_small_tables_only():
    assert Moments.of(np.ones((1_000, 20))).exact
    assert not Moments.of(np.ones((300_000, 20))).exact


tables = arrays(
    np.float64,
    st.tuples(st.integers(2, 9), st.integers(1, 3)),
    elements=st.integers(-(2**40), 2**40).map(lambda k: k / 1024),
)


@given(tables)
def test_the_three_definitions_agree(rows):
    values, n = np.array([[Fraction(v) for v in row] for row in rows]), len(rows)
    pairwise = sum(np.outer(a - b, a - b) for a, b in itertools.permutations(values, 2)) / (2 * n * (n - 1))
    assert pairwise.astype(float).tolist() == exact_covariance(rows).tolist() == Moments.of(rows).covariance().tolist()
    assert gramfed.bariance(rows[:, 0]) == float(pairwise[0, 0])
    sd = np.sqrt(np.diag(pairwise).astype(float))
    assert (abs(gramfed.cov(rows) - pairwise.astype(float)) <= 1e-14 * np.outer(sd, sd)).all()


@given(tables, st.lists(st.integers(0, 9)))
def test_any_split_merges_to_the_whole(rows, cuts):
    parts = [Moments.of(part) for part in np.split(rows, sorted(cuts))]
    assert sum(parts) == Moments.of(rows)
    assert Moments.of(rows) - parts[0] + parts[0] == Moments.of(rows)


@given(tables, st.integers(-(10**9), 10**9), st.integers(-1000, 1000))
def test_shifting_and_scaling(rows, shift, scale):
    covariance = Moments.of(rows).covariance()
    np.testing.assert_array_equal(Moments.of(rows + shift).covariance(), covariance)
    np.testing.assert_allclose(Moments.of(rows * scale).covariance(), covariance * scale**2, rtol=1e-15)


@pytest.mark.parametrize("precision", ["fast", "exact"])
def test_weights_count_as_repeated_rows(precision):
    random = np.random.default_rng(4)
    rows, weights = random.normal(1e6, 1, (3_000, 3)), random.integers(0, 4, 3_000)
    moments = Moments.of(rows, weights, precision=precision)
    assert covariance_digits(moments.covariance(), exact_covariance(np.repeat(rows, weights, axis=0))) >= 14
    assert (moments.n, moments.weight) == (np.count_nonzero(weights), weights.sum())


@pytest.mark.parametrize("shape", [(2, 1), (3, 7), (50, 5), (129, 33)])
def test_rxtx_takes_any_shape(shape):
    rows = np.random.default_rng(5).normal(size=shape)
    assert covariance_digits(gramfed.cov(rows, kernel="rxtx"), exact_covariance(rows)) >= 14


@pytest.mark.parametrize("frame", [dict, pd.DataFrame, pl.DataFrame, pa.table])
def test_frames_keep_their_names(frame):
    data = frame({"a": [2, 3, 5, 4], "b": [1.0, 1.0, 4.0, 2.0]})
    assert Moments.of(data).columns == ("a", "b")
    np.testing.assert_allclose(gramfed.cov(data), [[5 / 3, 5 / 3], [5 / 3, 2]])


@pytest.mark.parametrize(("kind", "order"), [("f8", "C"), ("f8", "F"), ("f4", "C"), ("i4", "F")])
def test_no_whole_copy_is_made(kind, order):
    rows = np.random.default_rng(6).normal(100, 9, (400_000, 10)).astype(kind, order=order)
    tracemalloc.start()
    found = gramfed.cov(rows)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < rows.nbytes / 4
    assert covariance_digits(found, np.cov(rows.T, dtype=float)) > 12


@pytest.mark.parametrize("way", [gramfed.cov, lambda rows: Moments.of(rows).covariance()])
@pytest.mark.parametrize(
    ("rows", "words"),
    [
        ([[1.0, 2.0]], "two rows"),
        ([[1.0], [np.nan]], "holds nan at row index 1"),
        ([[np.inf], [1.0]], "holds inf"),
        ([["1"], ["2"]], "must be numbers"),
        ([[1, 2], [3]], "as many in each row"),
        (2**62 + np.arange(3), "Subtract an offset"),
        (pd.DataFrame({"a": 2**62 + np.arange(3), "b": 0.5}), 'Column "a"'),
        ([[1e200], [-1e200]], "out of range"),
        (np.ma.masked_equal([[1], [2], [3]], 2), "masked"),
        (np.zeros((2, 2, 2)), "3 dimensions"),
    ],
)
def test_bad_input_is_refused(way, rows, words):
    with pytest.raises(GramfedError, match=words):
        way(rows)


@pytest.mark.parametrize("precision", ["fast", "exact"])
def test_a_spread_below_the_range_is_refused_not_rounded_to_zero(precision):
    with pytest.raises(GramfedError, match="too small"):
        Moments.of([[1e-50], [2e-50]], precision=precision)


@pytest.mark.parametrize("mean", [0, 1e7])
def test_a_wide_table_keeps_its_digits(mean):
    rows = np.random.default_rng(7).normal(mean, 1, (8_000, 140))
    rows[:, 1], some = 0.1, slice(None, None, 20)
    for name, way in WAYS.items():
        found = way(rows)
        assert covariance_digits(found[some, some], exact_covariance(rows[:, some])) >= 14 and not found[1].any(), name
