"""Differential privacy through a real coordinator: a one-off study, and a consortium that answers by itself."""

import polars as pl
import pytest

from gramfed.operations.approvals import stored_page
from gramfed_client.home import Home
from gramfed_core.disclosure.noise import rho_of
from gramfed_core.errors import PlanError, StudyError
from gramfed_core.plan import plan_from, plan_text
from gramfed_core.protocol.messages import read_statement
from gramfed_proto import gramfed_pb2 as pb
from noisy_people import labelled, people, private_plan
from support.consortium import AUTO, Group

CODEBOOK = "".join(f"[column.x{i}]\nrange = [-4, 4]\n" for i in range(1, 6))


@pytest.mark.slow
def test_a_study_runs_with_no_trust_and_verifies(lab, cli):
    plan = private_plan("logistic", "table", "covariance", "curve", epsilon=8, sites=list("abc"))
    coordinator = lab.coordinator(plan_text(plan_from(plan)))
    (lab.folder / "policy.toml").write_text("epsilon = 8\n")
    for seed, site in enumerate("abc"):
        pl.DataFrame(labelled(people(seed, 1_500))).write_csv(lab.folder / f"{site}.csv")
    for client in [lab.client(site, "--policy", "policy.toml") for site in "abc"]:
        assert "differentially private" in client.ends().out
    coordinator.ends()
    cli("verify")
    assert "Privacy budget spent: ε = 8" in cli("ledger", "--home", "a.home").out


@pytest.mark.slow
def test_a_consortium_answers_any_subset_until_its_budget_is_spent(lab):
    group = Group(
        lab, policy=AUTO.replace("x4", "x5") + "epsilon = 8\nrequire_noise = true\n", codebook=CODEBOOK
    ).enrol()
    plan = {"table": [{"columns": ["x1"], "subset": "log(x2) > 99"}], "privacy": {"epsilon": 5}}
    (lab.folder / "a.csv").write_text("x1,x2,x3,x4\n")
    (lab.folder / "b.csv").write_text("x1,x2,x3,x4\n1,-1,1,1\nmuch,2,3,4\n")
    with pytest.raises(StudyError, match="x5"):
        group.answer({"columns": ["x5"], "privacy": {"epsilon": 5}})
    first, second = group.answer(plan), group.answer(plan)
    for (entry,) in Home(lab.folder / "c.home").db.query("SELECT entry FROM joins"):
        assert read_statement(pb.Entry.FromString(entry)).join.holding == pb.Holding(batches=[""])
    assert (first.protection, first.privacy.rho) == ("private", rho_of(5, 1e-6))
    assert 5 < first.privacy.epsilon_left < 8
    assert second.privacy.epsilon_left < 5
    for refused, rule in ((plan, "epsilon"), ({"columns": ["x1"]}, "require_noise")):
        with pytest.raises(StudyError, match=rule):
            group.answer(refused)
    with pytest.raises(PlanError, match='missing for "x9"'):
        group.net.ask({"columns": ["x9"], "privacy": {"epsilon": 1}}, wait=False)


@pytest.mark.slow
def test_an_officer_is_shown_the_noise_and_the_budget(lab):
    group = Group(lab, policy="epsilon = 8\n", codebook=CODEBOOK).enrol()
    question = group.put({"model": [{"formula": "x1 ~ x2"}], "privacy": {"epsilon": 3}})
    assert "awaits approval" in group.visit("a")
    page = dict(stored_page(lab.folder / "a.home", question).sections)
    assert "random noise" in page["What leaves"][0]
    assert "will have spent ε = 3.00 of its 8" in page["What protects a person"][-1]
