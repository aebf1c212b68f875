"""A site stops before it gives anything away, whatever the coordinator shows it."""

from dataclasses import replace

import pytest

from gramfed_core.errors import DataError, ProtocolError
from gramfed_core.protocol.messages import Message, make_entry
from gramfed_core.protocol.state import Step
from gramfed_proto import gramfed_pb2 as pb
from support.data import numbers, patients
from support.memory import Board, finish, sites_of, step

TWO_ROUNDS = {"model": [{"formula": "y ~ x", "errors": "hc1"}]}


@pytest.fixture
def sites(tmp_path):
    return sites_of("abcd", tmp_path, patients, trust="members")


@pytest.fixture
def impostors(tmp_path):
    return sites_of("abcd", tmp_path / "impostors", patients, trust="members")


def stops(site, board, words, **options):
    received = len(board.received)
    with pytest.raises(ProtocolError, match=words):
        site.visit(board, **options)
    assert len(board.received) == received


def test_a_changed_plan(sites):
    board = Board("abcd", columns=["x", "y"])
    approved = replace(board.charter, plan_text=board.charter.plan_text.replace('"y"', '"z"'))
    stops(sites[0], board, "another plan", charter=approved)


def test_a_known_study_id_with_another_plan(sites):
    board = Board("abcd", columns=["x", "y"])
    sites[0].visit(board)
    changed = replace(board.charter, plan_text=board.charter.plan_text.replace('"y"', '"z"'))
    stops(sites[0], board, "seen this study's id with another plan", charter=changed)


def test_the_site_s_own_key_swapped(sites, impostors):
    board = Board("abcd")
    sites[0].visit(board)
    lie = board.fork(1)
    step(lie, impostors)
    stops(sites[0], lie, "a key was swapped")


def test_a_whole_study_made_up(sites, impostors):
    board = Board("abcd")
    finish(board, impostors)
    stops(sites[0], board, "a key was swapped")


def test_a_peer_s_key_swapped_changes_the_fingerprint(sites, impostors):
    board = Board("abcd")
    step(board, sites)
    lie = board.fork(2)
    step(lie, [impostors[1], *sites[2:]])
    assert lie.state.members == board.state.members and lie.state.fingerprint != board.state.fingerprint


def test_a_replayed_join_from_another_study(sites):
    earlier, board = Board("abcd"), Board("abcd")
    sites[1].visit(earlier)
    board.log.append(earlier.log[-1])
    stops(sites[0], board, "another study")


def test_a_replayed_join_from_before_the_data_was_corrected(tmp_path):
    board, sites = Board("abc"), sites_of("abc", tmp_path)
    sites[0].visit(board)
    sites[0].table = numbers(9)
    sites[0].visit(board)
    lie = board.fork(2)
    step(lie, sites[1:])
    with pytest.raises(DataError, match="data has changed"):
        sites[0].visit(lie)
    assert not lie.said("submit")


def test_a_roster_below_the_plan_s_minimum(sites):
    board = Board("abcd")
    step(board, sites[:3])
    board.forge(close=pb.Close(sites="abc"))
    stops(sites[0], board, "needs 4 sites")


def test_a_dropped_submission(sites):
    board = Board("abcd", **TWO_ROUNDS)
    step(board, sites + sites[:3])
    board.forge(close=pb.Close(sites="abc"))
    stops(sites[0], board, "needs 4 sites")


@pytest.mark.parametrize("part", ["payload", "signature"])
def test_an_altered_submission(sites, part):
    board = Board("abcd", **TWO_ROUNDS)
    step(board, sites + sites)
    place, message = next((i, message) for i, message in enumerate(board.log) if message.payload)
    forged = pb.Entry(statement=message.entry.statement, signature=bytes(64))
    board.log[place] = (
        replace(message, payload=message.payload[::-1]) if part == "payload" else replace(message, entry=forged)
    )
    stops(sites[1], board, "was altered" if part == "payload" else "bad signature")


def test_a_round_that_the_plan_does_not_give(sites):
    board = Board("abcd")
    step(board, sites + sites)
    lie = board.fork(len(board.log) - 1)
    lie.forge(call=pb.Call(round=2, size=board.state.size))
    stops(sites[0], lie, "plan and the totals so far do not give")


def test_a_second_roster_gets_no_second_submission(sites):
    board = Board("abcd", min_sites=3)
    step(board, sites + sites[:1])
    lie = board.fork(4)
    lie.tick(time_is_up=True)
    stops(sites[0], lie, "another roster")


def test_different_logs_for_different_sites_do_not_add_up(sites):
    board = Board("abcd", min_sites=3)
    step(board, sites)
    lie = board.fork(4)
    lie.tick(time_is_up=True)
    sites[0].visit(lie)
    board.log.append(lie.log[-1])
    stops(sites[1], board, "different logs")


def test_a_site_signs_one_list_of_survivors_ever(sites):
    board = Board("abcd", dropouts=1)
    step(board, sites * 3 + sites[:1])
    assert board.state.step is Step.CONFIRM
    lie = board.fork(len(board.log) - 3)
    lie.tick(time_is_up=True)
    assert lie.state.cohort == tuple("abc")
    stops(sites[0], lie, "another log")


def test_no_share_is_released_on_too_few_signatures(sites):
    board = Board("abcd", dropouts=1)
    step(board, sites * 3 + sites[:2])
    board.forge(close=pb.Close(sites="ab"))
    stops(sites[0], board, "needs 3 sites")


def test_the_coordinator_cannot_speak_for_a_site(sites):
    board = Board("abcd")
    step(board, sites)
    board.log.append(Message(make_entry(board.charter, "b", board.secret, b"", pb.Statement(withdraw=pb.Empty()))))
    stops(sites[0], board, "bad signature")
