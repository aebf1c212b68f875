"""`MemberSite`: a site in a consortium. It polls the coordinator, checks the reply, and works on each open question."""

from collections.abc import Callable

from gramfed_client.consortium.answering import Answering, QuestionObserver
from gramfed_client.consortium.batches import Batches
from gramfed_client.consortium.news import News
from gramfed_client.consortium.record import PENDING, MemberRecord
from gramfed_client.home import Home
from gramfed_client.retrying import Retrying
from gramfed_client.transport.base import Transport
from gramfed_core import limits
from gramfed_core.consortium.asked import DECLINED, OPEN, UNKNOWN, Asked
from gramfed_core.consortium.holds import NEW_MEMBERS, NO_DATA, NO_POLICY, NO_TRUST
from gramfed_core.consortium.members import Members
from gramfed_core.disclosure.policy import Policy
from gramfed_core.errors import TRUST, Advice, DataError, PlanError, ProtocolError, Remedy, StorageError, WaitingError
from gramfed_core.invitation import Invitation
from gramfed_core.names import listed, printable
from gramfed_core.protocol import keys
from gramfed_proto import gramfed_pb2 as pb


class MemberSite:
    """A site's loop of visits to the coordinator. `policy` is called at each, so an edit needs no restart."""

    def __init__(
        self,
        invitation: Invitation,
        home: Home,
        record: MemberRecord,
        batches: Batches,
        transport: Transport,
        policy: Callable[[], Policy],
        accepts: Callable[[Members, Policy], bool],
        observer: QuestionObserver,
        *,
        new_rows: bool = False,
    ) -> None:
        self._site, self._identity = invitation.site, keys.signing_public(home.identity)
        self._record, self._batches, self._transport = record, batches, transport
        self._policy, self._accepts, self._observer = policy, accepts, observer
        self._answering = Answering(invitation, home, record, batches, transport, observer, new_rows=new_rows)
        self._members = record.members()
        self._entered: set[str] = set()  # declines that the ledger has
        self._rejected: dict[str, str] = {}  # forged or replayed questions, each with the rule that declines it
        self._obstacle: Advice | None = None
        self._fault: Advice = ()
        self._lost: list[pb.Entry] = []  # open questions that the coordinator no longer has

    def _stamps(self) -> dict[str, bytes]:
        """Return a keyed hash of each batch's files. A fault in their folder is reported once, and stops nothing."""
        try:
            # A stamp shows when rows were added, which no noise covers.
            stamps, fault = {"": b""} if self._policy().epsilon else self._batches.stamps(), Advice()
        except PlanError:  # in the policy, which `_act` reports
            stamps, fault = {"": b""}, ()
        except (DataError, StorageError) as error:
            stamps, fault = {"": b""}, ("Warning:", *error.args)
        if fault and fault != self._fault:
            self._observer.note(*fault)
        self._fault = fault
        return stamps

    def _visit(self, seen: bytes, roll_call: int) -> pb.Visit:
        questions = self._record.open_questions()
        declined = {each.asked.id: each for each in questions if each.state == DECLINED}
        for question in declined.keys() - self._entered:
            self._answering.enter_decline(declined[question])
        self._entered = set(declined)
        return pb.Visit(
            watching=[*(each.asked.id for each in questions), *self._rejected],
            declines={question: each.rule for question, each in declined.items()} | self._rejected,
            holds={
                each.asked.id: each.hold
                for each in questions
                if each.hold and (each.state, each.hold) != (PENDING, NO_DATA)
            },
            lost=self._lost,
            stamps=self._stamps(),
            seen=seen,
            roll_call=roll_call,
            members=self._members.entry if self._members else None,
        )

    def _obstacle_in(self, news: News, policy: Policy) -> Advice:
        """Say why no question may be answered, if that is so."""
        members = news.members
        if members is None:
            return (f"Waiting for {listed(news.overview.unenrolled) or 'the others'} to enrol.",)
        if members is not self._members:
            self._record.show(members)
        if members is not self._members or self._obstacle is None:
            self._observer.note(members.describe())
            self._members = members
        if self._site in news.overview.unenrolled:
            return ("This site's enrolment counts once the others' open questions have closed.",)
        if members.sites.get(self._site) != self._identity:
            return (f"The list of members lacks {self._site} with this site's key, so nothing is answered.",)
        if self._accepts(members, policy):
            return ()
        return self._record.why_blocked() or ("Nothing is answered, since the client was given another fingerprint.",)

    def _receive(self, standing: pb.Standing, members: Members) -> None:
        """Check and store a new question. One that is played again finds its earlier outcome."""
        try:
            asked = Asked.checked(standing.ask, self._record.charter, members)
            if asked.id != standing.question or self._site not in asked.charter.roster.sites:
                raise ProtocolError("It has the wrong id, or was not put to this site.")
            for stored in self._record.matching(asked.id):
                if not self._answering.can_send_again(stored):
                    raise ProtocolError("It was closed before, so it is being played again.")
                self._observer.note(f"{asked.label} is being played again, as after a restore. It gets the same sums.")
                self._record.reopen(asked.id)
                return
        except ProtocolError as error:
            if len(self._rejected) < limits.OPEN_QUESTIONS:
                self._rejected[standing.question] = "protocol"
                self._observer.note(f"Rejected the question {printable(standing.question[:32])}. {error}")
        else:
            self._record.add(asked, PENDING)

    def _act(self, news: News) -> None:
        record, members = self._record, news.members
        try:
            policy = self._policy()
        except (PlanError, StorageError) as error:
            # The default policy only reads outcomes here, since nothing is sent past an obstacle.
            policy, fault = Policy(), NO_POLICY
            obstacle = ("Nothing is answered until the policy is corrected.", *error.args)
        else:
            fault, obstacle = NEW_MEMBERS, self._obstacle_in(news, policy)
        if obstacle != self._obstacle:
            self._observer.note(*obstacle or ["Enrolled, and ready for questions."])
        self._obstacle = obstacle
        standings = {standing.question: standing for standing in news.standings}
        still_open = [standing for standing in standings.values() if standing.state == OPEN]
        self._rejected = {each.question: "protocol" for each in still_open if each.question in self._rejected}
        known = {stored.asked.id for stored in record.open_questions()} | self._rejected.keys()
        for standing in still_open[: limits.OPEN_QUESTIONS]:
            if members is not None and standing.question not in known and standing.HasField("ask"):
                self._receive(standing, members)
        self._lost = []
        for stored in record.open_questions():
            if (told := standings.get(stored.asked.id)) is None:
                continue
            is_current = members is not None and stored.asked.fingerprint == members.fingerprint
            if told.state == UNKNOWN and is_current:
                self._lost.append(stored.asked.entry)
            elif told.state != OPEN:
                lists = filter(None, (members, record.earlier_members()))
                asked_of = next((each for each in lists if each.fingerprint == stored.asked.fingerprint), None)
                self._answering.close(stored, told, asked_of, policy)
            elif obstacle:
                self._answering.hold(stored, fault, obstacle)
            elif members is not None and is_current:
                self._answering.attend(stored, members, policy, is_awaited=self._site in told.awaited)

    def run(self, *, wait: bool) -> None:
        """Answer questions until the process is stopped or, without `wait`, until nothing more is due."""
        retrying, seen, roll_call, last = Retrying(self._transport, self._observer), b"", 0, None
        repeats = 0
        while True:
            visit = self._visit(seen if wait else b"", roll_call)
            items = retrying.run(lambda: self._transport.sync(visit), wait=wait)  # noqa: B023 (it is called at once)
            if retrying.reset():
                self._answering.reconnect()
            news = News.read(items, self._record.charter, self._members)
            seen, roll_call = news.overview.digest, news.overview.roll_call * wait
            repeats = repeats + 1 if (visit, seen) == last else 0
            if not wait and repeats > self._answering.is_due_again:
                break
            last, self._answering.is_due_again = (visit, seen), False
            self._act(news)
        questions = self._record.open_questions()
        if self._obstacle or questions:
            untrusted = sum(each.hold == NO_TRUST for each in questions)
            pending = sum(each.state == PENDING and each.hold != NO_TRUST for each in questions)
            stopped = sum(bool(each.hold and each.fault) for each in questions)
            raise WaitingError(
                f"Open questions: {len(questions)}.",
                f"{pending} await this site's approval: see `gramfed questions`." if pending else "",
                Remedy(f"{untrusted} cannot go on without trust in the members. To give it", TRUST)
                if untrusted
                else "",
                f"{stopped} are held by a fault here, which `gramfed questions` shows." if stopped else "",
                self._transport.next_step(),
            )
