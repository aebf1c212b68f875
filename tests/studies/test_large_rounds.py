"""Rounds that are tagged and have many pieces, scaled down: over bad links, by files and in a consortium."""

import functools
import shutil
from pathlib import Path
from unittest import mock

import numpy as np
import pytest

import gramfed
import links
from gramfed_coordinator.replay import replay
from gramfed_coordinator.uploads import Uploads
from gramfed_core.invitation import read_invitation
from gramfed_core.moments.fixed import gram_bytes
from gramfed_core.protocol.messages import read_statement
from relay import Relay
from support.consortium import AUTO, Group, least_squares
from support.data import numbers, pooled, write_sites
from support.memory import Board
from support.threads import contribute, in_thread, toml

SMALL = "from gramfed_core import limits; limits.CHUNK_BYTES, limits.TAGGED_BYTES = 16_384, 0"
WIDTH = 100
SUBMISSION = gram_bytes(WIDTH)


@pytest.fixture(autouse=True)
def scaled_down(monkeypatch):
    monkeypatch.setattr("gramfed_core.limits.CHUNK_BYTES", 16_384)
    monkeypatch.setattr("gramfed_core.limits.TAGGED_BYTES", 0)


def wide(site):
    return numbers(site, 250, WIDTH)


@pytest.mark.slow
def test_a_link_that_is_cut_within_each_payload_costs_little_more(lab, cli, monkeypatch):
    monkeypatch.setattr("gramfed_client.retrying._QUIET_SECONDS", 0)
    tables = write_sites(lab.folder, "abcd", wide)
    coordinator = lab.coordinator(toml(sites=list(tables)), "--stay", prelude=SMALL)
    port = read_invitation(lab.invitation("a")).address.port
    others = [in_thread(contribute, lab, site, tables[site]) for site in "bcd"]
    # With no limit on its rate, the link could deliver and be cut before a busy client has read anything.
    with Relay(port, lambda: SUBMISSION * 0.6, rate=500_000) as relay:
        said = cli(*lab.client_arguments("a", "--address", f"127.0.0.1:{relay.port}")).err
    assert relay.cuts >= 3 and relay.carried.total() < 3 * SUBMISSION
    assert "Sending: 0.2 of 0.3 MB" in said and "Receiving: 0.2 of 0.3 MB" in said and "firewall" not in said
    expected = gramfed.Moments.of(pooled(tables))
    assert all(each.moments == expected for each in [gramfed.load("a.out"), *(other.result(150) for other in others)])
    coordinator.says("report.html")
    cli("verify")


@pytest.mark.slow
def test_a_slow_and_late_link_carries_two_submissions_for_any_number_of_sites(tmp_path):
    outcome = links.study(links.Link(rate=200_000, delay=0.05), tmp_path / "lab", 5, WIDTH, 150, prelude=SMALL)
    assert outcome.is_right and not outcome.cuts and outcome.submissions < 2.2
    assert "No connection" not in outcome.said


def test_an_upload_that_has_stopped_growing_is_dropped(tmp_path):
    uploads, writer = Uploads(), mock.Mock(**{"log.db.path": tmp_path / "log.sqlite"})
    upload = uploads.resume("a", writer, Board("ab").log[0].entry)
    uploads.expire(3_600)
    assert uploads.resume("a", writer, upload.entry) is upload
    uploads.expire(0)
    assert upload.file.closed


@pytest.mark.slow
def test_by_files_a_reply_holds_the_total_alone_and_a_restore_is_explained(lab, cli):
    tables = write_sites(lab.folder, "abc", wide)
    lab.coordinator(toml(sites=list("abc"))).stop()
    for turn in range(4):
        for site in "abc":
            cli(*lab.client_arguments(site, "--offline", "study/replies"), status=0 if turn == 3 else 75)
        cli("exchange", *Path("study/replies").glob("*.request"))
        if turn == 0:
            shutil.copytree("study", "backup")
    assert SUBMISSION < Path("study/replies/a.reply").stat().st_size < 1.1 * SUBMISSION
    assert gramfed.load("a.out").moments == gramfed.Moments.of(pooled(tables))
    cli("verify")
    assert "has not kept its large" in cli(*lab.client_arguments("a", "--offline", "backup/replies")).err


@pytest.mark.slow
def test_in_a_consortium(lab, cli, monkeypatch):
    monkeypatch.setattr(lab, "start", functools.partial(lab.start, prelude=SMALL))
    group = Group(lab, policy=f'{AUTO}trust = "members"\n').enrol()
    answer = group.answer({"model": [{"formula": "x1 ~ x2 + x3 + x4", "errors": "hc1"}]})
    np.testing.assert_allclose(answer.models["main"].coef, least_squares(group.pooled(), 0, 1, 2, 3))
    log = replay(lab.folder / "study" / "questions" / str(answer.study_id))
    assert sum(read_statement(entry).HasField("total") for entry in log.entries) == 2
    for site in group.sites:
        group.visit(site)
        states = cli("questions", "--home", f"{site}.home", "--json").json
        assert [each["state"] for each in states] == ["answered"]
