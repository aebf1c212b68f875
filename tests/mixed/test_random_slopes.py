"""Random slopes, against lmer's answers, which make_slope_answers.R stored."""

import gzip
import json
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import gramfed
from gramfed import GramfedError
from support.threads import study

ANSWERS = json.loads(gzip.decompress(Path(__file__).with_name("slope_answers.json.gz").read_bytes()))
ROWS = pd.DataFrame(ANSWERS["rows"])


def result_of(formula, rows=ROWS):
    return gramfed.local([site for _, site in rows.groupby("site")], {"rows": "own", "model": [{"formula": formula}]})


def assert_agrees(model, expected):
    for key in ("coef", "se", "sigma", "loglik", "aic"):
        assert np.ravel(getattr(model, key)) == pytest.approx(np.ravel(expected[key]), rel=1e-5), key
    assert model.components.covariance.ravel() == pytest.approx(expected["covariance"], rel=1e-4, abs=1e-6)


@pytest.mark.parametrize("expected", ANSWERS["fits"], ids=lambda fit: fit["formula"])
def test_it_agrees_with_lmer(expected):
    model = result_of(expected["formula"]).models["main"]
    assert_agrees(model, expected)
    assert any("singular" in warning for warning in model.warnings) == expected["singular"]


def test_neither_the_origin_nor_the_unit_of_time_matters(tmp_path):
    result_of("y ~ t + (t | id)", ROWS.assign(t=1e9 + 86_400 * ROWS.t)).save(tmp_path)
    moved, plain = gramfed.load(tmp_path).models["main"], result_of("y ~ t + (t | id)").models["main"]
    assert [moved.coef[1] * 86_400, moved.se[1] * 86_400] == pytest.approx([plain.coef[1], plain.se[1]])
    assert moved.components.covariance[1, 1] * 86_400**2 == pytest.approx(plain.components.covariance[1, 1])
    assert "Correlation with" in (tmp_path / "report.html").read_text() and "random slopes by" in plain.methods()
    assert plain.predict({"t": 2}) == pytest.approx([plain.coef @ [1, 2]])


@pytest.mark.parametrize(
    ("formula", "rows", "words"),
    [
        ("y ~ arm + (arm | id)", ROWS, "varies within units"),
        ("y ~ t + (t | id)", ROWS.groupby("id").head(2), "rows are too few"),
        ("y ~ t + (t + I(2 * t) | id)", ROWS, "follows from the other"),
        ("y ~ t + (t | id)", ROWS.assign(y=ROWS.id * ROWS.t + ROWS.id % 7), "Next to nothing"),
        ("y ~ t + (t * x + I(t^2) | id)", ROWS, "4 random effects at most"),
    ],
)
def test_what_has_no_estimate_says_why(formula, rows, words):
    with pytest.raises(GramfedError, match=words):
        result_of(formula, rows)


@pytest.mark.slow
def test_a_real_study_of_sleepstudy(lab, cli):
    formula = "Reaction ~ Days + (1 + Days | Subject)"
    script = f"""
        library(lme4); write.csv(sleepstudy, "sleep.csv", row.names = FALSE)
        fit <- lmer({formula}, sleepstudy, control = lmerControl("bobyqa", optCtrl = list(rhoend = 1e-12)))
        cat(jsonlite::toJSON(digits = NA, list(coef = fixef(fit), se = coef(summary(fit))[, 2], sigma = sigma(fit),
            covariance = c(VarCorr(fit)$Subject), loglik = c(logLik(fit)), aic = AIC(fit))))
    """
    done = shutil.which("Rscript") and subprocess.run(["Rscript", "-"], input=script, capture_output=True, text=True)
    if not done or "no package" in done.stderr:
        pytest.skip("R is not installed, with lme4 and jsonlite")
    rows = pd.read_csv("sleep.csv")
    sites = {name: rows[60 * i : 60 * i + 60] for i, name in enumerate("abc")}
    result = study(lab, sites, 'trust = "members"', models=[{"formula": formula}])
    assert_agrees(result.models["main"], json.loads(done.stdout))
    assert result.models["main"].iterations <= 7 and "Verified" in cli("verify").out
