"""A consortium's ordinary mishaps. Each ends in the right answer, and in one true state at every party."""

import contextlib
import shutil
import sqlite3
from pathlib import Path
from unittest.mock import Mock

import numpy as np
import pandas as pd
import pytest

import gramfed
from gramfed_client.consortium import memory_limit
from gramfed_client.consortium.answering import Answering
from gramfed_client.consortium.batches import Batches
from gramfed_client.site_agent import SiteAgent
from gramfed_core.errors import DataError, PlanError, StudyError
from lab import wait_for
from support.consortium import AUTO, TRUST, Group, least_squares, rows

MODEL = {"model": [{"formula": "x1 ~ x2"}]}
ROBUST = {"model": [{"formula": "x1 ~ x2", "errors": "hc1"}]}


def is_fit(result, table):
    fit = result.models["main"]
    return fit.n == len(table) and np.allclose(fit.coef, least_squares(table, 0, 1), rtol=0, atol=1e-12)


def last_at(cli, site):
    return cli("questions", "--home", f"{site}.home", "--json").json[-1]


def last_at_coordinator(cli):
    return cli("status", "--json").json["questions"][-1]


def batch_files(tmp_path, *names):
    (tmp_path / "months").mkdir()
    for name in names:
        (tmp_path / "months" / name).write_text("x\n1\n")
    batches = Batches([], tmp_path / "months", lambda at: Mock(paths=at), bytes(32), tmp_path)
    return [path.name for path in batches.choose(batches.names("")).source.paths]


def test_leftovers_beside_a_batch_are_not_rows(tmp_path):
    strays = ["may.csv~", "may.csv.bak", "may.BAK", "may.csv.part", "may.csv.1", "may.csv.gz", "#may.csv#", "Thumbs.db"]
    assert batch_files(tmp_path, "may.csv", "june.csv.crdownload", "april.csv.gz", *strays) == [
        "april.csv.gz",
        "may.csv",
    ]


@pytest.mark.parametrize("other", ["may.old.csv", "may.xlsx", "may (1).csv"])
def test_what_may_be_a_copy_of_a_batch_is_refused_by_name(tmp_path, other):
    with pytest.raises(DataError) as refusal:
        batch_files(tmp_path, "may.csv", other)
    assert other in str(refusal.value)


@pytest.mark.slow
def test_a_question_left_open_does_not_stand_for_new_rows(lab):
    group = Group(lab, policy=TRUST).enrol()

    def answered_unseen(question):
        wait_for(
            lambda: [group.visit(site) for site in "abc"] and Path(f"study/questions/{question}/result.json").exists()
        )
        wait_for(lambda: group.net.questions()[-1]["state"] == "answered")

    answered_unseen(first := group.put(MODEL))
    second = group.put(MODEL, fresh=True)
    assert group.put(MODEL, fresh=True) == second != first
    answered_unseen(second)
    group.write("b", rows(7, 150))
    group.visit("b")
    assert is_fit(group.answer(MODEL), group.pooled())
    group.write("c", rows(8, 170))  # while c is away, and so has not reported it
    assert is_fit(group.answer(MODEL), group.pooled())


def events(cli, site):
    return [entry["event"] for entry in cli("ledger", "--home", f"{site}.home", "--json").json]


@contextlib.contextmanager
def stalled(site, has_reached):
    """Keep a site in this process silent from some point of the analysis on."""
    real = SiteAgent.next_message

    def next_message(self, study):
        return None if self._site == site and study.driver and has_reached(study.driver) else real(self, study)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(SiteAgent, "next_message", next_message)
        yield


@pytest.mark.slow
def test_a_site_that_declines_too_late_sees_that_its_rows_were_used(lab, cli):
    group = Group(lab).enrol()
    question = group.put(MODEL)
    with stalled("c", lambda driver: not driver.counting):
        wait_for(lambda: group.enrol() and "submit" in events(cli, "a"))
    assert "sums have left already" in cli("decline", question, "--home", "a.home").err
    group.visit("a")
    assert is_fit(group.finish(question, "bc"), group.pooled())
    assert "rows are in the result" in group.visit("a")
    at_a, at_coordinator = last_at(cli, "a"), last_at_coordinator(cli)
    assert (at_a["state"], at_a["decision"], at_a["sums_sent"]) == ("answered", "declined", True)
    assert (at_coordinator["state"], at_coordinator["declined"]) == ("answered", {})
    assert "a declined only after sending sums" in at_coordinator["reason"]
    assert events(cli, "a")[-2:] == ["decline", "result"]


@pytest.mark.slow
def test_a_cancelled_question_has_no_result_anywhere(lab, cli):
    group = Group(lab, policy=TRUST).enrol()
    question = group.put(ROBUST | {"columns": ["x1", "x2"]})
    a = lab.client("a")
    with stalled("c", lambda driver: driver.sums_done):  # so the covariance is known, and could be a result
        wait_for(lambda: [group.visit(site) for site in "bc"] and events(cli, "b").count("submit") == 2)
    assert group.net.cancel(question) == "cancelled"
    a.says("It was cancelled")
    group.visit("b"), group.visit("c")
    for site in "abc":
        now = last_at(cli, site)
        assert (now["state"], now["decision"], now["sums_sent"]) == ("cancelled", "approved", True)
        assert "result" not in events(cli, site)
    assert not list(lab.folder.glob("**/result.json"))
    assert "cancelled" in cli("verify", "--dir", f"study/questions/{question}", status=1).err


@pytest.mark.slow
def test_a_closed_question_says_what_was_decided(lab, cli):
    group = Group(lab, "abcd", policy="", codebook="min_sites = 4\n").enrol()
    question = group.put(MODEL)
    for site in "abc":
        group.visit(site)
    cli("approve", question, "--home", "a.home")
    cli("decline", question, "--home", "b.home")
    with pytest.raises(StudyError, match="b declined"):
        group.finish(question, "b")
    for site in "abc":
        group.visit(site)
    assert [last_at(cli, site)["account"] for site in "abc"] == [
        "This site approved it. Another site declined it. No sums have left.",
        "This site declined it. No sums have left.",
        "This site had not decided. Another site declined it. No sums have left.",
    ]


@pytest.mark.slow
def test_a_question_that_is_too_large_fails_alone_and_before_any_row_is_read(lab, monkeypatch):
    group = Group(lab, policy="").enrol()
    monkeypatch.setattr(memory_limit, "memory_bytes", lambda: 1 << 27)
    wide, small = group.put({"columns": [f"x{i}" for i in range(1, 1_001)]}), group.put(MODEL)
    said = group.visit("a")
    assert "too large for this machine" in said and f"{small[:12]}" in said and said.count("awaits approval") == 1
    with pytest.raises(StudyError, match=r"a declined \(size\).*fewer columns"):
        group.net.fetch(wide)


@pytest.mark.slow
def test_a_question_that_kills_the_client_is_not_tried_for_ever(lab, monkeypatch):
    group = Group(lab, policy="").enrol()
    question = group.put({})
    dies = "import os, gramfed_client.consortium.answering as m; m.prepare_data = lambda *_, **__: os._exit(9)"
    for _ in range(2):
        lab.client("a", "--no-wait", prelude=dies).ends(9)
    assert "has died 2 times" in group.visit("a")
    with pytest.raises(StudyError, match=r"a declined \(size\)"):
        group.net.fetch(question)

    def fails(*_):
        raise MemoryError

    monkeypatch.setattr(Answering, "_prepared", fails)
    group.put(MODEL)
    assert "the memory ran out" in group.visit("a")


def without_table(path):
    with sqlite3.connect(path) as db:
        db.execute("ALTER TABLE visits RENAME TO loading")
    db.close()


MISHAPS = {
    "no file": ("a.csv", Path.unlink, "data"),
    "an empty file": ("a.csv", lambda path: path.write_text(""), "data"),
    "only a header": ("a.csv", lambda path: path.write_text("x1,x2,x3,x4\n"), "data"),
    "half a file": ("a.csv", lambda path: path.write_text(path.read_text() + "0.5"), "data"),
    "no table": ("a.sqlite", without_table, "data"),
    "a slip in the policy": ("a.home/policy.toml", lambda path: path.write_text("approve = auto"), "policy"),
}


@pytest.mark.slow
@pytest.mark.parametrize("mishap", MISHAPS)
def test_a_fault_holds_the_question_until_it_is_mended(lab, cli, mishap):
    name, spoil, hold = MISHAPS[mishap]
    group = Group(lab)
    if name.endswith("sqlite"):
        group.move_to_sqlite("a")
    group.enrol()
    whole = Path(name).read_bytes()
    spoil(Path(name))
    question = group.put(MODEL)
    group.visit("a")
    assert last_at(cli, "a")["held"] == hold and Path(name).name in last_at(cli, "a")["fault"]
    with pytest.raises(gramfed.WaitingError, match=rf"Held at a \({hold} unreadable\)"):
        group.net.fetch(question, wait=False)
    Path(name).write_bytes(whole)
    assert is_fit(group.finish(question), group.pooled())


@pytest.mark.slow
def test_a_running_client_outlasts_a_missing_policy_and_a_missing_file(lab):
    group = Group(lab).enrol()
    a, policy = group.go_online()["a"], Path("a.home/policy.toml")
    policy.unlink()
    a.says("has gone")
    Path("a.csv").rename("away.csv")
    question = group.put(MODEL)
    policy.write_text(AUTO)
    a.says("until the data can be read")
    Path("away.csv").rename("a.csv")
    assert is_fit(group.net.fetch(question), group.pooled())


def test_the_analyst_learns_which_word_is_misspelt(lab):
    group = Group(lab, codebook='columns = ["x1", "x2"]\n').enrol()
    with pytest.raises(PlanError, match="names cc, and the sites are a, b, c"):
        group.put(MODEL | {"sites": ["a", "b", "cc"]})
    Path("b.home/policy.toml").write_text(AUTO.replace('"x4"', '"x22"'))
    for site, rule in (("a", "columns"), ("b", "data")):
        with pytest.raises(StudyError, match=rf'{site} declined \({rule}\): it lacks or does not allow "x22"\.'):
            group.answer({"model": [{"formula": "x1 ~ x22"}]}, site)


@pytest.mark.slow
def test_a_newcomer_waits_for_the_open_questions_and_a_blocked_site_is_named(lab, cli):
    group = Group(lab).enrol()
    question, first = group.put(MODEL), group.net.fingerprint
    cli("members", "--add-analyst", "bob")
    bob = group.connect("bob")
    assert bob.fingerprint == first and "counts once no question is open" in cli("status").out
    assert is_fit(group.finish(question), group.pooled())
    wait_for(lambda: bob.fingerprint != first)
    later = group.put(MODEL, bob)
    assert "Nothing is answered until" in group.visit("a")
    assert "Nothing is answered until" in cli("questions", "--home", "a.home").out
    with pytest.raises(gramfed.WaitingError, match=r"Held at a \(fingerprint not accepted\)"):
        bob.fetch(later, wait=False)


@pytest.mark.slow
def test_a_restored_coordinator_regains_its_members_and_its_questions(lab, cli):
    group = Group(lab, policy=TRUST, analysts=("ann", "bob")).enrol()
    group.coordinator.stop()
    shutil.copytree("study", "backup")
    running = lab.start("coordinator").says("listening")
    cli("members", "--remove", "bob", "--add-analyst", "cat")
    group.connect("cat")
    fingerprint = group.net.fingerprint
    for site in "abc":
        group.visit(site, fingerprint=fingerprint)
    answered = group.answer(MODEL)
    under_way = group.put(ROBUST)
    group.visit("a"), group.visit("b")
    sent = len(cli("ledger", "--home", "c.home", "--json").json)
    running.stop()
    shutil.rmtree("study")
    shutil.copytree("backup", "study")
    running = lab.start("coordinator").says("listening")

    group.visit("a")
    running.says("Removed again: bob. Send a new invitation")
    with pytest.raises(gramfed.GramfedError, match="not a member"):
        gramfed.connect("backup/invitations/bob.invite", "bob.home")
    assert group.connect("cat").fingerprint == fingerprint
    assert last_at_coordinator(cli)["id"] == under_way
    group.net = group.connect("ann")
    assert group.finish(answered.study_id, "cba").moments == answered.moments
    ledger = cli("ledger", "--home", "c.home", "--json").json
    assert not [entry for entry in ledger[sent:] if entry["study_id"] == answered.study_id and entry["message"]]
    assert is_fit(group.finish(under_way), group.pooled())


@pytest.mark.slow
def test_the_analyst_is_warned_of_clusters_that_span_sites(lab):
    group = Group(lab, policy=TRUST.replace('"x4"', '"g"'))
    for site in "abc":
        table = pd.DataFrame(group.rows[site][:, :2], columns=["x1", "x2"])
        table.assign(g=1990 + np.arange(120) % 20).to_csv(f"{site}.csv", index=False)
    result = group.enrol().answer({"model": [{"formula": "x1 ~ x2", "cluster": "g"}]})
    assert any('"g"' in each and "at a, b, c its labels look like years" in each for each in result.warnings)


@pytest.mark.slow
def test_a_backup_from_before_the_enrolment_voids_only_a_removed_members_invitation(lab, cli):
    group = Group(lab)
    cli("members", "--add-analyst", "bob")
    shutil.copytree("study", "backup")
    group.enrol().connect("bob")
    cli("members", "--remove", "bob")
    group.visit("a", fingerprint=(fingerprint := group.net.fingerprint))
    group.coordinator.stop()
    shutil.rmtree("study")
    shutil.copytree("backup", "study")
    lab.start("coordinator").says("listening")
    group.visit("a")
    assert fingerprint in group.visit("b")
    with pytest.raises(gramfed.GramfedError, match="Not invited"):
        gramfed.connect("backup/invitations/bob.invite", "bob.home")
