"""A ledger is checked once and then remembered, and few earlier matrices are read again. Neither may miss anything."""

import contextlib
import sqlite3

import pytest

from gramfed_client import ledger
from gramfed_client.home import Home
from gramfed_core.disclosure import differencing
from gramfed_core.errors import StorageError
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
    counted = calls(monkeypatch, ledger, "_hash"), calls(monkeypatch, differencing, "matrix_numbers")
    work = []
    for _ in range(4):
        finish(Board("abc"), sites)
        work.append((*map(len, counted), *sites[0].home.db.query("SELECT count(*) FROM row_keys")[0]))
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


@pytest.mark.parametrize("edit", ["DELETE FROM row_keys", "UPDATE row_keys SET data = x'00'"])
def test_damaged_row_keys_stop_the_site(sites, tmp_path, edit):
    sites[0].home.db.query(edit)
    with pytest.raises(StorageError, match="earlier study's rows does not check"):
        sites_of("a", tmp_path)[0].visit(Board("abc"))


def test_an_entry_that_was_rolled_back_is_forgotten(tmp_path):
    home = Home(tmp_path / "home")
    with contextlib.suppress(KeyError), home.db.transaction():
        home.ledger.append(event="join", study="", study_id="lost", sites={})
        assert home.ledger.studies() == {"lost"}
        raise KeyError
    home.ledger.append(event="join", study="", study_id="kept", sites={})
    assert home.ledger.studies() == {"kept"}
