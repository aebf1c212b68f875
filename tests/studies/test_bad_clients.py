"""Whatever a caller does, it is refused quickly, the log stays as it was, and honest sites carry on."""

import hashlib
import itertools
import os
import re
import threading
from dataclasses import replace
from pathlib import Path

import grpc
import pytest

import gramfed
from gramfed_client.home import Home
from gramfed_coordinator.study_host import StudyHost
from gramfed_core.data.schema import Kind
from gramfed_core.invitation import read_invitation
from gramfed_core.protocol.message_builder import MessageBuilder, fresh_secrets
from gramfed_core.protocol.messages import PASS_HEADER, SERVER_NAME, make_entry, pieces_of
from gramfed_proto import gramfed_pb2 as pb
from gramfed_proto.gramfed_pb2_grpc import CoordinatorStub
from lab import Lab
from support.data import numbers, pooled, write_sites
from support.threads import all_contribute, toml

Code = grpc.StatusCode
IMPATIENT = "from gramfed_core import limits; limits.STALL_SECONDS = 1"


class Caller:
    def __init__(self, lab, site):
        self.invitation, self.identity = (
            read_invitation(lab.invitation(site)),
            Home(lab.folder / f"{site}.home").identity,
        )
        credentials = grpc.ssl_channel_credentials(self.invitation.certificate.encode())
        options = [("grpc.ssl_target_name_override", SERVER_NAME)]
        self.stub = CoordinatorStub(grpc.secure_channel(str(self.invitation.address), credentials, options))
        self.own = self.invitation.make_pass(self.identity)

    def metadata(self, caller=None):
        return [(PASS_HEADER, (caller or self.own).SerializeToString())]

    def post(self, pieces, metadata=None):
        call = self.stub.Post.future(
            iter(pieces), metadata=self.metadata() if metadata is None else metadata, timeout=30
        )
        return call.code()

    def join(self, **changes):
        builder = MessageBuilder(self.invitation.charter, self.invitation.site, self.identity, fresh_secrets())
        return list(pieces_of(replace(builder, **changes).join(1, {"v0": Kind.NUMBER}, {})))


def log_length():
    with StudyHost(Path("study")) as host:
        return len(host.log)


def test_strangers_are_turned_away(lab):
    tables, coordinator = write_sites(lab.folder, "abc"), lab.coordinator(toml(sites=list("abc")))
    a, other = Caller(lab, "a"), os.urandom(32)
    next(a.stub.Follow(pb.Position(), metadata=a.metadata()))
    unsigned = pb.Pass.FromString(a.own.SerializeToString())
    unsigned.signature = bytes(64)
    foreign = replace(a.invitation.charter, study_id="0" * 32)
    passes = [
        replace(a.invitation, token="wrong").make_pass(a.identity),
        replace(a.invitation, site="b").make_pass(a.identity),
        replace(a.invitation, charter=foreign).make_pass(a.identity),
        a.invitation.make_pass(other),
        unsigned,
    ]
    for metadata in [[], [(PASS_HEADER, b"\xff")], *map(a.metadata, passes)]:
        assert a.post(itertools.repeat(pb.Piece(payload=bytes(1 << 20))), metadata) is Code.UNAUTHENTICATED
        assert a.stub.Upload(iter(a.join()), metadata=metadata, timeout=30).code() is Code.UNAUTHENTICATED
        assert a.stub.Follow(pb.Position(), metadata=metadata, timeout=30).code() is Code.UNAUTHENTICATED
    forged = a.join()
    forged[0].entry.signature = bytes(64)
    for pieces in ([], forged, a.join(charter=foreign), a.join(site="b"), a.join(identity=other), a.join() * 2):
        assert a.post(pieces) is Code.INVALID_ARGUMENT
    assert a.post([pb.Piece(payload=bytes(3 << 20))]) is not Code.OK
    assert log_length() == 1
    assert all_contribute(lab, tables)[0].n == 183
    coordinator.ends()


@pytest.mark.slow
def test_a_member_s_bad_streams_and_floods(lab, cli):
    tables, coordinator = write_sites(lab.folder, "abc"), lab.coordinator(toml(sites=list("abc")), prelude=IMPATIENT)
    for site in "abc":
        cli(*lab.client_arguments(site, "--no-wait"), status=75)
    a, length = Caller(lab, "a"), log_length()
    with StudyHost(Path("study")) as host, host.writer.state() as state:
        size = state.size

    def saying(**body):
        return pb.Piece(entry=make_entry(state.charter, "a", a.identity, state.context, pb.Statement(**body)))

    def stalled():
        yield submit
        release.wait(30)

    submit, release = saying(submit=pb.Submit(size=size, sha256=bytes(32))), threading.Event()
    whole = pb.Piece(payload=bytes(size))
    refusals = [
        ([saying(submit=pb.Submit(size=1 << 40))], Code.INVALID_ARGUMENT),
        ([submit], Code.INVALID_ARGUMENT),
        ([submit, whole], Code.INVALID_ARGUMENT),
        (itertools.chain([submit], itertools.repeat(pb.Piece(payload=b"x"))), Code.INVALID_ARGUMENT),
        (a.join(), Code.FAILED_PRECONDITION),
        ([saying(end=pb.End())], Code.FAILED_PRECONDITION),
        (stalled(), Code.DEADLINE_EXCEEDED),
    ]
    for pieces, code in refusals:
        call = a.stub.Post.future(iter(pieces), metadata=a.metadata())
        assert call.code() is code
    release.set()
    assert "stalled" in call.details()
    streams = []
    for _ in range(3):
        streams.append(a.stub.Follow(pb.Position(entries=length), metadata=a.metadata(), timeout=30))
        assert next(streams[-1]).HasField("caught_up")
    assert streams[0].code() is Code.ABORTED
    codes = (a.post([], a.metadata()) for _ in range(20_000))
    assert Code.RESOURCE_EXHAUSTED in codes
    assert log_length() == length
    assert all_contribute(lab, tables)[0].moments == gramfed.Moments.of(pooled(tables))
    coordinator.ends()


def test_the_coordinator_keeps_one_unfinished_upload_of_a_site_s_own(lab, cli, monkeypatch):
    monkeypatch.setattr("gramfed_core.limits.CHUNK_BYTES", 256)
    write_sites(lab.folder, "abc")
    lab.coordinator(toml(sites=list("abc")), prelude="from gramfed_core import limits; limits.CHUNK_BYTES = 256")
    for site in "abc":
        cli(*lab.client_arguments(site, "--no-wait"), status=75)
    a, b, length, part = Caller(lab, "a"), Caller(lab, "b"), log_length(), pb.Piece(payload=bytes(256))
    with StudyHost(Path("study")) as host, host.writer.state() as state:
        size = state.size

    def submit(content):
        body = pb.Statement(submit=pb.Submit(size=len(content), sha256=hashlib.sha256(content).digest()))
        return pb.Piece(entry=make_entry(state.charter, "a", a.identity, state.context, body))

    def held(caller, *pieces):
        """As the coordinator says after the entry and each piece, until it refuses the rest."""
        sizes = []
        with pytest.raises(grpc.RpcError) as refused:
            sizes.extend(each.size for each in caller.stub.Upload(iter(pieces), metadata=caller.metadata(), timeout=30))
        assert refused.value.code() is Code.INVALID_ARGUMENT
        return sizes

    first, second = submit(bytes(size)), submit(b"\1" * size)
    assert held(a, first, part) == [0, 256]
    assert held(b, first, part) == held(a, submit(bytes(2 * size)), part) == []
    assert held(a, first, part, pb.Piece(payload=b"short")) == [256, 512]
    assert held(a, second) == held(a, first) == [0]
    assert held(a, second, *[part] * (size // 256), pb.Piece(payload=bytes(size % 256)))[-1] >= size - 256
    assert held(a, second) == [0] and log_length() == length  # its hash was wrong


@pytest.mark.skipif(not os.path.exists("/proc/self/status"), reason="it reads the peak memory from /proc")
@pytest.mark.slow
def test_the_coordinator_s_memory_does_not_grow_with_sites_times_submission(tmp_path):
    returning = {"MALLOC_MMAP_THRESHOLD_": "131072"}  # or the peak also counts what glibc keeps after it was freed

    def peak(sites):
        tables = {f"s{i}": numbers(i, 900, 500) for i in range(sites)}
        with Lab(tmp_path / str(sites)) as lab:
            coordinator = lab.coordinator(toml(sites=list(tables), precision="fast"), "--stay", env=returning)
            all_contribute(lab, tables)
            coordinator.says("report.html")
            return 1024 * int(re.search(r"VmHWM:\s*(\d+)", Path(f"/proc/{coordinator.pid}/status").read_text())[1])

    submission = 64 * 501 * 502 // 2
    assert peak(9) - peak(3) < 6 * submission * 0.8  # buffers take 2 to 3 MB a site, whatever the size
