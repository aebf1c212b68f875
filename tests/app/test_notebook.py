"""A result's methods for a notebook, against R's answers: notebook/answers.R writes them."""

import dataclasses
import functools
import json
import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy import stats

import gramfed
from support.data import ROOT

R = json.loads((Path(__file__).parent / "notebook" / "answers.json").read_text())
NEW = pd.DataFrame(R["new"], index=list("vwxyz"))
RELEASED = ROOT / "tests" / "samples" / "1" / "finished"
LEVELS = {"arm": ["a", "b", "c"], "band": ["low", "high"], "rare": ["no", "yes"]}
SPLINE = "ns(x, knots = c(2, 3), Boundary.knots = c(0, 5))"
LINEAR = "y ~ x * arm + log(z)"
MODELS = {
    "linear": {"formula": LINEAR},
    "robust": {"formula": LINEAR, "errors": "hc3"},
    "clustered": {"formula": LINEAR, "cluster": "unit"},
    "by_site": {"formula": LINEAR, "cluster": "@site"},
    "logistic": {"formula": "died ~ x * arm + z", "family": "binomial"},
    "additive": {"formula": "died ~ arm + x", "family": "binomial"},
    "constant": {"formula": "died ~ 1", "family": "binomial"},
    "counts": {"formula": "visits ~ x + z^2 + arm", "family": "poisson"},
    "curved": {"formula": f"y ~ {SPLINE} + arm"},
    "expressions": {"formula": "log(z) ~ 0 + arm + poly(x, 2, raw = TRUE) + ifelse(is.na(w), 0, pmin(w, 1.5))"},
    "rate": {"formula": "visits ~ x + offset(log(w))", "family": "poisson"},
    "probit": {"formula": "died ~ x + arm", "family": "binomial", "link": "probit"},
    "negative_binomial": {"formula": "I(visits^2) ~ z + arm", "family": "negative-binomial"},
    "grouped": {"formula": "cbind(died, visits) ~ x", "family": "binomial"},
    "shifted": {"formula": "y ~ x + offset(2 * z)"},
    "separated": {"formula": "died ~ x + rare", "family": "binomial"},
    "empty_cell": {"formula": "y ~ arm * band"},
    "overlapping": {"formula": "y ~ arm + treated + x + twice + z"},
    "collinear": {"formula": "y ~ x + twice + z"},
    "fixed": {"formula": "y ~ x + arm", "effects": "fixed", "unit": "unit"},
}


@functools.cache
def tables():
    read = [pd.read_csv(ROOT / "tests" / "golden" / "data" / f"{site}.csv").dropna() for site in "abcd"]
    return [
        t.assign(
            band=np.where((t.arm == "c") | (t.z > 2.5), "high", "low"),
            rare=np.where((t.died == 0) & (t.z > 3.7), "yes", "no"),
            treated=t.arm == "b",
        )
        for t in read
    ]


def study(*models, data=None, **keys):
    stated = [{"formula": model} if isinstance(model, str) else model for model in models]
    result = gramfed.local(data or tables(), {"levels": LEVELS, "model": stated, **keys})
    assert not result.failed
    return result


def fits(*models, **keys):
    return list(study(*models, **keys).models.values())


@pytest.fixture(scope="module")
def fresh():
    return study(*({"name": name} | model for name, model in MODELS.items()))


@pytest.fixture(scope="module", params=["common", "own", "released"])
def models(request, fresh, tmp_path_factory):
    """After all that may happen to a model before it is used. With its own rows, it has no pooled moments."""
    folder, result = tmp_path_factory.mktemp("saved"), fresh
    if request.param == "own":
        result = study(*({"name": name} | model for name, model in MODELS.items()), rows="own")
    if request.param == "released":
        older = {name: dataclasses.replace(model, aliases={}) for name, model in fresh.models.items()}
        result = dataclasses.replace(fresh, models=older)
    result.save(folder)
    return pickle.loads(pickle.dumps(gramfed.load(folder).models))


def agree(found, expected):
    np.testing.assert_allclose(np.array(found, dtype=float), np.array(expected, dtype=float), rtol=2e-7, atol=1e-11)


def refused(words):
    return pytest.raises(gramfed.GramfedError, match=words)


def same_test(test, expected):
    agree([test.statistic, test.df], [expected["statistic"], expected["df"]])
    assert test.p == pytest.approx(expected["p"], rel=1e-5, abs=0)


@pytest.mark.parametrize("name", R["tidy"])
def test_tidy(models, name):
    table = models[name].tidy(level=0.9)
    assert tuple(table.term) == models[name].terms
    agree(table.loc[:, "estimate":"conf_high"], R["tidy"][name])
    assert ("ratio" in table) == (name == "logistic")


def test_a_results_tidy_is_its_csv_file(fresh):
    fresh.save("out")
    table = fresh.tidy()
    pd.testing.assert_frame_equal(table, pd.read_csv("out/models.csv")[table.columns], rtol=1e-10)


def test_labelled_matrices(fresh):
    pooled = pd.concat(tables())[list(fresh.columns)]
    pd.testing.assert_frame_equal(fresh.frame(), pooled.cov())
    pd.testing.assert_frame_equal(fresh.frame("correlation"), pooled.corr())
    agree(fresh.frame("summary").loc["x"], [pooled.x.mean(), pooled.x.std()])
    assert fresh.frame("pca").loc["x", "PC2"] == fresh.pca.loadings[fresh.columns.index("x"), 1]
    model = fresh.models["linear"]
    vcov = model.frame()
    agree(vcov.loc["armb", "armb"] ** 0.5, R["tidy"]["linear"][2][1])
    vcov.iloc[:] = 0
    assert model.vcov.all()
    with refused('Did you mean "correlation"'):
        fresh.frame("corelation")
    with refused("name its `columns`"):
        study("y ~ x", rows="own").frame()
    with refused("There are: vcov, coef"):
        model.frame("within_covariance")


def test_without_pandas_the_frames_are_polars(models, monkeypatch):
    monkeypatch.setitem(sys.modules, "pandas", None)
    model = models["linear"]
    for table in (model.tidy(), model.anova(), model.contrast("x"), model.predict(R["new"], se=True)):
        assert isinstance(table, pl.DataFrame)
    assert model.frame().row(1) == ("x", *model.vcov[1])
    with refused("pandas is not installed"):
        model.tidy(library="pandas")


def test_wald(models):
    linear, expected = models["linear"], R["wald"]
    for hypotheses in (["x:armb", "x:armc"], "x:arm", "ARM : x", ["x:arm", "armb:x"], np.eye(7)[5:]):
        same_test(linear.wald(hypotheses), expected["linear"])
    for first in ({"armb": 1, "armc": -1}, pd.Series({"armc": -1, "armb": 1}), [0, 0, 1, -1, 0, 0, 0]):
        same_test(linear.wald([first, "x"], [0.5, 2]), expected["values"])
    same_test(linear.wald(pd.DataFrame({"x": [0, 1], "armc": [-1, 0], "armb": [1, 0]}), [0.5, 2]), expected["values"])
    same_test(models["logistic"].wald(["z", "arm"]), expected["logistic"])
    chisq, df = expected["clustered"]["statistic"], expected["clusters"] - 1
    same_test(models["clustered"].wald("x:arm"), {"statistic": chisq / 2, "df": 2, "p": stats.f.sf(chisq / 2, 2, df)})
    assert repr(linear.wald({"armb": 2, "armc": -1})).startswith("Wald test of 2 * armb - armc = 0: F(1, ")


def test_a_contrast_is_the_coefficient_under_another_reference(models):
    table = models["additive"].contrast({"armc": 1, "armb": -1})
    agree(table.iloc[0][["estimate", "std_error", "statistic", "p_value", "ratio_low", "ratio_high"]], R["contrast"])


@pytest.mark.parametrize(
    ("name", "hypotheses", "words"),
    [
        ("linear", "arma", "reference level"),
        ("linear", "log(zz)", r'Did you mean "log\(z\)"'),
        ("linear", {"arm": 1}, "several coefficients"),
        ("linear", [1, 2], "a number for each of the terms"),
        ("linear", [], "not all 0"),
        ("linear", ["armb", "armc", {"armb": 1, "armc": -1}], "follow from the others"),
        ("by_site", ["x", "arm", "log(z)"], "4 clusters can test 3 at most"),
        ("collinear", "twice", "twice has no estimate"),
    ],
)
def test_hypotheses_that_cannot_be_tested(models, name, hypotheses, words):
    with refused(words):
        models[name].wald(hypotheses)


@pytest.mark.parametrize("name", R["anova"])
def test_each_term_jointly(models, name):
    table, expected = models[name].anova(), R["anova"][name]
    assert list(table.term) == expected["term"]
    agree([table.df, table.statistic, table.p_value], [expected[key] for key in ("df", "statistic", "p")])


def test_a_term_that_fixed_effects_absorb_has_no_test():
    [model] = fits({"formula": "y ~ x + arm + I(unit / 7)", "effects": "fixed", "unit": "unit"})
    for each in (model, dataclasses.replace(model, aliases={})):
        agree(each.anova().statistic, [*R["anova"]["fixed"]["statistic"], None])


NESTED = {
    "linear": ("y ~ x", LINEAR, {}),
    "weighted": ("y ~ x", "y ~ x + arm", {"weights": "w"}),
    "logistic": ("died ~ 1", "died ~ x * arm + z", {"family": "binomial"}),
    "counts": ("visits ~ x", "visits ~ x + z^2 + arm", {"family": "poisson"}),
    "curved": ("y ~ x + arm", f"y ~ {SPLINE} + arm", {}),
    "offset": ("visits ~ x + offset(log(w))", "visits ~ x + log(w)", {"family": "poisson"}),
    "probit": ("died ~ x", "died ~ x + arm", {"family": "binomial", "link": "probit"}),
    "negative_binomial": ("I(visits^2) ~ z", "I(visits^2) ~ z + arm", {"family": "negative-binomial"}),
    "separated": ("died ~ x", "died ~ x + rare", {"family": "binomial"}),
    "poly": ("y ~ x + x^2", "y ~ poly(x, 3, raw = TRUE)", {}),
    "recoded": ("y ~ x", "y ~ 0 + arm + x", {}),
    "collinear": ("y ~ twice", "y ~ x + twice + z", {}),
}


@pytest.mark.parametrize("name", R["lrtest"])
def test_likelihood_ratios(name):
    *formulas, keys = NESTED[name]
    small, large = fits(*({"formula": formula} | keys for formula in formulas))
    same_test(small.lrtest(large), R["lrtest"][name])
    assert pickle.loads(pickle.dumps(large)).lrtest(small) == small.lrtest(large)


def test_likelihood_ratios_across_results_and_from_moments():
    [small], [large] = fits("y ~ x"), fits(LINEAR, precision="fast")
    same_test(small.lrtest(large), R["lrtest"]["linear"])
    moments = gramfed.Moments.of(pd.concat(tables())[["y", "x", "twice", "z"]])
    same_test(moments.ols("y ~ twice").lrtest(moments.ols("y ~ x + twice + z")), R["lrtest"]["collinear"])


@pytest.mark.parametrize(
    ("first", "second", "words"),
    [
        ("y ~ x", "y ~ z + arm", "not nested.* lacks x"),
        ("y ~ x", "y ~ z", "not nested"),
        ("y ~ x", "y ~ 0 + x + z + w", "lacks the intercept"),
        ("y ~ x^2", f"y ~ {SPLINE}", "not nested"),
        ("y ~ x", "y ~ x + twice", "same in effect"),
        ("z ~ x", "log(z) ~ x + arm", "outcome"),
        ("visits ~ x", {"formula": "visits ~ x + z", "family": "poisson"}, "family"),
        ("y ~ x", {"formula": "y ~ x + z", "weights": "w"}, "weights"),
        ("y ~ x", MODELS["robust"], "HC3 errors. Use wald"),
        (MODELS["constant"], MODELS["probit"], "family or link"),
        (MODELS["rate"], MODELS["counts"], "lacks offset"),
        ("y ~ x", MODELS["fixed"], "panel"),
    ],
)
def test_models_that_cannot_be_compared(first, second, words):
    with refused(words):
        gramfed.Model.lrtest(*fits(first, second))


def test_likelihood_ratios_on_own_rows():
    small, large = fits(*NESTED["curved"][:2], rows="own")
    same_test(small.lrtest(large), R["lrtest"]["curved"])
    gaps = [t.assign(z=t.z.mask(t.index < 20), w=t.w.mask((t.index >= 20) & (t.index < 40))) for t in tables()[:2]]
    alone, with_z, with_w = fits("y ~ x", "y ~ x + z", {"formula": "y ~ I(x + 0 * w)"}, data=gaps, rows="own")
    assert alone.n > with_z.n == with_w.n
    with refused("have different rows"):
        alone.lrtest(with_z)
    with refused("may have different rows"):
        with_w.lrtest(with_z)


def test_an_old_result_with_remedies_compares_only_models_whose_rows_are_known():
    """Release 0.1.0 could narrow one model's rows, so that an equal count proves nothing."""
    models = [{"formula": formula} for formula in ("y ~ x", "y ~ x + z")]
    own, common = (
        dataclasses.replace(gramfed.local(tables(), {"rows": rows, "model": models}), remedies=("Some rows went.",))
        for rows in ("own", "common")
    )
    assert common.models["model1"].lrtest(common.models["model2"]).df == own.models["model2"].wald(["z"]).df == 1
    with refused("are not known"):
        own.models["model1"].lrtest(own.models["model2"])


def test_an_equal_count_is_no_proof_of_equal_rows():
    def without(row, column):
        return [tables()[0].assign(**{column: tables()[0][column].mask(np.arange(90) == row)}), *tables()[1:]]

    [small], [large] = fits("y ~ x", data=without(0, "x")), fits("y ~ x + z", data=without(1, "x"))
    assert small.n == large.n
    with refused("do not show the same sites and sums"):
        small.lrtest(large)
    with refused("may have different rows"):
        fits("y ~ x", data=without(0, "w"), columns=["w"])[0].lrtest(large)
    with refused("have different rows"):
        fits("y ~ x")[0].lrtest(large)


@pytest.mark.parametrize("scale", ["link", "response"])
@pytest.mark.parametrize("name", R["predict"])
def test_predictions(models, name, scale):
    table, expected = models[name].predict(NEW, scale=scale, se=True), R["predict"][name][scale]
    assert table.index.equals(NEW.index)
    agree([table.estimate, table.std_error], [expected["fit"], expected["se.fit"]])
    agree(models[name].predict(pl.from_pandas(NEW).lazy(), scale=scale), expected["fit"])


def test_intervals_of_predictions(models):
    for kind, expected in R["intervals"].items():
        agree(models["linear"].predict(NEW, interval=kind, level=0.8).drop(columns="std_error"), expected)
    eta, se = (np.array(column, dtype=float) for column in R["predict"]["logistic"]["link"].values())
    agree(models["logistic"].predict(NEW, interval="confidence").conf_low, 1 / (1 + np.exp(1.959963985 * se - eta)))


def test_forms_of_the_rows_to_predict(models):
    model, expected = models["linear"], R["predict"]["linear"]["link"]["fit"]
    NEW.rename(columns={"x": "ex"}).to_csv("new.csv", index=False)
    agree(model.predict("new.csv", rename={"ex": "x"}), expected)
    agree(model.predict(NEW.to_dict("records")), expected)
    agree(model.predict({"X": np.array(0.5), "z": 1.5, "arm": np.str_("A")}), expected[:1])
    agree(model.predict({"x": [7, None], "z": 2, "arm": "b"}), [expected[3], None])
    agree(model.predict(NEW.assign(z=None)), [None] * 5)
    assert model.predict(NEW[:0]).shape == (0,)


def test_predictions_read_rows_as_the_plan_does():
    codebook = {"x": {"missing": ["-9"]}, "arm": {"spellings": {"b": ["second"]}}}
    [model] = fits(LINEAR, column=codebook)
    agree(model.predict({"x": [7, -9], "z": 2, "arm": "second"}), [R["predict"]["linear"]["link"]["fit"][3], None])


def test_predictions_from_dates():
    days = pd.date_range("2024-01-01", periods=30)
    [model] = fits("y ~ day", data=[pd.DataFrame({"day": days, "y": np.arange(30) + 0.0})])
    agree(model.predict({"day": ["2024-02-10", "2024-01-03"]}), [40, 2])
    with refused("holds dates here"):
        fits("y ~ x")[0].predict({"x": days})


@pytest.mark.parametrize(
    ("name", "rows", "keys", "words"),
    [
        ("fixed", NEW, {}, "fixed effects, so it cannot predict"),
        ("logistic", NEW, {"interval": "prediction"}, "one variance"),
        ("robust", NEW, {"interval": "prediction"}, "one variance"),
        ("linear", NEW.drop(columns="z"), {}, 'no column "z"'),
        ("linear", NEW.assign(arm="d"), {}, 'row 1, column "arm"'),
        ("linear", NEW.assign(z=0), {}, "log"),
        ("linear", NEW, {"scale": "probability"}, "response, link"),
        ("linear", NEW, {"type": "link"}, 'no argument "type"'),
        ("linear", NEW, {"interval": "confidence", "level": 95}, "between 0 and 1"),
        ("collinear", NEW.assign(twice=1), {}, "row 3.* on twice, which the model dropped"),
        ("empty_cell", {"arm": "c", "band": ["high", "low"]}, {}, "row 2: .*the study had no row like this"),
        ("separated", {"x": 1, "rare": ["no", "yes"]}, {}, "row 2: .*separation"),
    ],
)
def test_what_cannot_be_predicted(models, name, rows, keys, words):
    with refused(words):
        models[name].predict(rows, **keys)


def test_an_error_that_rounding_would_decide_is_refused():
    year = np.arange(2000.0, 2012).repeat(5)
    [model] = fits("y ~ year + year^2 + year^3", data=[{"year": year, "y": np.cos(np.arange(60))}])
    with refused("Centre the columns"):
        model.predict({"year": 2005}, se=True)


@pytest.mark.parametrize("rows", ["common", "own"])
def test_derived_variables_in_a_subset(rows):
    derive = {"load": "x * w", "size": "cut(z, c(0, 2, 3, 5))", "old": "x > 2"}
    formulas = ("died ~ load", "died ~ load + size * old")
    stated = ({"formula": formula, "family": "binomial", "subset": "w > 0.8"} for formula in formulas)
    study(*stated, derive=derive, rows=rows).save("out")
    small, large = gramfed.load("out").models.values()
    assert list(large.anova().term) == R["derived"]["anova"]["term"]
    agree(large.anova().p_value, R["derived"]["anova"]["p"])
    same_test(small.lrtest(large), R["derived"]["lrtest"])
    agree(large.predict(NEW.assign(z=[*NEW.z[:4], 9])), R["derived"]["fit"])  # 9 is in no band


def test_two_subsets_of_one_size_are_not_the_same_rows():
    halves = [table[:80].assign(half=np.arange(80) % 2) for table in tables()]
    stated = ({"formula": formula, "subset": f"half == {i}"} for i, formula in enumerate(("y ~ x", "y ~ x + z")))
    small, large = fits(*stated, data=halves)
    assert small.n == large.n
    with refused("may have different rows"):
        small.lrtest(large)


def test_predictions_from_a_dot_from_twin_names_and_from_days_between_dates():
    day = np.datetime64("2024-01-01") + np.arange(40)
    table = {"a": np.cos(np.arange(40)), "A": np.sin(np.arange(40)), "start": day, "end": day + np.arange(40) % 7}
    table["y"] = 1 + table["a"] + 2 * table["A"] + 3 * (np.arange(40) % 7)
    [model] = fits("y ~ a + A + stay", data=[table], derive={"stay": "end - start"})
    agree(model.predict({"A": 1, "a": 10, "start": "2025-02-27", "end": "2025-03-02"}), [22])
    [model] = fits("y ~ .", columns=["y", "x", "twice", "z"])
    agree(model.predict(NEW), R["predict"]["collinear"]["link"]["fit"])


def test_an_empty_reference_level():
    [model] = fits("y ~ x * arm", data=[table[table.arm != "a"] for table in tables()])
    agree(model.anova().p_value, R["without_a"]["anova"]["p"])
    agree(model.predict(NEW[2:4]), R["without_a"]["fit"])
    with refused('row 1: .*level "a" of "arm", which no row'):
        model.predict(NEW)


def test_separation_leaves_the_other_terms_their_tests(models):
    agree(models["separated"].anova().p_value, [R["separated"], None])


def test_a_model_that_analyze_takes_over_keeps_its_family():
    study(MODELS["probit"]).save("probit")
    gramfed.analyze("probit", MODELS["probit"]["formula"]).save("added")
    agree(gramfed.load("added").models["main"].predict(NEW), R["predict"]["probit"]["response"]["fit"])


def test_a_released_result():
    model, expected = gramfed.load(RELEASED).models["main"], R["released"]
    agree(model.anova().p_value, expected["anova"]["p"])
    agree(model.predict({"x": 2, "arm": "c"}, se=True).iloc[0], [expected["fit"], expected["se"]])
    small, large = (
        gramfed.analyze(RELEASED, formula, plain=True).models["main"] for formula in ("y ~ x", "y ~ x + arm")
    )
    agree(large.predict({"x": 2, "arm": "c"}), [expected["fit"]])
    assert small.lrtest(large).df == 2


def test_saving_keeps_a_result_whole_and_spares_a_coordinators_folder(tmp_path):
    result = gramfed.load(RELEASED)
    result.save("copy")
    assert gramfed.load("copy").moments == result.moments and gramfed.load("copy").study_id == result.study_id
    (tmp_path / "copy" / "log.sqlite").touch()
    with refused("coordinator's folder"):
        result.save("copy")


@pytest.mark.slow
def test_a_pickled_model_works_in_a_process_that_never_imports_gramfed(models):
    script = "import pickle, sys; print(pickle.load(sys.stdin.buffer).wald('x:arm').p)"
    done = subprocess.run([sys.executable, "-c", script], input=pickle.dumps(models["linear"]), capture_output=True)
    agree(float(done.stdout), R["wald"]["linear"]["p"])


def test_a_model_apart_from_its_study_is_refused(models):
    with refused("does not have its study's plan"):
        dataclasses.replace(models["linear"], origin=None).predict(NEW)
