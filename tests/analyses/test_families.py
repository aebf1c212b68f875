import math
from decimal import Decimal, localcontext

import numpy as np
import pandas as pd
import pytest
from scipy import special

import gramfed
from gramfed import GramfedError
from support.answers import CASES, ROWS, SITES


def study(formula, family, sites=SITES, levels=None, **keys):
    return gramfed.local(sites, {"levels": levels or {}, "model": [{"formula": formula, "family": family, **keys}]})


def fit(*arguments, **keys):
    return study(*arguments, **keys).models["main"]


@pytest.mark.parametrize(
    ("formula", "family", "keys", "words"),
    [
        ("died ~ x", "binomial", {"link": "cloglog"}, "one of logit, probit"),
        ("visits ~ x", "poisson", {"link": "probit"}, "one of log"),
        ("cbind(good, bad) ~ x", "poisson", {}, 'needs family = "binomial"'),
        ("cbind(good, bad - 1) ~ x", "binomial", {}, "negative"),
        ("cbind(good, w) ~ x", "binomial", {}, "not a whole number"),
        ("share ~ x", "binomial", {}, "give its trials as `weights`"),
        ("share ~ x", "binomial", {"weights": "w"}, "give its trials as `weights`"),
        ("good ~ x", "binomial", {"weights": "trials"}, "not 0 or 1"),
        ("z ~ x", "negative-binomial", {}, "not a whole number"),
        ("arm ~ x", "gaussian", {"levels": {"arm": ["a", "b", "c"]}}, "two levels"),
    ],
)
def test_what_a_family_cannot_take(formula, family, keys, words):
    with pytest.raises(GramfedError, match=words):
        study(formula, family, **keys)


def test_a_proportion_may_be_rounded():
    found = fit("share ~ x", "binomial", ROWS.assign(share=ROWS.share.round(2)), weights="trials")
    np.testing.assert_allclose(found.coef, CASES["proportion"]["coef"], atol=2e-3)


def test_a_row_of_no_trials_is_absent():
    none = ROWS[:20].assign(good=0, bad=0)
    found = fit("cbind(good, bad) ~ x + arm", "binomial", pd.concat([ROWS, none]), {"arm": list("abc")}, errors="hc3")
    np.testing.assert_allclose(found.se, CASES["grouped hc3"]["se"], 1e-7)
    assert (found.n, found.aic) == (360, pytest.approx(CASES["grouped"]["figures"]["aic"]))


@pytest.mark.parametrize("form", ["cbind", "weights"])
def test_rare_events_in_large_groups_are_not_taken_for_separation(form):
    events, people = np.array([3, 7]), np.array([10**7, 2 * 10**7])
    if form == "cbind":
        found = fit("cbind(e, n - e) ~ x", "binomial", {"e": events, "n": people, "x": [0, 1]})
    else:
        rows = {"y": [1, 1, 0, 0], "w": [*events, *(people - events)], "x": [0, 1, 0, 1]}
        found = fit("y ~ x", "binomial", rows, weights="w")
    log_odds = np.log(events / (people - events))
    np.testing.assert_allclose(found.coef, [log_odds[0], log_odds[1] - log_odds[0]], 1e-9)
    assert found.se[1] == pytest.approx(math.sqrt(np.sum(1 / events + 1 / (people - events))), 1e-6)


def test_counts_that_vary_less_than_poisson_s_give_its_estimates():
    found, poisson = fit("tame ~ x", "negative-binomial"), fit("tame ~ x", "poisson")
    np.testing.assert_allclose([found.coef, found.se], [poisson.coef, poisson.se], 1e-8)
    assert found.theta is None and "θ is infinite" in found.warnings[0]


def test_the_error_of_theta_is_the_curvature_of_the_likelihood():
    from scipy.stats import nbinom

    found = fit("spread ~ x", "negative-binomial")
    mean, step = found.predict(ROWS), 1e-4
    near = [nbinom.logpmf(ROWS.spread, t, t / (t + mean)).sum() for t in found.theta + step * np.arange(-1, 2)]
    assert found.theta_se == pytest.approx(step / math.sqrt(-np.diff(near, 2)[0]), 1e-4)


def test_a_probit_model_has_no_ratios_and_predicts_by_its_own_link():
    found = fit("died ~ x", "binomial", link="probit")
    assert found.ratio is None and found.title().startswith("Probit")
    np.testing.assert_allclose(found.predict(ROWS), special.ndtr(found.coef[0] + found.coef[1] * ROWS.x))


@pytest.mark.parametrize("scale", [10**6, 10**12, 10**15])
def test_poisson_s_likelihood_keeps_its_digits_at_huge_counts(scale):
    counts = np.rint(scale + math.sqrt(scale) * np.random.default_rng(0).normal(size=60))
    found = fit("y ~ x", "poisson", {"y": counts, "x": np.arange(60) % 2})
    with localcontext(prec=60):

        def deviance(ys):
            ys = list(map(Decimal, ys))
            return float(2 * sum(y * (y * len(ys) / sum(ys)).ln() for y in ys))

        best = -np.sum(np.log(2 * np.pi * counts) / 2 + 1 / (12 * counts))  # Stirling's series
        assert found.aic == pytest.approx(deviance(counts[::2]) + deviance(counts[1::2]) - 2 * best + 4, abs=1e-5)
        assert found.null_deviance == pytest.approx(deviance(counts), abs=1e-5)


def test_a_separated_term_is_named_and_has_no_numbers():
    found = fit("none_c ~ x + arm", "binomial", levels={"arm": list("abc")})
    assert (
        found.separated == ("armc",)
        and not found.dropped
        and 'no finite estimate exists for "arm: c"' in found.warnings[0]
    )
    assert np.isnan([found.coef[3], found.p[3], found.ratio[3], *found.vcov[3]]).all()
    assert found.iterations < 8
