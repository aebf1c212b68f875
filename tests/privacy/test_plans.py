"""What a plan with [privacy] may ask, and that its estimators are the usual ones where the noise is 0."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from statsmodels.duration.survfunc import SurvfuncRight

import gramfed
from gramfed_core.disclosure import noise
from gramfed_core.errors import DataError, PlanError, StudyError
from gramfed_core.need import need_of
from gramfed_core.plan import parse_plan, plan_from, plan_text
from noisy_people import RANGES, TERMS, labelled, people, private_plan, run, seeded_sampler

TABLE = people(0, 1_500)
TABLE |= {name: TABLE[name].clip(*ends) for name, ends in RANGES.items()} | {"time": 30 * np.ceil(TABLE["time"] / 31)}
FRAME = pd.DataFrame(labelled(TABLE))


@pytest.fixture
def exact(monkeypatch):
    """Rehearses a plan on two sites with next to no noise."""
    monkeypatch.setattr(noise, "share_sd", lambda *_: 1_000.0)
    return lambda plan: gramfed.local([FRAME[:700], FRAME[700:]], plan)


@pytest.mark.parametrize(("kind", "fit", "outcome"), [("linear", smf.ols, "sbp"), ("logistic", smf.logit, "ill")])
def test_models_are_those_of_statsmodels(kind, fit, outcome, exact):
    model, expected = exact(private_plan(kind)).models["main"], fit(f"{outcome} ~ {TERMS}", FRAME).fit(disp=0)
    order = ["Intercept", "age", "bmi", "dose", "sex[T.m]", "arm[T.drug]"]
    assert (abs(model.coef - expected.params[order]) < 0.03 * expected.bse[order]).all()
    np.testing.assert_allclose(model.se, expected.bse[order], rtol=0.05)
    np.testing.assert_allclose(model.tidy(library="pandas")["std_error"], model.se)


def test_the_covariance_a_table_and_a_curve_are_those_of_the_pooled_rows(exact, tmp_path):
    plan = private_plan(
        "covariance", "table", curve=[{"name": "km", "formula": "Surv(time, died) ~ 1", "times": [300, 600]}]
    )
    result = exact(plan)
    np.testing.assert_allclose(result.covariance, FRAME[list(result.columns)].cov(), rtol=1e-3, atol=0.01)
    table, by_arm = result.tables["one"], FRAME.groupby("arm")
    assert table.n == (*by_arm.size(), len(FRAME))
    assert table.columns["sex"].counts["m"][:2] == tuple(pd.crosstab(FRAME.sex, FRAME.arm).loc["m"])
    np.testing.assert_allclose(table.columns["age"].mean[:2], by_arm.age.mean(), rtol=1e-4)
    np.testing.assert_allclose(table.columns["age"].sd[:2], by_arm.age.std(), rtol=1e-4)
    curve = SurvfuncRight(FRAME.time, FRAME.died)
    at = np.isin(curve.surv_times, [300, 600])
    np.testing.assert_allclose(result.curves["km"].survival[0], curve.surv_prob[at], rtol=1e-4)
    np.testing.assert_allclose(result.curves["km"].se[0], curve.surv_prob_se[at], rtol=1e-3)
    result.save(tmp_path)
    with pytest.raises(DataError, match="carry noise"):
        gramfed.analyze(tmp_path, "sbp ~ age")


def test_a_covariance_that_the_noise_swamps_is_still_valid(monkeypatch):
    monkeypatch.setattr(noise, "add_noise", seeded_sampler(0))
    for seed in range(10):
        result = run(private_plan("covariance"), people(seed, 100))
        assert np.linalg.eigvalsh(result.covariance)[0] > -1e-9
        assert (abs(result.correlation_ci) <= 1).all()


def test_a_model_that_the_noise_swamps_has_no_estimate(monkeypatch):
    monkeypatch.setattr(noise, "add_noise", seeded_sampler(0))
    with pytest.raises(StudyError, match="noise drowns"):
        run(private_plan("linear", epsilon=0.1), TABLE)


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"model": [{"formula": "ill ~ age", "family": "poisson"}]}, "family poisson"),
        ({"model": [{"formula": "Surv(time, died) ~ age"}]}, "no Surv"),
        ({"model": [{"formula": "sbp ~ age", "errors": "hc1"}]}, "`errors`"),
        ({"model": [{"formula": "sbp ~ age", "weights": "bmi"}]}, "`weights`"),
        ({"model": [{"formula": "sbp ~ age + offset(bmi)"}]}, "offset"),
        ({"model": [{"formula": "sbp ~ age + @site"}]}, "@site"),
        ({"columns": ["age"], "require": ["@site"]}, "cannot be combined.*@site"),
        ({"model": [{"formula": "sbp ~ log(age)"}]}, r'"log\(age\)" under \[derive\]'),
        ({"model": [{"formula": "sbp ~ height + age + weight"}]}, 'missing for "height", "weight"'),
        ({"table": [{"columns": ["age"], "by": "arm", "tests": True}]}, "`tests`"),
        ({"curve": [{"formula": "Surv(age, time, died) ~ 1"}]}, r"must be Surv\(time, status\)"),
        ({"columns": ["age"], "bootstrap": {}}, "the bootstrap"),
        ({"columns": ["age"], "dates": {"age": "days"}}, "`dates`"),
        ({"columns": ["age"], "column": {"age": {"range": [0, float("inf")]}}}, 'missing for "age"'),
        ({}, "name its `columns`"),
    ],
)
def test_anything_else_is_refused_by_name(keys, words):
    with pytest.raises(PlanError, match=words):
        need_of(plan_from(private_plan(**keys)).question)


def test_the_plan_that_sites_approve_states_the_privacy():
    plan = plan_from(private_plan("table", privacy={"epsilon": 0.5, "delta": 1e-8, "unit": "id", "max_rows": 2}))
    assert parse_plan(plan_text(plan)) == plan


def test_the_commands_say_what_a_plan_lacks_costs_and_sends(tmp_path, monkeypatch, cli):
    def gramfed_says(*words, status=0):
        said = cli(*words, status=status)
        return " ".join((said.out + said.err).split())

    monkeypatch.chdir(tmp_path)
    FRAME.to_csv("rows.csv", index=False)
    (tmp_path / "bare.toml").write_text('columns = ["age"]\n[privacy]\nepsilon = 3\n')
    (tmp_path / "study.toml").write_text(plan_text(plan_from(private_plan("linear", "curve", epsilon=6))))
    (tmp_path / "policy.toml").write_text("epsilon = 8\n")
    assert "a range, which is missing for: age, bmi" in gramfed_says("plan", "rows.csv")
    assert 'missing for "age"' in gramfed_says("plan", "bare.toml", status=1)
    assert "costs each site ε = 6" in gramfed_says("plan", "study.toml")
    assert "This is a rehearsal" in gramfed_says("local", "--data", "rows.csv", "--plan", "study.toml")
    said = gramfed_says("client", "--dry-run", "--data", "rows.csv", "--plan", "study.toml", "--policy", "policy.toml")
    assert "will have spent ε = 6.00 of its 8" in said
    assert "counts of events and censorings" in said
