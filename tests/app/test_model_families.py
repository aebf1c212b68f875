"""Each family of models has its own result class, and all of them are still the released `Model`."""

import json
import pickle
from dataclasses import replace

import numpy as np
import pytest

import gramfed
from gramfed_core.analyses.results.further_parameters import FurtherParameters
from gramfed_core.engine.display import text
from support.data import LEVELS, ROOT, patients

SITES = [patients(seed) for seed in range(3)]
MODELS = {
    "LinearModel": {"formula": "y ~ x"},
    "PanelModel": {"formula": "y ~ x", "effects": "fixed", "unit": "unit"},
    "LikelihoodModel": {"formula": "died ~ x", "family": "binomial"},
    "PanelLikelihoodModel": {"formula": "visits ~ x", "family": "poisson", "effects": "fixed", "unit": "unit"},
    "MixedModel": {"formula": "y ~ x + (1 | unit)"},
    "CoxModel": {"formula": "Surv(z, died) ~ x"},
    "PenalizedModel": {"formula": "y ~ x + z", "penalty": "ridge", "lambdas": [1.0]},
}


@pytest.fixture(scope="module")
def result():
    return gramfed.local(SITES, {"model": [{"name": name, **keys} for name, keys in MODELS.items()]})


def test_each_family_keeps_its_class_and_every_released_key(result, tmp_path):
    earlier = (json.loads(path.read_text()) for path in (ROOT / "tests" / "samples").rglob("result.json"))
    released = {key for each in earlier for model in each["models"].values() for key in model}
    result.save(tmp_path)
    stored = json.loads((tmp_path / "result.json").read_text())["models"]
    assert {"sigma", "deviance", "effects"} <= released
    for each in (result, gramfed.load(tmp_path), pickle.loads(pickle.dumps(result))):
        assert isinstance(each, gramfed.Result) and isinstance(each.moments, gramfed.Moments)
        assert [type(model).__name__ for model in each.models.values()] == list(MODELS)
        for name, model in each.models.items():
            assert isinstance(model, gramfed.Model) and "<table" in model._repr_html_()
            assert released <= stored[name].keys() and all(hasattr(model, key) for key in released)
    assert result.models["CoxModel"].r2 is result.models["LinearModel"].baseline is None
    assert not hasattr(result.models["CoxModel"], "r3")


def test_further_parameters_are_shown_and_stored(result, tmp_path):
    shape = FurtherParameters(("shape",), np.array([2.5]), np.array([0.25]))
    model = replace(result.models["LikelihoodModel"], parameters=shape)
    replace(result, models={"main": model}).save(tmp_path)
    loaded = gramfed.load(tmp_path).models["main"]
    assert text(loaded.tables()).split()[-3:] == ["shape", "2.500", "0.250"]
    assert loaded.methods().endswith("it estimates shape.")


def test_a_warning_names_a_level_by_its_labels():
    sites = [site.assign(twin=1.0 * (site.arm == "b")) for site in SITES]
    plan = {"levels": LEVELS, "column": {"arm": {"label": "Treatment"}}, "model": {"formula": "y ~ twin + arm"}}
    found = gramfed.local(sites, plan)
    model = found.models["main"]
    assert model.dropped == ("armb",)
    for sentence in (model.warnings[0], found.warnings[0], model.methods()):
        assert "Treatment: b" in sentence and "armb" not in sentence


@pytest.mark.parametrize(
    ("analysis", "words"),
    [
        ({"model": {"formula": "I(arm == 'b') ~ arm", "family": "binomial"}}, "Separation"),
        ({"model": {"formula": "y ~ x | twin + arm"}}, "collinear instruments"),
        ({"model": {"formula": "y ~ arm | x + I(x^2)"}}, "Weak instruments"),
        ({"model": {"formula": "y ~ twin + arm", "exposure": "armb", "each_site": True}}, "no estimates of"),
        ({"model": {"formula": "y ~ twin + arm", "heterogeneity": "armb"}}, "The heterogeneity of"),
        ({"screen": {"formula": "~ twin + arm", "outcomes": ["y"]}}, "A term is collinear"),
    ],
)
def test_no_warning_or_error_has_a_made_up_name(analysis, words):
    sites = [site.assign(twin=1.0 * (site.arm == "b")) for site in SITES]
    plan = {"levels": LEVELS, "columns": ["x"], "column": {"arm": {"label": "Treatment"}}, **analysis}
    [message] = [each for each in gramfed.local(sites, plan).warnings if words in each]
    assert '"Treatment: b"' in message and "armb" not in message
