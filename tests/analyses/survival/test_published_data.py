"""Curves and Cox models on the data of R's survival package, which R hands over with its answers at run time."""

import json
import shutil
import subprocess
from pathlib import Path

import pandas as pd
import pytest

import gramfed
from support.survival import assert_curve_equals, sites_of, trusted_study

pytestmark = pytest.mark.slow
NEEDED = "library(jsonlite); library(survival)"


@pytest.fixture(scope="module")
def published():
    if not shutil.which("Rscript") or subprocess.run(["Rscript", "-e", NEEDED], capture_output=True).returncode:
        pytest.skip("R is not installed, with jsonlite and survival")
    script = Path(__file__).with_name("published_data.R")
    return json.loads(subprocess.run(["Rscript", script], capture_output=True, check=True).stdout)


@pytest.mark.parametrize(("name", "sites"), [("pbc", 3), ("pbc_in_months", 3), ("cgd", 13)])
def test_a_studys_curve_equals_r(lab, published, name, sites):
    case = published["curves"][name]
    levels = "".join(f"levels.{column} = {json.dumps(levels)}\n" for column, levels in case["levels"].items())
    plan = f'{levels}[[curve]]\nname = "km"\nformula = "{case["formula"]}"\n'
    result = trusted_study(lab, sites_of(pd.DataFrame(case["rows"])), plan)
    assert len(result.sites) == sites
    assert_curve_equals(result.curves["km"], case)


@pytest.mark.parametrize("name", ["cgd", "pbc", "veteran", "lung", "gbsg", "colon", "nwtco", "mgus2", "flchain"])
def test_a_common_baseline_is_as_close_as_its_methods_say(published, name):
    case = published["models"][name]
    rows, plan = pd.DataFrame(case["rows"]), {"levels": dict(case["levels"]), "model": [{"formula": case["formula"]}]}
    model = gramfed.local([rows[start::3] for start in range(3)], plan).models["main"]
    assert (model.events, model.warnings) == (case["events"], ())
    assert max(abs(model.coef - case["coef"]) / case["se"]) < (0.01 if model.events >= 150 else 0.07)
    assert max(abs(model.se / case["se"] - 1)) < (0.002 if model.events >= 150 else 0.02)
