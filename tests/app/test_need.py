"""Every face says which protection a plan needs, and the command that a site runs for it."""

import pytest

import gramfed
from gramfed.operations.reading import read_options, save_settings
from gramfed_client.sources import ReadOptions
from gramfed_core.invitation import parse_invitation, read_invitation
from support.data import numbers, write_sites

LINEAR = 'sites = ["a", "b", "c"]\n[[model]]\nformula = "v0 ~ v1"\n'
ROBUST = LINEAR + 'errors = "hc1"\n'


@pytest.mark.parametrize(
    ("plan", "protection", "words", "flag"),
    [
        (LINEAR, "matrix", "needs one matrix", ""),
        (ROBUST, "trusted", 'trusted members: model "main"', " --trust-members"),
    ],
)
def test_the_coordinator_its_status_the_invitation_and_the_dry_run_agree(lab, cli, plan, protection, words, flag):
    write_sites(lab.folder, "a")
    command, first = f"gramfed client --data local.csv{flag}", lab.coordinator(plan).says("Waiting for")
    first.stop()
    resumed, invitation = lab.start("coordinator").says("Waiting for"), lab.invitation("a").read_text()
    dry_run = cli(*lab.client_arguments("a", "--dry-run", *flag.split()))
    for said in (first.err, resumed.err, cli("status").out, invitation):
        assert words in said and f"{command}\n" in said
    assert words in dry_run.out + dry_run.err and "local.csv" not in dry_run.out + dry_run.err
    assert "run this without --dry-run" in dry_run.err
    for said in (first.err, cli("status").out):
        assert ("a, b, c to join. This plan needs each site to trust the members." in said) == bool(flag)
    assert ("confidential" in dry_run.out) == bool(flag)
    status = cli("status", "--json").json
    assert (status["protection"], status["site_command"]) == (protection, command)
    bare = "".join(line for line in invitation.splitlines(keepends=True) if not line.startswith("#"))
    assert parse_invitation(bare.encode(), "") == read_invitation(lab.invitation("a"))


def test_a_site_without_trust_stops_before_it_opens_its_data_and_may_run_again(lab, cli):
    write_sites(lab.folder, "a")
    lab.coordinator(ROBUST)
    said = cli(*lab.client_arguments("a", "--data", "absent.csv"), status=1).err
    assert "pass --trust-members" in said and "Nothing has been sent" in said and "absent" not in said
    assert cli("status", "--json").json["joined"] == []
    cli(*lab.client_arguments("a", "--trust-members", "--no-wait"), status=75)
    assert "--trust-members" in cli(*lab.client_arguments("a", "--no-wait"), status=1).err
    assert [entry["event"] for entry in cli("ledger", "--home", "a.home", "--json").json] == ["join"]

    write_sites(lab.folder, "abc")
    for site in [lab.client(name, "--trust-members") for name in "abc"]:
        site.ends()
    ledger = cli("ledger", "--home", "a.home").out
    assert "Protection: trusted members" in ledger and "Trust in the members: given" in ledger


def test_a_draft_is_one_matrix_with_its_model_and_needs_trust_with_robust_errors(cli, tmp_path):
    write_sites(tmp_path, "abc", lambda i: numbers(i, 60).assign(more=lambda t: t.v0 * t.v1, most=lambda t: t.v2**2))
    drafted = cli("plan", "a.csv")
    assert "needs one matrix" in drafted.err
    linear = drafted.out.replace("# [[model]]", "[[model]]").replace("# formula", "formula")
    linear = linear.replace('rows = "own"', 'rows = "common"')
    files, robust = [f"{site}.csv" for site in "abc"], linear.replace("# errors", "errors")
    assert gramfed.local(files, linear, trust="none").protection == "matrix"
    with pytest.raises(gramfed.GramfedError, match="--trust-members"):
        gramfed.local(files, robust, trust="none")
    (tmp_path / "robust.toml").write_text(robust)
    rehearsal = cli("local", *(f"--data={file}" for file in files), "--plan=robust.toml", "--trust-members", "--json")
    assert rehearsal.json["protection"] == "trusted"


def test_a_pooled_judge_without_trust_gets_one_notice(cli, tmp_path):
    write_sites(tmp_path, "a")
    (tmp_path / "old.toml").write_text('judge = "pooled"')
    dry_run = "client", "--data", "a.csv", "--dry-run", "--policy", "old.toml"
    assert cli(*dry_run).err.count('now acts as "mixed"') == 1
    assert "now acts" not in cli(*dry_run, "--trust-members").err


def test_settings_keep_the_id(tmp_path):
    save_settings(ReadOptions(id="patient no."), tmp_path / "site.toml")
    assert read_options({"settings": tmp_path / "site.toml"}).id == "patient no."
