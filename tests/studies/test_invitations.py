"""Once a token is bound, the coordinator's folder holds only its stand-in."""

import shutil
from dataclasses import replace
from pathlib import Path

import pytest

from gramfed_coordinator.registry import NotInvitedError
from gramfed_coordinator.study_host import StudyHost
from gramfed_core.invitation import read_invitation
from support.data import ROOT, write_sites
from support.system import is_private
from support.threads import toml


def folder_holds(token):
    return any(token.encode() in path.read_bytes() for path in Path("study").rglob("*") if path.is_file())


@pytest.mark.slow
@pytest.mark.parametrize("flags", [["--no-wait"], ["--offline", "study/replies"]], ids=["network", "files"])
def test_a_used_token_is_gone_and_both_copies_of_the_invitation_go_on_working(lab, cli, flags):
    write_sites(lab.folder, "abc")
    lab.coordinator(toml(sites=list("abc")))
    token = read_invitation(Path(shutil.copy(lab.invitation("a"), "own"))).token

    def visit(site, *more, status=75):
        output = cli(*lab.client_arguments(site, *flags, *more), status=status)
        cli("exchange", *Path("study/replies").glob("*.request"))
        return output

    assert folder_holds(token)
    visit("a")
    assert not folder_holds(token) and folder_holds(read_invitation(lab.invitation("b")).token)
    assert is_private(lab.invitation("a"))
    thief = lab.client_arguments("a", "--no-wait", "--home", "thief")
    assert "another identity" in cli(*thief, status=1).err
    visit("a", "--invite", "own")
    for site in "bca":
        visit(site)
    by_files = "--offline" in flags
    visit("b", status=75 if by_files else 0)
    if by_files:
        visit("c")
    assert "n = 183" in visit("a", "--invite", "own", status=0).out


def test_a_stand_in_admits_one_identity_even_after_a_restore_and_ends_with_its_token(lab, cli):
    write_sites(lab.folder, "abc")
    lab.coordinator(toml(sites=list("abc")))
    for site in "abc":
        cli(*lab.client_arguments(site, "--no-wait"), status=75)
    shutil.copy(lab.invitation("a"), "early")
    with StudyHost(Path("study")) as host:  # as a backup from before its first use has it
        host.registry.db.query("UPDATE sites SET identity = NULL WHERE name = 'a'")
    assert "Not invited" in cli(*lab.client_arguments("a", "--no-wait", "--home", "thief"), status=1).err
    cli(*lab.client_arguments("a", "--no-wait"), status=75)
    cli("reinvite", "a")
    assert read_invitation(lab.invitation("a")).is_used
    assert "Not invited" in cli(*lab.client_arguments("a", "--no-wait", "--invite", "early"), status=1).err
    cli(*lab.client_arguments("a", "--no-wait"), status=75)
    with StudyHost(Path("study")) as host, pytest.raises(NotInvitedError):
        host.registry.admit(replace(read_invitation(lab.invitation("b")), site="a").make_pass(bytes(32)))


def test_a_token_that_an_earlier_release_left_in_the_folder_goes_at_its_next_use(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(ROOT / "tests/samples/1/open", tmp_path / "open"))
    token = read_invitation(Path("study/invitations/d.invite")).token
    cli("exchange")
    assert folder_holds(token)
    flags = "--data d.csv --invite study/invitations/d.invite --home d.home --offline study/replies --trust-members"
    cli("client", *flags.split(), status=75)
    cli("exchange", "study/replies/d.request")
    assert not folder_holds(token)
