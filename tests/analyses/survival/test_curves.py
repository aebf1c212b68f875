"""Kaplan–Meier curves against R's survfit and survdiff, and how they are shown."""

import numpy as np
import pandas as pd
import pytest

import gramfed
from gramfed_core.analyses.survival.kaplan_meier import Curve
from gramfed_core.engine.record import from_json
from support.survival import CURVES, ROWS, analyse, assert_curve_equals, close, curve

BY_ARM = "Surv(time, status) ~ arm"


@pytest.mark.parametrize("name", CURVES)
def test_against_r(name):
    assert_curve_equals(curve(**CURVES[name]["curve"]), CURVES[name])


def of_times(time, status=1, **keys):
    return curve("Surv(time, status == 1) ~ 1", pd.DataFrame({"site": 1, "time": time, "status": status}), **keys)


def test_a_curve_that_rests_at_one_half_has_its_median_in_the_middle():
    assert of_times([1, 2, 6, 7]).median.tolist() == [4]


def test_events_at_time_zero_and_no_events():
    found = of_times([0, 0, 1, 2], [1, 0, 1, 0])
    assert (found.at_risk, found.survival.tolist()) == (((4, 2, 1),), [[0.75, 0.375, 0.375]])
    assert of_times([1, 2], 0).survival.tolist() == [[1, 1]]
    assert "0.0%" in repr(of_times([0, 0]))


def test_times_that_a_chain_of_near_ties_would_join_are_refused():
    seconds = 1.7e9 + 10 * np.arange(99)  # of which those within 25 are tied
    with pytest.raises(gramfed.GramfedError, match="Count time from a later origin"):
        of_times(seconds)
    assert of_times(seconds - 1.7e9).median.tolist() == [490]


def test_a_time_that_nearly_equals_one_of_times_counts_at_it():
    found = of_times([0.1 + 0.2, 0.7 - 0.2, 0.1 * 7, 1], times=[0.3, 0.5, 0.7])
    assert (found.at_risk, found.events) == (((4, 3, 2),), ((1, 1, 1),))


@pytest.mark.parametrize("time", ["tenths", "months", "sqrt(exact)"])
def test_a_curve_of_fractional_times_takes_one_round(time):
    assert analyse(curve={"formula": f"Surv({time}, status) ~ arm"}).rounds == 1


def test_the_figure_is_the_whole_step_curve_wherever_it_is_reported():
    [plot], whole = curve(BY_ARM, times=[30, 60]).plots(), CURVES["days"]
    times = np.array(whole["times"])
    for group, line in enumerate(plot.series):
        drawn = line.y[np.searchsorted(line.x, times[times <= 60], side="right") - 1]
        close(drawn, np.array(whole["survival"][group])[times <= 60])
        assert (line.x[-1], plot.at_risk[group].x.tolist()) == (60, [0, 30, 60])
        at_risk = [((ROWS.arm == line.name) & (ROWS.time >= time)).sum() for time in (0, 30, 60)]
        assert plot.at_risk[group].y.tolist() == at_risk


def test_without_times_the_table_has_round_ones():
    found = curve("Surv(exact, status) ~ 1")
    expected = curve("Surv(exact, status) ~ 1", times=[20, 40, 60, 80, 100])
    assert found.tables()[-2] == expected.tables()[-2]


def test_too_many_distinct_times_are_tied_with_a_warning():
    times = np.random.default_rng(1).exponential(size=150_000)
    found = of_times(times, times=[0.5, 1, 3])
    assert "too many distinct times" in found.warnings[0]
    np.testing.assert_allclose(found.survival[0], [(times > each).mean() for each in (0.5, 1, 3)], atol=1e-4)
    assert not curve("Surv(round(time), status) ~ 1", pd.DataFrame({"site": 1, "time": times, "status": 2})).warnings


def test_the_restricted_mean_and_the_median_follow_up():
    found = of_times([1, 2, 4, 6], [1, 0, 1, 0], rmst=5)
    # The curve is 1, 3/4 and 3/8, with the areas 21/8 and 3/8 after its steps.
    close([found.rmst, found.rmst_se], [[29 / 8], [np.sqrt((21 / 8) ** 2 / 12 + (3 / 8) ** 2 / 2)]])
    assert found.median_follow_up == 6 and "ends before `rmst`" in of_times([1, 2], [1, 0], rmst=5).warnings[0]
    by_arm = curve(BY_ARM, rmst=50)
    close(by_arm.rmst_difference, by_arm.rmst[1:] - by_arm.rmst[0])


def test_whole_weights_are_frequencies_and_a_split_row_changes_nothing():
    rows = ROWS.assign(copies=ROWS.pair % 3, start=0.0)
    expected = curve(f"{BY_ARM} + strata(sex)", rows.loc[rows.index.repeat(rows.copies)], times=[30, 60])
    split = pd.concat([rows.assign(time=rows.time / 2, status=0), rows.assign(start=rows.time / 2)])
    found = curve("Surv(start, time, status) ~ arm + strata(sex)", split, times=[30, 60], weights="copies")
    close([found.survival, found.se], [expected.survival, expected.se])
    close(found.logrank.chisq, expected.logrank.chisq)


def test_with_no_censoring_a_cumulative_incidence_is_a_binomial_share():
    rows = ROWS.assign(arm=ROWS.arm.replace("a", "c"))
    analyse(rows, curve={"name": "km", "formula": "Surv(time, arm) ~ sex", "times": [30], "rmst": 30}).save("saved")
    found, by_sex = gramfed.load("saved").curves["km"], ((rows.arm == "b") & (rows.time <= 30)).groupby(rows.sex)
    share = by_sex.mean()[list(found.groups)]
    close(found.incidence["b"][:, 0], share)
    close(found.incidence_se["b"][:, 0], np.sqrt(share * (1 - share) / np.array(found.sizes)))
    assert "Gray's test" in repr(found) and len(found.plots()) == 3


def test_a_derived_flag_can_be_the_group():
    plan = {"derive": {"old": "age > 60"}, "curve": [{"name": "km", "formula": "Surv(time, status) ~ old"}]}
    assert gramfed.local([ROWS], plan).curves["km"].sizes == ((ROWS.age <= 60).sum(), (ROWS.age > 60).sum())


def test_late_entry_with_sampling_weights_is_refused():
    result = analyse(curve={"name": "km", "formula": "Surv(time / 2, time, status) ~ 1", "weights": "exact"})
    assert "only whole numbers" in result.failed["km"]


def test_an_empty_group_is_left_out():
    found = curve(BY_ARM, times=[30, 60], subset='arm != "a"')
    assert (found.groups, found.logrank.df) == (("b", "c"), 1) and 'No row is in "a"' in found.warnings[0]


def test_a_curve_on_rounded_times_from_an_earlier_release_is_still_shown():
    """Its second group had too few events, and was hidden."""
    stored = {
        "name": "km",
        "formula": BY_ARM,
        "time": "time",
        "event": "status = 1",
        "by": ["arm"],
        "n": 30,
        "groups": ["a", "b"],
        "times": [10, 30],
        "step": 10,
        "merged": [20],
        "logrank": None,
        "at_risk": [[20, 10], [10, 4]],
        "events": [[5, 5], [None, None]],
        "survival": [[0.75, 0.375], [None, None]],
        "se": [[0.1, 0.13], [None, None]],
        "ci": [[[0.58, 0.97], [0.19, 0.73]], [[None, None], [None, None]]],
        "median": [30, None],
        "median_ci": [[30, None], [None, None]],
    }
    old = from_json(Curve, stored)
    assert "rounded up to a grid with steps of 10" in old.methods() and "37.5%" in repr(old)
    assert [row[:3] for row in old.tables()[2][1:]] == [["a", "20", "10"], ["b", "10", "hidden"]]
    [line] = old.plots()[0].series
    assert (line.x.tolist(), line.y.tolist()) == ([0, 10, 30], [1, 0.75, 0.375])


def test_a_saved_curve_loads_as_it_was():
    result = analyse(curve={"name": "km", **CURVES["to zero"]["curve"]})
    result.save("saved")
    loaded, made = gramfed.load("saved").curves["km"], result.curves["km"]
    assert repr(loaded) == repr(made)
    close(loaded.plots()[0].series[1].intervals, made.plots()[0].series[1].intervals)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"formula": "time ~ arm"}, "needs Surv"),
        ({"formula": "Surv(time, status) ~ age"}, "no category"),
        ({"formula": "Surv(time, status) ~ strata(sex)"}, "stratifies the test"),
        ({"times": [10], "rmst": 20}, "not after the last"),
        ({"formula": f"{BY_ARM} + offset(x)"}, "only categories"),
        ({"times": [2, 2]}, "must rise"),
        ({"times": []}, "numbers"),
        ({"times": ["1"]}, "numbers"),
        ({"subset": "age > 200"}, "No row is left"),
    ],
)
def test_refusals(keys, message):
    with pytest.raises(gramfed.GramfedError, match=message):
        curve(**{"formula": BY_ARM} | keys)
