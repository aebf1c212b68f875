import hashlib
import hmac
import itertools
import os

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gramfed import Moments
from gramfed_core.errors import ProtocolError, StudyError
from gramfed_core.moments import codec
from gramfed_core.protocol import keys, masks, shamir
from gramfed_core.protocol.message_builder import MessageBuilder
from gramfed_core.protocol.messages import Message, make_entry, read_statement
from gramfed_core.protocol.state import Step
from gramfed_proto import gramfed_pb2 as pb
from support.data import patients, pooled
from support.memory import Board, finish, sites_of, step
from support.reference import exact_covariance

MODULUS = 1 << 512


def cells(vector):
    return [int.from_bytes(vector[i : i + 64], "little") for i in range(0, len(vector), 64)]


def is_noise(values):
    """Real moments of ordinary data leave the top 128 bits all 0 or all 1."""
    return all(1 << 384 < value % MODULUS < MODULUS - (1 << 384) for value in values)


def test_everyone_gets_the_pooled_covariance_and_any_smaller_sum_is_noise(tmp_path):
    board, sites = Board("abcd"), sites_of("abcd", tmp_path)
    expected = exact_covariance(pooled([site.table for site in sites]).to_numpy())
    for result in [*finish(board, sites), board.study.result()]:
        np.testing.assert_array_equal(result.covariance, expected)
    sent = [cells(message.payload) for message in board.said("submit").values()]
    for count in (1, 2, 3):
        assert all(is_noise(map(sum, zip(*some, strict=True))) for some in itertools.combinations(sent, count))
    assert sum(vector[0] for vector in sent) % MODULUS == 246 << 256


def test_each_round_has_masks_of_its_own(tmp_path):
    board = Board("abc", model=[{"formula": "died ~ x", "family": "binomial"}])
    finish(board, sites_of("abc", tmp_path, patients, trust="members"))
    counts = [cells(m.payload)[0] for m in board.log if m.payload and read_statement(m.entry).sender == "a"]
    assert len(counts) > 3 and is_noise(a - b for a, b in itertools.combinations(counts, 2))


@given(
    st.lists(
        st.lists(
            st.sampled_from([0, 1, MODULUS - 1, 1 << 32, (1 << 480) - 1]) | st.integers(0, MODULUS - 1),
            min_size=2,
            max_size=2,
        )
    )
)
def test_carries_run_through_all_512_bits(vectors):
    total = masks.Sum(bytes(128))
    for vector in vectors:
        total.add(b"".join(value.to_bytes(64, "little") for value in vector))
    assert cells(total.to_bytes()) == [sum(vector[i] for vector in vectors) % MODULUS for i in range(2)]


def test_the_mask_stream_is_aes_256_in_counter_mode():
    total = masks.Sum(bytes(64))
    total.add_masks([(1, bytes(32))])
    # AES-256 of the blocks 0, 1 and 2 under the zero key, as in the GCM specification's test cases 13 and 14.
    blocks = "dc95c078a2408989ad48a21492842087 530f8afbc74536b9a963b4f1c4cb738b cea7403d4d606b6e074ec5d3baf39d18"
    assert total.to_bytes()[:48] == bytes.fromhex(blocks)


def test_keys_are_derived_by_hkdf_sha256():
    extracted = hmac.digest(bytes(32), b"secret", hashlib.sha256)
    assert keys.derived_key(b"secret", b"purpose") == hmac.digest(extracted, b"purpose\1", hashlib.sha256)


def test_small_order_keys_are_rejected():
    field = 2**255 - 19
    assert not any(keys.is_exchange_key(u.to_bytes(32, "little")) for u in (0, 1, field - 1, field))
    assert not any(keys.is_signing_key(y.to_bytes(32, "little")) for y in (0, 1, field - 1, field + 1))
    assert keys.is_signing_key(keys.signing_public(os.urandom(32)))


def test_any_threshold_of_shares_gives_the_secret_and_fewer_do_not():
    secret = os.urandom(32)
    shares = list(enumerate(shamir.split(secret, 5, 3), 1))
    assert {shamir.combine(dict(some)) for some in itertools.combinations(shares, 3)} == {secret}
    assert secret not in {shamir.combine(dict(some)) for some in itertools.combinations(shares, 2)}


@pytest.mark.parametrize(
    ("cell", "change", "words"), [(0, 1, "not a whole number"), (6, -(1 << 300), "negative"), (7, 1 << 300, "No data")]
)
def test_a_total_that_no_data_could_give_is_never_published(tmp_path, monkeypatch, cell, change, words):
    encode = codec.encode

    def false_sums(parts, sites=None):
        if sites is None:  # the plain counts
            return encode(parts)
        values = cells(encode(parts, sites))
        values[cell] += change
        return b"".join((value % MODULUS).to_bytes(64, "little") for value in values)

    board, sites = Board("abc"), sites_of("abc", tmp_path)
    step(board, sites)
    step(board, sites[:2])
    monkeypatch.setattr(codec, "encode", false_sums)
    sites[2].visit(board)
    for outcome in (board.study.result, lambda: sites[0].visit(board)):
        with pytest.raises(ProtocolError, match=words):
            outcome()


STEPS = [Step.JOIN, Step.SHARES, Step.SUBMIT, Step.CONFIRM, Step.REVEAL]


def until(board, sites, stop):
    while board.state.step is not stop:
        step(board, sites)


@pytest.mark.parametrize("gone_at", STEPS, ids=lambda step: step.value)
def test_a_dropout_at_every_step(tmp_path, gone_at):
    board, sites = Board("abcde", dropouts=1, min_sites=4), sites_of("abcde", tmp_path)
    until(board, sites, gone_at)
    rest = sites[:1] + sites[2:]
    counted = sites if gone_at in (Step.CONFIRM, Step.REVEAL) else rest
    for result in finish(board, rest):
        assert result.moments == Moments.of(pooled([site.table for site in counted]))
        assert result.sites == tuple(site.name for site in counted)
        assert result.sites_left_out == (() if counted is sites else ("b",))
    if counted is sites:
        assert sites[1].visit(board).n == result.n
    else:
        with pytest.raises(StudyError, match="Its rows are not in the result"):
            sites[1].visit(board)


def test_one_dropout_too_many_ends_the_study_with_a_message(tmp_path):
    board, sites = Board("abcd", dropouts=1), sites_of("abcd", tmp_path)
    until(board, sites, Step.SUBMIT)
    with pytest.raises(StudyError, match="c, d did not answer in time"):
        finish(board, sites[:2])


def test_a_late_submission_from_a_site_declared_gone_stays_unreadable(tmp_path):
    board, sites = Board("abcd", dropouts=1), sites_of("abcd", tmp_path)
    until(board, sites, Step.SUBMIT)
    held_back = board.fork(len(board.log))
    sites[3].visit(held_back)
    finish(board, sites[:3])
    state = board.state
    key = shamir.combine({x: state.reveals[site].shares[3] for x, site in enumerate("abc", 1)})
    assert keys.exchange_public(key) == state.joins["d"].dropout_key
    peers = {site: join.dropout_key for site, join in state.joins.items()}
    late = masks.Sum(bytes(state.size))
    late.add(held_back.said("submit")["d"].payload)
    late.add_masks((-sign, k) for sign, k in masks.pair_masks("d", key, peers, state.members, state.round_context))
    assert is_noise(cells(late.to_bytes()))
    # Only the self mask stands in the way, and its seed was never revealed.
    seed = sites[3].home.db.query("SELECT secrets FROM joins")[0][0][64:]
    late.add_masks([(-1, masks.self_mask("d", seed, state.round_context)[1])])
    assert late.to_bytes().startswith(codec.encode([Moments.of(sites[3].table)]))


@pytest.mark.parametrize("lost_later", [False, True])
def test_later_rounds_need_all_survivors_and_round_one_stands(tmp_path, lost_later):
    board = Board("abcd", dropouts=1, model=[{"formula": "y ~ x", "errors": "hc1"}])
    sites = sites_of("abcd", tmp_path, patients, trust="members")
    until(board, sites, Step.SUBMIT)
    step(board, sites[:3])
    board.tick(time_is_up=True)
    step(board, sites[:3] * 2)
    result = finish(board, sites[: 2 if lost_later else 3])[0]
    assert result.n == 360
    assert "c did not answer" in result.failed["main"] if lost_later else result.models["main"].n == 360


def falsify_reveals(monkeypatch, wrong):
    """`wrong` gives, for a site, the places of the dealers whose shares it reveals falsely."""
    build = MessageBuilder.build_message

    def lying(builder, state, *rest, **options):
        message = build(builder, state, *rest, **options)
        if state.step is not Step.REVEAL:
            return message
        reveal = read_statement(message.entry).reveal
        for place in wrong.get(builder.site, ()):
            reveal.shares[place] = os.urandom(shamir.SHARE_BYTES)
        return Message(
            make_entry(builder.charter, builder.site, builder.identity, state.context, pb.Statement(reveal=reveal))
        )

    monkeypatch.setattr(MessageBuilder, "build_message", lying)


@pytest.mark.parametrize(
    ("names", "dropouts", "gone", "wrong"),
    [
        ("abcd", 1, 0, {"a": [2]}),
        ("abcd", 1, 0, {"c": range(4)}),
        ("abcd", 1, 0, {"a": [0], "b": [1], "c": [2], "d": [3]}),
        ("abcdefg", 2, 0, {"b": range(7), "e": range(7)}),
        ("abcdefg", 2, 1, {"a": [6]}),  # of the key of the site that is gone
    ],
)
def test_spare_shares_stand_in_for_wrong_ones(tmp_path, monkeypatch, names, dropouts, gone, wrong):
    falsify_reveals(monkeypatch, wrong)
    board, sites = Board(names, dropouts=dropouts), sites_of(names, tmp_path)
    until(board, sites, Step.SUBMIT)
    rest = sites[: len(sites) - gone]
    assert finish(board, rest)[0].moments == Moments.of(pooled([site.table for site in rest]))


def test_more_wrong_shares_than_spares_end_the_study_and_blame_nobody(tmp_path, monkeypatch):
    falsify_reveals(monkeypatch, {"north": [3], "south": [3]})
    names = ["north", "south", "east", "west"]
    with pytest.raises(ProtocolError, match="cannot be told") as failure:
        finish(Board(names, dropouts=1), sites_of(names, tmp_path))
    assert not any(name in str(failure.value) for name in names)


def test_the_search_for_sound_shares_is_bounded(tmp_path, monkeypatch):
    monkeypatch.setattr("gramfed_core.limits.SHARE_TRIES", 3)
    falsify_reveals(monkeypatch, {"a": [0], "b": [1], "c": [2], "d": [3]})
    with pytest.raises(ProtocolError, match="cannot be told"):
        finish(Board("abcd", dropouts=1), sites_of("abcd", tmp_path))


def test_one_wrong_share_among_the_most_sites_costs_a_try_for_each_holder():
    secret = os.urandom(32)
    shares = dict(enumerate(shamir.split(secret, 200, 134), 1)) | {134: os.urandom(shamir.SHARE_BYTES)}
    tries = itertools.islice(shamir.candidates(shares, 134), 1 + 134)
    assert [left_out for found, left_out in tries if found == secret] == [(134,)]
