"""The R package: R's own check of it, and a comparison with lm and glm in a real consortium."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from support.data import LEVELS, ROOT, patients, write_sites
from support.threads import toml

pytestmark = pytest.mark.slow
NEEDED = "library(generics); library(jsonlite); library(processx); library(sandwich); library(survival); library(lme4)"


def run(*command, **options):
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.fixture(autouse=True)
def r_is_there():
    if not shutil.which("Rscript") or subprocess.run(["Rscript", "-e", NEEDED], capture_output=True).returncode:
        pytest.skip("R is not installed, with generics, jsonlite, processx, sandwich, survival and lme4")


def test_r_finds_nothing_amiss():
    run("R", "CMD", "build", ROOT / "r")
    # With a repository of its own, the check asks no server about dependencies.
    Path("repository/src/contrib").mkdir(parents=True)
    Path("repository/src/contrib/PACKAGES").touch()
    Path("profile.R").write_text(f'options(repos = c(CRAN = "{Path("repository").resolve().as_uri()}"))\n')
    environment = os.environ | {"R_PROFILE_USER": str(Path("profile.R").resolve()), "LC_ALL": "C.UTF-8"}
    report = run("R", "CMD", "check", "--no-manual", *Path().glob("gramfed_*.tar.gz"), env=environment)
    assert "Status: OK" in report, report


@pytest.mark.timeout(500)
@pytest.mark.parametrize("script", ["building.R", "compare.R"])
def test_the_answers_are_those_of_lm_and_glm(lab, script):
    def table(site):
        frame = patients(site, 400)
        frame['the "kind"'] = np.random.default_rng(site).choice(["a\\b", "it's", "é</"], len(frame))
        return frame

    tables = write_sites(lab.folder, "abc", table)
    columns = json.dumps(list(tables["a"]))
    policy = f'approve = "auto"\ntrust = "members"\ncolumns = {columns}\ndaily_questions = 99\nmin_sites = 2'
    Path("policy.toml").write_text(policy)
    (lab.folder / "study.toml").write_text(toml(sites=list(tables), levels=LEVELS))
    lab.start("coordinator", "--consortium", "--listen", "127.0.0.1:0").says("gramfed client")
    for site in tables:
        lab.client(site, "--policy", "policy.toml")
    Path("library").mkdir()
    run("R", "CMD", "INSTALL", "--library=library", ROOT / "r")
    environment = os.environ | {"R_LIBS": str(Path("library").resolve()), "LC_ALL": "C.UTF-8"}
    Path("both.R").write_text("".join(Path(__file__).with_name(name).read_text() for name in ("connect.R", script)))
    shown = run("Rscript", "both.R", sys.executable, env=environment)
    assert "All agree." in shown and "1,200 rows at 3 sites" in shown and "Pr(>|z|)" in shown
