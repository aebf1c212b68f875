"""Cox models on awkward data, what they refuse, and what can be done with them."""

import numpy as np
import pytest

import gramfed
from gramfed_core.analyses.survival import intervals, reviewed_fit
from gramfed_core.errors import DataError, ModelError, PlanError
from support.survival import LARGE, LEVELS, ROWS, analyse, cox, plan_of, sites_of

STRATIFIED = "Surv(time, status) ~ x + arm + strata(@site)"
COMMON = "Surv(time, status) ~ x + arm"


def failure(formula, rows=ROWS, **keys):
    try:
        return analyse(rows, model={"formula": formula, **keys}).failed["main"]
    except gramfed.GramfedError as error:
        return str(error)


@pytest.mark.parametrize(
    ("formula", "keys", "message"),
    [
        (f"{COMMON} + strata(flag)", {}, r"under \[levels\]"),
        ("Surv(time, status) ~ strata(@site)", {}, r"\[\[curve\]\]"),
        ("Surv(age, time, arm) ~ x", {"cause": "b"}, "no late entry"),
        ("Surv(time, arm) ~ x", {"cause": "a"}, "after the first: b, c"),
        ("Surv(time, arm) ~ x", {"cause": "b", "errors": "classical"}, "needs robust errors"),
        ("Surv(time, coded) ~ x", {"cause": "2"}, r"under \[levels\]"),
        ("Surv(time, cut(x, c(-9, 0, 9), labels = c('dead', 'lost'))) ~ age", {"cause": "lost"}, "must be censoring"),
        ("time ~ x", {"errors": "auto"}, "for a Cox model"),
        ("Surv(time, status, type = 'left') ~ x", {}, "interval censoring"),
        ("Surv(time, status) ~ x * strata(arm)", {}, "only be added"),
        ("Surv(time, status) ~ x + cluster(pair)", {}, 'cluster = "'),
        ("Surv(time, status) ~ time + strata(@site)", {}, "both the outcome and a term"),
        ("Surv(time, arm) ~ x + strata(@site)", {}, "not evident"),
        ("Surv(time, status) ~ x + strata(@site) + (1 | pair)", {}, "random intercept"),
        ("Surv(time, status) ~ x + strata(@site) | age", {}, "instruments"),
        ("time ~ x + strata(arm)", {}, "for a Cox model"),
        ("time ~ x", {"family": "cox"}, "must be written Surv"),
        ("time ~ x", {"times": [10]}, "cannot be combined"),
        (STRATIFIED, {"family": "poisson"}, "leave out family"),
        (STRATIFIED, {"errors": "hc3"}, "hc0"),
        (STRATIFIED, {"cluster": ["pair", "arm"]}, "only one column"),
    ],
)
def test_plans_that_are_refused(formula, keys, message):
    with pytest.raises(PlanError, match=message):
        cox(formula, **keys)


@pytest.mark.parametrize(("column", "value", "message"), [("time", -1, "negative time"), ("status", 3, "no status")])
def test_rows_that_are_refused(column, value, message):
    rows = ROWS.copy()
    rows.loc[5, column] = value
    with pytest.raises(DataError, match=message):
        cox(STRATIFIED, rows)


def test_a_row_must_end_after_its_start():
    with pytest.raises(DataError, match='subset = "time > age"'):
        cox("Surv(age, time, status) ~ x")
    assert cox("Surv(age, time, status) ~ x + strata(@site)", subset="time > age").n == (ROWS.time > ROWS.age).sum()


def test_a_time_may_be_a_span_of_dates_and_no_date():
    start = np.datetime64("2020-01-01") + ROWS.pair.to_numpy()
    rows = ROWS.assign(start=start, end=start + ROWS.time.to_numpy())
    assert cox(STRATIFIED.replace("time", "end - start"), rows).coef.tolist() == cox(STRATIFIED).coef.tolist()
    with pytest.raises(DataError, match="holds dates"):
        cox(STRATIFIED.replace("time", "end"), rows)


def test_what_cannot_be_estimated():
    assert "both 0 and 2" in failure(STRATIFIED, ROWS.assign(status=ROWS.status + (ROWS.site == 1)))
    assert "no event" in failure(STRATIFIED, ROWS.assign(status=0))
    assert "no event" in failure(COMMON, times=[0.5])
    two_events = ROWS.exact[ROWS.status == 1].nsmallest(2).max()
    for terms in ("x", "x + strata(@site)"):
        assert "too few events" in failure(f"Surv(exact, status) ~ {terms}", times=[two_events])
    assert "never varies" in failure("Surv(time, status) ~ site + strata(@site)")
    assert 'Separation: "far" ' in failure("Surv(exact, status) ~ far + x + strata(@site)", ROWS.assign(far=ROWS.exact))


def test_a_status_of_ones_alone_is_refused_until_the_plan_names_the_event():
    formula, remedy = "Surv(time, coded) ~ x + strata(@site)", "write Surv(time, coded == 1)"
    survivors = ROWS.assign(x=ROWS.x.where(ROWS.coded == 1))  # as where only they were measured
    assert remedy in failure(formula, subset="coded == 1") and remedy in failure(formula, survivors)
    model = cox(formula.replace("coded", "coded == 1"), survivors)
    assert model.events == model.n == (ROWS.coded == 1).sum()


def test_a_status_of_ones_in_every_row_that_was_read_is_taken_as_events():
    rows = ROWS.dropna().assign(status=1)
    result = analyse(rows, model={"formula": STRATIFIED}, curve={"formula": "Surv(time, status) ~ 1"})
    model, [curve] = result.models["main"], result.curves.values()
    assert model.events == curve.n == len(rows) and curve.survival[0][-1] == 0
    assert "taken as an event" in model.warnings[0] and "taken as an event" in curve.warnings[0]


def test_levels_that_are_numbers_give_the_higher_as_the_event():
    plan = plan_of(model={"formula": "Surv(time, coded) ~ x + strata(@site)"}) | {"levels": {"coded": ["2", "1"]}}
    model = gramfed.local(sites_of(ROWS), plan).models["main"]
    assert (model.events, model.baseline.event) == (ROWS.status.sum(), "coded = 2")


@pytest.mark.parametrize("keys", [{"formula": STRATIFIED}, {"formula": COMMON, "times": [10, 30, 60]}])
def test_an_empty_reference_level(keys):
    rows = ROWS[ROWS.arm != "a"]
    found = cox(rows=rows, **keys)
    expected = gramfed.local(sites_of(rows), {"levels": {"arm": ["b", "c"]}, "model": [keys]}).models["main"]
    assert found.terms == ("x", "armc")
    np.testing.assert_allclose([found.coef, found.se], [expected.coef, expected.se], 1e-7)


def exact_and_common(formula, rows, **keys):
    """At one site, the fit of any model is exact."""
    return cox(formula, rows.assign(site=1), **keys), cox(formula, rows, **keys)


@pytest.mark.parametrize(
    ("formula", "keys"),
    [
        ("Surv(time, status) ~ x + arm + offset(age/30)", {"cluster": "pair"}),
        ("Surv(exact * flag / 2, exact, status) ~ x + strata(sex)", {"weights": "tenths", "ties": "breslow"}),
        ("Surv(exact, status) ~ x + age + strata(pair > 100, pair %in% c(1, 50, 101, 120, 150, 170, 190))", {}),
    ],
)
def test_a_common_baseline_is_close_to_the_exact_fit_and_says_so(formula, keys):
    exact, common = exact_and_common(formula, ROWS, **keys)
    assert max(abs(common.coef - exact.coef) / exact.se) < min(0.02, 2 * common.gap) and exact.gap is None
    np.testing.assert_allclose(common.se, exact.se, 0.01)
    assert common.concordance == pytest.approx(exact.concordance, abs=0.005)
    assert "from the exact fit" in common.methods() and "approximate" not in exact.methods()


def test_a_common_baseline_tests_for_a_trend_as_the_exact_likelihood_does():
    exact, common = exact_and_common(COMMON, ROWS)
    np.testing.assert_allclose(common.proportional_hazards.p, exact.proportional_hazards.p, atol=0.01)


def test_strata_that_lie_within_one_site_are_exact():
    found = cox("Surv(time, status) ~ x + arm + strata(factor(site, levels = c(1, 2, 3, 4)))")
    np.testing.assert_allclose(found.coef, cox(STRATIFIED).coef, 1e-9)
    assert found.gap is None


@pytest.mark.slow
def test_a_fit_that_may_be_far_off_is_refused_and_its_remedies_work():
    rows = ROWS.assign(skewed=np.exp(ROWS.x), fast=ROWS.exact / np.exp(np.exp(ROWS.x)))
    assert "Add strata(@site)" in failure("Surv(fast, status) ~ skewed", rows)
    assert cox("Surv(fast, status) ~ skewed + strata(@site)", rows).gap is None
    assert cox("Surv(fast, status) ~ log(skewed)", rows).gap < 0.12


@pytest.mark.parametrize("extreme", [1, 2, 4])
def test_a_few_rows_that_outweigh_all_others_give_no_wrong_number(extreme):
    rows = ROWS.assign(fast=ROWS.exact / np.exp(ROWS.x))
    rows.loc[rows[rows.status == 1].nsmallest(extreme, "fast").index, "x"] = 30
    assert "Add strata(@site)" in failure("Surv(fast, status) ~ x", rows)


def test_a_rough_fit_is_made_again_on_halved_intervals(monkeypatch):
    monkeypatch.setattr(reviewed_fit, "_REFINED_ABOVE", 0)
    rows = ROWS.assign(fast=ROWS.exact / np.exp(ROWS.x))
    exact, common = exact_and_common("Surv(fast, status) ~ x", rows)
    assert common.events // 10 < common.baseline.intervals <= common.events // 5
    assert abs(common.coef - exact.coef) < 0.02 * exact.se


def test_a_shared_stratum_of_a_few_rows_is_refused():
    rows = ROWS.assign(rare=ROWS.index.isin(ROWS[ROWS.status == 1].groupby("site").head(1).index).astype(int))
    assert 'stratum "TRUE" has fewer than 5 rows' in failure("Surv(time, status) ~ x + strata(rare > 0)", rows)


def test_fine_and_grays_model_with_no_censoring_keeps_the_other_causes_at_risk():
    rows = ROWS.assign(arm=ROWS.arm.replace("a", "c"))
    for strata in ("", " + strata(@site)"):
        found = cox(f"Surv(time, arm) ~ x{strata}", rows, cause="b")
        kept = cox(f"Surv(ifelse(arm == 'b', time, 999), arm == 'b') ~ x{strata}", rows, ties="breslow", errors="hc0")
        np.testing.assert_allclose([found.coef, found.se], [kept.coef, kept.se], 1e-5)
    assert "Fine–Gray" in repr(found) and "subdistribution hazard ratio" in repr(found)


def test_events_are_counted_by_group():
    counted = cox(STRATIFIED).event_counts.groups["arm"]
    assert {arm: each.events for arm, each in counted.items()} == ROWS.groupby("arm").status.sum().to_dict()


def test_a_risk_is_predicted_from_the_baseline_of_its_stratum():
    analyse(model={"formula": "Surv(exact, status) ~ x + strata(sex)", "ties": "breslow"}).save("saved")
    model, men = gramfed.load("saved").models["main"], ROWS[ROWS.sex == "m"]
    risks = np.exp(model.coef[0] * men.x)
    hazard = sum(1 / risks[men.exact >= time].sum() for time in men.exact[(men.status == 1) & (men.exact <= 30)])
    found = model.predict({"x": [1.0, 1.0], "sex": ["m", None]}, time=30)
    np.testing.assert_allclose(found, [1 - np.exp(-hazard * np.exp(model.coef[0])), np.nan], atol=0.002)
    with pytest.raises(ModelError, match="no later `time`"):
        model.predict(ROWS, time=1e4)


def test_a_stratum_without_events_or_rows_changes_nothing():
    rows = ROWS[ROWS.arm != "a"].assign(status=ROWS.none_b)
    found, expected = (
        cox("Surv(time, status) ~ x + strata(arm)", rows),
        cox("Surv(time, status) ~ x", rows[rows.arm == "c"]),
    )
    np.testing.assert_allclose([found.coef, found.se], [expected.coef, expected.se], 1e-7)


@pytest.mark.parametrize("events", [[1] * 9, [1] * 25, [1] * 1000, [3, 500, 1, 1, 40, 2], [9, 1, 9], [7] * 50])
def test_intervals_are_few_and_have_ten_events_each(events):
    ends = intervals.interval_ends(np.array(events))
    sizes = np.diff(np.cumsum(events)[ends], prepend=0)
    assert sizes.sum() == sum(events) and len(sizes) <= 30 and sizes.min() >= min(10, sum(events))


@pytest.mark.slow
def test_a_common_baseline_with_imputation():
    exact, common = exact_and_common("Surv(time, status) ~ gap + age", ROWS, impute=3)
    assert common.n == len(ROWS) and common.baseline.intervals and 0 < common.gap < 0.05
    assert max(abs(common.coef - exact.coef) / exact.se) < 1  # the draws differ by site


@pytest.mark.slow
def test_a_sites_own_fit_takes_the_pooled_coding():
    rows = ROWS.assign(coded=np.where(ROWS.site == 3, 1, ROWS.coded))
    for formula in ("Surv(time, coded) ~ x + strata(@site)", "Surv(time, coded) ~ x"):
        assert cox(formula, rows, heterogeneity="x").heterogeneity.sites == 2


def test_tests_and_refusals_in_a_notebook():
    formulas = {
        "full": STRATIFIED,
        "small": "Surv(time, status) ~ x + strata(@site)",
        "strata": "Surv(time, status) ~ x + strata(@site, sex)",
        "clock": "Surv(exact, status) ~ x + strata(@site)",
    }
    plan = {"levels": LEVELS, "model": [{"name": name, "formula": text} for name, text in formulas.items()]}
    gramfed.local(sites_of(ROWS), plan).save("saved")
    full, small, *others = gramfed.load("saved").models.values()
    test = full.lrtest(small)
    assert (test.chisq, test.df) == (pytest.approx(2 * (full.loglik - small.loglik)), 2)
    assert full.wald(["armb", "armc"]).chisq == pytest.approx(full.anova().statistic[1])
    assert full.tidy()["ratio"].tolist() == pytest.approx(np.exp(full.coef))
    assert "hazard ratio" in repr(full) and "Efron" in full.methods() and "stratified by site" in full.methods()
    for other in others:
        with pytest.raises(ModelError, match="times or strata"):
            full.lrtest(other)
    with pytest.raises(ModelError, match="Cox model, which has no prediction"):
        full.predict(ROWS)
    with pytest.raises(ModelError, match="stays at the sites"):
        full.predict(ROWS, time=30)
    assert gramfed.analyze("saved", formula=STRATIFIED).models["main"].coef.tolist() == full.coef.tolist()
    with pytest.raises(PlanError, match="stored sums"):
        gramfed.analyze("saved", formula="Surv(time, status) ~ arm + strata(@site)")


def test_a_start_that_one_small_site_misleads_is_given_up():
    """Only the first site has events, and its ages hardly vary, so its own fit says that age matters greatly."""
    rows = LARGE.assign(status=LARGE.status * (LARGE.site == 1))
    rows["age"] = np.where(rows.site == 1, 60 + rows.x / 100, rows.age)
    keys = {"formula": "Surv(time, status) ~ age", "times": [10, 30, 130]}
    np.testing.assert_allclose(cox(rows=rows, **keys).coef, cox(rows=rows.assign(site=1), **keys).coef, 1e-3)
