"""A model's predictions and residuals as variables of the same plan, against statsmodels on the pooled rows."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf

import gramfed
from gramfed_core.errors import PlanError, PolicyError
from support.totals import run


def site(seed, n=150):
    random = np.random.default_rng(seed)
    age, stage = random.normal(60, 10, n).round(1), random.choice(["i", "ii", "iii"], n)
    treated = random.binomial(1, 1 / (1 + np.exp(3 - 0.045 * age - 0.5 * (stage == "iii"))))
    y = (0.1 * age + treated + random.normal(size=n)).round(2)
    counts = {"visits": random.poisson(age / 30), "years": random.integers(1, 4, n)}
    return pd.DataFrame({"age": age, "stage": stage, "treated": treated, "y": y, "died": 1 * (y > 7), **counts})


SITES = [site(seed) for seed in range(3)]
ROWS = pd.concat(SITES, ignore_index=True)
SCORE = {"name": "propensity", "formula": "treated ~ age + stage", "family": "binomial"}
DERIVE = {"ps": "predict(propensity)", "w": "ifelse(treated == 1, 1/ps, 1/(1 - ps))"}
WEIGHTED = {"name": "effect", "formula": "y ~ treated", "weights": "w"}


def plan(*models, derive=None, **keys):
    return {"levels": {"stage": ["i", "ii", "iii"]}, "derive": DERIVE | (derive or {}), "model": list(models), **keys}


def scored(rows=ROWS):
    ps = smf.glm(SCORE["formula"], rows, family=sm.families.Binomial()).fit(tol=1e-12).predict(rows)
    return rows.assign(ps=ps, w=np.where(rows.treated == 1, 1 / ps, 1 / (1 - ps)))


def assert_agrees(model, expected):
    assert model.n == expected.nobs
    np.testing.assert_allclose(model.coef, expected.params, rtol=1e-6)
    np.testing.assert_allclose(model.se, expected.bse, rtol=1e-6)


@pytest.mark.parametrize("rows", ["common", "own"])
def test_weights_from_a_later_model_of_the_plan_get_robust_errors(rows):
    classical = WEIGHTED | {"name": "classical", "errors": "classical"}
    models = gramfed.local(SITES, plan(WEIGHTED, classical, SCORE, rows=rows)).models
    expected = smf.wls("y ~ treated", ROWS, weights=scored().w)
    assert_agrees(models["effect"], expected.fit(cov_type="HC0"))
    assert_agrees(models["classical"], expected.fit())


@pytest.mark.slow
def test_a_real_study_trims_bands_and_tabulates_the_score(tmp_path):
    trimmed = WEIGHTED | {"subset": "ps > 0.3 & ps < 0.6"}
    banded = {"name": "banded", "formula": "died ~ band + treated", "family": "binomial"}
    table = {"columns": ["ps", "age"], "by": "treated"}
    stated = plan(SCORE, trimmed, banded, derive={"band": "cut(ps, c(0.2, 0.4, 0.5, 1))"}, table=[table])
    stated["levels"]["treated"] = [0, 1]
    study = run(tmp_path, SITES, stated, trust="members")
    result, rows = study.result, scored()
    assert not result.failed and result.protection == "trusted"
    assert result.models["propensity"].n == len(ROWS) > (rows.ps > 0.2).sum()
    kept = rows.query("0.3 < ps < 0.6")
    assert_agrees(result.models["effect"], smf.wls("y ~ treated", kept, weights=kept.w).fit(cov_type="HC0"))
    rows["band"] = pd.cut(rows.ps, [0.2, 0.4, 0.5, 1])
    assert_agrees(result.models["banded"], smf.logit("died ~ band + treated", rows).fit(disp=0))
    [summary] = result.tables.values()
    np.testing.assert_allclose(summary.columns["ps"].mean[:2], rows.groupby("treated").ps.mean(), rtol=1e-6)
    assert "count" in [entry["event"] for entry in study.sites[0].home.ledger.entries()]


def test_residuals_and_links_build_on_each_other_and_predict_afterwards():
    first = {"name": "first stage", "formula": "visits ~ age + offset(log(years))", "family": "poisson"}
    second = {"name": "second", "formula": 'y ~ residuals(`first stage`) + predict(propensity, type = "link")'}
    third = {"name": "third", "formula": "I(residuals(second)^2) ~ age"}
    models = gramfed.local(SITES, plan(third, second, first, SCORE, bootstrap={"replicates": 20})).models
    counts = smf.glm("visits ~ age", ROWS, family=sm.families.Poisson(), exposure=ROWS.years).fit(tol=1e-12)
    rows = scored().assign(r=counts.resid_response, logit=lambda t: np.log(t.ps / (1 - t.ps)))
    expected = smf.ols("y ~ r + logit", rows).fit()
    assert_agrees(models["second"], expected)
    assert_agrees(models["third"], smf.ols("square ~ age", rows.assign(square=expected.resid**2)).fit())
    np.testing.assert_allclose(models["second"].predict(ROWS), expected.fittedvalues, rtol=1e-6)


def test_a_stored_result_predicts_from_a_score_among_its_terms(tmp_path):
    gramfed.local(SITES, plan({"name": "adjusted", "formula": "y ~ ps + years"}, SCORE)).save(tmp_path / "result")
    loaded, expected = gramfed.load(tmp_path / "result"), smf.ols("y ~ ps + years", scored()).fit()
    np.testing.assert_allclose(loaded.models["adjusted"].predict(ROWS), expected.fittedvalues, rtol=1e-6)
    assert "ps" not in loaded.moments.columns


def test_common_rows_are_those_with_every_column_and_own_rows_are_not():
    sites = [each.assign(y=each.y.mask(each.index < 10)) for each in SITES]
    common, own = (gramfed.local(sites, plan(SCORE, WEIGHTED, rows=rows)).models for rows in ("common", "own"))
    assert [each[name].n for each in (common, own) for name in ("propensity", "effect")] == [420, 420, 450, 420]


@pytest.mark.parametrize(
    ("score", "reason"),
    [({"subset": "age > 200"}, "has no estimate. No row"), ({"formula": "treated ~ age + sure"}, "separation")],
)
def test_an_analysis_fails_with_the_model_that_it_reads(score, reason):
    last = {"name": "last", "formula": "age ~ predict(effect)"}
    derive = {"sure": "treated == 1 & age > 70"}
    result = gramfed.local(SITES, plan(SCORE | score, WEIGHTED, last, {"formula": "y ~ age"}, derive=derive))
    assert 'model "propensity"' in result.failed["effect"] and reason in result.failed["effect"]
    assert 'model "effect"' in result.failed["last"] and "model4" in result.models


@pytest.mark.parametrize(
    ("stated", "words"),
    [
        (plan(SCORE | {"formula": "treated ~ ps"}), '"propensity" depends on its own fitted values'),
        (plan(SCORE | {"weights": "w"}), '"propensity" depends on its own'),
        (plan(SCORE | {"subset": "ps > 0.1"}), '"propensity" depends on its own'),
        (plan(SCORE, WEIGHTED, subset="ps > 0.1"), '"propensity" depends on its own'),
        (
            plan(SCORE | {"subset": "residuals(effect) > 0"}, WEIGHTED),
            'own fitted values, through "(effect|propensity)"',
        ),
        (plan(SCORE | {"name": "propensty"}, WEIGHTED), 'no model whose `name` is "propensity". Did you mean'),
        (plan(SCORE, columns=["age", "ps"]), r"Put it in a \[\[table\]\]"),
        (plan(SCORE, derive={"r": 'residuals(propensity, type = "deviance")'}), 'takes type = "response"'),
        (plan({"name": "propensity", "formula": "Surv(age, died) ~ y"}), "is a Cox model"),
        (plan({"name": "propensity", "formula": "y ~ age", "effects": "fixed", "unit": "@site"}), "fixed effects"),
    ],
)
def test_refusals(stated, words):
    with pytest.raises(PlanError, match=words):
        gramfed.local(SITES, stated)


@pytest.mark.parametrize("trust", [{}, {"trust": "members"}])
@pytest.mark.parametrize(
    ("bad", "words"),
    [
        ({"model": {"formula": "y ~ treated", "weights": "negative"}}, "is a negative weight"),
        ({"model": {"formula": "y ~ treated", "weights": "infinite"}}, "divides by 0"),
        ({"model": {"formula": "y ~ predict(partial)"}}, "a level that the model could not estimate"),
        ({"model": {"formula": "y ~ age", "subset": "predict(partial) > 0"}}, "a level that the model could not"),
        ({"model": {"formula": "visits ~ ps", "family": "binomial"}}, "is not 0 or 1"),
        ({"curve": {"formula": "Surv(years, died) ~ 1", "weights": "negative"}}, "is a negative weight"),
        ({"table": {"columns": ["age"], "by": "stage", "weights": "infinite"}}, "divides by 0"),
    ],
)
def test_a_bad_fitted_value_costs_only_the_analysis_that_reads_it(bad, words, trust, caplog):
    derive = {"negative": 'ifelse(@site == "b", -w, w)', "infinite": 'w / ifelse(@site == "b", treated, 1)'}
    partial = {"name": "partial", "formula": "y ~ stage", "subset": 'stage != "iii"'}
    stated = plan(SCORE, partial, WEIGHTED | {"errors": "classical"}, derive=derive, rows="own")
    stated |= {kind: [*stated.get(kind, ()), keys | {"name": "bad"}] for kind, keys in bad.items()}
    result = gramfed.local(dict(zip("abc", SITES, strict=True)), stated, **trust)
    assert_agrees(result.models["effect"], smf.wls(WEIGHTED["formula"], ROWS, weights=scored().w).fit())
    assert list(result.failed) == ["bad"]
    if trust:  # only the site itself learns the cause, which names a row
        assert words in caplog.text and "usual cause is a fitted value" in result.failed["bad"]
    else:
        assert words in result.failed["bad"]


def test_even_two_plain_linear_models_need_trust(tmp_path):
    stated = {"model": [{"name": "a", "formula": "y ~ age"}, {"name": "b", "formula": "visits ~ predict(a)"}]}
    with pytest.raises(PolicyError, match='model "b" needs more than one matrix'):
        run(tmp_path, SITES, stated)


def test_the_floor_judges_a_fitted_value_before_it_is_summed(tmp_path):
    top = np.sort(scored().ps)[-3:-1].mean()
    few = {"name": "few", "formula": "y ~ treated", "subset": f"ps > {top}"}
    flag = {"name": "flag", "formula": f"y ~ I(ps > {top})"}
    study = run(tmp_path, SITES, plan(SCORE, few, flag, WEIGHTED), trust="members")
    assert "min_rows" in study.result.failed["few"] and "min_count" in study.result.failed["flag"]
    assert list(study.result.models) == ["propensity", "effect"]
    read = [total.query for total in study.totals if total.query.fits]
    assert read and not any(query.rows.subsets or "I(ps" in query.describe() for query in read)


@pytest.mark.parametrize(
    "model",
    [
        {"formula": "treated ~ log(age)*stage + I(years > 1) + excess + band", "family": "binomial"},
        {"formula": "visits ~ I(age^2) + offset(log(years))", "family": "poisson"},
    ],
)
def test_an_earlier_fit_can_be_written_out_for_a_later_plan(model):
    derive = {"excess": "pmax(months - 20, 0)", "months": "12*years - y", "band": "cut(y, c(-9, 6, 99))"}
    levels = {"stage": ["i", "ii", "iii"]}
    earlier = gramfed.local(SITES, {"levels": levels, "derive": derive, "model": model}).models["main"]
    later = {"levels": levels, "derive": {"score": earlier.expression()}, "model": {"formula": "y ~ score"}}
    expected = smf.ols("y ~ score", ROWS.assign(score=earlier.predict(ROWS))).fit()
    assert_agrees(gramfed.local(SITES, later).models["main"], expected)


def test_a_spline_is_not_written_out():
    model = gramfed.local(SITES, {"model": {"formula": "y ~ ns(age, knots = 60, Boundary.knots = c(30, 90))"}})
    with pytest.raises(gramfed.GramfedError, match="Put both models in one plan"):
        model.models["main"].expression()


@pytest.mark.slow
def test_a_long_typed_score_takes_memory_in_proportion_to_its_length():
    def peak(terms):
        score = " + ".join(f"0.01*(age > {30 + i / 5})" for i in range(terms))
        stated = {"derive": {"ps": f"1/(1 + exp(-({score})))"}, "model": {"formula": "y ~ 1", "weights": "ps"}}
        tracemalloc.start()
        gramfed.local(SITES, stated, trust="members")
        found = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return found

    peak(1)  # for the imports
    assert peak(200) < 5 * peak(50)


def test_a_dry_run_needs_no_fitted_value(cli, tmp_path):
    SITES[0].to_csv(tmp_path / "a.csv", index=False)
    (tmp_path / "plan.toml").write_text(
        'sites = ["a", "b", "c"]\n[derive]\nband = "cut(predict(first), c(0, 6, 99))"\n'
        '[[model]]\nname = "first"\nformula = "y ~ age"\n[[model]]\nformula = "visits ~ band"\n'
    )
    said = cli("client", "--dry-run", "--plan", tmp_path / "plan.toml", "--data", tmp_path / "a.csv", "--trust-members")
    assert "up to 150" in said.out and "predict(first)" in said.out
