import os
from random import Random

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gramfed_core import limits
from gramfed_core.data.schema import Kind
from gramfed_core.errors import ProtocolError, StudyError
from gramfed_core.protocol import keys, shamir
from gramfed_core.protocol.message_builder import MessageBuilder, fresh_secrets
from gramfed_core.protocol.messages import Message, entry_hash, make_entry, pieces_of, read_statement
from gramfed_core.protocol.receiver import Receiver
from gramfed_core.protocol.state import Step
from gramfed_core.study import Study
from gramfed_proto import gramfed_pb2 as pb
from support.data import patients
from support.memory import Board, finish, sites_of


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    board = Board("abcd", dropouts=1, model=[{"formula": "y ~ x", "errors": "hc1"}])
    sites = sites_of("abcd", tmp_path_factory.mktemp("homes"), patients, trust="members")
    finish(board, sites)
    return board, {"": board.secret} | {site.name: site.home.identity for site in sites}


def flipped(data, content):
    at = data.draw(st.integers(0, len(content) - 1))
    return content[:at] + bytes([content[at] ^ data.draw(st.integers(1, 255))]) + content[at + 1 :]


def fed(study, message):
    try:
        for whole in Receiver(study.state.check).messages(pieces_of(message)):
            study.feed(whole)
    except ProtocolError:
        return False
    return True


@settings(max_examples=120)
@given(st.data())
def test_reordered_repeated_and_mutated_messages_give_an_error_or_the_right_answer(finished, data):
    board, _ = finished
    log = list(board.log)
    for _ in range(data.draw(st.integers(1, 4))):
        i, j = (data.draw(st.integers(0, len(log) - 1)) for _ in range(2))
        entry, payload = log[i].entry, log[i].payload
        match data.draw(st.sampled_from(["move", "swap", "repeat", "statement", "signature", "payload"])):
            case "move":
                log.insert(j, log.pop(i))
            case "swap":
                log[i - 1], log[i] = log[i], log[i - 1]
            case "repeat":
                log.insert(j, log[i])
            case "payload":
                log.insert(i, Message(entry, flipped(data, payload or b"x")))
            case field:
                fields = {"statement": entry.statement, "signature": entry.signature}
                log.insert(i, Message(pb.Entry(**fields | {field: flipped(data, fields[field])}), payload))
    study = Study(board.charter)
    for message in log:
        fed(study, message)
    if study.state.step is not Step.ENDED:
        with pytest.raises(StudyError, match="not ended"):
            study.result()
    # What was refused left no trace: the honest log still completes the study, and each of its entries counts once.
    for message in board.log:
        fed(study, message)
    assert sorted(map(entry_hash, study.entries)) == sorted(entry_hash(message.entry) for message in board.log)
    assert study.result().models["main"].vcov.tolist() == board.study.result().models["main"].vcov.tolist()


@settings(max_examples=150)
@given(st.data())
def test_a_member_that_signs_garbage_causes_only_typed_errors(finished, data):
    board, secrets = finished
    place = data.draw(st.integers(0, len(board.log) - 1))
    study, message = board.fork(place).study, board.log[place]
    entry = pb.Entry(statement=flipped(data, message.entry.statement))
    entry.signature = keys.sign(
        secrets[read_statement(message.entry).sender], keys.digest("statement", entry.statement)
    )
    accepted = fed(study, Message(entry, message.payload))
    assert study.state.length == place + accepted
    if not accepted:  # it was refused for its garbage, and left no trace
        assert fed(study, message)


# Each row: a statement of the finished log by its kind, a change that its sender signs, and the rule that it breaks.
BROKEN_RULES = [
    ("charter", lambda s: setattr(s.charter, "study_id", "other"), "not the invitation's"),
    ("join", lambda s: setattr(s.join, "attempt", 0), "older than"),
    ("join", lambda s: setattr(s.join, "dropout_key", s.join.channel_key), "repeats a key"),
    ("join", lambda s: setattr(s.join.columns[0], "kind", "other"), "no known kind"),
    ("close", lambda s: s.close.sites.pop(), r"sites that spoke \(a, b, c, d\)"),
    ("close", lambda s: s.void.MergeFrom(pb.Void(site="e")), "has not joined"),
    ("close", lambda s: s.end.MergeFrom(pb.End(absent="a")), "not awaited"),
    ("close", lambda s: s.call.MergeFrom(pb.Call(round=1, size=64)), "out of turn"),
    ("shares", lambda s: s.shares.sealed.pop(), "wrong size"),
    ("shares", lambda s: s.close.SetInParent(), "out of turn"),
    ("call", lambda s: setattr(s.call, "round", 2), "round is wrong"),
    ("call", lambda s: setattr(s.call, "size", 64), "do not give"),
    ("submit", lambda s: setattr(s.submit, "size", 64), r"a submission has \d"),
    ("submit", lambda s: setattr(s.submit, "tag", b"short"), "tag has the wrong size"),
    ("submit", lambda s: setattr(s, "context", bytes(32)), "another history"),
    ("confirm", lambda s: s.confirm.survivors.pop(), "other survivors"),
    ("reveal", lambda s: s.reveal.shares.append(b""), "wrong size"),
    ("reveal", lambda s: s.ClearField("reveal"), "out of turn"),
]


@pytest.mark.parametrize(("kind", "change", "words"), BROKEN_RULES, ids=[row[2] for row in BROKEN_RULES])
def test_each_rule_refuses_what_breaks_it(finished, kind, change, words):
    board, secrets = finished
    place = next(place for place, message in enumerate(board.log) if read_statement(message.entry).HasField(kind))
    state, statement = board.fork(place).state, read_statement(board.log[place].entry)
    state.check(board.log[place].entry)
    change(statement)
    with pytest.raises(ProtocolError, match=words):
        state.check(
            make_entry(board.charter, statement.sender, secrets[statement.sender], statement.context, statement)
        )


def test_given_randomness_fixes_the_bytes_of_the_shares(finished):
    board, secrets = finished
    state = board.fork(6).state

    def shares(**random):
        return MessageBuilder(board.charter, "a", secrets["a"], bytes(range(96)), **random).build_message(state, bytes)

    assert (
        shares(random=Random(1).randbytes) == shares(random=Random(1).randbytes) != shares(random=Random(2).randbytes)
    )
    assert shares() != shares()
    # With every drawn byte 1, each coefficient is known, so the shares follow from the polynomial itself.
    c, secret = int.from_bytes(b"\1" * 132) % (2**521 - 1), bytes(range(32))
    expected = [(c * x * x + c * x + int.from_bytes(secret)) % (2**521 - 1) for x in (1, 2, 3, 4)]
    assert list(map(int.from_bytes, shamir.split(secret, 4, 3, lambda size: b"\1" * size))) == expected


def labelled(*codes, digest=b"ab"):
    return pb.Column(name="a", kind="text", labels=[pb.ValueLabel(code=code, digest=digest) for code in codes])


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"channel_key": bytes(32)}, "weak key"),
        ({"columns": [pb.Column(name="\x1b[2J", kind="numbers")]}, "not printable"),
        ({"columns": [pb.Column(name="a", kind="numbers"), pb.Column(name="a", kind="numbers")]}, "repeated"),
        ({"columns": [pb.Column(name="a", kind="numbers", sign="kg")]}, "no known sign"),
        ({"columns": [pb.Column(name="a", kind="numbers")], "categories": [labelled("1")]}, "repeated"),
        ({"categories": [labelled("1", "1")]}, "repeated or malformed"),
        ({"categories": [labelled("\x1b[2J")]}, "repeated or malformed"),
        ({"categories": [labelled("1", digest=b"a whole name")]}, "repeated or malformed"),
        ({"categories": [labelled(*map(str, range(1_001)))]}, "too many value labels"),
        ({"columns": [pb.Column(name=str(i)) for i in range(limits.FILE_COLUMNS + 1)]}, "many columns"),
        ({"attempt": 21}, "20 times"),
    ],
)
def test_a_bad_join_is_refused(change, words):
    board, secret = Board("abc"), os.urandom(32)
    fields = {"identity": keys.signing_public(secret), "attempt": 1, "channel_key": keys.exchange_public(secret)}
    with pytest.raises(ProtocolError, match=words):
        board.state.check(
            make_entry(board.charter, "a", secret, board.state.context, pb.Statement(join=pb.Join(**fields | change)))
        )


def test_one_identity_cannot_be_two_sites():
    board, identity = Board("abc"), os.urandom(32)
    first, second = (
        MessageBuilder(board.charter, site, identity, fresh_secrets()).join(1, {"x": Kind.NUMBER}, {}) for site in "ab"
    )
    board.post(first)
    with pytest.raises(ProtocolError, match="repeats a key"):
        board.post(second)


def test_a_site_cannot_join_again_under_another_identity():
    board, identity = Board("abc"), os.urandom(32)
    board.post(MessageBuilder(board.charter, "a", identity, fresh_secrets()).join(1, {"x": Kind.NUMBER}, {}))
    other = MessageBuilder(board.charter, "a", os.urandom(32), fresh_secrets()).join(2, {"x": Kind.NUMBER}, {})
    statement = read_statement(other.entry)
    with pytest.raises(ProtocolError, match="changes the site's identity"):
        board.state.check(make_entry(board.charter, "a", identity, statement.context, statement))
