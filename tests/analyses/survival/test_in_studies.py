"""Survival in real studies over gRPC, in a consortium, and on Dask."""

import contextlib
import json

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from statsmodels.duration.survfunc import SurvfuncRight, survdiff

import gramfed
from gramfed_core.engine.record import to_json
from support.consortium import AUTO, Group
from support.reference import digits
from support.survival import CURVES, MODELS, ROWS, plan_of, sites_of, trusted_study

pytestmark = pytest.mark.slow


def test_the_lung_trial_over_its_18_institutions(lab, shared, cli):
    paper, files = json.loads((shared / "lung" / "paper.json").read_text()), sorted((shared / "lung").glob("*.csv"))
    table = '[[curve]]\nname = "overall"\nformula = "Surv(time, status) ~ sex"\n'
    result = trusted_study(lab, files, f"{paper['plan']}{paper['models'][0]['plan']}{table}")
    fit, expected, found = result.models["cox"], paper["models"][0], result.curves["overall"]
    assert (fit.n, list(fit.terms), result.warnings) == (expected["n"], expected["terms"], ())
    assert min(digits(fit.coef, expected["coef"]), digits(fit.se, expected["se"])) >= expected["digits"]

    rows = pd.concat(map(pd.read_csv, files))
    died = (rows.status == rows.status.max()).astype(int)
    for sex, survival in zip((1, 2), found.survival, strict=True):
        exact = SurvfuncRight(rows.time[rows.sex == sex], died[rows.sex == sex])
        assert digits(survival[np.searchsorted(found.times, exact.surv_times)], exact.surv_prob) >= 12
    assert found.logrank.chisq == pytest.approx(survdiff(rows.time, died, rows.sex)[0], rel=1e-12)
    cli("verify")


def test_a_study_gives_just_what_one_machine_gives(lab, cli):
    """The last site has four rows and no events."""
    plan = """
        rows = "own"
        levels.arm = ["a", "b", "c"]
        model = [
            {name = "common", formula = "Surv(exact, coded) ~ gap + arm", times = [90], cluster = "pair"},
            {name = "by site", formula = "Surv(time, coded) ~ x + strata(@site)", errors = "hc0"},
            {name = "causes", formula = "Surv(time, arm) ~ x", cause = "b", weights = "tenths"},
        ]
        curve = [{name = "km", formula = "Surv(exact, coded) ~ arm + strata(@site)", weights = "tenths"}]
    """
    result, expected = trusted_study(lab, sites_of(ROWS), plan), gramfed.local(sites_of(ROWS), plan)
    assert to_json([result.models, result.curves]) == to_json([expected.models, expected.curves])
    assert (result.models["common"].n, result.curves["km"].n) == (ROWS.gap.count(), (ROWS.tenths > 0).sum())
    cli("verify")


def test_a_consortium(lab):
    group = Group(lab, policy=f'{AUTO}trust = "members"', codebook='[derive]\ntime = "exp(x1)"').enrol()

    def answer(ask, *arguments):
        with contextlib.suppress(gramfed.WaitingError):
            ask(*arguments, wait=False)
        result = group.finish(group.net.questions()[-1]["id"])
        [estimate] = (result.models | result.curves).values()
        return estimate

    full, small = (answer(group.net.coxph, f"Surv(time, x2 > 0) ~ {x} + strata(@site)") for x in ("x3 + x4", "x3"))
    assert full.events == (group.pooled()[:, 1] > 0).sum() and full.lrtest(small).df == 1
    curve = answer(group.net.survfit, "Surv(time, x2 > 0) ~ I(x3 > 0)", np.array([0.5, 1.0, 50.0]))
    assert (curve.groups, np.sum(curve.events)) == (("FALSE", "TRUE"), full.events)


def test_dask_frames():
    parts, case = [dd.from_pandas(rows, npartitions=2) for rows in sites_of(ROWS)], CURVES["arms"]
    found = gramfed.local(parts, plan_of(curve={"name": "km", **case["curve"]})).curves["km"]
    np.testing.assert_allclose(found.survival, case["survival"], 1e-12)
    fit = gramfed.local(parts, plan_of(model=MODELS["coded"]["model"])).models["main"]
    np.testing.assert_allclose(fit.coef, MODELS["coded"]["coef"], 1e-7)
