"""Tables with weights: balance, the effective sample size and the overlap of the scores."""

import json
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import gramfed
from gramfed import GramfedError
from support.threads import all_contribute
from support.trial import CODEBOOK, ROWS, sites, table_plan

WEIGHED = ROWS.assign(w=np.random.default_rng(1).choice([0, 0.01, 0.02, 0.1, np.nan], len(ROWS)))


def table_of(columns, by=None, rows=WEIGHED):
    return gramfed.local(sites(rows), table_plan(columns, by, weights="w")).tables["t"]


def by_hand(rows, values):
    """The weighted mean and survey's variance."""
    x, w = (each[values.notna() & (rows.w > 0)] for each in (values, rows.w))
    return (mean := np.average(x, weights=w)), np.average((x - mean) ** 2, weights=w) * len(x) / (len(x) - 1)


def test_weights_that_are_small_zero_or_missing():
    table, rows = table_of(["crp", "male", "old", "smoker"], "arm"), WEIGHED.dropna(subset="w")
    plain = gramfed.local(sites(rows), table_plan(table.columns, "arm")).tables["t"]
    groups = [rows[rows.arm == "a"], rows[rows.arm == "b"], rows]
    assert table.n == plain.n and table.overlap is None and not table.warnings
    assert table.ess == pytest.approx([each.w.sum() ** 2 / (each.w**2).sum() for each in groups])
    for name, column in table.columns.items():
        assert (column.smd_unweighted, column.counts) == (plain.columns[name].smd, plain.columns[name].counts)
    for name in ("crp", "male", "old"):
        mean, variance = np.transpose([by_hand(each, each.assign(old=1.0 * (each.age >= 65))[name]) for each in groups])
        column = table.columns[name]
        assert [*column.mean, *column.sd**2] == pytest.approx([*mean, *variance])
        assert column.smd == pytest.approx(abs(mean[0] - mean[1]) / np.sqrt(variance[:2].mean()))
    assert table.columns["male"].shares["1"] == pytest.approx(table.columns["male"].mean)
    former = [by_hand(each, (each.smoker == "former").where(each.smoker.notna()).astype(float))[0] for each in groups]
    assert table.columns["smoker"].shares["former"] == pytest.approx(former)


def test_without_groups_and_with_a_group_that_has_no_weight():
    table = table_of(["age", "stage"])
    assert table.columns["age"].mean == pytest.approx([by_hand(WEIGHED, WEIGHED.age)[0]]) and len(table.ess) == 1
    assert not table.plots() and "Effective sample size" in repr(table)
    table = table_of(["age", "stage"], "arm", WEIGHED.assign(w=1.0 * (WEIGHED.arm == "a")))
    assert table.ess[1] == 0 and [column.smd for column in table.columns.values()] == [None, None]
    with pytest.raises(GramfedError, match="negative weight"):
        table_of(["age"], rows=ROWS.assign(w=ROWS.age - 60))


def test_a_group_in_which_few_have_a_weight_is_hidden():
    rows = ROWS.assign(w=(ROWS.arm == "a") * ROWS.age)
    rows.loc[rows.index[rows.arm == "b"][:2], "w"] = 3
    Path("policy.toml").write_text('trust = "members"')
    table = gramfed.local(sites(rows), table_plan(["age", "stage"], "arm", weights="w"), policy="policy.toml").tables[
        "t"
    ]
    age, stage = table.columns.values()
    assert np.isnan([age.mean[1], age.sd[1], stage.shares["i"][1], table.ess[1]]).all()
    assert age.mean[0] == pytest.approx(by_hand(rows[rows.arm == "a"], rows.age[rows.arm == "a"])[0])


@pytest.mark.parametrize("column", ["stage", "male"])
def test_a_share_that_rests_on_one_row_with_a_weight_is_hidden(column):
    is_thinned = (ROWS.arm == "b") & (ROWS[column] == ROWS[column].iloc[0])
    rows = ROWS.assign(w=ROWS.age * ~is_thinned)
    rows.loc[is_thinned.idxmax(), "w"] = 3
    Path("policy.toml").write_text('trust = "members"')
    found = gramfed.local(sites(rows), table_plan([column], "arm", weights="w"), policy="policy.toml")
    shares = np.array(list(found.tables["t"].columns[column].shares.values()))
    assert is_thinned.sum() > 3 and np.isnan(shares[:, 1]).all() and shares[:, 0].sum() == pytest.approx(1)


@pytest.mark.parametrize(("family", "outcome"), [("binomial", "male"), ("gaussian", "day")])
def test_a_score_that_is_a_probability_shows_its_overlap(family, outcome, tmp_path):
    plan = table_plan(["age"], "arm", weights="w") | {"derive": {"w": "abs(predict(score)) + 1"}}
    model = {"name": "score", "formula": f"{outcome} ~ age", "family": family}
    result = gramfed.local(sites(), plan | {"model": [model]})
    result.save(tmp_path)
    overlap = gramfed.load(tmp_path).tables["t"].overlap
    if family == "gaussian":
        assert overlap is None
        return
    score = 1 / (1 + np.exp(-result.models["score"].coef @ [ROWS.age**0, ROWS.age]))
    for arm in CODEBOOK["levels"]["arm"]:
        assert list(overlap.counts[arm]) == np.histogram(score[ROWS.arm == arm], 10, (0, 1))[0].tolist()
    report = (tmp_path / "report.html").read_text()
    assert "Balance before and after weighting" in report and "Overlap of the propensity scores" in report


@pytest.mark.slow
def test_a_real_study_of_lalonde_agrees_with_r(lab, cli):
    if not shutil.which("Rscript") or subprocess.run(["Rscript", "-e", "library(MatchIt); library(survey)"]).returncode:
        pytest.skip("R is not installed, with MatchIt and survey")
    subprocess.run(["Rscript", Path(__file__).with_name("lalonde.R")], check=True)
    rows, answers = pd.read_csv("lalonde.csv"), json.loads(Path("lalonde.json").read_text())
    columns = ["age", "educ", "race", "married", "re74"]
    weights = {
        "inverse": "ifelse(treat == 1, 1/ps, 1/(1 - ps))",
        "overlap": "ifelse(treat == 1, 1 - ps, ps)",
        "trimmed": "ifelse(ps >= 0.1 & ps <= 0.9, inverse, 0)",
    }
    plan = f"""
        sites = ["a", "b", "c"]
        levels.race = ["black", "hispan", "white"]
        derive = {{ps = "predict(score)", arm = "treat == 1", {", ".join(f'{k} = "{v}"' for k, v in weights.items())}}}
        [[model]]
        name = "score"
        formula = "treat ~ {" + ".join(columns)}"
        family = "binomial"
    """
    for name in weights:
        plan += f'[[model]]\nname = "{name}"\nformula = "re78 ~ treat"\nweights = "{name}"\n'
        plan += f'[[table]]\nname = "by_{name}"\ncolumns = {json.dumps(columns)}\nby = "arm"\nweights = "{name}"\n'
    Path("policy.toml").write_text('trust = "members"')
    coordinator = lab.coordinator(plan)
    result = all_contribute(lab, {site: rows[i::3] for i, site in enumerate("abc")}, policy="policy.toml")[0]
    coordinator.ends()
    for name in weights:
        table, model, theirs = result.tables[f"by_{name}"], result.models[name], answers[name]
        assert [*model.coef, *model.se, *table.ess[:2]] == pytest.approx(theirs["coef"] + theirs["se"] + theirs["ess"])
        assert [column.smd for column in table.columns.values()] == pytest.approx(theirs["smd"], abs=1e-8)
        assert [column.smd_unweighted for column in table.columns.values()] == pytest.approx(answers["none"]["smd"])
        assert [*table.columns["re74"].mean[:2], *table.columns["re74"].sd[:2]] == pytest.approx(theirs["re74"])
        assert [list(counts) for counts in table.overlap.counts.values()] == answers["histogram"]
    assert "Verified" in cli("verify").out
