"""Multiple imputation, against mice's answers, which impute_answers.R stored."""

import gzip
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import gramfed
from gramfed import GramfedError
from gramfed_core.analyses.imputation import method as impute
from gramfed_core.analyses.imputation.copies import Copy
from gramfed_core.analyses.imputation.pooling import pooled
from support.memory import Board, finish, sites_of

ANSWERS = json.loads(gzip.decompress(Path(__file__).with_name("impute_answers.json.gz").read_bytes()))
ROWS = pd.DataFrame(ANSWERS["rows"])
SITES = [rows for _, rows in ROWS.groupby("site")]
LEVELS = {"stage": ["I", "II", "III"]}
TERMS = "age + bmi + chol + smoker + stage"
MODELS = {
    "linear": {"formula": f"sbp ~ {TERMS}"},
    "logistic": {"formula": f"died ~ {TERMS}", "family": "binomial"},
    "cox": {"formula": f"Surv(time, status) ~ {TERMS} + strata(@site)"},
}


def study(formula="sbp ~ age + bmi", sites=SITES, plan=(), **keys):
    return gramfed.local(sites, {"levels": LEVELS, "model": [{"formula": formula, "impute": 3, **keys}], **dict(plan)})


def fitted(*arguments, **keys):
    return study(*arguments, **keys).models["main"]


@pytest.mark.parametrize(
    ("name", "m"), [("linear", 20), *(pytest.param(name, 30, marks=pytest.mark.slow) for name in ("logistic", "cox"))]
)
def test_it_agrees_with_mice_within_the_noise_of_the_draws(name, m):
    """The terms are numbers, a flag and a category, and one site has no cholesterol at all."""
    model = fitted(**MODELS[name], impute=m)
    coef, se, fmi = (np.array(ANSWERS[name][key]) for key in ("coef", "se", "fmi"))
    assert model.n == len(ROWS) and model.imputation.imputed == ROWS.isna().sum()[lambda gaps: gaps > 0].to_dict()
    assert (abs(model.coef - coef) / se < 0.03 + 3 * np.sqrt(fmi / m)).all()
    assert (abs(model.se / se - 1) < 0.01 + 3 * fmi / np.sqrt(2 * m)).all()
    assert (abs(model.imputation.fmi - fmi) < 0.01 + 3 * fmi * (1 - fmi) * np.sqrt(2 / m)).all()


def test_rubin_s_rules_are_mice_s():
    fits = [gramfed.local(ROWS[i : i + 20], {"model": [{"formula": "sbp ~ age"}]}).models["main"] for i in (0, 20, 40)]
    model = pooled(fits, str, seed=1, steps=0, imputed={"age": 5})
    found = {"estimate": model.coef, "se": model.se, "p": model.p, "high": model.ci[:, 1]} | vars(model.imputation)
    for key, expected in ANSWERS["rules"].items():
        assert found[key] == pytest.approx(expected, rel=1e-9), key
    assert model.r2 is model.sigma is model.aic is None


def test_the_seed_decides():
    first, again, other = fitted(seed=7), fitted(sites=SITES[::-1], seed=7), fitted(seed=8)
    assert (first.coef == again.coef).all() and (first.coef != other.coef).all()


def test_with_no_gap_it_is_the_plain_fit_and_a_missing_outcome_costs_its_row():
    sites = [site.assign(sbp=site.sbp.where(site.age != 60)) for site in SITES]
    result, plain = study("sbp ~ age", sites), gramfed.local(sites, {"model": [{"formula": "sbp ~ age"}]})
    model = result.models["main"]
    assert [*model.coef, *model.se] == pytest.approx([*plain.models["main"].coef, *plain.models["main"].se], rel=1e-14)
    assert (model.n, result.rounds, model.imputation.imputed) == ((ROWS.age != 60).sum(), 2, {})


@pytest.mark.parametrize("rows", ["common", "own"])
def test_it_neither_takes_nor_narrows_another_model_s_rows(rows):
    models = [{"formula": "sbp ~ bmi + chol", "impute": 2}, {"formula": "sbp ~ bmi"}]
    result = gramfed.local(SITES, {"rows": rows, "model": models})
    assert [model.n for model in result.models.values()] == [len(ROWS), ROWS.bmi.count()]


def test_awkward_terms_and_sites():
    """An empty reference level, a collinear term, a huge offset, a derived gap, and sites of one row and of none."""
    rows = ROWS.assign(bmi=ROWS.bmi + 1e9, smoker=ROWS.smoker.fillna(9))
    plan = {"levels": {"stage": ["0", *LEVELS["stage"]]}, "derive": {"smokes": "ifelse(smoker == 9, NA, smoker)"}}
    sites = [rows[:1], rows[1:], rows[:5].assign(age=-1)]
    model = fitted("sbp ~ age + bmi + chol + I(2 * chol) + smokes + stage", sites, plan, impute=6, subset="age > 0")
    assert (model.n, model.dropped, model.empty_levels) == (len(ROWS), ("I(2 * chol)",), {"stage": ("0",)})
    coef, se = (np.array(ANSWERS["linear"][key][1:]) for key in ("coef", "se"))
    assert (abs(np.delete(model.coef, [0, 4]) - coef) < se).all()


def test_what_a_statistician_does_with_it():
    model = fitted("died ~ stage + bmi * smoker", family="binomial", errors="hc0", impute=2)
    table = model.tidy(library="pandas")
    assert (
        pytest.approx(np.array([model.p, model.ci[:, 1], model.imputation.fmi]))
        == table[["p_value", "conf_high", "fmi"]].to_numpy().T
    )
    assert "F" in repr(model.wald("stage")) and "Rubin's rules" in model.methods()
    assert "Missing information" in repr(model)
    assert '"bmi × smoker" was imputed as a column' in " ".join(model.warnings)
    at = model.predict(pd.DataFrame({"stage": ["I"], "bmi": [25.0], "smoker": [0]}), scale="link")
    assert np.ravel(at)[0] == pytest.approx(model.coef[0] + 25 * model.coef[3])
    with pytest.raises(GramfedError, match="impute"):
        model.lrtest(model)


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"impute": 1}, "impute"),
        ({"weights": "age"}, "cannot be combined with `impute`"),
        ({"cluster": "site"}, "cannot be combined with `impute`"),
        ({"heterogeneity": "age"}, "cannot be combined with `impute`"),
        ({"family": "negative-binomial"}, "is for linear, logistic"),
        ({"effects": "fixed", "unit": "site"}, "is for linear, logistic"),
        ({"formula": "sbp ~ bmi + (1 | site)"}, "impute"),
        ({"formula": "sbp ~ bmi | age"}, "is for linear, logistic"),
    ],
)
def test_what_it_cannot_do_is_refused(keys, words):
    with pytest.raises(GramfedError, match=words):
        study(**keys)


def test_a_seed_alone_is_refused():
    with pytest.raises(GramfedError, match="seed of `impute`"):
        gramfed.local(SITES, {"model": [{"formula": "sbp ~ age", "seed": 3}]})


def test_what_cannot_be_imputed_gives_no_estimate(monkeypatch):
    for count in (0, 30):
        rows = ROWS.assign(bmi=ROWS.bmi.where(ROWS.index < count))
        with pytest.raises(GramfedError, match='Too few rows have "bmi"'):
            study(sites=[rows])
    with pytest.raises(GramfedError, match='"twice" follows exactly'):
        study("sbp ~ bmi + twice", [ROWS.assign(twice=2 * ROWS.bmi)])
    monkeypatch.setattr(impute, "STEPS", 2)
    with pytest.raises(GramfedError, match="had not settled"):
        study()


def completed_copies(monkeypatch, formula, rows, **plan):
    """Fit a model, and return it with the incomplete columns of its last copy."""
    seen, filled = [], Copy._filled
    monkeypatch.setattr(Copy, "_filled", lambda *arguments: seen.append(filled(*arguments)) or seen[-1])
    return fitted(formula, [rows], plan), seen[-1]


def test_flags_and_categories_are_drawn_as_levels_that_exist(monkeypatch):
    levels = {"stage": ["none", *LEVELS["stage"], "IV"]}
    rows = ROWS.assign(smoker=ROWS.smoker + 1)
    model, columns = completed_copies(monkeypatch, "sbp ~ age + smoker + stage", rows, levels=levels)
    assert set(model.imputation.logistic) == {"smoker", "stage"} and "linear for" not in model.methods()
    assert {tuple(row) for row in columns[:, :4]} == {(1, 0, 0, 0), (0, 1, 0, 0), (0, 0, 1, 0)}
    assert set(columns[:, 4]) == {1, 2}


def test_a_flag_that_another_term_predicts_perfectly_is_drawn_to_match(monkeypatch):
    old = 1.0 * (ROWS.age > 60)
    _, columns = completed_copies(monkeypatch, "sbp ~ age + old", ROWS.assign(old=old.where(ROWS.index % 3 > 0)))
    assert (columns[:, 0] == old)[abs(ROWS.age - 60) > 5].all()


@pytest.mark.slow
def test_a_site_of_several_blocks_of_rows(tmp_path):
    simulated("linear", 1, n=110_000).to_csv(tmp_path / "large.csv", index=False, float_format="%.3f")
    (tmp_path / "policy.toml").write_text('trust = "members"\nmin_sites = 1')
    plan = {"model": [{"formula": "y ~ a + b + c + d", "impute": 2}]}
    model = gramfed.local([tmp_path / "large.csv"], plan, policy=tmp_path / "policy.toml").models["main"]
    assert model.n == 110_000 and model.coef[1:] == pytest.approx([0.5] * 4, abs=0.04)


@pytest.mark.slow
def test_a_masked_study_gives_the_numbers_of_a_local_one(tmp_path):
    plan = {"levels": LEVELS, "model": [{"formula": "sbp ~ bmi + smoker + stage", "impute": 2}]}
    result = finish(Board("abc", **plan), sites_of("abc", tmp_path, SITES.__getitem__, trust="members"))[0]
    assert result.models["main"].coef == pytest.approx(gramfed.local(SITES, plan).models["main"].coef)


def simulated(kind, seed, n=400):
    """Neighbouring terms correlate by 0.8, and the last is a flag. Each but the first is missing in a third of the
    rows, and far more often where the outcome is high. Every slope is 0.5."""
    random = np.random.default_rng(seed)
    x = random.normal(size=(n, 4)) @ np.linalg.cholesky(0.8 ** abs(np.subtract.outer(range(4), range(4)))).T
    x[:, 3] = x[:, 3] > 0.5
    rows, risk = pd.DataFrame(x, columns=list("abcd")), x.sum(axis=1) / 2
    life, watched = random.exponential(size=n) / np.exp(risk), random.exponential(2, n)
    outcomes = {"linear": risk + random.normal(size=n), "logistic": risk > random.logistic(size=n)}
    rows = rows.assign(y=outcomes.get(kind, life < watched) * 1.0, time=np.minimum(life, watched))
    chance = 1 / (1 + np.exp(0.8 - (rows.y - rows.y.mean()) / rows.y.std()))
    rows = rows.round(6)  # the draws are seeded by the values, whose last bits would differ between processors
    return rows.assign(**{name: rows[name].mask(random.random(n) < chance) for name in "bcd"})


@pytest.mark.slow
@pytest.mark.timeout(900)
@pytest.mark.parametrize(
    ("kind", "samples", "keys"),
    [
        ("linear", 400, {"formula": "y ~ a + b + c + d"}),
        ("logistic", 400, {"formula": "y ~ a + b + c + d", "family": "binomial"}),
        ("cox", 100, {"formula": "Surv(time, y) ~ a + b + c + d + strata(@site)"}),
    ],
)
def test_the_intervals_cover(kind, samples, keys):
    """docs/missing-data.md has the figures that this prints."""
    models = [fitted(sites=[simulated(kind, seed)], **keys, impute=5, seed=seed) for seed in range(samples)]
    covers = np.mean([(model.ci[-4:, 0] < 0.5) & (model.ci[-4:, 1] > 0.5) for model in models], axis=0)
    bias = np.mean([model.coef[-4:] - 0.5 for model in models], axis=0) / np.mean([m.se[-4:] for m in models], axis=0)
    print(f"{kind}: coverage {covers.mean():.1%}, at worst {covers.min():.0%}; largest bias {abs(bias).max():.2f} SE")
    assert covers.min() >= 0.93 and covers.mean() < 0.99 and abs(bias).max() < (0.3 if kind == "linear" else 0.7)
