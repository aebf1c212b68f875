"""`Study`: the log read to its meaning. It joins the protocol, which knows only bytes, to the analyses.

Every party feeds the log to one of these, adds up the signed submissions itself, and derives each next round.
In a tagged round, a site takes the coordinator's total instead, and checks it by its tag.
"""

import hashlib
from collections.abc import Callable, Iterable, Sequence
from typing import Any, cast

from gramfed_core import limits
from gramfed_core.agreement import Agreement, agree
from gramfed_core.disclosure.decision import FLOOR, pooled_checks
from gramfed_core.disclosure.policy import COUNT_RULES, Policy, Strictest
from gramfed_core.engine.driver import Driver
from gramfed_core.engine.outline import Outline
from gramfed_core.engine.question import within_site
from gramfed_core.errors import GramfedError, ProtocolError, StudyError
from gramfed_core.names import fold, listed, printable, quoted
from gramfed_core.outcome import result_of
from gramfed_core.plan import plan_of
from gramfed_core.protocol import tags
from gramfed_core.protocol.join_columns import codings_in, kinds_in
from gramfed_core.protocol.messages import Charter, Message
from gramfed_core.protocol.secure_sum import SecureSum
from gramfed_core.protocol.state import State, Step
from gramfed_core.result import Result
from gramfed_proto import gramfed_pb2 as pb

_FALSE_TOTAL = (
    "The coordinator's total of round {} is not the sum of what the sites sent, or a site sent a false tag. "
    "Publish nothing. Stop, and tell the other sites."
)


def stated_rules(policy: Policy, columns: Iterable[str], checks: Iterable[str], rho_left: float = 0) -> pb.Rules:
    """Return what a join says of a site's policy."""

    def thresholds(column: str = "") -> pb.Thresholds:
        return pb.Thresholds(**{rule: min(policy.of_column(rule, column), limits.THRESHOLD) for rule in COUNT_RULES})

    own = {fold(name): thresholds(name) for name in columns if fold(name) in policy.column}
    return pb.Rules(
        checks=sorted(checks), thresholds=thresholds(), columns=own, colluders=policy.colluders, rho_left=rho_left
    )


def strictest_of(stated: Iterable[pb.Rules]) -> Strictest:
    def numbers(thresholds: pb.Thresholds) -> dict[str, Any]:
        return {rule: min(getattr(thresholds, rule), limits.THRESHOLD) for rule in COUNT_RULES}

    def policy(rules: pb.Rules) -> Policy:
        columns = {name: numbers(each) for name, each in rules.columns.items()}
        return Policy(**numbers(rules.thresholds), colluders=min(rules.colluders, limits.SITES), column=columns)

    return Strictest(tuple(dict.fromkeys(map(policy, stated))))


def new_driver(outline: Outline, stated: Sequence[pb.Rules]) -> Driver:
    """Return a study's driver, given what each site's join says of its policy."""
    wanted = {name for rules in stated for name in rules.checks}
    return Driver(outline, pooled_checks(strictest_of(stated)), wanted, staged={FLOOR})


def _lacking_batches(state: State) -> list[str]:
    held = {site: set(state.joins[site].holding.batches) for site in state.cohort}
    every = set[str]().union(*held.values())
    return [
        f"{site} lacks rows that other sites have: {listed(sorted(name or 'those in no batch' for name in lacking))}."
        for site in held
        if (lacking := every - held[site])
    ]


def _shared_groups(state: State, columns: Iterable[str]) -> list[str]:
    """Warn of units or clusters that a site's join says may span the sites. No label has left that site."""
    return [
        f"{within_site(name)} But at {listed(sites)} its labels look like years or dates. If the sites share these "
        f"groups, the numbers are wrong: list the values of {quoted(name)} under [levels] in the plan."
        for name in columns
        if (sites := [site for site in state.cohort if name in state.joins[site].holding.shared_groups])
    ]


class Study:
    """One party's reading of the log: the protocol's state, and the analyses as far as the totals take them."""

    def __init__(self, charter: Charter, tag_key: Callable[[State], bytes] | None = None) -> None:
        """Begin reading. With `tag_key`, which only a site has, no payload of a tagged submission is needed."""
        self.state, self._tag_key = State(charter), tag_key
        self.plan = plan_of(charter)
        self.agreement: Agreement | None = None
        self.driver: Driver | None = None
        # Why the study can give no result although every entry kept the rules.
        self.failure: GramfedError | None = None
        self.cancelled = ""  # why, if a consortium's question was cancelled
        # With these two, `restored` rebuilds the study without its submissions.
        self.entries: list[pb.Entry] = []
        self.totals: list[bytes] = []
        self._sum: SecureSum | None = None
        self._added: tuple[pb.Total, bytes] | None = None  # of a tagged round, until the log has its total

    @classmethod
    def restored(cls, entries: Sequence[pb.Entry], totals: Iterable[bytes]) -> "Study":
        study = cls(Charter.of(entries[0]))
        study.totals = list(totals)
        for entry in entries:
            study.feed(Message(entry))
        return study

    def feed(self, message: Message) -> None:
        """Take the next message, whose payload a `Receiver` has checked."""
        state, before = self.state, self.state.step
        statement = state.apply(message.entry)
        self.entries.append(message.entry)
        match statement.WhichOneof("body"):
            case "call":
                adds = len(self.totals) < state.round and not (state.is_tagged and self._tag_key)
                self._sum = SecureSum(state) if adds else None
            case "submit" if self._sum is not None and message.payload:  # `restored` has none
                self._sum.add(message.payload, statement.submit.tag)
            case "close" if before is Step.JOIN:
                self._attempt(self._begin)
            case "close" if state.step is Step.CALL and before is not Step.SHARES:
                self._attempt(self._add_up)
            case "total":
                self._take_total(statement.total, message.payload)
                self._attempt(self._advance)
            case "end":
                self.cancelled = printable(statement.end.cancelled)

    def _attempt(self, work: Callable[[], None]) -> None:
        if self.failure is None:
            try:
                work()
            except GramfedError as error:
                self.failure = error
        self.state.due_size = self.driver.size if self.failure is None and self.driver is not None else 0

    def _begin(self) -> None:
        state = self.state
        joins = {site: state.joins[site] for site in state.members}
        self.agreement = agree(self.plan.question, {site: kinds_in(join) for site, join in joins.items()}).comparing(
            {site: codings_in(join) for site, join in joins.items()}
        )
        if self.plan.question.privacy:
            from gramfed_core.analyses.noisy.driver import NoisyDriver, checked_outline
            from gramfed_core.disclosure.noise import honest_sites

            colluders = strictest_of(join.rules for join in joins.values()).colluders
            honest = honest_sites(len(joins), state.threshold, colluders)
            self.driver = NoisyDriver(checked_outline(self.plan.question), honest)
            return
        outline = Outline(self.agreement.question)
        outline.check_size(len(state.members))
        self.driver = new_driver(outline, [join.rules for join in joins.values()])

    def _add_up(self) -> None:
        """Unmask a round. A tagged one counts only from its `Total` on, so that all parties stand at one round."""
        if self._sum is not None:
            total, tag = self._sum.unmask()
            self._sum = None
            if self.state.is_tagged:
                stated = pb.Total(size=len(total), sha256=hashlib.sha256(total).digest(), tag=tag)
                self._added = stated, total
            else:
                self.totals.append(total)
        if not self.state.is_tagged:
            self._advance()

    def _take_total(self, stated: pb.Total, total: bytes) -> None:
        state, added = self.state, self._added
        self._added = None
        if self.failure is not None or len(self.totals) >= state.round:
            return
        if self._tag_key is not None:
            is_true = tags.fits(self._tag_key(state), state.round_context, state.cohort, total, stated.tag)
        else:
            is_true = added is not None and added[0] == stated
        if is_true:
            self.totals.append(total)
        else:
            self.failure = ProtocolError(_FALSE_TOTAL.format(state.round))

    def _advance(self) -> None:
        if self.driver is not None:
            self.driver.advance(self.driver.decode(self.totals[self.state.round - 1]))

    def next_call(self) -> tuple[pb.Statement, bytes]:
        """Return what the coordinator must say once a round is added up, and the payload of that."""
        state = self.state
        if self._added is not None:
            return pb.Statement(total=self._added[0]), self._added[1]
        if not state.due_size:
            return pb.Statement(end=pb.End()), b""
        tagged = state.due_size * len(state.cohort) >= limits.TAGGED_BYTES
        return pb.Statement(call=pb.Call(round=state.round + 1, size=state.due_size, tagged=tagged)), b""

    def _why_stopped(self) -> str:
        state, causes = self.state, []
        if state.withdrawn:
            causes.append(f"{listed(state.withdrawn)} withdrew")
        if state.given_up:
            causes.append(f"{listed(state.given_up)} did not answer in time")
        return f"The study ended early: {', and '.join(causes) or 'the coordinator ended it'}."

    def result(self) -> Result:
        """Return the result of a study that has ended, or raise an error that says why it has none."""
        state, driver, agreement = self.state, self.driver, self.agreement
        if self.cancelled:
            raise StudyError(f"The question was cancelled, and has no result. {self.cancelled}")
        if self.failure is not None:
            raise self.failure
        if state.step is not Step.ENDED:
            raise StudyError("The study has not ended yet. `gramfed status` shows who is awaited.")
        if driver is None or agreement is None or (driver.size and not driver.sums_done):
            causes = " ".join([self._why_stopped(), *(agreement.doubts() if agreement and state.withdrawn else ())])
            raise StudyError(f"{causes} There is no result. To try again, start a new study.")
        unfinished = self._why_stopped()
        left_out = tuple(site for site in state.roster.sites if site not in state.cohort)
        warnings = [f"Sites left out, whose rows are not in the result: {listed(left_out, 200)}."] if left_out else []
        warnings += [*_lacking_batches(state), *_shared_groups(state, driver.outline.schema.labels)]
        about: dict[str, Any] = {
            "study_id": state.charter.study_id,
            "fingerprint": state.fingerprint,
            "sites": state.cohort,
            "sites_left_out": left_out,
            "plan": state.charter.plan_text,
        }
        stated = [state.joins[site].rules for site in state.members]
        if self.plan.question.privacy:
            from gramfed_core.analyses.noisy.driver import NoisyDriver
            from gramfed_core.noisy_outcome import noisy_result

            left = min(rules.rho_left if 0 <= rules.rho_left <= 1e12 else 0 for rules in stated)
            return noisy_result(cast("NoisyDriver", driver), unfinished, warnings, left, **about)
        return result_of(driver, agreement, unfinished, warnings, strictest=strictest_of(stated), **about)
