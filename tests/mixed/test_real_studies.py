"""Mixed models and heterogeneity through real sites over gRPC."""

import json
import tomllib

import pytest

from support.mixed import ANSWERS, LEVELS, ROWS, sites_in
from support.threads import study

pytestmark = pytest.mark.slow
TRUST = 'trust = "members"'


def test_sleepstudy(lab, shared, cli):
    [expected] = json.loads((shared / "sleepstudy" / "paper.json").read_text())["models"]
    files = {path.stem: path for path in sorted((shared / "sleepstudy").glob("*.csv"))}
    model = study(lab, files, TRUST, models=tomllib.loads(expected["plan"])["model"]).models["reml"]
    assert [*model.coef, *model.se] == pytest.approx([*expected["coef"], *expected["se"]], rel=1e-6)
    assert (model.n, model.icc) == (180, pytest.approx(0.5893, abs=1e-4))
    cli("verify")


def test_three_kinds_in_one_study(lab, cli):
    cases = {"linear": ANSWERS["mixed"]["unbalanced"], "logistic": ANSWERS["mixed"]["logistic"]}
    cases["compared"] = ANSWERS["heterogeneity"]["logistic"]
    models = [case["model"] | {"name": name} for name, case in cases.items()]
    study(lab, dict(zip("abcdef", sites_in(ROWS), strict=True)), TRUST, models=models, levels=LEVELS, rows="own")
    cli("verify")
    found = json.loads((lab.folder / "study" / "result.json").read_text())["models"]
    for name in ("linear", "logistic"):
        assert found[name]["coef"] == pytest.approx(cases[name]["coef"], rel=1e-4)
    assert {key: found["compared"]["heterogeneity"][key] for key in ("q", "p", "i2", "tau2")} == pytest.approx(
        {key: cases["compared"][key] for key in ("q", "p", "i2", "tau2")}
    )
    report = (lab.folder / "study" / "report.html").read_text()
    assert "Intraclass correlation" in report and "Random-effects odds ratio" in report
