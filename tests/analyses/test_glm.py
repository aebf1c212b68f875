import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf

import gramfed
from gramfed import GramfedError
from gramfed_core.analyses.likelihoods.objective import RowObjective
from support.data import LEVELS, patients, pooled
from support.reference import digits

SITES = [patients(i) for i in range(3)]
ALL = pooled(SITES)
OUTCOMES = {"binomial": ("died", sm.families.Binomial()), "poisson": ("visits", sm.families.Poisson())}


def study(*models, sites=SITES, levels=LEVELS):
    return gramfed.local(sites, {"levels": levels, "model": list(models)})


@pytest.mark.parametrize("errors", ["classical", "hc0", "cluster"])
@pytest.mark.parametrize("right", ["arm + x + z", "x + z - 1"])
@pytest.mark.parametrize("family", OUTCOMES)
def test_they_match_statsmodels(family, right, errors):
    formula, cluster = f"{OUTCOMES[family][0]} ~ {right}", {"cluster": "ward"} if errors == "cluster" else {}
    ours = study({"formula": formula, "family": family, "errors": errors, **cluster}).models["main"]
    options = {"cov_type": {"classical": "nonrobust", "hc0": "HC0"}.get(errors, errors)}
    options |= {"cov_kwds": {"groups": ALL.unit, "use_correction": False}} if cluster else {}
    theirs = smf.glm(formula, ALL, family=OUTCOMES[family][1]).fit(method="newton", tol=1e-14, **options)
    assert digits(ours.coef, theirs.params) >= 9 and digits(ours.ratio, np.exp(theirs.params)) >= 9
    assert digits(ours.vcov, theirs.cov_params() * (36 / 35 if cluster else 1)) >= 8
    assert digits([ours.deviance, ours.loglik, ours.aic], [theirs.deviance, theirs.llf, theirs.aic]) >= 10
    if "- 1" not in right:
        assert digits(ours.null_deviance, theirs.null_deviance) >= 10
    if not cluster:
        assert digits(ours.p, theirs.pvalues) >= 7 and digits(ours.ci, theirs.conf_int()) >= 8


def test_weights():
    ours = study({"formula": "visits ~ x", "family": "poisson", "weights": "w"}).models["main"]
    theirs = smf.glm("visits ~ x", ALL, family=sm.families.Poisson(), var_weights=ALL.w).fit(tol=1e-14)
    assert digits(ours.coef, theirs.params) >= 9 and digits(ours.se, theirs.bse) >= 8


def test_a_two_level_category_is_an_outcome_and_models_share_their_rounds():
    sites = [site.assign(fate=np.where(site.died, "Dead", "alive")) for site in SITES]
    models = [{"formula": f"{name} ~ x", "family": "binomial"} for name in ("died", "fate")]
    result = study(*models, sites=sites, levels={"fate": ["alive", "dead"]})
    np.testing.assert_array_equal(*(model.coef for model in result.models.values()))
    assert result.rounds == result.models["model1"].iterations


@pytest.mark.parametrize(
    ("family", "outcome", "blamed"),
    [
        ("binomial", lambda t: (t.x > 2) * 1, "x"),
        ("binomial", lambda t: (t.arm == "c") * 1, '"arm: c"'),
        ("binomial", lambda t: 0, "the same in every row"),
    ],
)
def test_separation_is_named_and_gives_no_estimate(family, outcome, blamed):
    models = [{"formula": "o ~ x + arm", "family": family}, {"formula": "y ~ x"}]
    result = study(*models, sites=[site.assign(o=outcome) for site in SITES])
    assert list(result.models) == ["model2"]
    assert "Separation" in result.failed["model1"] and blamed in result.failed["model1"]


def test_a_strong_effect_is_not_taken_for_separation():
    random = np.random.default_rng(0)
    sites = [site.assign(o=(8 * (site.x - 2) > random.logistic(size=len(site))) * 1) for site in SITES]
    theirs = smf.logit("o ~ x", pooled(sites)).fit(disp=False, tol=1e-14)
    assert (
        digits(study({"formula": "o ~ x", "family": "binomial"}, sites=sites).models["main"].coef, theirs.params) >= 9
    )


def test_the_rounds_are_capped(monkeypatch):
    monkeypatch.setattr(RowObjective, "most_steps", 2)
    result = study({"formula": "died ~ x", "family": "binomial"})
    assert "No convergence in 2 steps" in result.failed["main"] and not result.models and result.rounds == 3


@pytest.mark.parametrize(
    ("formula", "family", "words"), [("visits ~ x", "binomial", "not 0 or 1"), ("y ~ x", "poisson", "negative")]
)
def test_an_outcome_of_the_wrong_kind_is_refused(formula, family, words):
    with pytest.raises(GramfedError, match=words):
        study({"formula": formula, "family": family})


def test_small_rates_are_not_taken_for_separation():
    model = {"formula": "visits ~ x", "family": "poisson", "errors": "hc0"}
    ours = study(model, sites=[site.assign(visits=site.visits * 1e-7) for site in SITES]).models["main"]
    theirs = smf.poisson("visits ~ x", ALL).fit(disp=False, tol=1e-14, cov_type="HC0")
    assert digits([ours.coef[1], ours.se[1]], [theirs.params.x, theirs.bse.x]) >= 8


def test_a_saturated_model_has_no_robust_errors():
    model = {"formula": "k ~ x", "family": "poisson", "errors": "hc1"}
    assert "too few" in study(model, sites={"x": [0, 1], "k": [3, 5]}).failed["main"]
