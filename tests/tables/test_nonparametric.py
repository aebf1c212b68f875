"""Fisher's test and the rank tests. The expected values are from R 4.2's fisher.test, wilcox.test and kruskal.test."""

import numpy as np
import pandas as pd
import pytest

import gramfed
from gramfed_core.analyses.tables import fisher
from gramfed_core.estimation import bins

PLACE = np.arange(1, 151)
X = PLACE * 37 % 151 / 7


def table_of(values, group, **levels):
    rows = pd.DataFrame({"x": values, "group": 1 * group})
    plan = {"columns": ["x"], "by": "group", "nonparametric": True, "quartiles": False}
    return gramfed.local([rows[::2], rows[1::2]], {"levels": {"group": list("01234"), **levels}, "table": plan}).tables[
        "table1"
    ]


@pytest.mark.parametrize(
    ("counts", "p"),
    [
        ([[3, 1], [1, 3]], 0.485714285714286),
        ([[1, 2, 1, 0], [3, 3, 6, 1], [10, 10, 14, 9], [6, 7, 12, 11]], 0.782684938965675),
        ([[500, 3, 200], [480, 9, 260]], 0.00685100308692469),
        ([[40, 2, 31, 55, 12, 1], [52, 7, 20, 49, 25, 0], [0] * 6], 0.025430417414027),
        (5 * np.eye(3, dtype=int), 7.92857935715077e-06),
    ],
)
def test_fisher_s_p_is_r_s(counts, p):
    assert fisher.fisher_test(np.array(counts)).p == pytest.approx(p, rel=1e-9)


@pytest.mark.parametrize(
    ("x", "group", "statistic", "p"),
    [
        (X[:30], PLACE[:30] % 3 == 0, 97, 0.91396093495044),  # exact
        (X, PLACE > 60, 2762, 0.813488161585855),
        (np.round(X[:30] / 3), PLACE[:30] > 12, 128, 0.401549458819539),  # ties
        (np.round(X), PLACE // 40, 0.552838364204286, 0.907138814876792),
    ],
)
def test_a_rank_test_is_r_s(x, group, statistic, p):
    test = table_of(x, group).columns["x"].test
    assert (test.statistic, test.p) == pytest.approx((statistic, p), rel=1e-12)


def test_a_flag_gets_fisher_s_test_and_no_warning():
    table = table_of([0, 0, 0, 1, 0, 1, 1, 1], np.arange(8) > 3)
    assert table.columns["x"].test.p == pytest.approx(34 / 70) and not table.warnings and "Fisher" in table.methods()


def test_what_is_too_large_says_so(monkeypatch):
    monkeypatch.setattr(fisher, "_MOST_WAYS", 100)
    table = table_of(PLACE % 4, PLACE // 40, x=list("0123"))
    assert "χ²" in table.columns["x"].test.name and "too many rows and levels" in table.warnings[0]
    monkeypatch.setattr(bins, "SKETCHED_ROUNDS", 0)
    table = table_of(X, PLACE > 60)
    assert table.columns["x"].test is None and "too many distinct values" in table.warnings[0]
