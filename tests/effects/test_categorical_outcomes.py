"""Ordinal and multinomial models, against statsmodels on the pooled rows."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from statsmodels.miscmodels.ordinal_model import OrderedModel

import gramfed
from support.data import LEVELS, patients, pooled

GRADES = ["low", "mid", "high", "top"]


def table(site):
    rows = patients(site)
    return rows.assign(
        grade=pd.cut(rows.y, [-np.inf, 1, 4, 7, np.inf], labels=GRADES).astype(str), k=1 + rows.index % 3
    )


SITES = [table(site) for site in range(3)]
ALL = pooled(SITES)
X, CODES = sm.add_constant(ALL[["x", "z"]]).to_numpy(), ALL.grade.map(GRADES.index).to_numpy()


def study(family, formula="grade ~ x + z", sites=SITES, grades=GRADES, **keys):
    plan = {"levels": LEVELS | {"grade": grades}, "model": [{"formula": formula, "family": family, **keys}]}
    return gramfed.local(sites, plan)


def fitted(*given, **keys):
    return study(*given, **keys).models["main"]


def test_an_ordinal_model_has_its_thresholds_last_and_predicts():
    model = fitted("ordinal")
    theirs = OrderedModel(CODES, X[:, 1:], distr="logit").fit(method="newton", disp=False)
    cuts = theirs.model.transform_threshold_params(theirs.params)[1:-1]
    assert model.terms == ("x", "z", "low|mid", "mid|high", "high|top")
    np.testing.assert_allclose([*model.coef, model.loglik], [*theirs.params[:2], *cuts, theirs.llf], rtol=1e-6)
    np.testing.assert_allclose(model.se[:3], theirs.bse[:3], rtol=1e-4)
    np.testing.assert_allclose(model.predict(ALL), theirs.predict(), rtol=1e-5)


@pytest.mark.parametrize(("errors", "cov_type"), [("classical", "nonrobust"), ("hc0", "HC0")])
def test_a_multinomial_model_has_an_equation_for_each_outcome_and_predicts(errors, cov_type):
    model = fitted("multinomial", errors=errors)
    theirs = sm.MNLogit(CODES, X).fit(disp=False, tol=1e-12, cov_type=cov_type)
    assert model.terms[:4] == ("mid:(Intercept)", "mid:x", "mid:z", "high:(Intercept)")
    np.testing.assert_allclose([model.coef, model.se], [theirs.params.T.ravel(), theirs.bse.T.ravel()], rtol=1e-7)
    np.testing.assert_allclose(model.predict(ALL), theirs.predict(), rtol=1e-6)
    of_z = theirs.wald_test(np.eye(9)[2::3], scalar=True).statistic
    assert [model.wald("z").statistic, model.anova().statistic[1]] == pytest.approx([of_z] * 2)


@pytest.mark.parametrize("family", ["ordinal", "multinomial"])
def test_weights_are_frequencies_and_a_collinear_term_keeps_its_place(family, tmp_path):
    repeated = fitted(family, sites=[rows.loc[rows.index.repeat(rows.k)] for rows in SITES])
    study(family, "grade ~ x + I(2 * x) + z", weights="k").save(tmp_path)
    model = gramfed.load(tmp_path).models["main"]
    is_kept = np.array(["2 * x" not in term for term in model.terms])
    np.testing.assert_allclose([model.coef[is_kept], model.se[is_kept]], [repeated.coef, repeated.se], rtol=1e-7)
    np.testing.assert_allclose(model.predict(ALL), repeated.predict(ALL), rtol=1e-6)
    assert ("Thresholds" if family == "ordinal" else "top against low") in (tmp_path / "report.html").read_text()


def test_an_ordinal_model_has_subgroups_and_estimates_by_site():
    model = fitted("ordinal", exposure="x", subgroups=["arm"], each_site=True)
    by_arm = fitted("ordinal", "grade ~ z + arm * x")
    coef = dict(zip(by_arm.terms, by_arm.coef, strict=True))
    np.testing.assert_allclose(model.subgroups["arm"].coef - coef["x"], [0, coef["armb:x"], coef["armc:x"]], atol=1e-7)
    np.testing.assert_allclose(model.each_site.coef, [fitted("ordinal", sites=[rows]).coef[0] for rows in SITES])


def test_an_outcome_level_with_no_rows_is_refused():
    assert 'No row has the outcome "none"' in study("ordinal", grades=[*GRADES, "none"]).failed["main"]


@pytest.mark.parametrize(
    ("family", "keys", "words"),
    [
        ("ordinal", {"formula": "visits ~ x"}, "must be a category"),
        ("multinomial", {"formula": "visits ~ x"}, "must be a category"),
        ("ordinal", {"grades": GRADES[:2]}, "binomial"),
        ("ordinal", {"exposure": "x", "margins": True}, "no `margins`"),
        ("multinomial", {"exposure": "x", "each_site": True}, "for each outcome"),
        ("multinomial", {"formula": "grade ~ x + offset(z)"}, "no offset"),
    ],
)
def test_what_it_cannot_do_is_refused(family, keys, words):
    with pytest.raises(gramfed.GramfedError, match=words):
        study(family, **keys)
