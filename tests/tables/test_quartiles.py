"""A table's quartiles are those of the pooled values."""

import numpy as np
import pandas as pd
import pytest

import gramfed

N = 400
_random = np.random.default_rng(5)
SMOOTH = {
    "skewed": _random.lognormal(0, 2, N),
    "negative": -_random.exponential(1e-6, N),
    "zero_inflated": _random.lognormal(3, 1, N) * (_random.random(N) < 0.4),
    "outlier": np.append(_random.normal(50, 10, N - 1), 1e9),
    "offset": 1e9 + _random.normal(0, 1, N),
    "two_humps": _random.normal(0, 1, N) + 1_000 * (_random.random(N) < 0.5),
    "incomes": _random.lognormal(10, 1, N).round(),
}
TIED = {
    "ages": _random.normal(60, 12, N).round(),
    "scores": _random.integers(-2, 3, N) * 1.0,
    "mostly_zero": _random.poisson(0.2, N) * 1.0,
    "coded_outlier": np.append(_random.normal(140, 3, N - 1).round(), 1e9),
    "hundredths": _random.normal(7.4, 0.05, N).round(2),
    "far_apart": _random.choice([0, 1_003, 25_017, 250_001.0], N),
    "constant": np.full(N, 1_234_567.0),
}
ROWS = pd.DataFrame(SMOOTH | TIED).assign(arm=np.resize(list("aab"), N))
SITES = [ROWS[:100], ROWS[100:250], ROWS[250:]]


def plan(columns, **keys):
    return {"levels": {"arm": ["a", "b"]}, "table": [{"name": "t", "columns": list(columns), "by": "arm", **keys}]}


def assert_numpys(table, rows):
    for name, column in table.columns.items():
        for place, group in enumerate([rows[rows.arm == "a"], rows[rows.arm == "b"], rows]):
            found = [column.q1[place], column.median[place], column.q3[place]]
            np.testing.assert_allclose(found, group[name].quantile([0.25, 0.5, 0.75]), rtol=4e-16, err_msg=name)


@pytest.mark.parametrize(("columns", "rounds"), [(["ages", "scores", "mostly_zero"], 2), (TIED, 3), (SMOOTH, 5)])
def test_quartiles_are_exact_in_few_rounds(columns, rounds):
    result = gramfed.local(SITES, plan(columns, means=False))
    assert_numpys(result.tables["t"], ROWS)
    assert result.rounds <= rounds and not result.warnings and "≈" not in repr(result)


@pytest.mark.parametrize("n", range(2, 8))
def test_groups_of_a_few_rows_or_none_have_their_quartiles_too(n):
    table = gramfed.local(ROWS[:n], plan(["ages", "negative"], means=False)).tables["t"]
    assert_numpys(table, ROWS[:n])


def test_values_of_any_size_and_sign_may_lie_side_by_side():
    rows = pd.DataFrame({"x": [-1e18, -3.5, -1e-200, -0.0, 0.0, 1e-300, 0.1, 1e18, np.nan], "arm": list("abbababba")})
    assert_numpys(gramfed.local(rows, plan(["x"], means=False)).tables["t"], rows)


@pytest.mark.parametrize("shares", [[0.9, 0.025, 1 / 3], [0.25, 0.5, 0.75], 0.5])
def test_further_quantiles_are_those_of_the_pooled_values(shares, tmp_path):
    gramfed.local(SITES, plan(["skewed", "ages", "arm"], quantiles=shares)).save(tmp_path)
    table = gramfed.load(tmp_path).tables["t"]
    for name in ("skewed", "ages"):
        groups = [ROWS[name][ROWS.arm == "a"], ROWS[name][ROWS.arm == "b"], ROWS[name]]
        expected = np.transpose([np.quantile(group, np.sort(np.ravel(shares))) for group in groups])
        np.testing.assert_allclose(list(table.columns[name].quantiles.values()), expected, rtol=4e-16)
        assert table.columns[name].median[-1] == ROWS[name].median()
    assert not table.columns["arm"].quantiles


def test_further_quantiles_are_shown_by_their_percentages():
    rows = pd.DataFrame({"x": np.arange(101.0), "arm": "a"})
    table = gramfed.local(rows, plan(["x"], quantiles=[0.025, 0.9], quartiles=False)).tables["t"]
    shown = {line[0].strip(): line[3] for line in table.grid()}
    assert (shown["2.5% quantile"], shown["90% quantile"]) == ("2.5", "90.0") and "Median (Q1 to Q3)" not in shown
    assert table.tidy(library="pandas")["90%"].tolist()[-1] == 90 and "type 7" in table.methods()


@pytest.mark.parametrize("shares", [[10, 90], [0.0], [1.0], ["0.1"], True, [0.1, 0.1], [i / 30 for i in range(1, 30)]])
def test_quantiles_must_be_a_few_distinct_shares(shares):
    with pytest.raises(gramfed.GramfedError, match="quantiles"):
        gramfed.local(ROWS, plan(["ages"], quantiles=shares))
