"""Real sites around a coordinator that lives in memory, and that a test can make lie."""

import copy
import os

from gramfed.render.progress import Narrator
from gramfed_client.connection import Connection
from gramfed_client.home import Home
from gramfed_client.keyed_rows import Provenance
from gramfed_client.preparing import prepare_data
from gramfed_client.row_source import LocalSource
from gramfed_client.site_agent import SiteAgent
from gramfed_client.sources import ReadOptions, Table
from gramfed_coordinator import next_step
from gramfed_core.address import Address
from gramfed_core.disclosure.policy import Policy
from gramfed_core.errors import WaitingError, worded
from gramfed_core.invitation import Invitation
from gramfed_core.plan import plan_from, plan_text
from gramfed_core.protocol import keys
from gramfed_core.protocol.messages import (
    CAUGHT_UP,
    Charter,
    Message,
    make_entry,
    payload_pieces,
    read_statement,
    skipped,
)
from gramfed_core.protocol.state import Step
from gramfed_core.study import Study
from gramfed_proto import gramfed_pb2 as pb
from support.data import numbers


def pieces_from(message, start):
    """A message's pieces as the log serves them to a reader who has `start` bytes of its payload."""
    return [
        pb.Piece(entry=message.entry),
        *[pb.Piece(skipped=start)] * bool(start),
        *payload_pieces(message.payload, start),
    ]


class Board:
    """The log, and the link to it. It is honest until a test edits `log` or calls `forge`."""

    def __init__(self, sites, **plan):
        self.secret = os.urandom(32)
        text = plan_text(plan_from(plan, sites=list(sites)))
        self.charter = Charter(os.urandom(16).hex(), text, keys.signing_public(self.secret), os.urandom(32))
        self.study, self.log, self.received = Study(self.charter), [], []
        self.tick()

    @property
    def state(self):
        return self.study.state

    def fork(self, length):
        """Another coordinator with the same keys, whose log parts from this one's after `length` entries."""
        other = copy.copy(self)
        other.study, other.log, other.received = Study(self.charter), [], []
        for message in self.log[:length]:
            other.append(message)
        return other

    def append(self, message):
        self.study.feed(message)
        self.log.append(message)

    def signed(self, body, payload=b""):
        return Message(make_entry(self.charter, "", self.secret, self.state.context, body), payload)

    def forge(self, **body):
        """Show the sites a statement that the rules would not let in."""
        self.log.append(self.signed(pb.Statement(**body)))

    def tick(self, time_is_up=False):
        while True:
            if self.state.step is Step.CALL:
                self.append(self.signed(*self.study.next_call()))
            elif body := next_step.due(self.state, time_is_up=time_is_up):
                self.append(self.signed(body))
            else:
                return
            time_is_up = False

    def said(self, kind):
        """By sender, the last message of that kind that reached the coordinator."""
        read = [(read_statement(message.entry), message) for message in self.received]
        return {statement.sender: message for statement, message in read if statement.HasField(kind)}

    def follow(self, start):
        for message in self.log[start.entries :]:
            yield from pieces_from(message, skipped(message.entry, start) if message.payload else 0)
        yield CAUGHT_UP

    def post(self, message, progress=None):
        self.received.append(message)
        if not self.state.holds(message.entry):
            self.append(message)
            self.tick()
        return True

    def leave(self):
        pass

    def next_step(self):
        return ""


class Site(Narrator):
    def __init__(self, name, table, folder, *, id=None, new_rows=False, **policy):
        super().__init__()
        self.name, self.table, self.policy, self.notes = name, table, Policy(**policy), []
        self.home = Home(folder / name)
        self.home.db.query("PRAGMA synchronous=OFF")
        self._holdings, self.options, self.new_rows = {}, ReadOptions(id=id), new_rows

    def note(self, *parts):
        self.notes.append(worded(parts))

    def prepared(self, plan):
        return prepare_data(
            LocalSource(Table([self.table], self.options)),
            plan,
            self.policy,
            Provenance(self.home.key_for("rows"), self.new_rows),
            site=self.name,
        )

    def visit(self, board, *, approve=lambda *_: False, withdraw=False, charter=None):
        """One run, which says one thing at most. Returns the result, or None if it must wait."""
        charter = charter or board.charter
        invitation = Invitation(charter, self.name, Address("127.0.0.1", 1), "", "")
        key = (charter.plan_text, id(self.table), self.policy)
        if key not in self._holdings:
            self._holdings[key] = (self.prepared(invitation.plan), self.table)
        prepared = None if withdraw else self._holdings[key][0]
        agent = SiteAgent(invitation, self.home, self.policy, prepared, approve, self.note)
        try:
            return Connection(invitation, agent, board, self).outcome(wait=False)
        except WaitingError:
            return None


def sites_of(names, folder, make=numbers, **policy):
    return [Site(name, make(i), folder, **policy) for i, name in enumerate(names)]


def step(board, sites):
    return [site.visit(board) for site in sites]


def finish(board, sites):
    """The whole protocol: each site says what is due, until the log ends. Returns each site's result."""
    while board.state.step is not Step.ENDED:
        length = len(board.log)
        step(board, sites)
        if len(board.log) == length:
            board.tick(time_is_up=True)
        assert len(board.log) > length, "the study is stuck"
    return step(board, sites)
