"""What an earlier release stored or sent still opens, and what a newer one made is refused by name."""

import shutil
import sqlite3

import pandas as pd
import pytest
import statsmodels.formula.api as smf

import gramfed
from gramfed_core.errors import ProtocolError
from gramfed_core.protocol.messages import read_statement
from gramfed_proto import gramfed_pb2 as pb
from support.data import ROOT
from support.reference import digits

CLIENT = "client --data {0}.csv --invite study/invitations/{0}.invite --home {0}.home --offline study/replies"


@pytest.fixture(params=sorted((ROOT / "tests" / "samples").glob("[0-9]*")), ids=lambda folder: folder.name)
def sample(request, tmp_path, monkeypatch):
    folder = shutil.copytree(request.param, tmp_path / "sample")
    monkeypatch.chdir(folder / "open")
    return folder


def check(result):
    rows = pd.concat(pd.read_csv(f"{site}.csv") for site in "abcd")
    assert result.n == 120 and digits(result.covariance, rows[["y", "x"]].cov()) >= 13
    assert (
        digits(result.models["main"].se, smf.ols("y ~ x + arm", rows).fit(cov_type="HC1").bse.iloc[[0, 3, 1, 2]]) >= 10
    )


def test_a_finished_study_its_site_s_home_and_saved_moments_open(sample, cli):
    check(gramfed.load(sample / "finished"))
    cli("verify", "--dir", sample / "finished")
    assert cli("analyze", sample / "finished", "--formula", "x ~ arm", "--json").json["n"] == 120
    cli(*CLIENT.format("a").split(), "--home", sample / "finished.home")
    check(gramfed.load("results"))
    assert cli("ledger", "--home", sample / "finished.home", "--json").json[-1]["event"] == "result"
    assert gramfed.Moments.load(sample / "saved.moments") == gramfed.Moments.of(pd.read_csv("a.csv")[["y", "x"]])


def test_a_study_that_was_under_way_finishes(sample, cli):
    cli("exchange", "study/replies/c.request")
    for sites in ("d", "abcd", "abcd", "abcd"):
        for site in sites:
            cli(*CLIENT.format(site).split(), status=75)
        cli("exchange", *(f"study/replies/{site}.request" for site in sites))
    cli(*CLIENT.format("b").split())
    check(gramfed.load("results"))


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


def test_a_newer_message_is_refused_by_name():
    with pytest.raises(ProtocolError, match=r"format 9.*newer gramfed"):
        read_statement(pb.Entry(statement=pb.Statement(format=9).SerializeToString()))
