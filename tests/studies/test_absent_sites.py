import datetime
import shutil

import pytest

import gramfed
from support.data import patients, pooled, write_sites
from support.threads import all_contribute, contribute, toml

FOUR = {"sites": list("abcd"), "min_sites": 3}


def visit(cli, lab, sites, *flags, status=75):
    return [cli(*lab.client_arguments(site, "--no-wait", *flags), status=status) for site in sites][-1]


def test_close_goes_on_without_the_absent_once_enough_have_joined(lab, cli):
    tables, coordinator = write_sites(lab.folder, "abcd"), lab.coordinator(toml(**FOUR))
    visit(cli, lab, "ab")
    assert "min_sites is 3" in cli("close", status=1).err
    visit(cli, lab, "c")
    assert "Left out: d" in cli("close").out
    assert "joining closed without it" in visit(cli, lab, "d", status=1).err
    del tables["d"]
    result = all_contribute(lab, tables)[0]
    assert (result.n, result.sites, result.sites_left_out) == (183, tuple("abc"), ("d",))
    assert "Sites left out" in coordinator.ends().out


def test_a_deadline_ends_joining(lab):
    tables = write_sites(lab.folder, "abc")
    soon = datetime.datetime.now(datetime.UTC) + datetime.timedelta(seconds=1)
    coordinator = lab.coordinator(toml(deadline=soon.isoformat(), **FOUR))
    assert all_contribute(lab, tables)[0].sites_left_out == ("d",)
    assert "Not told the outcome: d" in coordinator.ends().err


@pytest.mark.slow
def test_a_site_that_vanishes_is_timed_out_and_can_learn_so_later(lab, cli):
    tables = write_sites(lab.folder, "abcd")
    coordinator = lab.coordinator(toml(sites=list("abcd"), dropouts=1, timeout=5))
    visit(cli, lab, "d")
    del tables["d"]
    assert all_contribute(lab, tables)[0].moments == gramfed.Moments.of(pooled(tables))
    coordinator.ends()
    cli("verify")
    lab.start("coordinator", "--stay").says("report.html")
    assert "declared gone" in visit(cli, lab, "d", status=1).err


@pytest.mark.slow
def test_the_timeout_also_ends_the_wait_for_sites_to_fetch_the_result(lab, cli):
    write_sites(lab.folder, "abc")
    coordinator = lab.coordinator(toml(sites=list("abc"), timeout=5))
    visit(cli, lab, "abca")
    visit(cli, lab, "b", status=0)
    assert "Not told the outcome: a, c" in coordinator.ends().err


def test_reinvite_voids_the_old_invitation_and_whoever_used_it(lab, cli):
    tables, coordinator = write_sites(lab.folder, "abc"), lab.coordinator(toml(sites=list("abc")))
    leaked = shutil.copy(lab.invitation("a"), "leaked")
    visit(cli, lab, "a", "--home", "thief", "--data", "b.csv")
    assert "another identity" in visit(cli, lab, "a", status=1).err
    assert 'Did you mean "a"' in cli("reinvite", "aa", status=1).err
    cli("reinvite", "a")
    assert "Not invited" in visit(cli, lab, "a", "--home", "thief", "--invite", leaked, status=1).err
    assert all_contribute(lab, tables)[0].moments == gramfed.Moments.of(pooled(tables))
    coordinator.ends()


def test_after_a_withdrawal_everyone_learns_that_the_study_has_ended(lab, cli):
    write_sites(lab.folder, "abc")
    coordinator = lab.coordinator(toml(sites=list("abc")))
    (lab.folder / "strict.toml").write_text("require_fingerprint = true")
    visit(cli, lab, "abc")
    assert "a withdrew" in visit(cli, lab, "a", "--withdraw", "--policy", "strict.toml", status=1).err
    assert "a withdrew" in visit(cli, lab, "bc", "--policy", "strict.toml", status=1).err
    assert "no result" in coordinator.ends(1).err and not (lab.folder / "study/result.json").exists()


def test_giving_up_keeps_the_first_round_s_results(lab, cli):
    write_sites(lab.folder, "abc", patients)
    coordinator = lab.coordinator(toml([{"formula": "y ~ x", "errors": "hc1"}], sites=list("abc")))
    visit(cli, lab, "abcab", "--trust-members")
    cli("close", "--give-up")
    assert "a, c did not answer" in visit(cli, lab, "b", "--trust-members", status=1).err
    coordinator.ends(1)
    assert gramfed.load("study").n == gramfed.load("b.out").n == 360


@pytest.mark.slow
def test_sites_by_files_and_by_network_mix(lab, cli):
    tables = write_sites(lab.folder, "abc", patients)
    coordinator = lab.coordinator(toml([{"formula": "y ~ x", "errors": "hc1"}], sites=list("abc")))
    clients = [lab.client(site, "--trust-members") for site in "bc"]
    for awaited in ("a to join", "a to submit round 1", "a to submit round 2"):
        coordinator.says(f"Waiting for {awaited}")
        if "submit" in awaited:
            cli("exchange")
            shutil.copy("study/replies/a.reply", "mail")
        assert "Send mail/a.request" in visit(cli, lab, "a", "--offline", "mail", "--trust-members").err
        assert "is in the log" in cli("exchange", "mail/a.request").err
        assert "taken in before" in cli("exchange", "mail/a.request").err
    for process in (*clients, coordinator):
        process.ends()
    shutil.copy("study/replies/a.reply", "mail")
    visit(cli, lab, "a", "--offline", "mail", "--trust-members", status=0)
    expected = gramfed.local(list(tables.values()), "study.toml").models["main"].se
    assert gramfed.load("a.out").models["main"].se.tolist() == expected.tolist()
    cli("verify")


def test_files_are_for_their_recipient_alone_and_survive_a_new_invitation(lab, cli):
    write_sites(lab.folder, "abc", lambda i: patients(i)[["y", "visits"]])
    lab.coordinator(toml(sites=list("abc"))).stop()
    visit(cli, lab, "ab", "--offline", "study/replies")
    request = lab.folder / "study/replies/a.request"
    content = request.read_bytes()
    (lab.folder / "cut").write_bytes(content[:-40])
    assert "cut short" in cli("exchange", "cut", "study/replies/b.request", status=1).err
    reply = request.with_name("b.reply")
    assert b"visits" not in content + reply.read_bytes()
    shutil.copy(reply, reply.with_name("a.reply"))
    assert "another recipient" in visit(cli, lab, "a", "--offline", "study/replies", status=1).err
    reply.with_name("a.reply").unlink()
    cli("reinvite", "b")
    assert "delete it" in visit(cli, lab, "b", "--offline", "study/replies", status=1).err
    reply.unlink()
    for _ in range(3):
        visit(cli, lab, "abc", "--offline", "study/replies")
        cli("exchange", *reply.parent.glob("*.request"))
    assert "n = 360" in visit(cli, lab, "abc", "--offline", "study/replies", status=0).out


def test_from_python_a_site_that_must_wait_is_told_so(lab):
    lab.coordinator("")
    with pytest.raises(gramfed.WaitingError, match="site2, site3"):
        contribute(lab, "site1", patients(0), wait=False, ignore="unit")
