"""The analysis in examples/weighted_mean.py reaches every part of the product with no edit to it."""

import importlib
import json
import shutil
import sys

import numpy as np
import pytest

import gramfed
from gramfed_core.analyses import registry
from gramfed_core.engine.query import Query
from gramfed_core.engine.transform import Columns
from gramfed_core.frozen import frozen
from support.data import ROOT, patients, pooled, write_sites

PLAN = """
sites = ["a", "b", "c"]
[levels]
arm = ["a", "b", "c"]
[[mean]]
name = "by arm"
column = "y"
weights = "w"
by = "arm"
"""
ENTRY = registry.Entry("mean", "means", "weighted_mean:WeightedMean")
PRELUDE = f"from gramfed_core.analyses.registry import ANALYSES, Entry; ANALYSES.append({ENTRY})"


@pytest.fixture
def kind(tmp_path, monkeypatch):
    shutil.copy(ROOT / "examples" / "weighted_mean.py", tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    kind = importlib.import_module("weighted_mean").WeightedMean
    monkeypatch.setattr(registry, "ANALYSES", [*registry.ANALYSES, ENTRY])
    yield kind
    del sys.modules["weighted_mean"]
    registry._loaded.cache_clear()


def test_it_reaches_the_policy_the_dry_run_a_real_study_the_report_and_verify(kind, lab, cli):
    tables = write_sites(lab.folder, "abc", patients)
    coordinator = lab.coordinator(PLAN, prelude=PRELUDE)
    assert 'mean "by arm" needs more than one matrix' in cli(*lab.client_arguments("a"), status=1).err
    dry_run = lab.client_arguments("a", "--dry-run", "--trust-members")
    assert 'n and the sums of y, weighted by "w", for each level of "arm"' in cli(*dry_run).out

    (lab.folder / "strict.toml").write_text('analyses = ["covariance"]')
    assert "uses mean" in cli(*dry_run, "--policy", "strict.toml", status=1).err

    for site in [lab.client(name, "--trust-members", prelude=PRELUDE) for name in "abc"]:
        assert "Mean by arm" in site.ends().out
    coordinator.ends()
    expected = [np.average(rows.y, weights=rows.w) for _, rows in pooled(tables).groupby("arm")]
    assert gramfed.load("study").means["by arm"].mean == pytest.approx(expected, rel=1e-13)
    report = (lab.folder / "study" / "report.html").read_text()
    assert f"{expected[2]:.6g}" in report and "Weighted means of y are given by group." in report
    assert "[[mean]]" in cli("ledger", "--home", "a.home", "--json").json[0]["plan"]
    cli("verify")

    path = lab.folder / "study" / "result.json"
    stored = json.loads(path.read_text())
    stored["means"]["by arm"]["mean"][0] += 1e-9
    path.write_text(json.dumps(stored))
    assert "means.by arm.mean" in cli("verify", status=1).err


def test_it_may_ask_only_what_it_declared(kind, tmp_path, monkeypatch):
    first = kind.run

    def sly(self, scope):
        yield from first(self, scope)
        yield [Query(Columns(scope.catalogue.column("w")))]

    monkeypatch.setattr(kind, "run", sly)
    (tmp_path / "study.toml").write_text(PLAN)
    with pytest.raises(gramfed.GramfedError, match="did not declare"):
        gramfed.local([patients(1)], tmp_path / "study.toml")


def test_a_transform_may_read_only_what_it_declared(kind, tmp_path, monkeypatch):
    """The floor judges the declared columns, so a sum of any other would leave unjudged."""

    @frozen
    class Forgetful(Columns):
        other: tuple = ()

        def apply(self, block, site):
            return block.values(self.other), None

    def run(self, scope):
        yield [Query(Forgetful(scope.catalogue.column("y"), other=scope.catalogue.column("w")))]

    monkeypatch.setattr(kind, "run", run)
    (tmp_path / "study.toml").write_text(PLAN)
    with pytest.raises(gramfed.GramfedError, match='reads "w", which its query does not declare'):
        gramfed.local([patients(1)], tmp_path / "study.toml")
