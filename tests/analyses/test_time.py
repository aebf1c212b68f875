"""`time`, the periods of a panel, and the lags that it allows."""

import numpy as np
import pandas as pd
import pytest

import gramfed
from gramfed.operations.sources import SiteSources
from gramfed_core.errors import DataError, PlanError

YEARS = [str(year) for year in range(2001, 2007)]
ROWS = pd.DataFrame(np.random.default_rng(0).normal(size=(30, 2)), columns=["x", "y"]).assign(
    firm=np.repeat(list("abcde"), 6), year=YEARS * 5
)


def study(sites, years=YEARS, **model):
    model = {"formula": "y ~ x", "unit": "firm", "time": "year"} | model
    model = {key: value for key, value in model.items() if value}
    return gramfed.local(sites, {"levels": {"year": years} if years else {}, "model": [model]})


def test_a_repeated_unit_and_period_is_refused_with_its_lines(tmp_path):
    pd.concat([ROWS, ROWS.iloc[[8, 20]].assign(x=9.0)]).to_csv(tmp_path / "a.csv", index=False)
    with pytest.raises(DataError, match=r'line 10 and .*line 32 have the same "firm".*"2003".*In all, 2 rows'):
        study([tmp_path / "a.csv"])


def test_a_row_needs_its_unit_and_period():
    rows = ROWS.copy()
    rows.loc[[0, 1], "firm"] = rows.loc[[7, 8], "year"] = None
    model = study([rows]).models["main"]
    assert (model.n, model.time) == (26, "year")


def test_uneven_periods_are_warned_of():
    assert not any("even steps" in warning for warning in study([ROWS]).warnings)
    assert any("even steps" in warning for warning in study([ROWS], YEARS[::-1]).warnings)


@pytest.mark.parametrize(
    ("keys", "cause"),
    [({"years": None}, "list all its periods"), ({"unit": None}, "go together"), ({"time": "firm"}, "another than")],
)
def test_time_needs_its_levels_and_a_unit(keys, cause):
    with pytest.raises(PlanError, match=cause):
        study([ROWS], **keys)


def test_lags_cross_a_site_s_files_and_so_do_repeats(tmp_path):
    files = [tmp_path / f"{year}.csv" for year in YEARS]
    for year, path in zip(YEARS, files, strict=True):
        ROWS[ROWS.year == year].sample(frac=1, random_state=1).to_csv(path, index=False)
    found = study([SiteSources(files[::-1])], formula="y ~ lag(x)").models["main"]
    earlier = ROWS.groupby("firm").x.shift().dropna()
    np.testing.assert_allclose(found.coef, np.polyfit(earlier, ROWS.y[earlier.index], 1)[::-1])
    ROWS.iloc[[0]].assign(x=1.0).to_csv(tmp_path / "late.csv", index=False)
    with pytest.raises(DataError, match=r"2001.csv, line \d and .*late.csv, line 2 have the same"):
        study([SiteSources([*files, tmp_path / "late.csv"])])


def test_a_lag_can_stand_in_a_derived_variable_and_in_a_subset():
    model = {"formula": "growth ~ x", "unit": "firm", "time": "year", "subset": "lag(x) > -1"}
    plan = {"levels": {"year": YEARS}, "derive": {"growth": "diff(y)"}, "model": [model]}
    used = ROWS.groupby("firm").x.shift() > -1
    expected = np.polyfit(ROWS.x[used], ROWS.groupby("firm").y.diff()[used], 1)[::-1]
    np.testing.assert_allclose(gramfed.local([ROWS], plan).models["main"].coef, expected)


def test_a_lag_costs_the_common_rows_a_period_and_differences_do_not():
    def beside_a_plain_model(**model):
        models = [{"name": "plain", "formula": "y ~ x"}, {"name": "other", "unit": "firm", "time": "year", **model}]
        result = gramfed.local([ROWS], {"levels": {"year": YEARS}, "model": models})
        return result.models["plain"].n, any(
            "another analysis's values (lag(x))" in warning for warning in result.warnings
        )

    assert beside_a_plain_model(formula="y ~ lag(x)") == (25, True)
    assert beside_a_plain_model(formula="y ~ x", effects="differences") == (30, False)


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"formula": "y ~ lag(x)", "unit": None, "time": None}, "must name its `unit` and `time`"),
        ({"formula": "y ~ lag(x, 6)"}, "beyond the 6 periods"),
        ({"formula": "y ~ lag(x, 0.5)"}, "whole number of periods"),
        ({"formula": "y ~ abs(lag(x, 1:2))"}, "only stand as a term"),
        ({"effects": "twoways", "time": None}, "needs the column of periods"),
        ({"effects": "between", "errors": "hc1"}, "one row for each unit"),
        ({"effects": "fixed", "random_method": "plm"}, "cannot be combined with fixed effects"),
        ({"effects": "twoways", "family": "poisson"}, "Periods can be a term"),
    ],
)
def test_what_a_panel_cannot_do_is_refused(keys, cause):
    with pytest.raises(PlanError, match=cause):
        study([ROWS], **keys)


def test_a_lag_is_refused_where_it_is_unclear_whose_row_to_read():
    model = {"name": "a", "formula": "y ~ lag(x)", "unit": "firm", "time": "year"}
    with pytest.raises(PlanError, match="another site may have that row"):
        gramfed.local([ROWS], {"levels": {"year": YEARS, "firm": list("abcde")}, "model": [model]})
    imputing = {"name": "b", "formula": "y ~ lag(x)", "impute": 5}
    with pytest.raises(PlanError, match="cannot be imputed"):
        gramfed.local([ROWS], {"levels": {"year": YEARS}, "model": [model, imputing]})
    with pytest.raises(PlanError, match="a plan for each panel"):
        gramfed.local([ROWS], {"levels": {"year": YEARS}, "model": [model, model | {"name": "b", "unit": "plant"}]})
