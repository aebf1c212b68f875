"""What an earlier release stored or sent still opens, and what a newer one made is refused by name."""

import contextlib
import shutil
import sqlite3
import tomllib
from pathlib import Path

import pandas as pd
import pytest
import statsmodels.formula.api as smf

import gramfed
from gramfed.operations.history import result_folder
from gramfed_coordinator.registry import create_study
from gramfed_coordinator.study_host import StudyHost
from gramfed_core.address import Address
from gramfed_core.errors import StudyError
from gramfed_core.plan import plan_from
from gramfed_core.protocol.versions import RELEASE
from gramfed_proto import gramfed_pb2 as pb
from support.data import ROOT
from support.reference import digits

CLIENT = "client --data {0}.csv --invite study/invitations/{0}.invite --home {0}.home --offline study/replies"
TRUSTING = f"{CLIENT} --trust-members"
SAMPLES = sorted((ROOT / "tests" / "samples").glob("[0-9]*"))
OF_0_1_0 = ("1", "2")


@pytest.fixture(params=SAMPLES, ids=lambda folder: folder.name)
def sample(request, tmp_path, monkeypatch):
    folder = shutil.copytree(request.param, tmp_path / request.param.name)
    monkeypatch.chdir(folder / "open")
    return folder


def check(result):
    rows = pd.concat(pd.read_csv(f"{site}.csv") for site in "abcd")
    assert result.n == 120 and digits(result.covariance, rows[["y", "x"]].cov()) >= 13
    assert (
        digits(result.models["main"].se, smf.ols("y ~ x + arm", rows).fit(cov_type="HC1").bse.iloc[[0, 3, 1, 2]]) >= 10
    )


def test_a_finished_study_and_saved_moments_open(sample, cli):
    finished, is_earlier = sample / "finished", sample.name in OF_0_1_0
    before = {path: path.read_bytes() for path in (finished / "log.sqlite", finished / "result.json")}
    check(gramfed.load(finished))
    said = cli("verify", "--dir", finished).out
    assert ("not recomputed" in said and "gramfed 0.1.0" in said) == is_earlier != ("Verified" in said)
    assert cli("analyze", finished, "--formula", "x ~ arm", "--json").json["n"] == 120
    status = cli("status", "--dir", finished, "--json").json
    assert (status["step"], status["round"], status["submitted"]) == ("ended", 2, list("abcd"))
    assert status["fingerprint"] == gramfed.load(finished).fingerprint
    if is_earlier:
        for command in ("coordinator", "exchange"):
            assert "n = 120" in cli(command, "--dir", finished).out
    assert all(path.read_bytes() == content for path, content in before.items())
    assert gramfed.Moments.load(sample / "saved.moments") == gramfed.Moments.of(pd.read_csv("a.csv")[["y", "x"]])


@pytest.mark.parametrize("name", ["result.json", "moments.bin", "covariance.csv", "log.sqlite"])
def test_verify_notices_a_changed_file(sample, cli, name):
    with (sample / "finished" / name).open("ab") as file:
        file.write(b" ")
    assert name in cli("verify", "--dir", sample / "finished", status=1).err


def test_a_finished_home_gives_its_result_or_says_where_it_is(sample, cli):
    home = sample / "finished.home"
    command = [*CLIENT.format("a").split(), "--home", home]
    last = cli("ledger", "--home", home, "--json").json[-1]
    assert last["event"] == "result"
    if sample.name in OF_0_1_0:
        assert "pass --out DIR" in cli(*command, status=1).err
        with pytest.raises(StudyError, match="Copy its files into"):
            result_folder(home, last["study_id"])
        shutil.copytree(sample / "finished", "saved")
        assert "n = 120" in cli(*command, "--out", "saved").out
        (home / "results").mkdir()
        shutil.move("saved", home / "results" / last["study_id"])
    cli(*command)
    check(gramfed.load("results"))
    check(gramfed.load(result_folder(home, last["study_id"])))


def carry(cli, turns):
    said = []
    for sites in turns:
        said += [cli(*TRUSTING.format(site).split(), status=75).err for site in sites]
        cli("exchange", *(f"study/replies/{site}.request" for site in sites))
    return said


def keys_in(path):
    with contextlib.closing(sqlite3.connect(path)) as log:
        joins = [pb.Statement.FromString(each).join for (each,) in log.execute("SELECT statement FROM entries")]
    return {key for join in joins for key in (join.channel_key, join.dropout_key) if key}


def test_a_study_that_was_under_way_finishes(sample, cli):
    before = cli("ledger", "--home", "a.home", "--json").json
    if sample.name in OF_0_1_0:
        assert "under way in gramfed 0.1.0" in cli("status", status=1).err
        for refused in (TRUSTING.format("a"), "exchange study/replies/c.request"):
            message = cli(*refused.split(), status=1).err
            assert "written by gramfed 0.1.0, and this is gramfed 0.2.0" in message
        assert "starts again under the same invitations" in message
        said = carry(cli, ["abcd"] * 6)
        assert ["starts again with new keys" in each for each in said] == [True] * 4 + [False] * 20
        old, new = keys_in("study/log-protocol-1.sqlite"), keys_in("study/log.sqlite")
        assert len(old) == len(new) == 8 and old.isdisjoint(new)
    else:
        cli("exchange", "study/replies/c.request")
        carry(cli, ["d", "abcd", "abcd", "abcd"])
    cli(*TRUSTING.format("b").split())
    check(gramfed.load("results"))
    assert "Verified" in cli("verify").out
    assert cli("ledger", "--home", "a.home", "--json").json[: len(before)] == before
    for written in ("a.home/site.sqlite", "study/log.sqlite"):  # which 0.1.0 must refuse
        assert sqlite3.connect(written).execute("PRAGMA user_version").fetchone() == (2,)


@pytest.mark.parametrize("is_restarted", [False, True])
@pytest.mark.parametrize("data", ["the same", "one row more", "another"])
@pytest.mark.parametrize("sample", SAMPLES[:2], indirect=True, ids=OF_0_1_0)
def test_sums_of_0_1_0_count_as_another_file_s_unless_the_data_is_the_same(sample, cli, data, is_restarted):
    if is_restarted:
        cli("exchange")
        carry(cli, ["a"])
    rows = pd.read_csv("a.csv")
    other = {"one row more": pd.concat([rows, pd.read_csv("b.csv")[:1]]), "another": pd.read_csv("b.csv")}
    if data in other:
        other[data].to_csv("a.csv", index=False)
    Path("new").mkdir()
    create_study(Path("new"), plan_from({"columns": ["y", "x"]}, sites=list("abcd")))
    with StudyHost(Path("new")) as host:
        host.registry.set_addresses(Address("127.0.0.1", 1), Address("127.0.0.1", 1))
        host.begin()
        host.registry.write_invitations()
    command = CLIENT.format("a").replace("study/", "new/").split()
    if data in other:
        assert "--new-rows" in cli(*command, status=1).err
        command.append("--new-rows")
    cli(*command, status=75)


@pytest.mark.parametrize(
    ("file", "old", "command"),
    [
        ("study/log.sqlite", None, "status"),
        ("study/secrets.sqlite", None, "status"),
        ("a.home/site.sqlite", None, "ledger --home a.home"),
        ("study/invitations/a.invite", b"format = ", CLIENT.format("a")),
        ("study/replies/c.request", b"gramfed parcel ", "exchange study/replies/c.request"),
        ("../finished/result.json", b'"format":', "analyze ../finished"),
        ("../finished/moments.bin", b'"format": ', "analyze ../finished"),
    ],
)
def test_a_newer_format_is_refused_by_name(sample, cli, file, old, command):
    path = sample / "open" / file
    if old is None:
        sqlite3.connect(path).execute("PRAGMA user_version=91")
    else:
        path.write_bytes(path.read_bytes().replace(old, old + b"9", 1))
    message = cli(*command.split(), status=1).err
    assert f"{path.name} has format 9" in message and "Upgrade gramfed" in message


def test_the_release_that_parties_state_is_the_package_s():
    assert tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["version"] == RELEASE
    assert f"Version: {RELEASE}\n" in (ROOT / "r" / "DESCRIPTION").read_text()
