"""Totals that are each safe, and that subtract to one person: within a plan, and across studies on the same homes."""

import numpy as np
import pandas as pd
import pytest

from gramfed_core.errors import PolicyError
from lab import Lab
from support.totals import UNGUARDED, run

pytestmark = pytest.mark.slow


def patients(seed, rows=60):
    random = np.random.default_rng(seed)
    age, time = random.normal(60, 10, rows).round(1), random.integers(1, 500, rows) * 2.0
    return pd.DataFrame({"age": age, "time": time, "died": (random.random(rows) < 0.6) * 1})


TABLES = [patients(seed) for seed in range(3)]
TABLES[1].loc[0] = 71.3, 365, 1  # nobody else has an odd time


def cox(last, status="died"):
    return {"name": "cox", "formula": f"Surv(time, {status}) ~ age", "times": [180, last]}


def ages_of_events(study):
    [first, *_] = (total for total in study.totals if total.kind("Observed"))
    at, cells = first.query.transform.at, next(total for total in study.totals if total.kind("CellSums"))
    return first.moments.total()[2] + at.centre[0] * cells.moments.total().reshape(-1, 3)[::2, 0].sum()


def test_a_later_last_time_in_a_second_study_would_show_one_age(tmp_path):
    short, long = (ages_of_events(run(tmp_path, TABLES, {"model": [cox(t)]}, **UNGUARDED)) for t in (364, 365))
    assert long - short == pytest.approx(71.3)


@pytest.mark.parametrize("judge", ["mixed", "pooled"])
def test_a_second_study_may_not_move_the_last_time_past_one_event(tmp_path, judge):
    run(tmp_path, TABLES, {"model": [cox(364)]}, judge=judge)
    second = run(tmp_path, TABLES, {"model": [cox(365)]}, judge=judge)
    assert not any(total.kind("Observed") for total in second.totals)
    assert run(tmp_path, TABLES, {"model": [cox(700)]}, judge=judge).result.models


IN_A_YEAR = {"name": "year", "formula": "age ~ I(died == 1 & time <= 365)"}
BESIDE = {
    "flag": {"model": [cox(364), IN_A_YEAR]},
    "subset": {"model": [cox(364), {"name": "year", "formula": "age ~ died", "subset": "time <= 365"}]},
}


@pytest.mark.parametrize("plan", BESIDE.values(), ids=BESIDE)
def test_a_cox_model_beside_another_test_of_its_time(tmp_path, plan):
    def shows(study):
        grams = (total.gram for total in study.totals if total.query.is_plain)
        return any(np.isclose(gram - ages_of_events(study), 71.3).any() for gram in grams)

    assert shows(run(tmp_path / "open", TABLES, plan, **UNGUARDED))
    guarded = run(tmp_path / "guarded", TABLES, plan)
    assert list(guarded.result.models) == ["cox"] and not shows(guarded)


def test_the_same_horizon_for_both_is_fine(tmp_path):
    assert len(run(tmp_path, TABLES, {"model": [cox(365), IN_A_YEAR]}).result.models) == 2


def test_a_flag_in_a_second_study_is_compared_with_the_events_that_counted(tmp_path):
    run(tmp_path, TABLES, {"model": [cox(364)]})
    with pytest.raises(PolicyError, match="but for a few"):
        run(tmp_path, TABLES, {"model": [IN_A_YEAR]})


def test_a_site_s_one_late_event_does_not_bar_a_later_study_of_the_status(tmp_path):
    last = int(TABLES[0].time[TABLES[0].died == 1].max()) - 1
    run(tmp_path, TABLES, {"model": [cox(last)]})
    assert run(tmp_path, TABLES, {"model": [{"formula": "age ~ died"}]}).result.models


def visits(seed):
    random = np.random.default_rng(seed)
    weight = random.normal(80, 9, 60).round(1)
    return pd.DataFrame({"id": np.arange(60) // 5, "day": np.arange(60) % 5, "weight": weight})


def test_the_one_patient_who_missed_a_visit(tmp_path):
    """It takes three sums, so only judge = "site" stops it."""
    whole = [visits(seed) for seed in range(3)]
    tables = [whole[0].drop(4), *whole[1:]]
    plan = {"model": [{"formula": "weight ~ day", "effects": "fixed", "unit": "id"}]}
    plain, within, *_ = run(tmp_path / "default", tables, plan).totals
    hers = plain.entry("day", "weight") - within.entry("day", "weight") - 2 * plain.entry("1", "weight")
    assert hers / (4 * (1.5 - 2)) == pytest.approx(tables[0].weight[:4].mean())
    with pytest.raises(PolicyError, match='the mean of "day" sets 1 unit of "id" apart'):
        run(tmp_path / "strict", tables, plan, judge="site")
    assert run(tmp_path / "strict", [whole[0][5:], *whole[1:]], plan, judge="site").result.models


@pytest.mark.parametrize(("missed", "is_told"), [([], False), ([4], True), ([4, 9, 14], False)])
def test_a_dry_run_tells_of_a_few_missed_visits(tmp_path, missed, is_told):
    visits(0).drop(missed).to_csv(tmp_path / "a.csv", index=False)
    (tmp_path / "plan.toml").write_text('[[model]]\nformula = "weight ~ day"\neffects = "fixed"\nunit = "id"\n')
    with Lab(tmp_path) as lab:
        shown = lab.start("client", "--data", "a.csv", "--dry-run", "--plan", "plan.toml").ends().out
    assert ('Notice: Here the mean of "day" sets 1 unit of "id" apart.' in shown) == is_told
    assert ("sets" in shown) == is_told


def test_copies_do_not_solve_for_as_many_gaps_as_there_are_columns(tmp_path):
    tables = [each.rename(columns={"time": "bmi"}).assign(bmi=each.time / 50) for each in TABLES]
    tables[1].loc[[0, *tables[1].index[tables[1].died == 0][:2]], "bmi"] = np.nan  # of whom one died
    plan = {"model": [{"formula": "age ~ bmi + died", "impute": 4}]}

    copies = [total for total in run(tmp_path / "open", tables, plan, **UNGUARDED).totals if total.query.completion]
    sums = np.array([[total.entry("bmi", name) for name in ("1", "died", "age", "bmi")] for total in copies])
    sums, (left, right) = sums - sums.mean(axis=0), np.triu_indices(3)
    terms = np.column_stack([sums[:, left] * sums[:, right], sums[:, :3], np.ones(len(sums))])
    form = np.zeros((3, 3))
    form[left, right] = np.linalg.lstsq(terms, sums[:, 3], rcond=None)[0][:6] / 2
    assert np.linalg.inv(form + form.T)[1, 2] == pytest.approx(71.3, abs=0.01)

    assert not any(total.query.completion for total in run(tmp_path / "guarded", tables, plan).totals)
