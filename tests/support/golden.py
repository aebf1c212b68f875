"""Golden studies: one matrix, with and without a dropout, and with the secrets fixed so that their bytes repeat."""

import gzip
import hashlib
import json
from unittest import mock

from gramfed_core.protocol.messages import Message
from gramfed_proto import gramfed_pb2 as pb
from support.data import ROOT
from support.memory import Board, Site, finish, step

FOLDER = ROOT / "tests" / "golden"
SITES = "abcd"
NAMES = ("matrix", "matrix-dropout")


def secret(*words):
    return hashlib.sha256(" ".join(words).encode()).digest()


def secrets_of(site):
    return b"".join(secret(site, kind) for kind in ("channel", "dropout", "seed"))


def site_of(name, folder):
    site = Site(name, FOLDER / "data" / f"{name}.csv", folder)
    site.home.identity = secret(name, "identity")
    return site


def run(name, folder):
    """With dropouts, site d deals its shares and vanishes."""
    vanishes = name.endswith("-dropout")
    board = Board(SITES, columns=["x", "y"], dropouts=int(vanishes))
    sites = [site_of(site, folder) for site in SITES]
    with mock.patch("gramfed_core.protocol.message_builder.fresh_secrets", side_effect=map(secrets_of, SITES)):
        step(board, sites)
    if vanishes:
        step(board, sites)
    finish(board, sites[: 4 - vanishes])
    return board


def write(path, log, result_json):
    """Each message as its entry and its payload, each behind its length."""
    parts = (part for message in log for part in (message.entry.SerializeToString(), message.payload))
    content = b"".join(len(part).to_bytes(4) + part for part in (result_json, *parts))
    path.write_bytes(gzip.compress(content, mtime=0))


def read(path):
    """The log, and the result.json that its release gave."""
    content, parts = gzip.decompress(path.read_bytes()), []
    while content:
        end = 4 + int.from_bytes(content[:4])
        parts.append(content[4:end])
        content = content[end:]
    pairs = zip(parts[1::2], parts[2::2], strict=True)
    return [Message(pb.Entry.FromString(entry), payload) for entry, payload in pairs], json.loads(parts[0])
