"""A ledger is checked once and then remembered, and few earlier releases are compared. Neither may miss anything."""

import contextlib
import sqlite3

import numpy as np
import pytest
from gramfed_client.disclosure import past_releases
from gramfed_client.disclosure.past_releases import Release

from gramfed_client import ledger
from gramfed_client.home import Home
from gramfed_core.disclosure.policy import Policy
from gramfed_core.errors import PolicyError, StorageError
from support.memory import Board, finish, sites_of, step


@pytest.fixture
def sites(tmp_path):
    sites = sites_of("abc", tmp_path)
    for name in ("first", "second"):
        finish(Board("abc", name=name), sites)
    return sites


def calls(monkeypatch, module, name):
    made, function = [], getattr(module, name)
    monkeypatch.setattr(module, name, lambda *given, **named: made.append(1) or function(*given, **named))
    return made


def test_a_study_s_work_does_not_grow_with_the_earlier_ones(sites, monkeypatch):
    counted = calls(monkeypatch, ledger, "_hash"), calls(monkeypatch, past_releases, "_changed")
    work = []
    for _ in range(4):
        finish(Board("abc"), sites)
        work.append((*map(len, counted), *sites[0].home.db.query("SELECT count(*) FROM sketches")[0]))
        for made in counted:
            made.clear()
    assert len(set(work)) == 1


@pytest.mark.slow
@pytest.mark.parametrize(
    "edit",
    [
        "UPDATE ledger SET entry = replace(entry, '60', '61') WHERE position = 2",
        "DELETE FROM ledger WHERE position = 2",
        "DELETE FROM ledger WHERE position = 1",
        "DELETE FROM releases WHERE rowid = 1",
        "UPDATE releases SET layouts = '[]' WHERE rowid = 1",
        "UPDATE checksums SET sha256 = x'00' WHERE name LIKE 'release %'",
        "DELETE FROM sketches WHERE rowid = 1",
        "UPDATE sketches SET data = x'00' WHERE rowid = 1",
        "UPDATE sketches SET data = (SELECT data FROM sketches WHERE rowid = 2) WHERE rowid = 1",
    ],
)
def test_a_change_after_the_ledger_was_read_stops_the_sums(sites, edit):
    board = Board("abc")
    step(board, [*sites[1:], sites[0]][::-1])
    with contextlib.closing(sqlite3.connect(sites[0].home.db.path, isolation_level=None)) as other:
        other.execute(edit)
    for _ in range(2):
        with pytest.raises(StorageError, match="changed or damaged"):
            sites[0].visit(board)
    assert "a" not in board.said("submit")


def test_what_another_process_sent_meanwhile_is_compared(sites, tmp_path):
    again = sites_of("abc", tmp_path)
    for site in (*sites, *again):
        site.table = site.table * 3
    finish(Board("abc", name="elsewhere"), again)
    sites[0].table = sites[0].table[1:]
    with pytest.raises(PolicyError, match='"elsewhere"'):
        sites[0].visit(Board("abc"))


def test_an_entry_that_was_rolled_back_is_forgotten(tmp_path):
    home = Home(tmp_path / "home")
    with contextlib.suppress(KeyError), home.db.transaction():
        home.ledger.append(event="join", study="", study_id="lost", sites={})
        assert home.ledger.studies() == {"lost"}
        raise KeyError
    home.ledger.append(event="join", study="", study_id="kept", sites={})
    assert home.ledger.studies() == {"kept"}


def test_no_release_that_a_rule_would_find_is_passed_over():
    random, policy = np.random.default_rng(0), Policy(min_rows=12, min_count=5)
    values, arm = random.integers(1024, size=(2, 300)), random.integers(3, size=300)

    def release(rows, names, sides):
        def counts(rows, buckets):
            return {name: np.bincount(values[j, rows] % buckets, minlength=buckets) for j, name in enumerate(names)}

        within = {side: counts(rows[arm[rows] == level], 64) for level, side in enumerate(sides)}
        return Release([], "", counts(rows, 1024), within, values=frozenset(names))

    now, past = release(np.arange(250), "xy", "abc"), []
    for _ in range(300):
        rows = np.arange(random.choice([0, 2, 9, 30]), 250 + random.choice([0, 3, 11, 50]))
        rows = rows[arm[rows] != random.integers(5)]
        past.append(release(rows, random.choice(["xy", "X", "uy", "uv"]), random.choice(["abc", "bcd", "def"])))

    def is_found(then):
        gaps = past_releases.differing_sides(policy, now, then, "abc")
        return any(past_releases.to_rows(policy, now, then, all_rows=True)) or ((gaps > 0) & (gaps < 5)).any()

    found, near = set(filter(is_found, past)), {then for [then] in past_releases.near(policy, [now], past)}
    assert len(found) > 30 and found <= near and len(near) < 200
