"""How many rounds curves and Cox models take, and that what saves a round or a pass costs no accuracy."""

import numpy as np
import pytest

import gramfed
from gramfed_core.analyses.survival.objective import CoxObjective
from support.survival import LARGE, LEVELS, ROWS, analyse, cox, sites_of

STRATIFIED = "Surv(time, status) ~ x + arm + strata(@site)"
COMMON = "Surv(time, status) ~ x + arm"
ONE_SITE = LARGE.assign(site=1)


@pytest.mark.parametrize(
    ("model", "rows", "rounds"),
    [
        ({"formula": STRATIFIED}, LARGE, 4),
        ({"formula": STRATIFIED, "errors": "hc0"}, LARGE, 5),
        ({"formula": STRATIFIED.replace("time", "time / 365.25")}, LARGE, 4),
        ({"formula": COMMON}, LARGE, 5),
        ({"formula": COMMON, "errors": "hc0"}, LARGE, 5),
        ({"formula": COMMON.replace("time", "time / 365.25")}, LARGE, 5),
        ({"formula": COMMON}, ONE_SITE, 3),
        ({"formula": "Surv(time, arm) ~ x", "cause": "b"}, LARGE, 5),
    ],
)
def test_the_rounds_of_a_cox_model(model, rows, rounds):
    assert analyse(rows, model=model).rounds == rounds


@pytest.mark.parametrize("factor", [1, 60, 1 / 365.25, 1e6])
def test_a_curve_takes_one_round_in_any_unit_of_time(factor):
    result = analyse(ROWS.assign(time=ROWS.time * factor), curve={"name": "km", "formula": "Surv(time, status) ~ arm"})
    assert result.rounds == 1 and result.curves["km"].times.tolist() == sorted(set(ROWS.time * factor))


@pytest.mark.parametrize("factor", [2.0**-1030, 0.3, 1e3, 1e9, 1e29])
def test_times_of_any_size_are_found(factor):
    times = np.append(ROWS.time[1:] * factor, 1.0)
    found = analyse(ROWS.assign(time=times), curve={"name": "km", "formula": "Surv(time, status) ~ 1"}).curves["km"]
    assert found.n == len(ROWS) and found.times[-1] == times.max()


@pytest.mark.parametrize("formula", [STRATIFIED, COMMON])
def test_a_last_step_that_was_not_foreseen_costs_only_a_round(formula, monkeypatch):
    foreseen = analyse(LARGE, model={"formula": formula})
    monkeypatch.setattr(CoxObjective, "_may_be_last", lambda _: False)
    late = analyse(LARGE, model={"formula": formula})
    assert late.rounds == foreseen.rounds + 1 and repr(late.models["main"]) == repr(foreseen.models["main"])


def test_a_common_baseline_finds_that_a_level_of_one_early_censored_row_has_no_estimate():
    rows = LARGE.assign(rare=0)
    rows.loc[rows.index[0], ["rare", "status", "x", "time"]] = 1, 0, -3, rows.time[rows.status == 1].min()
    assert cox(f"{COMMON} + rare", rows).separated == ("rare",)


def test_models_of_the_same_terms_and_other_rows_keep_their_own_risk_sets():
    models = [{"name": sex, "formula": STRATIFIED, "subset": f"sex == '{sex}'"} for sex in LEVELS["sex"]]
    together = gramfed.local(sites_of(ROWS), {"levels": LEVELS, "model": models}).models
    for sex in LEVELS["sex"]:
        np.testing.assert_allclose(together[sex].coef, cox(STRATIFIED, ROWS[ROWS.sex == sex]).coef, 1e-9)


def test_the_concordance_counts_every_pair_with_ties_weights_strata_and_late_entry():
    rows = LARGE.assign(start=LARGE.time * LARGE.flag // 2, coarse=LARGE.x.round())
    model = cox("Surv(start, time, status) ~ coarse + strata(@site, sex)", rows, weights="tenths")
    i, j = ({name: np.expand_dims(rows[name].to_numpy(), axis) for name in rows} for axis in (1, 0))
    outlasts = (j["time"] > i["time"]) | ((j["time"] == i["time"]) & (j["status"] == 0))
    together = (i["site"] == j["site"]) & (i["sex"] == j["sex"]) & (j["start"] < i["time"])
    pairs = i["status"] * i["tenths"] * j["tenths"] * (outlasts & together)
    agreement = (1 + np.sign(model.coef[0] * (i["coarse"] - j["coarse"]))) / 2
    assert model.concordance == pytest.approx((pairs * agreement).sum() / pairs.sum(), rel=1e-12)
