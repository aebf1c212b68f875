"""What a consortium stored still opens, and the manual's tutorial runs."""

import shutil
import sqlite3
from pathlib import Path

import numpy as np
import pytest

import gramfed
from gramfed_core.errors import StudyError
from lab import free_port, wait_for
from support.consortium import least_squares
from support.data import ROOT

SAMPLES = sorted((ROOT / "tests" / "samples").glob("consortium-*"))


@pytest.fixture(params=SAMPLES, ids=lambda folder: folder.name)
def sample(request, lab):
    shutil.copytree(request.param, lab.folder, dirs_exist_ok=True)
    return request.param


def test_a_stored_consortium_serves_its_answers_and_finishes_or_closes_its_open_question(sample, lab, cli):
    answered, _, under_way = questions = cli("status", "--json").json["questions"]
    assert [each["state"] for each in questions] == ["answered", "declined", "open"]
    is_earlier = sample.name == "consortium-1"
    assert under_way["awaited"] == ([] if is_earlier else ["b", "c"])
    assert ("not recomputed" in cli("verify", "--dir", answered["folder"]).out) == is_earlier
    address = f"127.0.0.1:{free_port()}"
    lab.start("coordinator", "--listen", address).says("listening")
    for site in "abc":
        lab.client(site, "--address", address, "--trust-members")
    rows = np.vstack([np.loadtxt(f"{site}.csv", delimiter=",", skiprows=1) for site in "abc"])
    with gramfed.connect(lab.invitation("analyst"), "analyst.home", address=address) as net:
        if is_earlier:
            with pytest.raises(StudyError, match=r"upgraded from gramfed 0\.1\.0\. Ask it again"):
                net.fetch(under_way["id"])
        assert np.allclose(net.ask({"model": {"formula": "x1 ~ x4"}}).models["main"].coef, least_squares(rows, 0, 3))
        assert np.allclose(net.fetch(answered["id"]).models["main"].coef, least_squares(rows[rows[:, 2] > 0], 0, 1))
        assert len(net.questions()) == 3 + is_earlier

    def states():
        return [each["state"] for each in cli("questions", "--home", "a.home", "--json").json]

    wait_for(lambda: states() == ["answered", "declined", *["cancelled"] * is_earlier, "answered"], 20)


@pytest.mark.parametrize(
    ("file", "command"), [("study/consortium.sqlite", "status"), ("a.home/member.sqlite", "questions --home a.home")]
)
def test_a_newer_format_is_refused_by_name(sample, cli, file, command):
    sqlite3.connect(file).execute("PRAGMA user_version=91")
    assert f"{Path(file).name} has format 91" in cli(*command.split(), status=1).err
