"""A site may say that it declines, and may change its mind."""

import shutil
import sqlite3
from pathlib import Path

import pytest

import gramfed
from support.data import numbers, write_sites
from support.threads import all_contribute, toml


def decline(cli, lab, site, *flags, status=0):
    return cli("client", "--decline", "--invite", lab.invitation(site), "--home", f"{site}.home", *flags, status=status)


def events(cli, site):
    return [entry["event"] for entry in cli("ledger", "--home", f"{site}.home", "--json").json]


def test_the_study_goes_on_without_a_site_that_declines(lab, cli):
    tables, coordinator = write_sites(lab.folder, "abc"), lab.coordinator(toml(sites=list("abcd"), min_sites=3))
    assert cli("status", "--json").json["declined"] == []
    for _ in range(2):
        assert "Told the coordinator" in decline(cli, lab, "d").err
    coordinator.says("d declined, and may still join. To go on without them, run `gramfed close` once 3 have joined")
    assert "Declined: d" in cli("status").out and cli("status", "--json").json["declined"] == ["d"]
    [entry] = cli("ledger", "--home", "d.home", "--json").json
    assert (entry["event"], entry["columns"], entry["rows"]) == ("decline", [], None)
    assert "decline" in cli("ledger", "--home", "d.home").out
    assert sqlite3.connect("study/log.sqlite").execute("SELECT count(*) FROM entries").fetchone() == (1,)
    for site in "abc":
        cli(*lab.client_arguments(site, "--no-wait"), status=75)
    cli("close")
    assert "must withdraw" in decline(cli, lab, "a", status=1).err
    assert all_contribute(lab, tables)[0].sites_left_out == ("d",)
    assert "Not told" not in coordinator.ends().err
    assert "nothing to decline" in decline(cli, lab, "a", status=1).err


def test_after_a_refusal_the_operator_learns_that_too_few_are_left_and_the_site_may_still_join(lab, cli):
    tables, coordinator = write_sites(lab.folder, "abc"), lab.coordinator(toml(sites=list("abc")))
    numbers(0).head(2).to_csv("few.csv", index=False)
    assert "--decline" in cli(*lab.client_arguments("c", "--data", "few.csv"), status=1).err
    decline(cli, lab, "c", "--data", "few.csv")
    coordinator.says("c declined, which leaves 2, and the plan's min_sites is 3")
    assert "close --give-up" in cli("status").out
    cli(*lab.client_arguments("c", "--no-wait"), status=75)
    coordinator.says("c joined after all")
    assert cli("status", "--json").json["declined"] == []
    assert all_contribute(lab, tables)[0].n == 183
    assert events(cli, "c") == ["decline", "join", "submit", "result"]


@pytest.mark.parametrize("join_arrives", [True, False])
def test_by_files_the_site_s_last_word_stands_in_whatever_order_its_files_come(lab, cli, join_arrives):
    write_sites(lab.folder, "abc")
    lab.coordinator(toml(sites=list("abc"))).stop()
    mail, request = ("--offline", "study/replies"), Path("study/replies/a.request")

    def after(file):
        cli("exchange", file)
        now = cli("status", "--json").json
        return now["joined"], now["declined"]

    cli(*lab.client_arguments("a", *mail), status=75)
    first_join = shutil.copy(request, "first")
    if join_arrives:
        assert after(first_join) == (["a"], [])
    assert f"Send {request}" in decline(cli, lab, "a", *mail).err
    declined = shutil.copy(request, "declined")
    assert after(declined) == after(first_join) == ([], ["a"])
    cli(*lab.client_arguments("a", *mail), status=75)
    assert after(request) == after(declined) == (["a"], [])
    for _ in range(2):
        for site in "abc":
            cli(*lab.client_arguments(site, *mail), status=75)
        cli("exchange", *request.parent.glob("*.request"))
    assert gramfed.load("study").n == 183


def test_a_new_invitation_forgets_the_decline_and_no_connection_is_a_wait(lab, cli):
    coordinator = lab.coordinator(toml(sites=list("abc")))
    decline(cli, lab, "a")
    cli("reinvite", "a")
    assert cli("status", "--json").json["declined"] == []
    coordinator.stop()
    assert "No connection" in decline(cli, lab, "b", "--no-wait", status=75).err
    decline(cli, lab, "b", "--dry-run", status=2)
