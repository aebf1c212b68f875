"""A site that downloads only a round's total believes it only if its tag fits."""

import hashlib
import os

import numpy as np
import pytest

from gramfed import Moments
from gramfed_core.errors import ProtocolError, StudyError
from gramfed_core.moments import codec, fixed
from gramfed_core.protocol import keys, tags
from gramfed_core.protocol.message_builder import MessageBuilder
from gramfed_core.protocol.messages import CAUGHT_UP, Message, read_statement
from gramfed_core.protocol.receiver import Receiver
from gramfed_core.protocol.state import Step
from gramfed_core.study import Study
from gramfed_proto import gramfed_pb2 as pb
from support.data import patients, pooled
from support.memory import Board, finish, pieces_from, sites_of, step

TWO_ROUNDS = {"model": [{"formula": "y ~ x", "errors": "hc1"}]}
FALSE = "total of round 1 is not the sum"


@pytest.fixture(autouse=True)
def every_round_is_tagged(monkeypatch):
    monkeypatch.setattr("gramfed_core.limits.TAGGED_BYTES", 0)


def kinds(board):
    return [read_statement(message.entry).WhichOneof("body") for message in board.log]


def key_at(site, state):
    [(secrets,)] = site.home.db.query("SELECT secrets FROM joins")
    return MessageBuilder(state.charter, site.name, site.home.identity, secrets).tag_key(state)


class Liar:
    """A coordinator whose three sites have submitted, and have not seen the total."""

    def __init__(self, folder):
        self.board, self.sites = Board("abc"), sites_of("abc", folder)
        step(self.board, self.sites * 3)
        self.place = kinds(self.board).index("total")
        honest = self.board.log[self.place]
        self.cells = fixed.from_bytes(honest.payload).tolist()
        self.tag = int.from_bytes(read_statement(honest.entry).total.tag)

    def plus(self, place, error):
        return [cell + error * (i == place) for i, cell in enumerate(self.cells)]

    def stating(self, cells, tag):
        lie, total = self.board.fork(self.place), b"".join((cell % 2**512).to_bytes(64, "little") for cell in cells)
        stated = pb.Total(size=len(total), sha256=hashlib.sha256(total).digest(), tag=tags.masked(tag))
        lie.log.append(lie.signed(pb.Statement(total=stated), total))
        return lie

    def passes(self, cells, tag):
        """At a site that would let it try again and again."""
        study = Study(self.board.charter, lambda state: key_at(self.sites[0], state))
        for message in self.stating(cells, tag).log:
            study.feed(message)
        return bool(study.totals)


def test_the_product_is_that_of_signed_integers():
    edges = [0, 1, -1, 2**511 - 1, -(2**511), 2**496, -(2**496)]
    cells = np.concatenate([fixed.from_bytes(os.urandom(64 * 2_500)), np.array(edges, object)])
    drawn = keys.stream(keys.derived_key(b"key", keys.digest("tag factors", b"round"))).update(bytes(16 * len(cells)))
    expected = sum(int.from_bytes(drawn[16 * j : 16 * j + 16], "little") * x for j, x in enumerate(cells))
    assert tags.product(b"key", b"round", fixed.to_bytes(cells)) == expected


@pytest.mark.parametrize("is_weakened", [False, True])
def test_an_error_in_the_highest_bit_passes_only_modulo_a_power_of_two(tmp_path, monkeypatch, is_weakened):
    if is_weakened:
        monkeypatch.setattr(tags, "MODULUS", 2**512)
    liar = Liar(tmp_path)
    assert liar.passes(liar.cells, liar.tag)
    tries = (liar.passes(liar.plus(j, 2**511), liar.tag + more) for j in range(4) for more in (0, 2**511))
    assert any(tries) == is_weakened


@pytest.mark.parametrize("is_weakened", [False, True])
def test_adding_the_modulus_passes_only_if_it_fits_in_a_cell(tmp_path, monkeypatch, is_weakened):
    if is_weakened:
        monkeypatch.setattr(tags, "MODULUS", 2**255 - 19)
    liar = Liar(tmp_path)
    assert liar.passes(liar.plus(3, tags.MODULUS), liar.tag) == is_weakened


@pytest.mark.parametrize("is_weakened", [False, True])
def test_twice_the_total_with_twice_the_tag_passes_only_without_the_pad(tmp_path, monkeypatch, is_weakened):
    if is_weakened:
        monkeypatch.setattr(tags, "pad", lambda *_: 0)
    liar = Liar(tmp_path)
    assert liar.passes([2 * cell for cell in liar.cells], 2 * liar.tag) == is_weakened


@pytest.mark.parametrize("is_weakened", [False, True])
def test_a_peer_can_confirm_a_guess_at_a_site_s_sums_only_without_the_mask(tmp_path, monkeypatch, is_weakened):
    if is_weakened:
        monkeypatch.setattr(tags, "masked", lambda value, masks=(), real=tags.masked: real(value))
    liar = Liar(tmp_path)
    before, [a, b, _] = liar.board.fork(liar.place), liar.sites
    prepared = a.prepared(before.study.plan)
    guess = prepared.vector(before.study.driver, prepared.before_joining(), 3)
    tag = read_statement(liar.board.said("submit")["a"].entry).submit.tag
    assert tags.fits(key_at(b, before.state), before.state.round_context, "a", guess, tag) == is_weakened


def test_one_false_total_ends_the_study_at_a_site_and_fails_verification(tmp_path):
    liar = Liar(tmp_path)
    lie = liar.stating(liar.plus(3, 1), liar.tag)
    with pytest.raises(ProtocolError, match=FALSE):
        liar.sites[0].visit(lie)
    with pytest.raises(StudyError, match=FALSE):
        liar.sites[0].visit(liar.board)
    with pytest.raises(ProtocolError, match=FALSE):
        lie.fork(len(lie.log)).study.result()
    assert liar.sites[1].visit(liar.board).n == 183


def test_rounds_and_totals_must_take_turns(tmp_path):
    board, sites = Board("abc", **TWO_ROUNDS), sites_of("abc", tmp_path, patients, trust="members")
    step(board, sites * 4)
    first = kinds(board).index("total")
    total = read_statement(board.log[first].entry).total
    for length, body, words in [
        (first, {"call": pb.Call(round=2, size=total.size)}, "total must come first"),
        (first, {"total": pb.Total(size=64, tag=total.tag)}, "size is wrong"),
        (first + 1, {"total": total}, "no total is due"),
    ]:
        lie = board.fork(length)
        lie.forge(**body)
        with pytest.raises(ProtocolError, match=words):
            sites[0].visit(lie)
    second = len(board.log) - 2
    lie = board.fork(second)  # the first round's true total and tag, once more
    replayed = board.log[first].payload[: lie.state.size].ljust(lie.state.size, b"\0")
    stated = pb.Total(size=len(replayed), sha256=hashlib.sha256(replayed).digest(), tag=total.tag)
    lie.log.append(lie.signed(pb.Statement(total=stated), replayed))
    with pytest.raises(ProtocolError, match="total of round 2 is not the sum"):
        sites[0].visit(lie)


@pytest.mark.parametrize("gone_at", [Step.SEEDS, Step.SUBMIT, Step.REVEAL], ids=lambda step: step.value)
def test_a_tag_survives_a_dropout(tmp_path, gone_at):
    board, sites = Board("abcd", dropouts=1), sites_of("abcd", tmp_path)
    while board.state.step is not gone_at:
        step(board, sites)
    counted = sites if gone_at is Step.REVEAL else sites[1:]
    for result in finish(board, sites[1:]):
        assert result.moments == Moments.of(pooled([site.table for site in counted]))
    assert kinds(board).count("total") == 1


def test_a_finished_home_keeps_its_result_and_no_submission(tmp_path):
    board, sites = Board("abc", **TWO_ROUNDS), sites_of("abc", tmp_path, patients, trust="members")
    first = finish(board, sites)[0]
    assert [kinds(board).count(kind) for kind in ("seeds", "total")] == [3, 2]
    assert sites[0].home.db.query("SELECT total(length(payload)) FROM outbox") == [(0,)]
    assert sites[0].visit(board).models["main"].se.tolist() == first.models["main"].se.tolist()


def test_only_a_site_does_without_the_submissions(tmp_path):
    submission = Liar(tmp_path).board.said("submit")["a"]
    stream = [*pieces_from(submission, len(submission.payload)), CAUGHT_UP]
    assert list(Receiver(read_statement, totals_only=True).messages(stream)) == [Message(submission.entry), None]
    with pytest.raises(ProtocolError, match="leaves out"):
        list(Receiver(read_statement).messages(stream))


def test_the_noise_of_the_most_sites_cannot_wrap_around():
    cells = fixed.from_bytes(codec.noise(64 * 400))
    assert -(2**511) < 200 * min(cells) < -(2**509) and 2**509 < 200 * max(cells) < 2**511
