"""[[table]] against R, and as its users meet it."""

import json

import numpy as np
import pandas as pd
import pytest

import gramfed
from gramfed import GramfedError
from gramfed_core.errors import PlanError, PolicyError
from support.consortium import AUTO, Group
from support.threads import all_contribute, in_thread
from support.trial import ANSWERS, CODEBOOK, ROWS, sites, table_plan


def table_of(columns, by=None, rows=ROWS, **keys):
    return gramfed.local(sites(rows), table_plan(columns, by, **keys)).tables["t"]


@pytest.mark.parametrize("by", ["arm", "stage"])
def test_a_table_is_rs(by):
    expected = ANSWERS["tables"][by]
    result = gramfed.local(sites(), table_plan(expected, by, tests=True))
    table = result.tables["t"]
    assert table.groups == (*CODEBOOK["levels"][by], "all") and result.rounds <= 4 and not table.warnings
    assert table.n == (*ROWS.groupby(by).size(), 420) and result.n == 420
    for name, theirs in expected.items():
        ours = table.columns[name]
        assert list(ours.missing) == theirs["missing"]
        assert {level: list(counts) for level, counts in ours.counts.items()} == theirs.get("counts", {})
        found = [ours.smd, ours.test.statistic, ours.test.p]
        np.testing.assert_allclose(found, [theirs[key] for key in ("smd", "statistic", "p")], rtol=1e-8)
        if "mean" in theirs:
            np.testing.assert_allclose([ours.mean, ours.sd], [theirs["mean"], theirs["sd"]], rtol=1e-12)
    for name in ("age", "crp", "day", "male", "old"):
        ours, quartiles = table.columns[name], np.array(expected[name]["quartiles"])
        np.testing.assert_allclose([ours.q1, ours.median, ours.q3], quartiles, rtol=1e-14)  # R wrote 15 digits
        assert all(ours.exact) and not ours.quartile_error.any()


def test_with_common_rows_a_table_and_a_model_cost_each_other_nothing():
    model = {"model": [{"formula": "age ~ smoker"}]}
    result, alone = (gramfed.local(sites(), plan | model) for plan in (table_plan(["age", "crp"]), CODEBOOK))
    assert result.moments == alone.moments and result.columns == ("age",) and result.n == 370
    table = result.tables["t"]
    assert (table.groups, table.n, table.columns["crp"].missing, table.columns["age"].smd) == (
        ("all",),
        (420,),
        (70,),
        None,
    )
    np.testing.assert_allclose([column.mean[0] for column in table.columns.values()], ROWS[["age", "crp"]].mean())


def test_groups_may_be_derived_empty_or_missing_and_a_site_may_lack_a_column():
    rows = ROWS.assign(crp=ROWS.crp.where(ROWS.site > 1), nothing=np.nan)
    table, men = table_of(["crp", "nothing"], "old", rows, subset="male == 1"), rows[rows.male == 1]
    assert table.groups == ("0", "1", "all") and table.columns["nothing"].missing == table.n
    np.testing.assert_allclose(table.columns["crp"].mean[:2], men.crp.groupby(men.age >= 65).mean())
    assert "hidden" not in repr(table)

    rows = ROWS[ROWS.smoker != "former"]
    table, known = table_of(["age", "stage"], "smoker", rows, tests=True), rows.dropna(subset="smoker")
    assert table.n[1:] == (0, sum(known.smoker == "current"), len(known))
    assert table.columns["age"].test.name == "Welch's t test" and table.columns["stage"].test.df == 2


def test_means_and_quartiles_can_be_left_unasked():
    result = gramfed.local(sites(), table_plan(["crp"], "arm", quartiles=False))
    assert result.rounds == 1 and result.tables["t"].columns["crp"].median is None
    column = table_of(["age"], "arm", means=False).columns["age"]
    assert column.mean is None and column.smd is None and column.median[-1] == ROWS.age.median()


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"columns": []}, "is missing"),
        ({"columns": ["age", "Age"]}, "twice"),
        ({"by": "age"}, r"under \[levels\]"),
        ({"by": "@ward"}, "must be a column or"),
        ({"tests": True}, "needs `by`"),
        ({"tests": "yes"}, "true or false"),
        ({"weights": "age", "quartiles": True}, "second table"),
        ({"weights": "age", "by": "arm", "tests": True}, "fit a"),
        ({"nonparametric": True}, "needs `by`"),
        ({"nonparametric": ["crp"], "by": "arm"}, "not among"),
    ],
)
def test_what_a_table_cannot_be_is_refused(keys, words):
    with pytest.raises(PlanError, match=words):
        gramfed.local(sites(), {"table": {"columns": ["age"]} | keys})


@pytest.mark.parametrize(("column", "by"), [("band", None), ("age", "band")])
def test_a_row_for_which_a_category_fails_is_refused_and_not_miscounted(column, by):
    plan = table_plan([column], by, means=False) | {"derive": {"band": "cut(log(male), c(-1, 0, 1))"}}
    with pytest.raises(GramfedError, match="male"):
        gramfed.local(sites(), plan)


def test_a_table_with_no_rows_says_so():
    with pytest.raises(GramfedError, match="No row meets"):
        table_of(["age"], subset="age > 200")


def test_it_is_saved_loaded_shown_and_tidied(tmp_path):
    labelled = {"column": {"crp": {"label": "C-reactive protein", "unit": "mg/l"}}}
    result = gramfed.local(sites(), table_plan(["crp", "smoker", "old"], "arm", tests=True) | labelled)
    result.save(tmp_path)
    stored = json.loads((tmp_path / "result.json").read_text())["tables"]["t"]
    assert stored["columns"]["smoker"]["counts"] == ANSWERS["tables"]["arm"]["smoker"]["counts"]
    table = gramfed.load(tmp_path).tables["t"]
    pd.testing.assert_frame_equal(table.tidy(), result.tables["t"].tidy())
    never = table.tidy().query("level == 'never' and group == 'all'").iloc[0]
    assert (never["count"], never.share) == (count := sum(ROWS.smoker == "never"), count / 370)
    printed = table.frame().set_index("")
    assert printed.loc["  never", "All"] == f"{count} ({count / 370:.1%})"
    assert "C-reactive protein (mg/l)" in printed.index
    assert "were dropped" not in (tmp_path / "report.html").read_text()
    with pytest.raises(GramfedError, match="Tables cannot be worked out"):
        gramfed.analyze(tmp_path)


@pytest.fixture
def rehearse(tmp_path):
    def rehearsed(rows, plan, policy='trust = "members"'):
        (tmp_path / "policy.toml").write_text(policy)
        return gramfed.local(sites(rows), plan, policy=tmp_path / "policy.toml")

    return rehearsed


@pytest.mark.parametrize(("policy", "words"), [("", "trust"), ('trust = "members"\nanalyses = ["linear"]', "table")])
def test_a_table_needs_trust_and_a_policy_that_allows_its_kind(rehearse, policy, words):
    with pytest.raises(PolicyError, match=words):
        rehearse(ROWS, table_plan(["age"]), policy)


def test_under_trust_a_tiny_site_an_outlier_a_rare_level_and_a_model_change_nothing(rehearse):
    rows = ROWS.copy()
    rows.loc[:2, "site"], rows.loc[5, "crp"], rows.loc[9, "day"] = 4, 1e9, np.nan
    rows.loc[rows.index[rows.smoker == "current"][1:], "smoker"] = "never"
    plan = table_plan(["age", "crp", "smoker"], "arm", tests=True)
    table = rehearse(rows, plan | {"model": [{"formula": "day ~ age"}]}).tables["t"]
    pd.testing.assert_frame_equal(table.tidy(), gramfed.local(sites(rows), plan).tables["t"].tidy(), check_exact=True)
    assert table.columns["smoker"].counts["current"][-1] == 1


def test_the_floor_costs_a_table_only_a_small_group_and_the_means_of_a_column_that_one_person_has(rehearse):
    rows = ROWS.assign(dose=(ROWS.index == 7) * 12.5, arm=["b"] * 2 + ["a"] * 418)
    table = rehearse(rows, table_plan(["age", "dose"], "arm")).tables["t"]
    age, dose = table.columns.values()
    np.testing.assert_allclose(age.mean, [rows.age[2:].mean(), np.nan, rows.age.mean()])
    assert table.n == (418, 2, 420) and np.isnan(dose.mean).all() and dose.median[-1] == 0
    assert 'no means of "dose"' in table.warnings[0] and "fewer than 3 people" in table.warnings[1]


@pytest.mark.slow
def test_a_real_trial_with_a_centre_of_three_patients(lab, shared, cli):
    files = {path.stem: path for path in sorted((shared / "indo").glob("*.csv"))}
    paper, rows = json.loads((shared / "indo" / "paper.json").read_text()), pd.concat(map(pd.read_csv, files.values()))
    table = '[[table]]\nname = "t"\ncolumns = ["age", "risk", "gender", "bleed"]\nby = "rx"\n'
    (lab.folder / "policy.toml").write_text('trust = "members"')
    model = paper["models"][1]["plan"] + "checks = true\n"
    coordinator = lab.coordinator(f"sites = {json.dumps(list(files))}\n{paper['plan']}{model}{table}")
    result = all_contribute(lab, files, policy=lab.folder / "policy.toml")[0]
    coordinator.ends()
    table = result.tables["t"]
    assert table.n == (307, 295, 602) and table.columns["gender"].counts["male"] == (60, 66, 126)
    for name in ("age", "risk"):
        expected = rows[rows.rx == "placebo"][name].describe()[["mean", "std", "25%", "50%", "75%"]]
        found = [getattr(table.columns[name], key)[0] for key in ("mean", "sd", "q1", "median", "q3")]
        np.testing.assert_allclose(found, expected, rtol=1e-13)
    assert sum(result.models["adjusted"].checks.events) == 79
    assert "Verified" in cli("verify").out


@pytest.mark.slow
def test_a_consortium_answers_net_table(lab):
    group = Group(
        lab, policy=AUTO + 'trust = "members"\nanalyses = ["table"]', codebook='[derive]\nhigh = "x2 > 0"'
    ).enrol()
    asking = in_thread(group.net.table, "x1", by="high", tests=True)
    while not asking.done():
        for site in group.sites:
            group.visit(site)
    x1, x2 = group.pooled().T[:2]
    np.testing.assert_allclose(asking.result().columns["x1"].mean, [x1[x2 <= 0].mean(), x1[x2 > 0].mean(), x1.mean()])
