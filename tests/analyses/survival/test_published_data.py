"""Curves and Cox models on the data of R's survival package, which R hands over with its answers at run time."""

import json
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import gramfed
from gramfed_core.settings import toml_key, toml_value
from support.survival import assert_curve_equals, close, sites_of, trusted_study

pytestmark = pytest.mark.slow
NEEDED = "library(jsonlite); library(survival); library(cmprsk)"


@pytest.fixture(scope="module")
def published():
    if not shutil.which("Rscript") or subprocess.run(["Rscript", "-e", NEEDED], capture_output=True).returncode:
        pytest.skip("R is not installed, with jsonlite, survival and cmprsk")
    script = Path(__file__).with_name("published_data.R")
    return json.loads(subprocess.run(["Rscript", script], capture_output=True, check=True).stdout)


IN_A_STUDY = {"cgd", "recurrent", "recurrent_by_site", "pbc", "mgus2", "progression"}


@pytest.fixture
def answer(lab, published):
    """Return gramfed's estimate and R's, from a real study for the main cases."""

    def run(section, name, table):
        case = published[section][name]
        sites, keys = sites_of(pd.DataFrame(case["rows"])), {"name": "it", **case["keys"]}
        plan = "".join(
            f"levels.{toml_key(column)} = {json.dumps(each)}\n" for column, each in dict(case["levels"]).items()
        )
        plan += f"[[{table}]]\n" + "".join(f"{key} = {toml_value(value)}\n" for key, value in keys.items())
        result = trusted_study(lab, sites, plan) if name in IN_A_STUDY else gramfed.local(sites, plan)
        assert not result.failed
        return getattr(result, f"{table}s")["it"], case

    return run


@pytest.mark.parametrize("name", ["pbc", "pbc_in_months", "cgd"])
def test_a_curve_equals_survfit(answer, name):
    assert_curve_equals(*answer("curves", name, "curve"))


@pytest.mark.parametrize("name", ["strata", "sites", "weights", "entry"])
def test_a_curves_summaries_equal_rs(answer, name):
    found, case = answer("summaries", name, "curve")
    close([found.survival[:, :-1], found.se[:, :-1]], [case["survival"], case["se"]])
    figures = {"rmst": found.rmst, "rmst_se": found.rmst_se, "follow_up": found.median_follow_up}
    for key, value in (figures | {"logrank": found.logrank.chisq}).items():
        if case[key] is not None:
            close(value, case[key])


@pytest.mark.parametrize("name", ["mgus2", "strata", "sites", "weights", "pbc"])
def test_cumulative_incidence_equals_survfit_and_grays_test_cuminc(answer, name):
    found, case = answer("incidence", name, "curve")
    close([each[:, :-1] for each in found.incidence.values()], case["incidence"])
    close([each[:, :-1] for each in found.incidence_se.values()], case["se"])
    close([test.chisq for test in found.gray.values()], case["gray"] or [])


@pytest.mark.parametrize("name", ["progression", "death", "pbc"])
def test_fine_and_grays_model_is_close_to_crr(answer, name):
    model, case = answer("fine_gray", name, "model")
    assert max(abs(model.coef - case["coef"]) / case["se"]) < 0.02
    np.testing.assert_allclose(model.se, case["se"], 0.02)


@pytest.mark.parametrize(
    "name",
    [
        *("cgd", "recurrent", "recurrent_by_site", "recurrent_strata", "heart", "veteran", "veteran_strata", "lung"),
        *("pbc", "pbc_skewed", "pbc_strata", "pbc_weights", "pbc_copies", "pbc_weights_by_site", "gbsg", "colon"),
        *("nwtco", "mgus2", "mgus2_on_age", "flchain", "ovarian"),
    ],
)
def test_a_cox_model_is_close_to_coxph(answer, name):
    model, case = answer("models", name, "model")
    assert (model.events, model.warnings) == (case["events"], ())
    gap = max(abs(model.coef - case["coef"]) / case["se"])
    assert gap < min(0.05 if model.events >= 300 else 0.12, 3 * (model.gap or 1e-8))
    np.testing.assert_allclose(model.se, case["se"], 0.03 if model.gap else 1e-7)
    assert model.concordance == pytest.approx(case["concordance"], abs=0.005 if model.gap else 1e-9)
    if model.proportional_hazards:
        np.testing.assert_allclose(model.proportional_hazards.p, case["zph"], atol=1e-6 + 4 * (model.gap or 0))
    if case["risk"] and model.events >= 30:  # the manual promises less below that
        rows = pd.DataFrame(case["rows"]).dropna().head(20)
        np.testing.assert_allclose(model.predict(rows, time=case["time"]), case["risk"], atol=0.005)
