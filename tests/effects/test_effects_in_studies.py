"""Whole studies under trust: with a site that is absent, and against R on the data sets that come with it."""

import json
import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import gramfed
from support.data import patients, pooled, write_sites
from support.memory import Board, finish, sites_of


def in_r(code, *packages):
    """Run R, where `keep(...)` hands numbers back, and return those."""
    wanted = "".join(f"library({name}); " for name in packages)
    if not shutil.which("Rscript") or subprocess.run(["Rscript", "-e", wanted], capture_output=True).returncode:
        pytest.skip(f"needs R with {', '.join(packages)}")
    keep = 'keep <- function(...) cat(sprintf("%.15g", c(...)), "\\n", file = "kept", append = TRUE); '
    subprocess.run(["Rscript", "-"], input=wanted + keep + code, text=True, check=True, capture_output=True)
    with open("kept") as kept:
        return [np.array(line.split(), dtype=float) for line in kept]


def real_study(lab, cli, plan):
    """Deal rows.csv to three sites, run them as processes, verify the study, and return its result.json's models."""
    rows = pd.read_csv("rows.csv")
    write_sites(lab.folder, "abc", lambda site: rows[site::3])
    coordinator = lab.coordinator(f'sites = ["a", "b", "c"]\n{plan}')
    for site in [lab.client(name, "--trust-members") for name in "abc"]:
        site.ends()
    coordinator.ends()
    cli("verify")
    return json.loads((lab.folder / "study" / "result.json").read_text())["models"]


def test_a_site_that_never_joins_has_no_level_and_no_estimate(tmp_path):
    models = [{"name": "term", "formula": "y ~ x + @site"}, {"formula": "y ~ x", "exposure": "x", "each_site": True}]
    board = Board(["a", "b", "c", "d"], min_sites=3, model=models, table=[{"columns": ["x"], "by": "@site"}])
    result, tables = (
        finish(board, sites_of("bcd", tmp_path, patients, trust="members"))[0],
        list(map(patients, range(3))),
    )
    term, own = result.models["term"], result.models["model2"].each_site
    assert term.terms[2:] == ("@sitec", "@sited") and own.sites == ("b", "c", "d")
    np.testing.assert_allclose(term.coef[2:], smf.ols("y ~ x + place", pooled(tables)).fit().params.iloc[1:3])
    np.testing.assert_allclose(own.coef, [smf.ols("y ~ x", rows).fit().params.x for rows in tables])
    assert result.tables["table1"].n == (0, 120, 120, 120, 360)


@pytest.mark.slow
def test_housing_agrees_with_polr_and_multinom(lab, cli):
    ordinal, ordinal_se, multinomial, multinomial_se = in_r(
        """write.csv(housing, "rows.csv", row.names = FALSE)
        fit <- polr(Sat ~ Infl + Type + Cont, housing, Freq, Hess = TRUE, control = list(reltol = 1e-15))
        keep(coef(fit), fit$zeta); keep(sqrt(diag(vcov(fit))))
        fit <- multinom(Sat ~ Infl + Type + Cont, housing, Freq, reltol = 1e-15)
        keep(t(coef(fit))); keep(sqrt(diag(vcov(fit))))""",
        *("MASS", "nnet"),
    )
    levels = """[levels]
        Sat = ["Low", "Medium", "High"]
        Infl = ["Low", "Medium", "High"]
        Type = ["Tower", "Apartment", "Atrium", "Terrace"]
        Cont = ["Low", "High"]"""
    model = '\n[[model]]\nname = "{0}"\nfamily = "{0}"\nformula = "Sat ~ Infl + Type + Cont"\nweights = "Freq"'
    ours = real_study(lab, cli, levels + model.format("ordinal") + model.format("multinomial"))
    for family, theirs in {"ordinal": [ordinal, ordinal_se], "multinomial": [multinomial, multinomial_se]}.items():
        np.testing.assert_allclose([ours[family]["coef"], ours[family]["se"]], theirs, atol=1e-6)


@pytest.mark.slow
def test_lalonde_agrees_with_a_delta_method_and_with_refits(lab, cli):
    linear, logistic, [auc] = in_r(
        """d <- lalonde; d$works <- 1 * (d$re78 > 0); write.csv(d, "rows.csv", row.names = FALSE)
        margins <- function(fit) {
          x <- lapply(0:1, function(level) model.matrix(formula(fit), transform(d, treat = level)))
          means <- sapply(x, function(x) mean(fit$family$linkinv(x %*% coef(fit))))
          j <- sapply(x, function(x) colMeans(fit$family$mu.eta(drop(x %*% coef(fit))) * x))
          j <- cbind(j, j[, 2] - j[, 1])
          keep(means, diff(means), sqrt(diag(t(j) %*% vcov(fit) %*% j)))
        }
        margins(glm(re78 ~ treat * (age + race) + re74, data = d))
        margins(fit <- glm(works ~ treat * age + race + re74, binomial, d, epsilon = 1e-14))
        site <- seq_len(nrow(d)) %% 3; risk <- numeric(nrow(d))
        for (s in 0:2) risk[site == s] <- predict(update(fit, data = d[site != s, ]), d[site == s, ])
        gaps <- outer(risk[d$works == 1], risk[d$works == 0], "-"); keep(mean((gaps > 0) + (gaps == 0) / 2))""",
        "MatchIt",
    )
    plan = """levels.race = ["black", "hispan", "white"]
        [[model]]
        formula = "re78 ~ treat * (age + race) + re74"
        exposure = "treat"
        margins = true
        [[model]]
        formula = "works ~ treat * age + race + re74"
        family = "binomial"
        exposure = "treat"
        margins = true
        checks = true
        folds = "@site"
        """
    models = real_study(lab, cli, plan)
    for ours, theirs in zip((model["margins"] for model in models.values()), (linear, logistic), strict=True):
        found = [*ours["mean"], ours["difference"][1], *ours["se"], ours["difference_se"][1]]
        np.testing.assert_allclose(found, theirs, rtol=1e-6)
    assert models["model2"]["checks"]["auc"] == pytest.approx(auc, abs=1e-9)
    assert "held-out" in repr(gramfed.load("study").models["model2"])
