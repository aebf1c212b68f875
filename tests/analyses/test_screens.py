"""[[screen]]: against statsmodels on each outcome's own rows, under the sites' policies, and against limma."""

import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from statsmodels.stats.multitest import multipletests

import gramfed
from gramfed import GramfedError
from gramfed_core.analyses.screens.moderation import moderated, variance_prior
from gramfed_core.plan import parse_plan, plan_from, plan_text
from support.memory import Board, Site, finish

LEVELS = {"group": ["a", "b", "c"]}
GENES = [f"g{i}" for i in range(8)]


def people(rows=90, genes=GENES):
    random = np.random.default_rng(1)
    table = pd.DataFrame(random.normal(size=(rows, len(genes))) * random.uniform(0.5, 2, len(genes)), columns=genes)
    table = table.assign(group=np.resize(["a", "b", "c"], rows), grade=random.normal(50, 9, rows), gender="f")
    table[genes[0]] += 2 * (table.group == "b")
    return table


def split(table):
    """Three sites, of which one has its columns in reverse and one in capitals."""
    a, b, c = (table.iloc[rows] for rows in np.array_split(np.arange(len(table)), 3))
    return [a, b[b.columns[::-1]], c.rename(columns=str.upper)]


def plan(**keys):
    return {"levels": LEVELS, "screen": [{"name": "s", "outcomes": "g*", "formula": "~ group + grade", **keys}]}


def study(folder, tables, keys, policies=({}, {}, {})):
    sites = [
        Site(name, table, folder, **{"trust": "members", **policy})
        for name, table, policy in zip("abc", tables, policies, strict=True)
    ]
    return finish(Board(list("abc"), **keys), sites)[0]


def assert_equals_ols(screen, table, outcomes, formula="~ group + grade"):
    for name in outcomes:
        fit, i = smf.ols(name + formula, table).fit(), screen.outcomes.index(name)
        np.testing.assert_allclose(
            [screen.coef[i], screen.se[i], screen.p[i]], [fit.params, fit.bse, fit.pvalues], 1e-6
        )
        assert screen.rows[i] == fit.nobs


@pytest.mark.parametrize("formula", ["~ group + grade", "~ 0 + group + grade"])
def test_each_outcome_gets_the_fit_of_its_own_rows(formula):
    table = people()
    table.loc[::7, "g1"] = table.loc[60:, "g2"] = table.loc[4, "grade"] = np.nan
    table["g3"] += 1e6 if formula == "~ group + grade" else 1e3
    sites = split(table)
    sites[2] = sites[2].drop(columns="G2")
    result = gramfed.local(sites, plan(formula=formula))
    screen = result.screens["s"]
    assert list(screen.outcomes) == GENES  # and not grade, group or gender
    assert_equals_ols(screen, table, GENES, formula)
    np.testing.assert_allclose(screen.fdr[:, 1], multipletests(screen.p[:, 1], method="fdr_bh")[1])
    assert any("site3 brings no numbers for 1" in warning for warning in result.warnings)


def test_a_list_keeps_its_order_and_names_what_nobody_has():
    table = people().assign(g4=0.1)
    table.loc[table.group == "c", "g1"] = np.nan
    screen = gramfed.local(split(table), plan(outcomes=["g5", "nowhere", "g1", "g4"])).screens["s"]
    assert screen.outcomes == ("g5", "nowhere", "g1", "g4")
    assert list(screen.left_out) == ["nowhere"]
    assert_equals_ols(screen, table, ["g5"])
    np.testing.assert_allclose(screen.coef[2, [0, 1, 3]], smf.ols("g1 ~ group + grade", table.dropna()).fit().params)
    assert np.isnan([screen.coef[2, 2], *screen.coef[1], *screen.p[3]]).all()


def test_the_floor_judges_each_outcome_on_its_own_rows(tmp_path):
    table = people()
    table["g1"] = 1.0 * table.index.isin([5, 50])  # sets two people apart
    table["g2"] = 1.0 * table.index.isin([5, 50, 80])  # one at each site, and enough in the pool
    table.loc[11:, "g3"] = np.nan  # 11 rows for 4 coefficients
    table.loc[(table.group == "c") & (table.index != 2), "g4"] = np.nan  # one person has level c
    table.loc[::2, "g5"] = np.nan
    result = study(tmp_path, split(table), plan())
    screen = result.screens["s"]
    assert set(screen.left_out) == {"g1", "g3", "g4"}
    assert np.isnan(screen.coef[[1, 3, 4]]).all()
    assert_equals_ols(screen, table, ["g0", "g2", "g5", "g6"])
    assert (result.protection, result.rounds) == ("trusted", 3)


def test_a_column_that_a_policy_does_not_list_is_missing_at_that_site(tmp_path):
    table, allowed = people(), {"columns": ("group", "grade", *GENES[1:])}
    result = study(tmp_path, split(table), plan(), (allowed, {}, {}))
    table.loc[:29, "g0"] = np.nan
    assert_equals_ols(result.screens["s"], table, GENES)
    assert result.rounds == 2


@pytest.mark.parametrize(
    ("policy", "keys", "words"),
    [
        ({"trust": "none"}, {}, "trust"),
        ({"columns": ("group", "grade", "g1")}, {"outcomes": ["g1", "g2"]}, "uses g2"),
        ({"columns": ("group", "grade")}, {"outcomes": "g?"}, "lists none of g0"),
        ({"allow_site_means": False}, {}, "allow_site_means"),
        ({"analyses": ("covariance", "model")}, {}, "uses screen"),
    ],
)
def test_a_site_s_policy_can_refuse(policy, keys, words, tmp_path):
    with pytest.raises(GramfedError, match=words):
        study(tmp_path, split(people()), plan(**keys), [policy] * 3)


def test_files_are_read_with_the_plan_s_rules_and_a_bad_cell_is_named(tmp_path):
    table, path = people(), tmp_path / "a.csv"
    written = table.astype({"g1": object, "g2": object})
    written.loc[3, "g1"], written.loc[4, "g2"], written.loc[5, "g3"] = "n.d.", -9, 777
    table.loc[3, "g1"] = table.loc[4, "g2"] = table.loc[5, "g3"] = np.nan
    written.to_csv(path, index=False)
    keys = plan() | {"missing": ["n.d.", "-9"], "column": {"g3": {"missing": ["777"]}}}
    assert_equals_ols(gramfed.local([path], keys).screens["s"], table, GENES)
    with pytest.raises(GramfedError, match=r'a.csv, line 5, column "g1": "n.d."'):
        gramfed.local([path], plan())
    with pytest.raises(GramfedError, match=r"No column of numbers matches x\*"):
        gramfed.local([path], plan(outcomes="x*"))


@pytest.mark.parametrize(
    "form", [{}, {"sep": ";", "decimal": ","}, {"sep": "\t", "na_rep": "NA"}, {"quoting": 2, "lineterminator": "\r\n"}]
)
def test_every_form_of_text_gives_the_same_numbers(form, tmp_path):
    table = people().assign(gender='a, "b"; c')[["g1", "gender", "group", "grade", *GENES[2:], "g0"]]
    table.loc[[0, 40], "g1"] = table.loc[50, ["g2", "g3"]] = table.loc[[9, 89], "g0"] = np.nan
    table.to_csv(tmp_path / "a.csv", index=False, **form)
    assert_equals_ols(gramfed.local([tmp_path / "a.csv"], plan()).screens["s"], table, GENES)


def test_typed_columns_are_read_as_numbers(tmp_path):
    table = people().round(2).assign(g1=lambda rows: (10 * rows.g1).astype(int), g3=lambda rows: rows.g3 > 0)
    table.astype({"g2": "float32"}).to_parquet(tmp_path / "a.parquet")
    screen = gramfed.local([tmp_path / "a.parquet"], plan(outcomes=GENES)).screens["s"]
    assert_equals_ols(screen, table.astype({"g3": int}), GENES)


def test_a_row_of_the_wrong_length_is_refused_although_another_makes_up_for_it(tmp_path):
    lines = people().to_csv(index=False).splitlines()
    lines[60], lines[61] = lines[60] + ",1", lines[61].partition(",")[2]
    (tmp_path / "a.csv").write_text("\n".join(lines))
    with pytest.raises(GramfedError, match="line 61"):
        gramfed.local([tmp_path / "a.csv"], plan())


@pytest.mark.parametrize("formula", ["y ~ a", "~ .", "~ a + offset(b)", "~ a + (1 | id)", "~ 0"])
def test_a_formula_has_only_terms(formula):
    with pytest.raises(GramfedError, match=r"[Ff]ormula"):
        plan_from(plan(formula=formula) | {"sites": list("abc")})


def test_the_plan_and_the_result_survive_being_written(tmp_path):
    stated = plan_from(plan(moderate=True) | {"sites": list("abc")})
    assert parse_plan(plan_text(stated)) == stated
    result = gramfed.local(split(people()), plan(moderate=True))
    result.save(tmp_path)
    np.testing.assert_array_equal(gramfed.load(tmp_path).screens["s"].fdr, result.screens["s"].fdr)
    np.testing.assert_allclose(pd.read_csv(tmp_path / "screens.csv").std_error, result.screens["s"].se.ravel())
    assert "Volcano plot of group: b" in (tmp_path / "report.html").read_text(encoding="utf-8")


def in_r(script, folder):
    if not shutil.which("Rscript"):
        pytest.skip("needs R")
    needs = 'if (!all(c("limma", "bladderbatch") %in% rownames(installed.packages()))) quit(status = 77)\n'
    (folder / "script.R").write_text(needs + script)
    done = subprocess.run(["Rscript", "script.R"], cwd=folder, capture_output=True, text=True, check=False)
    if done.returncode == 77:
        pytest.skip("needs limma and bladderbatch")
    assert not done.returncode, done.stderr


BLADDER = """
library(bladderbatch); library(limma); data(bladderdata)
y <- Biobase::exprs(bladderEset); people <- Biobase::pData(bladderEset)
site <- rep(1:3, length.out = ncol(y))
y[1:50, site == 3] <- NA; y[cbind(51:107, 1:57)] <- NA; y[108, ] <- 7
for (i in 1:3) {
  genes <- if (i == 3) nrow(y):51 else 1:nrow(y)
  write.csv(data.frame(cancer = people$cancer, t(y[genes, ]), check.names = FALSE)[site == i, ], paste0("s", i, ".csv"))
}
fit <- lmFit(y, model.matrix(~ cancer, people))
fit <- if ("legacy" %in% names(formals(eBayes))) eBayes(fit, legacy = TRUE) else eBayes(fit)
se <- fit$stdev.unscaled * sqrt(fit$s2.post)
write.csv(cbind(fit$coefficients, se, fit$p.value, apply(fit$p.value, 2, p.adjust, "BH")), "limma.csv")
"""


@pytest.mark.slow
def test_a_study_under_trust_agrees_with_limma_on_bladderbatch(lab, tmp_path):
    in_r(BLADDER, tmp_path)
    stated = """
    sites = ["s1", "s2", "s3"]
    levels.cancer = ["Biopsy", "Cancer", "Normal"]
    screen = [{name = "s", outcomes = "*_at", formula = "~ cancer", moderate = true}]
    """
    for process in [lab.coordinator(stated), *(lab.client(f"s{i}", "--trust-members") for i in (1, 2, 3))]:
        process.ends()
    screen = gramfed.load(tmp_path / "s2.out").screens["s"]
    expected = pd.read_csv(tmp_path / "limma.csv", index_col=0)
    assert list(screen.outcomes) == list(expected.index)
    assert not screen.left_out
    found = np.hstack([screen.coef, screen.se, screen.p, screen.fdr])
    np.testing.assert_allclose(found, expected.to_numpy(), rtol=1e-6, atol=1e-11)
    np.testing.assert_allclose(np.log(screen.p[:, 1:]), np.log(expected.to_numpy()[:, 7:9]), atol=1e-6)


def test_the_site_is_a_term_and_a_small_site_s_own_numbers_are_hidden(tmp_path):
    table = people().assign(site=["a"] * 45 + ["b"] * 40 + ["c"] * 5)
    tables = [table[table.site == name] for name in "abc"]
    screen = study(tmp_path, tables, plan(formula="~ grade + @site")).screens["s"]
    assert screen.site_rows == {"a": 45, "b": 40, "c": 5}
    expected = smf.ols("g1 ~ grade + site", table).fit().params[["Intercept", "grade", "site[T.b]"]]
    np.testing.assert_allclose(screen.coef[1, :3], expected)
    assert np.isnan([screen.coef[:, 3], screen.p[:, 3]]).all()


def test_moderation_on_variances_whose_prior_is_known():
    """The variances are drawn from the model itself: a prior of 8 degrees of freedom and scale 4."""
    random, df = np.random.default_rng(0), np.resize([3.0, 10.0], 200_000)
    variances = 4 * 8 / random.chisquare(8, len(df)) * random.chisquare(df) / df
    np.testing.assert_allclose(variance_prior(variances, df), (8, 4), 0.02)
    assert variance_prior(np.array([2.0, 2.2]), np.array([5.0, 5.0])) == (np.inf, 2.1)
    posterior, total_df = moderated(np.array([1.0, 9.0]), np.array([2.0, 20.0]), 6, 5)
    np.testing.assert_allclose([posterior, total_df], [[32 / 8, 210 / 26], [8, 22]])


def test_the_dry_run_tells_an_officer_of_the_outcomes(cli, tmp_path):
    people().to_csv(tmp_path / "a.csv", index=False)
    (tmp_path / "study.toml").write_text(plan_text(plan_from(plan() | {"sites": list("abc")})))
    flags = "--data", tmp_path / "a.csv", "--plan", tmp_path / "study.toml", "--trust-members"
    shown = " ".join(cli("client", "--dry-run", *flags).out.split())
    assert "each of 8 columns (g0, g1" in shown
    assert "only the name and kind leave" not in shown
