"""`gramfed score`: a result applied to one site's file, against statsmodels and NumPy on the pooled rows."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import gramfed
from gramfed.operations.result_files import save
from support.memory import Board, Site, finish

RANDOM = np.random.default_rng(4)
GENES = ["g1", "g2", "g3"]
TABLE = pd.DataFrame(RANDOM.normal(size=(60, 4)), columns=[*GENES, "age"]).assign(
    person=["007", "=1+1", 'a,"b"', "-5", "1e3", *(f"p{i}" for i in range(55))],
    dead=RANDOM.integers(2, size=60),
    site=np.repeat(["north", "south", "west"], 20),
)


@pytest.fixture
def scored(tmp_path, cli):
    """Runs a plan on three files, and scores one of them."""

    def run(plan, *flags, table=TABLE, site="north", own=None, status=0):
        for name, rows in table.groupby("site"):
            rows.drop(columns="site").to_csv(tmp_path / f"{name}.csv", index=False)
        gramfed.local([tmp_path / f"{name}.csv" for name in TABLE.site.unique()], plan).save(tmp_path / "result")
        data, out = tmp_path / (f"{site}.csv" if own is None else "new.csv"), tmp_path / "scores.csv"
        if own is not None:
            own.to_csv(data, index=False)
        output = cli("score", tmp_path / "result", "--data", data, "--out", out, *flags, status=status)
        assert out.exists() == (not status)
        return output.err if status else pd.read_csv(out, dtype={"person": str})

    return run


def test_predictions_and_residuals_stand_beside_the_identifiers_as_written(scored):
    table = TABLE.copy()
    table.loc[2, "age"] = table.loc[3, "dead"] = np.nan
    plan = {"missing": ["-99"], "derive": {"old": "age * 2"}, "model": {"formula": "dead ~ old", "family": "binomial"}}
    found = scored(plan, "--id", "person", table=table.fillna(-99))
    expected = smf.logit("dead ~ age", table).fit(disp=0).predict(table[:20])
    assert list(found.person[:5]) == ["007", "'=1+1", 'a,"b"', "-5", "1e3"]
    np.testing.assert_allclose(found.main_prediction, expected, 1e-6)
    np.testing.assert_allclose(found.main_residual, table.dead[:20] - expected, 1e-6)


def test_new_rows_need_no_outcome_and_take_reading_flags(scored):
    found = scored({"model": {"formula": "g1 ~ age"}}, "--rename", "Alter=age", own=pd.DataFrame({"Alter": [0, 1]}))
    assert (list(found.columns), list(found.row)) == (["row", "main_prediction"], [1, 2])
    np.testing.assert_allclose(found.main_prediction, smf.ols("g1 ~ age", TABLE).fit().params.cumsum())


def test_a_screen_with_the_site_as_a_term_removes_batch_effects(scored):
    table = TABLE.assign(g1=TABLE.g1 + 5 * (TABLE.site == "south"))
    table.loc[25, "g2"] = np.nan
    found = scored({"screen": {"outcomes": "g*", "formula": "~ age + @site"}}, table=table, site="south")
    for name in GENES:
        expected = smf.ols(f"{name} ~ age + site", table).fit().resid.reindex(range(20, 40))
        np.testing.assert_allclose(found[name], expected, atol=1e-10)


def test_the_site_must_be_known_where_it_is_a_term(scored):
    plan, own = {"model": {"formula": "g1 ~ @site"}}, TABLE[40:].drop(columns="site")
    assert "--site, one of: north, south, west" in scored(plan, own=own, status=1)
    np.testing.assert_allclose(scored(plan, "--site", "west", own=own).main_prediction, own.g1.mean())


@pytest.mark.parametrize("plan", [{"components": 2}, {}, {"components": 2, "pca_correlation": True}])
def test_component_scores(plan, scored):
    found = scored({"columns": GENES, **plan})[["PC1", "PC2"]]
    centred = (TABLE[GENES] - TABLE[GENES].mean()) / (TABLE[GENES].std() if "pca_correlation" in plan else 1)
    left, values, _ = np.linalg.svd(centred, full_matrices=False)
    np.testing.assert_allclose(abs(found), abs(left * values)[:20, :2], atol=1e-6)


def test_a_model_with_no_prediction_is_refused(scored):
    assert "Cox model" in scored({"model": {"formula": "Surv(exp(age), dead) ~ g1 + strata(@site)"}}, status=1)


def test_it_never_replaces_a_file(scored, cli, tmp_path):
    scored({"columns": GENES})
    data = tmp_path / "north.csv"
    before = data.read_bytes()
    assert "exists already" in cli("score", tmp_path / "result", "--data", data, "--out", data, status=1).err
    assert data.read_bytes() == before


def test_a_real_study_that_names_no_columns_is_scored_by_those_that_it_found(cli, tmp_path):
    tables = [rows[GENES] for _, rows in TABLE.groupby("site")]
    sites = [Site(name, table, tmp_path) for name, table in zip("abc", tables, strict=True)]
    save(finish(Board(list("abc"), model=[{"formula": "g1 ~ ."}]), sites)[0], tmp_path / "result")
    tables[0].to_csv(tmp_path / "a.csv", index=False)
    cli("score", tmp_path / "result", "--data", tmp_path / "a.csv", "--out", tmp_path / "scores.csv")
    found = pd.read_csv(tmp_path / "scores.csv")
    np.testing.assert_allclose(found.main_residual, smf.ols("g1 ~ g2 + g3", TABLE).fit().resid[:20])
    assert "PC3" in found
