"""R's and NIST's answers on public data, through real sites over gRPC."""

import json
import re

import numpy as np
import pandas as pd
import pytest

import gramfed
from support.reference import covariance_digits, digits
from support.threads import all_contribute, study, toml

HEART = {"cleveland": "cleveland", "budapest": "hungarian", "zurich": "switzerland", "long-beach": "va"}
TWO_SITES = "min_sites = 2"
TRUST = f'{TWO_SITES}\ntrust = "members"'


def load(shared, name):
    expected = json.loads((shared / name / "expected.json").read_text())
    files = {file.removesuffix(".csv"): shared / name / file for file in expected["files"]}
    if name in ("grunfeld", "petersen"):
        table = pd.read_csv(files["data"])
        files = {f"s{k}": table[table.firm % 3 == k] for k in range(3)}
    return expected, files


def ours(reference):
    """R's formula and levels, in a plan's words."""
    levels = {re.sub(r"factor\((.*)\)", r"\1", name): labels for name, labels in reference.get("levels", {}).items()}
    return re.sub(r"factor\((\w+)\)", r"\1", reference["formula"]), levels


def test_the_main_job(lab, shared, cli):
    expected, files = load(shared, "heart")
    coordinator = lab.coordinator(toml(sites=list(HEART), columns=expected["columns"]))
    clients = [lab.client(site, "--data", files[file]) for site, file in HEART.items()]
    for process, folder in zip([*clients, coordinator], [*(f"{site}.out" for site in HEART), "study"], strict=True):
        assert "n = 827" in process.ends().out
        result = json.loads((lab.folder / folder / "result.json").read_text())
        assert (result["n"], result["sites"], result["columns"]) == (827, list(HEART), expected["columns"])
        for key, theirs in (("mean", "means"), ("covariance", "cov"), ("correlation", "cor")):
            assert digits(result[key], expected[theirs]["value"]) >= 13
    cli("verify")


def test_with_no_plan_the_heart_files_name_the_columns_that_cost_their_rows(lab, shared, cli):
    lab.coordinator("")
    for name in ("hungarian", "switzerland", "va"):
        message = cli(*lab.client_arguments("site1", "--data", shared / "heart" / f"{name}.csv"), status=1).err
        assert '"ca" in' in message and '"thal" in' in message and "Nothing has been sent" in message


@pytest.mark.parametrize("name", ["penguins", "wine"])
def test_covariances_and_components(lab, shared, name):
    expected, files = load(shared, name)
    # Two red wines have 77.5 among whole numbers, and the default policy would round them.
    policy = f'{TWO_SITES}\ncolumn."total sulfur dioxide".min_count = 2'
    result = study(lab, files, policy, columns=expected["columns"])
    assert result.n == expected["n"]["value"]
    assert covariance_digits(result.covariance, np.array(expected["cov"]["value"])) >= 13
    assert digits(result.pca.sdev, expected["prcomp_sdev"]["value"]) >= 10
    assert digits(result.pca_correlation.sdev, expected["prcomp_sdev_scaled"]["value"]) >= 10


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "key"),
    [("heart", "main"), ("penguins", "main"), ("wine", "plain"), ("grunfeld", "main"), ("petersen", "main")],
)
def test_linear_models_and_their_errors(lab, shared, name, key):
    expected, files = load(shared, name)
    reference = expected["lm"][key]
    formula, levels = ours(reference)
    cluster = {"heart": "site", "penguins": "island", "grunfeld": "firm", "petersen": "firm"}.get(name)
    models = [{"name": e, "formula": formula, "errors": e} for e in ("classical", "hc0", "hc1", "hc2", "hc3")]
    if cluster:
        models.append({"name": "cluster", "formula": formula, "cluster": "firm" if cluster == "firm" else "@site"})
    if "site_fe" in expected["lm"]:
        models.append({"name": "sites", "formula": formula, "effects": "fixed", "unit": "@site"})
    found = study(lab, files, TRUST, models=models, levels=levels).models
    plain = found["classical"]
    assert list(plain.terms) == [re.sub(r"factor\((\w+)\)|`", r"\1", term) for term in reference["terms"]]
    assert (plain.n, plain.df_resid) == (reference["n"], reference["df_resid"])
    for field in ("coef", "se", "sigma", "r2", "adj_r2", "F"):
        assert digits(getattr(plain, field.lower()), reference[field]) >= 10, field
    assert digits(plain.p, reference["p"]) >= 8
    for kind in ("HC0", "HC1", "HC2", "HC3"):
        assert digits(found[kind.lower()].se, reference["vcovHC"][kind]["se"]) >= 10
    if cluster:
        assert digits(found["cluster"].se, reference["vcovCL"][cluster]["CR1"]["se"]) >= 10
    if "sites" in found:
        slopes, dummies = slice(1, len(plain.terms)), expected["lm"]["site_fe"]
        assert digits([found["sites"].coef, found["sites"].se], [dummies["coef"][slopes], dummies["se"][slopes]]) >= 10


@pytest.mark.slow
@pytest.mark.parametrize("name", ["grunfeld", "petersen"])
def test_panels(lab, shared, name):
    expected, files = load(shared, name)
    model = {"formula": expected["lm"]["plain"]["formula"], "effects": "fixed", "unit": "firm"}
    plain, robust = study(lab, files, TRUST, models=[model, model | {"errors": "cluster"}]).models.values()
    reference = expected["plm_within"]["individual"]
    assert digits([plain.coef, plain.se], [np.ravel(reference["coef"]), np.ravel(reference["se"])]) >= 10
    assert digits([plain.r2, plain.df_resid], [reference["r2_within"], reference["df_resid"]]) >= 10
    assert digits(robust.se, np.ravel(reference["arellano"]["sss"]["se"])) >= 10


@pytest.mark.slow
@pytest.mark.parametrize("name", ["heart", "penguins", "wine"])
def test_logistic_models(lab, shared, name):
    expected, files = load(shared, name)
    reference = expected["glm"]
    formula, levels = ours(reference)
    outcome, terms = re.fullmatch(r"I\((.*)\) ~ (.*)", formula).groups()
    tables = {site: pd.read_csv(file, sep=None, engine="python", na_values="?") for site, file in files.items()}
    tables = {site: t.assign(o=t.eval(outcome).where(t[outcome.split()[0]].notna())) for site, t in tables.items()}
    model = {"formula": f"o ~ {terms}", "family": "binomial"}
    models = [model, model | {"errors": "hc0"}]
    plain, robust = study(lab, tables, TRUST, models=models, levels=levels).models.values()
    for field in ("n", "coef", "se", "deviance", "null_deviance", "aic"):
        assert digits(getattr(plain, field), reference[field]) >= 8, field
    assert digits(robust.se, reference["vcovHC"]["HC0"]["se"]) >= 8


@pytest.mark.parametrize(
    "name", ["Longley", "Michelso", "NoInt1", "Norris", "NumAcc1", "NumAcc3", "Wampler1", "Wampler4"]
)
def test_nist_sets_get_at_least_r_s_digits_less_half(shared, tmp_path, name):
    expected, files = load(shared, f"nist_{name}")
    certified = json.loads((shared / f"nist_{name}" / "certified.json").read_text())
    header, *lines = files["data"].read_text().splitlines()
    for k in range(3):
        (tmp_path / f"{k}.csv").write_text("\n".join([header, *lines[k::3]]))
    sites = [tmp_path / f"{k}.csv" for k in range(3)]
    if certified["kind"] == "univariate":
        result = gramfed.local(sites)
        pairs = {
            "mean": (result.mean, expected["means"]["value"]),
            "sd": (result.sd, np.sqrt(expected["cov"]["value"])),
        }
    else:
        reference = expected["lm"]["main"]
        model = gramfed.local(sites, {"model": [{"formula": reference["formula"]}]}).models["main"]
        pairs = {field: (getattr(model, field), reference[field]) for field in ("coef", "se", "sigma", "r2")}
    for field, both in pairs.items():
        found, of_r = (min(digits(np.ravel(value), np.ravel(certified[field]).astype(float)), 15) for value in both)
        assert found >= of_r - 0.5, field


@pytest.mark.slow
@pytest.mark.parametrize(
    "data", ["cigarettes", "empluk", "fatalities", "heart", "indo", "lung", "petersen", "sleepstudy"]
)
def test_each_published_model_equals_r_with_trust_alone(lab, shared, cli, data):
    """All of a paper's models are in one plan, each on its own rows. Curves and tables have their own tests."""
    paper = json.loads((shared / data / "paper.json").read_text())
    files = {path.stem: path for path in sorted((shared / data).glob("*.csv"))}
    if data == "petersen":
        table = pd.read_csv(files["data"])
        files = {f"s{k}": table[table.firm % 3 == k] for k in range(3)}
    models = [model for model in paper["models"] if "coef" in model]
    stated = paper["plan"].replace('rows = "own"', "")
    plan = f"sites = {list(files)}\nrows = 'own'\n{stated}{''.join(model['plan'] for model in models)}"
    coordinator = lab.coordinator(plan)
    all_contribute(lab, files, trust="members")
    coordinator.ends()
    result = gramfed.load("study")
    for model in models:
        found = result.models[model["name"]]
        assert (found.n, list(found.terms)) == (model["n"], model["terms"])
        assert min(digits(found.coef, model["coef"]), digits(found.se, model["se"])) >= model["digits"], model["name"]
    cli("verify")
