"""Design-based estimates equal those of R's survey package: stored for synthetic rows, and live for its own samples."""

import gzip
import json
import shutil
import subprocess
from pathlib import Path

import pytest

import gramfed
from gramfed_core.plan import plan_from, plan_text
from support.survey import assert_equals_r, plan_of, sites_of

HERE = Path(__file__).parent
SYNTHETIC = json.loads(gzip.decompress((HERE / "answers.json.gz").read_bytes()))


@pytest.mark.parametrize(
    ("name", "shares_units"),
    [
        ("population", False),
        pytest.param("fraction_in_a_subset", False, marks=pytest.mark.slow),
        ("fraction_in_a_subset", True),
        pytest.param("no_strata", True, marks=pytest.mark.slow),
        ("no_psu", False),
    ],
)
def test_synthetic_designs(name, shares_units):
    case = SYNTHETIC[name]
    assert_equals_r(gramfed.local(sites_of(case), plan_of(case, shares_units=shares_units)), case)


@pytest.fixture(scope="module")
def api():
    needed = ["Rscript", "-e", "library(jsonlite); library(survey)"]
    if not shutil.which("Rscript") or subprocess.run(needed, capture_output=True).returncode:
        pytest.skip("R is not installed, with jsonlite and survey")
    return json.loads(subprocess.run(["Rscript", HERE / "answers.R", "api"], capture_output=True, check=True).stdout)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["apistrat", "apiclus1", "apiclus1_subset", "apisrs"])
def test_a_real_study_of_the_api_samples(lab, cli, api, name):
    case = api[name]
    for site, rows in zip("abc", sites_of(case), strict=True):
        rows.to_csv(lab.folder / f"{site}.csv", index=False)
    (lab.folder / "policy.toml").write_text('trust = "members"\nmin_count = 1\nmin_cell = 1\n')
    coordinator = lab.coordinator(plan_text(plan_from(plan_of(case), sites=list("abc"))))
    for client in [lab.client(site, "--policy", "policy.toml") for site in "abc"]:
        client.ends()
    coordinator.ends()
    result = gramfed.load("study")
    assert_equals_r(result, case)
    report = (lab.folder / "study" / "report.html").read_text()
    assert "Taylor linearisation" in report and "Design-based estimates" in report and "Fisher" not in report
    cli("verify")


@pytest.mark.slow
def test_the_error_of_apistrats_mean_enrolment(api):
    case = api["apistrat"]
    plan = {"columns": ["x"], "levels": {"stratum": ["E", "H", "M"]}, "survey": case["survey"]}
    assert gramfed.local(sites_of(case), plan).survey.se[0] == pytest.approx(18.5085, abs=1e-4)
