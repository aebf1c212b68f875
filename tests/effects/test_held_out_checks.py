"""`checks` with `folds`, and of a fixed score, against refits in statsmodels."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy.special import expit
from scipy.stats import mannwhitneyu

import gramfed
from support.data import LEVELS, patients, pooled

SITES = {f"p{site}": patients(site).assign(part=lambda rows: (rows.index % 4).astype(str)) for site in range(3)}
ALL, BINOMIAL = pooled(SITES), sm.families.Binomial()


def study(formula, sites=SITES, trust=None, **keys):
    model = {"formula": formula, "family": "binomial", "checks": True, **keys}
    return gramfed.local(sites, {"levels": LEVELS | {"part": list("0123")}, "model": [model]}, trust=trust)


def area(risks, outcomes):
    return mannwhitneyu(risks[outcomes == 1], risks[outcomes == 0])[0] / (outcomes == 1).sum() / (outcomes == 0).sum()


def held_out(formula, rows, column):
    fits = (
        (smf.glm(formula, rows[rows[column] != fold], family=BINOMIAL).fit(), own) for fold, own in rows.groupby(column)
    )
    return pd.concat(fit.predict(own) for fit, own in fits).sort_index()


@pytest.mark.parametrize(("folds", "column"), [("part", "part"), ("@site", "place")])
def test_each_row_is_ranked_by_the_fit_without_its_fold(folds, column):
    checks = study("died ~ x + z + arm", trust="members", folds=folds, errors="hc1").models["main"].checks
    risks = held_out("died ~ x + z + arm", ALL, column)
    assert checks.auc == pytest.approx(area(risks, ALL.died), abs=1e-9) and checks.folds == folds
    assert np.dot(checks.n, checks.predicted) == pytest.approx(risks.sum())


def test_a_level_that_one_fold_s_fit_separates_is_ranked_last():
    rows = ALL.assign(rare=1 * (ALL.index < 12), died=ALL.died.mask(ALL.index < 12, 1 * (ALL.index == 0)))
    checks = study("died ~ x + rare", [rows], folds="part").models["main"].checks
    assert checks.auc == pytest.approx(area(held_out("died ~ x + rare", rows, "part"), rows.died), abs=1e-4)


def test_a_level_that_only_just_passes_the_floor_costs_the_model_nothing():
    sites = SITES | {"p0": SITES["p0"].assign(z=SITES["p0"].z.mask(SITES["p0"].index < 3, 9))}
    assert study("died ~ x + I(z > 8)", sites, trust="members", folds="part").models["main"].checks.folds == "part"


def test_numbered_folds_keep_a_cluster_whole():
    """Each person's rows are copies, with noise for an outcome. Only a fit that has seen a copy can beat chance."""
    random = np.random.default_rng(1)
    people = pd.DataFrame(random.normal(size=(150, 25))).add_prefix("v").assign(died=random.integers(2, size=150))
    rows, formula = people.loc[people.index.repeat(3)].reset_index(), "died ~ " + " + ".join(people.columns[:-1])
    by_row, by_person = (study(formula, [rows], folds=3, **keys).models["main"] for keys in ({}, {"cluster": "index"}))
    assert by_person.checks.auc < 0.6 < by_row.checks.auc and "held-out" in repr(by_row)


def test_a_fixed_score_is_validated_as_it_stands(tmp_path):
    study("died ~ 0 + offset(0.3 * x - 0.2 * z)", trust="members").save(tmp_path)
    model, risks = gramfed.load(tmp_path).models["main"], expit(0.3 * ALL.x - 0.2 * ALL.z)
    assert model.checks.auc == pytest.approx(area(risks, ALL.died), abs=1e-9) and model.terms == ()
    assert np.dot(model.checks.n, model.checks.predicted) == pytest.approx(risks.sum())
    assert "fixed score" in repr(model) and "fixed score" in (tmp_path / "report.html").read_text()


@pytest.mark.parametrize(
    ("formula", "keys", "words"),
    [
        ("died ~ x + @site", {"folds": "@site"}, "cannot predict that level"),
        ("died ~ x", {"folds": "z"}, "takes a number"),
        ("died ~ x", {"folds": 5, "checks": False}, "needs `checks`"),
        ("died ~ 0 + offset(x)", {"checks": False}, "nothing to estimate"),
    ],
)
def test_what_cannot_be_held_out_is_refused(formula, keys, words):
    with pytest.raises(gramfed.GramfedError, match=words):
        study(formula, **keys)
