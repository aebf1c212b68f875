"""The one place that accepts or rejects an entry. Sites, the coordinator and `verify` all run it.

    Charter
    Join…  Close                        the roster; the fingerprint is fixed
    Shares…  Close                      with dropouts only
    Call  Submit…  Close                round 1; those who submitted are the cohort
    Confirm…  Close  Reveal…  Close     with dropouts only
    Call  Submit…  Close                each later round
    End
    Seal                                the hash of the result, if there is one

A large round is tagged, and ends with a Total. The first such has  Seeds…  Close  after its Call.

Each site that is expected in a step speaks once. A step closes only with all of them, except that joining
needs `min_sites`, and with dropouts the steps of round 1 need the threshold. Every statement carries the hash
of all steps before its own, so parties that were shown different logs reject each other's statements.
"""

import enum
from collections.abc import Callable

from gramfed_core import limits
from gramfed_core.errors import OutOfTurnError, ProtocolError
from gramfed_core.names import listed, quoted
from gramfed_core.protocol import join_columns, keys
from gramfed_core.protocol.messages import COORDINATOR, Charter, entry_hash, read_statement, signed_hash
from gramfed_core.protocol.roster import most_dropouts
from gramfed_core.protocol.shamir import SHARE_BYTES
from gramfed_core.protocol.tags import TAG_BYTES
from gramfed_core.protocol.versions import PROTOCOL, RELEASE, release_name
from gramfed_proto import gramfed_pb2 as pb

SEALED_BYTES = 12 + 2 * SHARE_BYTES + 16  # a nonce, two shares and a tag
_CELL_BYTES = 64


class Step(enum.Enum):
    """A step of the protocol, named by the statement that it waits for."""

    CHARTER = "charter"
    JOIN = "join"
    SHARES = "shares"
    CALL = "call"
    SEEDS = "seeds"
    SUBMIT = "submit"
    CONFIRM = "confirm"
    REVEAL = "reveal"
    ENDED = "ended"


# Who may say what in each step: the coordinator, and a site.
_TURNS: dict[Step, tuple[set[str], set[str]]] = {
    Step.CHARTER: ({"charter"}, set()),
    Step.JOIN: ({"close", "end", "void"}, {"join"}),
    Step.SHARES: ({"close", "end"}, {"shares", "withdraw"}),
    Step.CALL: ({"call", "total", "end"}, {"withdraw"}),
    Step.SEEDS: ({"close", "end"}, {"seeds", "withdraw"}),
    Step.SUBMIT: ({"close", "end"}, {"submit", "withdraw"}),
    Step.CONFIRM: ({"close", "end"}, {"confirm", "withdraw"}),
    Step.REVEAL: ({"close", "end"}, {"reveal", "withdraw"}),
    Step.ENDED: ({"seal"}, set()),
}

# What a close leads to: the next step without dropouts, and with them; and whether those who were silent are out.
_CLOSES: dict[Step, tuple[Step, Step, bool]] = {
    Step.JOIN: (Step.CALL, Step.SHARES, True),
    Step.SHARES: (Step.CALL, Step.CALL, True),
    Step.SEEDS: (Step.SUBMIT, Step.SUBMIT, True),
    Step.SUBMIT: (Step.CALL, Step.CONFIRM, True),
    Step.CONFIRM: (Step.CALL, Step.REVEAL, False),
    Step.REVEAL: (Step.CALL, Step.CALL, False),
}

# For each kind of statement that is in turn: what is wrong with it unless each condition holds, in order.
# A condition is given the state and the statement.
_RULES: dict[str, dict[str, Callable[["State", pb.Statement], bool]]] = {
    "charter": {"it is not the invitation's": lambda now, s: s.charter == now.charter.body()},
    "void": {"that site has not joined": lambda now, s: s.void.site in now.joins},
    "close": {
        "it does not list the sites that spoke ({speakers})": lambda now, s: tuple(s.close.sites) == now.speakers,
        "the step needs {needed} sites": lambda now, s: len(now.spoken) >= now.needed,
    },
    "call": {
        "the last round's total must come first": lambda now, s: not now.awaits_total,
        "it is a round that the plan and the totals so far do not give": (
            lambda now, s: now.due_size in (None, s.call.size)
        ),
        "its round is wrong": lambda now, s: s.call.round == now.round + 1 <= limits.ROUNDS,
        "its size is wrong": lambda now, s: (
            0 < s.call.size <= limits.SUBMISSION_BYTES and not s.call.size % _CELL_BYTES
        ),
    },
    "total": {
        "no total is due": lambda now, s: now.awaits_total,
        "its size is wrong": lambda now, s: (s.total.size, len(s.total.tag)) == (now.size, TAG_BYTES),
    },
    "end": {"it names a site that is not awaited": lambda now, s: set(s.end.absent) <= set(now.awaited)},
    "join": {
        "it changes the site's identity": lambda now, s: s.join.identity == now.joins.get(s.sender, s.join).identity,
        "it is older than the site's last join": (
            lambda now, s: s.join.attempt > now.joins.get(s.sender, pb.Join()).attempt
        ),
        f"a site may join {limits.JOINS_PER_SITE} times at most": lambda now, s: (
            s.join.attempt <= limits.JOINS_PER_SITE
        ),
        "it has a weak key": lambda now, s: _are_strong(now, s.join),
        "it repeats a key (each site needs a home of its own)": lambda now, s: _are_unused(now, s.sender, s.join),
    },
    "shares": {
        "its shares have the wrong size": (
            lambda now, s: list(map(len, s.shares.sealed)) == [SEALED_BYTES] * len(now.members)
        ),
    },
    "seeds": {"they have the wrong size": lambda now, s: len(s.seeds.sealed) == keys.KEY_BYTES * len(now.members)},
    "submit": {
        "a submission has {size:,} bytes": lambda now, s: s.submit.size == now.size,
        "its tag has the wrong size": lambda now, s: len(s.submit.tag) == TAG_BYTES * now.is_tagged,
    },
    "confirm": {"it lists other survivors": lambda now, s: tuple(s.confirm.survivors) == now.cohort},
    "reveal": {
        "its shares have the wrong size": lambda now, s: (
            len(s.reveal.shares) == len(now.dealt) and set(map(len, s.reveal.shares)) <= {0, SHARE_BYTES}
        ),
    },
    "withdraw": {},
    "seal": {},
}


def _exchange_keys(state: "State", join: pb.Join) -> list[bytes]:
    return [join.channel_key, join.dropout_key] if state.roster.dropouts else [join.channel_key]


def _are_strong(state: "State", join: pb.Join) -> bool:
    return keys.is_signing_key(join.identity) and all(map(keys.is_exchange_key, _exchange_keys(state, join)))


def _are_unused(state: "State", site: str, join: pb.Join) -> bool:
    own = [join.identity, *_exchange_keys(state, join)]
    others = (other for name, other in state.joins.items() if name != site)
    taken = {key for other in others for key in (other.identity, other.channel_key, other.dropout_key)}
    return len(set(own) - taken) == len(own)


def _require(holds: object, problem: str) -> None:
    if not holds:
        raise ProtocolError(problem)


def fingerprint_of(context: bytes) -> str:
    """Show 160 bits, so a coordinator that wants two rosters with one fingerprint must find a collision."""
    return "-".join(context.hex()[i : i + 5] for i in range(0, 40, 5))


class State:
    """Where a study stands, as the entries so far give it."""

    def __init__(self, charter: Charter) -> None:
        self.charter: Charter = charter
        self.roster = charter.roster
        self.length = 0
        self.step = Step.CHARTER
        self.opened_at = 0  # the position of the entry that opened the step
        self.context = charter.digest
        self.expected: tuple[str, ...] = self.roster.sites
        self.spoken: dict[str, pb.Statement] = {}
        self.joins: dict[str, pb.Join] = {}
        self.members: tuple[str, ...] = ()
        self.fingerprint = ""
        self.threshold = 0
        self.cohort: tuple[str, ...] = ()  # the sites whose rows count
        self.round: int = 0
        self.submitted: tuple[str, ...] = ()  # in the last round that closed
        self.size: int = 0
        # Of the next round, 0 for none. A party that adds up the totals sets it, and no other call is then valid.
        self.due_size: int | None = None
        self.is_tagged: bool = False  # the latest round
        self.awaits_total: bool = False
        self.round_context = b""  # to which its masks and tags are bound
        self.round_sites: tuple[str, ...] = ()  # who were to submit to it
        self.seeds: dict[str, bytes] = {}
        self.dealt: dict[str, pb.Shares] = {}
        self.reveals: dict[str, pb.Reveal] = {}
        self.withdrawn: list[str] = []
        self.absent: set[str] = set()  # missed the last step that expected them
        self.given_up: tuple[str, ...] = ()  # for lack of these, the study ended
        self.excluded_at: dict[str, int] = {}  # the log's length when a site ceased to be a member
        self.seal: pb.Seal | None = None
        self._hashes: dict[str, bytes] = {}
        self._seen: set[bytes] = set()

    @property
    def allows_dropouts(self) -> bool:
        """Whether the steps so far are those of the full protocol, which only round 1 uses."""
        return self.threshold < len(self.members) and self.round <= 1

    @property
    def needed(self) -> int:
        """The fewest sites with which the open step may close."""
        if self.step is Step.JOIN:
            return self.roster.min_sites
        return self.threshold if self.allows_dropouts else len(self.expected)

    @property
    def awaited(self) -> tuple[str, ...]:
        return tuple(site for site in self.expected if site not in self.spoken and site not in self.withdrawn)

    @property
    def speakers(self) -> tuple[str, ...]:
        return tuple(site for site in self.expected if site in self.spoken)

    def holds(self, entry: pb.Entry) -> bool:
        return entry_hash(entry) in self._seen

    def check(self, entry: pb.Entry) -> pb.Statement:
        """Return the entry's statement if it may come next, and else raise `ProtocolError`. This changes nothing."""
        statement = read_statement(entry)
        kind, sender = statement.WhichOneof("body") or "unknown", statement.sender
        who = quoted(sender) if sender else "the coordinator"
        _require(
            statement.format == PROTOCOL,
            f"A message from {who} was made by {release_name(statement.format, statement.release)}, and this is "
            f"gramfed {RELEASE}. If the study ended under that release, its result is in the coordinator's folder.",
        )
        _require(
            statement.study == self.charter.digest,
            f"A message from {who} belongs to another study, or to another plan than the invitation's.",
        )
        if sender == COORDINATOR:
            key = self.charter.signing_key
        else:
            _require(sender in self.roster.sites, f"{who} is not a site of this study.")
            known = self.joins.get(sender)
            if known is None and kind != "join":
                raise OutOfTurnError(f"{who} has not joined.")
            key = (known or statement.join).identity
        _require(keys.is_signed(key, signed_hash(entry), entry.signature), f"A message from {who} has a bad signature.")
        if self.holds(entry) or not self._is_in_turn(kind, sender):
            raise OutOfTurnError(f"A message from {who} ({kind}) is repeated or out of turn.")
        if statement.context != (b"" if kind == "withdraw" else self.context):
            raise OutOfTurnError(
                f"A message from {who} ({kind}) follows another history: it is from an earlier step, "
                "or the parties were shown different logs."
            )
        for problem, holds in _RULES[kind].items():
            if not holds(self, statement):
                facts = {"speakers": listed(self.speakers), "needed": self.needed, "size": self.size}
                raise ProtocolError(f"A message from {who} ({kind}) is not valid: {problem.format_map(facts)}.")
        if problem := join_columns.fault_of(statement.join):
            raise ProtocolError(f"A message from {who} ({kind}) is not valid: {problem}.")
        return statement

    def _is_in_turn(self, kind: str, sender: str) -> bool:
        by_coordinator, by_site = _TURNS[self.step]
        if sender == COORDINATOR:
            return kind in by_coordinator
        if kind not in by_site:
            return False
        if kind == "withdraw":
            return sender in self.cohort and sender not in self.withdrawn
        return kind == "join" or sender in self.awaited  # a later join replaces an earlier one

    def apply(self, entry: pb.Entry) -> pb.Statement:
        statement = self.check(entry)
        sender = statement.sender
        self._seen.add(entry_hash(entry))
        self.length += 1
        match statement.WhichOneof("body"):
            case "charter":
                self._open(Step.JOIN, self.roster.sites)
            case "void":
                del self.joins[statement.void.site], self.spoken[statement.void.site]
            case "close":
                self._close()
            case "call":
                self._call(statement.call)
            case "total":
                self.context = keys.digest("total", self.context, statement.total.sha256)
                self.awaits_total = False
            case "end":
                self.given_up = tuple(statement.end.absent)
                self.absent.update(self.given_up)
                self._open(Step.ENDED, ())
            case "seal":
                self.seal, self.context = statement.seal, keys.digest("seal", entry_hash(entry))
            case "withdraw":
                self.withdrawn.append(sender)
            case kind:
                self.spoken[sender], self._hashes[sender] = statement, entry_hash(entry)
                self.absent.discard(sender)
                if kind == "join":
                    self.joins[sender] = statement.join
        return statement

    def _open(self, step: Step, expected: tuple[str, ...]) -> None:
        self.step, self.expected, self.spoken, self.opened_at = step, expected, {}, self.length - 1
        if step is Step.SUBMIT:
            self.round_context, self.round_sites = self.context, expected

    def _call(self, call: pb.Call) -> None:
        self.round, self.size = call.round, call.size
        self.is_tagged = self.awaits_total = call.tagged
        kind = "tagged call" if call.tagged else "call"
        self.context = keys.digest(kind, self.context, self.round, self.size, *self.cohort)
        self._open(Step.SEEDS if call.tagged and not self.seeds else Step.SUBMIT, self.cohort)

    def _close(self) -> None:
        step, speakers, said = self.step, self.speakers, self.spoken
        without_dropouts, with_dropouts, excludes = _CLOSES[step]
        self.context = keys.digest(step.value, self.context, *(self._hashes[site] for site in speakers))
        missing = [site for site in self.expected if site not in said]
        self.absent.update(missing)
        if excludes:
            self.cohort = speakers
            self.excluded_at |= dict.fromkeys(missing, self.length)
        match step:
            case Step.JOIN:
                self._fix_members()
            case Step.SHARES:
                self.dealt = {site: said[site].shares for site in speakers}
            case Step.SEEDS:
                self.seeds = {site: said[site].seeds.sealed for site in speakers}
            case Step.SUBMIT:
                self.submitted = speakers
            case Step.REVEAL:
                self.reveals = {site: said[site].reveal for site in speakers}
        following = with_dropouts if self.allows_dropouts else without_dropouts
        self._open(following, () if following is Step.CALL else speakers)

    def _fix_members(self) -> None:
        self.members = self.speakers
        self.fingerprint = fingerprint_of(self.context)
        self.threshold = len(self.members) - min(self.roster.dropouts, most_dropouts(len(self.members)))
