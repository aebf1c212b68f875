"""Questions that need trust are held until a site gives it, and everyone is told why."""

import json

import numpy as np
import pandas as pd
import pytest

import gramfed
from gramfed_core.errors import StudyError
from lab import write_csv
from support.consortium import AUTO, TRUST, Group, least_squares, rows

MODEL = {"model": [{"formula": "x1 ~ x2"}]}
ROBUST = {"model": [{"formula": "x1 ~ x2", "errors": "hc1"}]}


def is_fit(result, table):
    fit = result.models["main"]
    return fit.n == len(table) and np.allclose(fit.coef, least_squares(table, 0, 1), rtol=0, atol=1e-12)


def at(cli, site):
    return [(each["state"], each["held"]) for each in cli("questions", "--home", f"{site}.home", "--json").json]


def test_a_question_is_held_until_the_site_trusts_and_costs_no_approval_meanwhile(lab, cli):
    group = Group(lab, policy=AUTO.replace("1000", "1")).enrol()
    question = group.put(ROBUST)
    assert [group.visit("a").count("Holding") for _ in range(2)] == [1, 0]
    group.visit("b")
    assert "analysts could read" in group.visit("c", trust="members")
    assert at(cli, "a") == [("pending", "trust")] and cli("ledger", "--home", "a.home", "--json").json == []

    why = "Held at a, b (no trust)"
    with pytest.raises(gramfed.WaitingError) as waiting:
        group.net.ask(ROBUST, wait=False)
    listing = cli("ask", "--invite", lab.invitation("analyst"), "--home", "analyst.home").out
    for said in (str(waiting.value), group.net.questions()[0]["waiting"], listing, cli("status").out):
        assert "Waiting for a, b" in said and why in said and "--trust-members" in said
    assert cli("status", "--json").json["questions"][0]["held"] == {"a": "trust", "b": "trust"}

    for site in "abc":
        (lab.folder / f"{site}.home/policy.toml").write_text(TRUST.replace("1000", "1"))
    group.visit("a")
    assert cli("status", "--json").json["questions"][0]["held"] == {"b": "trust"}
    assert is_fit(group.finish(question), group.pooled())


def test_an_approval_gives_no_trust_and_a_held_question_can_be_declined(lab, cli):
    group = Group(lab, policy="").enrol()
    question = group.put(ROBUST)
    group.visit("a")
    assert "--trust-members" in cli("approve", question, "--home", "a.home").err
    group.visit("a")
    assert at(cli, "a") == [("approved", "trust")] and cli("ledger", "--home", "a.home", "--json").json == []
    cli("decline", question, "--home", "a.home")
    with pytest.raises(StudyError, match=r"a declined \(approve\)"):
        group.finish(question, "a")


@pytest.mark.parametrize("keys", [{"subset": "x3 > 0"}, {"formula": "x1 ~ I(x2^2)"}])
def test_without_trust_a_question_beyond_the_codebook_waits_for_an_officer(lab, cli, keys):
    group = Group(lab).enrol()
    question = group.put({"model": [{"formula": "x1 ~ x2", **keys}]})
    assert "awaits approval" in group.visit("a")
    with pytest.raises(gramfed.WaitingError, match=r"Held at a \(beyond the codebook\).*officer"):
        group.net.fetch(question, wait=False)
    cli("approve", question, "--home", "a.home")
    group.visit("a")
    assert cli("status", "--json").json["questions"][0]["awaited"] == ["b", "c"]


@pytest.mark.slow
def test_monthly_batches_are_answered_and_a_late_row_needs_trust(lab):
    group = Group(lab).enrol()
    months = {}
    for number, month in enumerate(("may", "june", "july")):
        months[month] = {site: rows(10 * number + i, 100) for i, site in enumerate("abc")}
        for site, table in months[month].items():
            write_csv(lab.folder / f"{site}.batches/{month}.csv", table)
        assert is_fit(group.answer(MODEL, batch=month), np.vstack(list(months[month].values())))
    for i, site in enumerate("abc"):
        months["may"][site] = np.vstack([months["may"][site], rows(50 + i, 1)])
        write_csv(lab.folder / f"{site}.batches/may.csv", months["may"][site])
    with pytest.raises(StudyError, match=r"declined \(allow_repeat\).*one batch.*--trust-members"):
        group.answer(MODEL, batch="may", fresh=True)
    for site in "abc":
        (lab.folder / f"{site}.home/policy.toml").write_text(TRUST)
    assert is_fit(group.answer(MODEL, batch="may", fresh=True), np.vstack(list(months["may"].values())))


@pytest.mark.slow
def test_with_an_id_a_file_may_be_sorted_anew_and_grow_but_not_by_one_person(lab):
    group = Group(lab)

    def write(count):
        for site in "abc":
            group.rows[site] = rows(ord(site), count)
            table = pd.DataFrame(group.rows[site], columns=["x1", "x2", "x3", "x4"])
            table.rename_axis("patient").sample(frac=1, random_state=count).to_csv(f"{site}.csv")

    write(120)
    for site in "abc":
        lab.client(site, "--id", "patient")
    assert is_fit(group.net.ask(MODEL), group.pooled())
    write(200)
    assert is_fit(group.net.ask(MODEL, fresh=True), group.pooled())
    write(201)
    with pytest.raises(StudyError, match=r"declined \(allow_repeat\)"):
        group.net.ask(MODEL, fresh=True)


@pytest.mark.slow
def test_a_table_and_then_models_on_nearly_the_same_rows_are_all_answered(lab):
    group = Group(lab)
    for site in "abc":
        group.rows[site][:1, 2] = group.rows[site][1:3, 3] = np.nan
        group.write(site, group.rows[site])
    late, pooled = lab.client("c"), group.pooled()
    for site in "ab":
        lab.client(site, "--trust-members")
    (lab.folder / "table.toml").write_text('[[table]]\ncolumns = ["x1", "x2", "x3", "x4"]\n')
    asking = ("ask", "--plan", "table.toml", "--invite", lab.invitation("analyst"), "--home", "analyst.home", "--json")
    waiting = lab.start(*asking).says("Held at c (no trust)")
    late.stop()
    lab.client("c", "--trust-members")
    assert json.loads(waiting.ends().out)["protection"] == "trusted"
    for columns in ((1,), (1, 2), (1, 3), (1, 2, 3)):
        fit = group.net.lm("x1 ~ " + " + ".join(f"x{each + 1}" for each in columns), fresh=True)
        complete = pooled[~np.isnan(pooled[:, columns]).any(axis=1)]
        assert fit.n == len(complete) and np.allclose(fit.coef, least_squares(complete, 0, *columns), 0, 1e-12)


@pytest.mark.slow
def test_a_question_uses_an_earlier_fit(lab):
    group = Group(lab, policy=TRUST).enrol()
    first = group.finish(group.put(MODEL)).models["main"]
    derive = {"square": f"({first.expression()})^2"}
    with pytest.raises(gramfed.WaitingError):
        group.net.lm("x1 ~ square", derive=derive, wait=False)
    found = group.finish(group.net.questions()[-1]["id"]).models["main"]
    table = group.pooled()
    intercept, slope = least_squares(table, 0, 1)
    squared = np.column_stack([table[:, 0], (intercept + slope * table[:, 1]) ** 2])
    assert np.allclose(found.coef, least_squares(squared, 0, 1))
