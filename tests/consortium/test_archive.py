"""`gramfed archive`."""

import shutil
from pathlib import Path

import numpy as np
import pytest

import gramfed
from gramfed_core.errors import ProtocolError
from lab import free_port
from support.consortium import Group, least_squares
from support.data import ROOT


def contents(folder):
    return {path.name: path.read_bytes() for path in Path(folder).iterdir()}


@pytest.mark.parametrize("sample", ["consortium-1", "consortium-2"])
def test_an_archived_question_verifies_and_is_served_while_its_file_is_there(sample, lab, cli):
    shutil.copytree(ROOT / "tests" / "samples" / sample, lab.folder, dirs_exist_ok=True)
    answered, declined, under_way = questions = cli("status", "--json").json["questions"]
    before, packed = contents(answered["folder"]), Path(answered["folder"] + ".zip")
    assert not cli("archive", "--before", "2000-01-01").out
    assert cli("archive", "--before", "2999-01-01").out.split() == [str(packed), declined["folder"] + ".zip"]
    assert [path.name for path in packed.parent.iterdir() if path.is_dir()] == [under_way["id"]]
    assert packed.stat().st_size < 60_000 and cli("status", "--json").json["questions"] == questions
    shutil.unpack_archive(packed, "copy")
    assert contents("copy") == before and "Fingerprint" in cli("verify", "--dir", "copy").out

    packed.rename("away.zip")
    address = f"127.0.0.1:{free_port()}"
    lab.start("coordinator", "--listen", address).says("listening")
    assert "stop it first" in cli("archive", "--before", "2999-01-01", status=1).err
    rows = np.vstack([np.loadtxt(f"{site}.csv", delimiter=",", skiprows=1) for site in "abc"])
    with gramfed.connect(lab.invitation("analyst"), "analyst.home", address=address) as net:
        for content in (None, Path("away.zip").read_bytes()[:-100]):
            if content:
                packed.write_bytes(content)
            with pytest.raises(ProtocolError, match="was archived"):
                net.fetch(answered["id"])
        Path("away.zip").replace(packed)
        assert np.allclose(net.fetch(answered["id"]).models["main"].coef, least_squares(rows[rows[:, 2] > 0], 0, 1))


@pytest.mark.slow
def test_a_question_whose_archive_is_gone_is_asked_afresh_and_stays_in_the_ledger(lab, cli):
    group, plan = Group(lab).enrol(), {"model": {"formula": "x1 ~ x2"}}
    first = group.answer(plan)
    assert Path("study/questions", first.study_id, "log.sqlite").stat().st_size < 40_000
    group.coordinator.stop()
    ledger = cli("ledger", "--home", "a.home", "--json").json
    Path(cli("archive", "--before", "2999-01-01").out.strip()).unlink()
    lab.start("coordinator").says("listening")
    group.net = group.connect("analyst")
    second = group.answer(plan)
    assert second.study_id != first.study_id and np.allclose(second.models["main"].coef, first.models["main"].coef)
    assert cli("ledger", "--home", "a.home", "--json").json[: len(ledger)] == ledger
