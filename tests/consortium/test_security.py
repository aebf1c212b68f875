"""A coordinator that lies, against sites that check for themselves."""

import os
from dataclasses import replace

import numpy as np
import pytest

import gramfed
from gramfed_client.home import Home
from gramfed_client.transport.grpc import GrpcTransport
from gramfed_coordinator.consortium.questions import Consortium
from gramfed_coordinator.replay import replay
from gramfed_core.consortium.asked import Asked, sign_question
from gramfed_core.consortium.inheritance import inherit
from gramfed_core.consortium.members import Members, signed
from gramfed_core.data.schema import Kind
from gramfed_core.errors import ProtocolError
from gramfed_core.plan import parse_plan, plan_of
from gramfed_core.protocol import keys
from gramfed_core.protocol.masks import Sum
from gramfed_core.protocol.message_builder import MessageBuilder, fresh_secrets
from gramfed_core.protocol.messages import Charter, read_statement
from gramfed_proto import gramfed_pb2 as pb
from support.consortium import Group

MODEL = {"model": [{"formula": "x1 ~ x2"}]}
SECRET, ANN, SITES = os.urandom(32), os.urandom(32), {name: keys.signing_public(os.urandom(32)) for name in "abc"}
CODEBOOK = """sites = ["a", "b", "c"]
missing = ["-9"]
[levels]
arm = ["x", "y"]
[dates]
seen = "days"
[derive]
old = "age >= 65"
[column.age]
range = [0, 120]
"""
CHARTER = Charter("0" * 32, CODEBOOK, keys.signing_public(SECRET), keys.exchange_public(SECRET))
MEMBERS = Members.make(CHARTER, SECRET, 1, SITES, {"ann": keys.signing_public(ANN)})


def question(table=MODEL, signer=ANN, analyst="ann", members=MEMBERS, charter=CHARTER, **changes):
    plan = inherit(CHARTER, list(SITES), table, "The plan")
    plan = replace(plan, question=replace(plan.question, **changes))
    return sign_question(charter, members, analyst, signer, plan, "")


def altered(entry, **fields):
    ask = pb.Ask.FromString(entry.statement)
    ask.MergeFrom(pb.Ask(**fields))
    return pb.Entry(statement=ask.SerializeToString(), signature=entry.signature)


def test_a_question_inherits_the_codebook_and_only_the_dates_that_it_reads():
    for formula, dates in (("y ~ old + arm", []), ("y ~ seen", ["seen"])):
        asked = Asked.checked(question({"model": [{"formula": formula}]}), CHARTER, MEMBERS)
        plan, codebook = plan_of(asked.charter).question, parse_plan(CODEBOOK).question
        assert (plan.levels, plan.derive, plan.codebook) == (codebook.levels, codebook.derive, codebook.codebook)
        assert list(plan.dates) == dates and plan.missing == ("-9",)


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: question(signer=SECRET), "not signed by ann"),
        (lambda: altered(question(), batch="other"), "not signed by ann"),
        (lambda: altered(question(), nonce=b"again"), "not signed by ann"),
        (lambda: question(analyst="a"), "not an analyst"),
        (lambda: question(members=Members.make(CHARTER, SECRET, 2, SITES, MEMBERS.analysts)), "other members"),
        (lambda: question(charter=replace(CHARTER, study_id="1" * 32)), "another consortium"),
        (lambda: question({**MODEL, "sites": ["a", "b", "z"]}), "names z"),
        (lambda: question(levels={"arm": ("y", "x")}), r"codebook's \[levels\]"),
        (lambda: question(codebook={}), r"codebook's \[column\]"),
        (lambda: question(derive={"old": "age == 87"}), r"codebook's \[derive\]"),
        (lambda: question(derive={"old": "age >= 65", "OLD": "age == 87"}), r"codebook's \[derive\]"),
        (lambda: question(derive={"old": "age >= 65", "arm": 'ifelse(x1 > 0, "x", "y")'}), "derives"),
        (lambda: question({"columns": ["seen"]}, dates={}), r"codebook's \[dates\]"),
        (lambda: question(missing=()), "`missing`"),
        (lambda: pb.Entry(statement=b"\xff"), "damaged"),
    ],
)
def test_a_question_that_is_not_an_analysts_own_is_rejected(make, words):
    with pytest.raises(ProtocolError, match=words):
        Asked.checked(make(), CHARTER, MEMBERS)


def test_a_list_of_members_is_signed_and_its_fingerprint_covers_every_key():
    with pytest.raises(ProtocolError, match="bad signature"):
        Members.read(signed(pb.Members.FromString(MEMBERS.entry.statement), ANN), CHARTER)
    with pytest.raises(ProtocolError, match="repeats"):
        Members.make(CHARTER, SECRET, 1, SITES | {"c": SITES["a"]}, MEMBERS.analysts)
    other = keys.signing_public(SECRET)
    lists = [(SITES | {"c": other}, MEMBERS.analysts), (SITES, {"ann": other}), (SITES, {}), (SITES, MEMBERS.analysts)]
    assert len({Members.make(CHARTER, SECRET, 1, *each).fingerprint for each in lists}) == 4


def events(group, site):
    home = Home(group.folder / f"{site}.home")
    with home.db:
        return [(entry["study_id"], entry["event"]) for entry in home.ledger.entries()]


def identity(group, name):
    home = Home(group.folder / f"{name}.home")
    with home.db:
        return home.identity


def shown(group, monkeypatch, site, entry, members=None):
    """What the site says to a coordinator that shows it this open question, and perhaps these members."""
    real, asked = GrpcTransport.sync, Asked.stored(entry, group.net._analyst.record.charter)

    def sync(self, visit):
        overview = real(self, pb.Visit())[0]
        overview.overview.members.CopyFrom(members.entry if members else overview.overview.members)
        return [overview, pb.News(standing=pb.Standing(question=asked.id, state="open", ask=entry, awaited=[site]))]

    with monkeypatch.context() as patch:
        patch.setattr(GrpcTransport, "sync", sync)
        return group.visit(site)


def test_a_forged_a_replayed_and_a_removed_analysts_question_get_nothing(lab, monkeypatch, cli):
    group = Group(lab, analysts=("ann", "bob")).enrol()
    first = group.answer(MODEL)
    group.visit("a")
    sent = events(group, "a")
    with Consortium(lab.folder / "study") as centre:
        charter, old, secret = centre.charter, centre.membership.members(), centre.membership.secrets.signing_key
        plan, played = parse_plan(first.plan), centre.asked(first.study_id).entry
        forged = sign_question(charter, old, "ann", secret, plan, "")
        assert "not signed by ann" in shown(group, monkeypatch, "a", forged)
        assert "played again" in shown(group, monkeypatch, "a", played)
        centre.ask("ann", played)
        assert centre.store.open_ids() == []

        in_flight = group.put(MODEL, group.nets["bob"], fresh=True)
        cli("members", "--remove", "bob")
        new = centre.membership.members()
        with pytest.raises(gramfed.GramfedError, match="not a member"):
            group.nets["bob"].ask(MODEL, wait=False)
        with pytest.raises(gramfed.GramfedError, match="members have changed"):
            group.net.fetch(in_flight)
        assert "gone: bob" in group.visit("a")
        cli("approve", "--fingerprint", new.fingerprint, "--home", "a.home")
        by_bob = [sign_question(charter, each, "bob", identity(group, "bob"), plan, "") for each in (old, new, old)]
        assert "other members" in shown(group, monkeypatch, "a", by_bob[0])
        assert "not an analyst" in shown(group, monkeypatch, "a", by_bob[1])
        assert "new: bob" in shown(group, monkeypatch, "a", by_bob[2], old)
        # A site that was told the new fingerprint cannot be kept on the old list.
        with monkeypatch.context() as patch:
            patch.setattr(group, "visit", lambda site: Group.visit(group, site, fingerprint=new.fingerprint))
            before = events(group, "b")
            assert "Nothing is answered" in shown(group, monkeypatch, "b", by_bob[0], old)
    assert events(group, "a") == sent and events(group, "b") == before


def test_a_swapped_member_gets_no_sums(lab, monkeypatch):
    group = Group(lab).enrol()
    asked, impostor = group.put(MODEL), os.urandom(32)
    with Consortium(lab.folder / "study") as centre, centre.log_of(asked) as log:
        builder = MessageBuilder(log.charter, "c", impostor, fresh_secrets())
        join = builder.join(1, dict.fromkeys(["x1", "x2"], Kind.NUMBER), holding=pb.Holding(batches=[""]))
        with log.writing() as state:
            log._take(state, join.entry, ())
        group.visit("a")
        assert "a member was swapped" in group.visit("b")
        group.visit("a")

        # Nor does it help to swap the key in the list too.
        old, secret = centre.membership.members(), centre.membership.secrets.signing_key
        sites = {**old.sites, "c": keys.signing_public(impostor)}
        swapped = Members.make(centre.charter, secret, old.serial, sites, old.analysts)
        entry = sign_question(centre.charter, swapped, "analyst", identity(group, "analyst"), plan_of(log.charter), "")
        assert "with another key: c" in shown(group, monkeypatch, "a", entry, swapped)
    assert events(group, "a") == [(asked, "join")]
    assert events(group, "b") == [(asked, "join"), (asked, "decline")]


def test_one_questions_masks_are_of_no_use_in_another(lab):
    group = Group(lab).enrol()
    ids = [group.answer(MODEL, fresh=True).study_id for _ in range(2)]
    third = group.put(MODEL, fresh=True)
    with Consortium(lab.folder / "study") as centre:
        logs = []
        for each in ids:
            with centre.log_of(each) as log:
                messages = [log.log.message(position) for position in range(len(log.log))]
            statements = ((read_statement(message.entry), message) for message in messages)
            logs.append({(s.sender, s.WhichOneof("body")): message for s, message in statements})
        with centre.log_of(third) as log, log.state() as state:
            for kind in ("join", "submit"):
                with pytest.raises(ProtocolError, match="another study"):
                    state.check(logs[0]["a", kind].entry)
        [total], [again] = (replay(centre.folder_of(each)).totals for each in ids)
    assert total == again
    assert len({read_statement(log["a", "join"].entry).join.channel_key for log in logs}) == 2
    # The same sums under the same masks would be the same bytes, and could stand in for each other.
    one, other = (np.frombuffer(log["a", "submit"].payload, "<u8") for log in logs)
    assert (one != other).all()
    for source, gives_total in ((logs[1], True), (logs[0], False)):
        mixed = Sum(bytes(len(total)))
        for message in (source["a", "submit"], logs[1]["b", "submit"], logs[1]["c", "submit"]):
            mixed.add(message.payload)
        assert (mixed.to_bytes() == total) == gives_total
