import hashlib
import json

import pytest

from gramfed_core.errors import DataError, StorageError
from gramfed_core.protocol.messages import entry_hash
from support.data import numbers
from support.memory import Board, Site, finish, sites_of, step


@pytest.fixture
def sites(tmp_path):
    """Four sites, after one study together."""
    sites = sites_of("abcd", tmp_path)
    finish(Board("abcd", name="first"), sites)
    return sites


def test_the_ledger_proves_what_was_sent(tmp_path, cli):
    board, sites = Board("abc", name="first"), sites_of("abc", tmp_path)
    finish(board, sites)
    entries = cli("ledger", "--home", tmp_path / "a", "--json").json
    assert [entry["event"] for entry in entries] == ["join", "submit", "result"]
    sent = entries[1]
    assert (sent["study"], sent["rows"], sent["columns"], list(sent["sites"])) == (
        "first",
        60,
        ["v0", "v1", "v2"],
        list("abc"),
    )
    assert sent["message"] == entry_hash(board.said("submit")["a"].entry).hex()
    assert sent["previous"] == entries[0]["hash"]
    stated = sent.pop("hash")
    assert stated == hashlib.sha256(json.dumps(sent, sort_keys=True, separators=(",", ":")).encode()).hexdigest()
    assert board.state.fingerprint in cli("ledger", "--home", tmp_path / "a").out


@pytest.mark.parametrize(
    "edit",
    [
        "UPDATE ledger SET entry = replace(entry, '60', '61') WHERE position = 2",
        "DELETE FROM ledger WHERE position = 2",
    ],
)
def test_an_edited_ledger_is_noticed(sites, edit):
    sites[0].home.db.query(edit)
    with pytest.raises(StorageError, match="changed or damaged at entry 2"):
        sites[0].home.ledger.entries()


def test_a_known_peer_with_a_new_key_gets_a_warning(sites, tmp_path):
    sites = sites_of("abcd", tmp_path, lambda i: numbers(10 + i), new_rows=True)
    sites[1] = Site("b", sites[1].table, tmp_path / "elsewhere")
    finish(Board("abcd"), sites)
    assert {note for note in sites[0].notes if "new key" in note} == {
        "Warning: b has a new key since an earlier study. Compare the fingerprint with them."
    }


def test_corrected_data_joins_afresh_and_is_refused_once_joining_has_closed(tmp_path):
    board, sites = Board("abc"), sites_of("abc", tmp_path)
    sites[0].visit(board)
    sites[0].table = corrected = numbers(0, 80)
    step(board, sites)
    sites[0].table = numbers(0, 81)
    with pytest.raises(DataError, match="put back the data that it joined with"):
        sites[0].visit(board)
    sites[0].table = corrected
    assert finish(board, sites)[0].n == 80 + 61 + 62


def test_a_site_only_ever_resends_the_bytes_that_it_stored(tmp_path):
    board, sites = Board("abcd", dropouts=1), sites_of("abcd", tmp_path)
    step(board, sites)
    for kind in ("shares", "submit"):
        lost = board.fork(len(board.log))
        sites[0].visit(lost)
        step(board, sites)
        assert board.said(kind)["a"] == lost.said(kind)["a"]


def test_a_study_s_keys_are_erased_when_it_ends(sites):
    assert sites[0].home.db.query("SELECT secrets FROM joins") == [(b"",)]


def test_with_no_columns_named_the_rows_that_were_sent_count(tmp_path, cli):
    sites = sites_of("abc", tmp_path)
    sites[0].table = sites[0].table.assign(extra=sites[0].table.v0[2:] ** 2)
    for _ in range(2):
        assert finish(Board("abc"), sites)[0].n == 183
        last = sites[0].home.ledger.entries()[-1]
        assert (last["event"], last["rows"], last["columns"]) == ("result", 60, ["v0", "v1", "v2"])
    assert any("all sites have, the data: 60 rows used" in note for note in sites[0].notes)
    assert "summed: v0, v1, v2\nColumns only named: extra" in cli("ledger", "--home", "a").out
