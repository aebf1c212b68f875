"""Two-way clusters, Newey–West and Driscoll–Kraay: their plans and their awkward panels."""

import numpy as np
import pandas as pd
import pytest

import gramfed
from gramfed import GramfedError
from gramfed_core.moments.definite import is_indefinite, semidefinite
from support.instruments import ROWS, SITES, YEARS, assert_matches, plan_of

NEWEY_WEST = {"errors": "newey-west", "unit": "firm", "time": "year"}
DRISCOLL_KRAAY = NEWEY_WEST | {"errors": "driscoll-kraay"}
BOTH = {"cluster": ["firm", "year"]}


def plan(keys, levels=YEARS):
    return {"levels": levels, "model": [{"formula": "y ~ x", **keys}]}


def fit(keys, sites=SITES, levels=YEARS):
    return gramfed.local(sites, plan(keys, levels)).models["main"]


@pytest.mark.slow
def test_driscoll_kraay_is_that_of_linearmodels():
    from linearmodels import PanelOLS

    panel = ROWS.set_index(["firm", "year"]).sort_index()
    expected = PanelOLS(panel.y, panel[["x"]], entity_effects=True, weights=panel.wt).fit(
        cov_type="kernel", bandwidth=2, debiased=False, auto_df=False, count_effects=False
    )
    model = fit(DRISCOLL_KRAAY | {"lags": 2, "effects": "fixed", "weights": "wt"})
    np.testing.assert_allclose(model.se, expected.std_errors, 1e-10)


@pytest.mark.parametrize("keys", [NEWEY_WEST, DRISCOLL_KRAAY])
def test_a_period_that_no_row_has_is_a_gap(keys):
    rows = ROWS[ROWS.year % 2 == 0]
    np.testing.assert_allclose(fit(keys | {"lags": 1}, rows).se, fit(keys | {"lags": 0}, rows).se, 1e-12)


def test_the_default_lags_follow_the_periods_that_have_rows():
    many = {"year": [str(year) for year in range(1990, 2010)]}
    assert fit(NEWEY_WEST, levels=many).lags == 1
    assert fit(NEWEY_WEST, ROWS.assign(year=ROWS.year - 8 * (ROWS.firm % 2)), many).lags == 2


@pytest.mark.slow
@pytest.mark.parametrize("keys", [NEWEY_WEST, DRISCOLL_KRAAY, BOTH, {"cluster": ["year", "judge"]}])
def test_rows_of_weight_0_count_as_absent(keys):
    rows = ROWS.assign(wt=ROWS.wt * ((ROWS.firm > 5) & (ROWS.year > 2001) & (ROWS.z1 < 1.5)))
    found, expected = (
        fit(keys | {"weights": "wt"}, r, YEARS | {"judge": list("pqr")}) for r in (rows, rows[rows.wt > 0])
    )
    np.testing.assert_allclose(found.vcov, expected.vcov, 1e-10)
    assert found.df == expected.df


def test_a_result_says_what_was_done(tmp_path):
    models = [{"name": "both", "formula": "y ~ x", **BOTH}, {"name": "dk", "formula": "y ~ x", **DRISCOLL_KRAAY}]
    gramfed.local(SITES, {"levels": YEARS, "model": models}).save(tmp_path / "out")
    both, dk = gramfed.load(tmp_path / "out").models.values()
    assert (both.cluster, both.cluster_counts, both.clusters, both.df) == (("firm", "year"), (60, 8), 8, 7)
    assert both.title().endswith("clustered by firm within site and by year") and "G = 60 and 8" in both.methods()
    assert (dk.lags, dk.df) == (1, 7) and "with 1 lag " in dk.methods() and "only 8 periods" in dk.warnings[0]
    assert both.predict({"x": 0}) == dk.predict({"x": 0}) == both.coef[0]


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"cluster": ["firm", "year", "town"]}, "one column or two"),
        ({"cluster": ["firm", "Firm"]}, "twice"),
        ({"cluster": ["firm", 3]}, "text in quotes"),
        (BOTH | {"errors": "hc1"}, "go together"),
        ({"errors": "newey-west", "time": "year"}, "needs `unit` and `time`"),
        ({"errors": "driscoll-kraay"}, "needs `time`"),
        ({"lags": 2}, "write lag"),
        (NEWEY_WEST | {"lags": -1}, "whole number"),
        (DRISCOLL_KRAAY | {"lags": 8}, "fewer than the 8 periods"),
        (NEWEY_WEST | {"unit": "judge"}, "all rows of a unit at one site"),
    ],
)
def test_what_a_plan_cannot_mean_is_refused(keys, words):
    with pytest.raises(GramfedError, match=words):
        fit(keys, levels=YEARS | {"judge": list("pqr")})


def test_a_negative_variance_is_never_shown_as_a_small_one():
    """The residuals form a chessboard, so they cancel in every firm and in every year."""
    board = pd.DataFrame([(firm, year, (-1) ** (firm + year)) for firm in range(6) for year in range(2001, 2009)])
    rows = board.set_axis(["firm", "year", "y"], axis=1).assign(x=lambda rows: rows.firm)
    assert "all negative" in gramfed.local(rows, plan(BOTH)).failed["main"]
    assert "variances were negative" in gramfed.local(SITES, plan_of("two-way indefinite")).models["main"].warnings[0]


def test_the_repair_keeps_small_variances_beside_large_ones():
    """With one scale far above the others, their block is repaired given that one."""
    block, scales = np.array([[4.0, 1, 1], [1, 1, 2], [1, 2, 1]]), np.array([1e9, 1, 1])
    values, vectors = np.linalg.eigh(block[1:, 1:] - 1 / 4)
    expected = block.copy()
    expected[1:, 1:] -= values[0] * np.outer(vectors[:, 0], vectors[:, 0])
    matrix = block * np.outer(scales, scales)
    np.testing.assert_allclose(semidefinite(matrix) / np.outer(scales, scales), expected, 1e-12)
    assert is_indefinite(matrix) and not is_indefinite(semidefinite(matrix))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["by both", "newey-west twoways 3 instruments", "two-way both shared, indefinite"])
def test_units_may_cross_dask_partitions(name):
    import dask
    import dask.dataframe as dd

    with dask.config.set(scheduler="synchronous"):
        assert_matches(gramfed.local([dd.from_pandas(site, npartitions=3) for site in SITES], plan_of(name)), name)


@pytest.mark.slow
def test_lags_and_repeats_are_found_across_dask_partitions():
    import dask
    import dask.dataframe as dd

    keys = NEWEY_WEST | {"formula": "y ~ lag(y) + x"}
    with dask.config.set(scheduler="synchronous"):
        np.testing.assert_allclose(fit(keys, [dd.from_pandas(ROWS, npartitions=3)]).se, fit(keys).se, 1e-10)
        with pytest.raises(GramfedError, match="one row a period"):
            fit(keys, [dd.from_pandas(pd.concat([ROWS, ROWS[:1]], ignore_index=True), npartitions=3)])


def test_a_lagged_term_gives_no_prediction():
    with pytest.raises(GramfedError, match="lags or differences"):
        fit(NEWEY_WEST | {"formula": "y ~ lag(y) + x"}).predict(ROWS)
