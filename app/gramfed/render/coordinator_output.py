"""What the coordinator's commands print: the status, the receipts for files, and a running commentary."""

from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

from gramfed.render.next_move import awaited_sites, next_move, notices, question_progress
from gramfed.render.progress import Narrator
from gramfed_coordinator.exchange import FileOutcome, Receipt
from gramfed_coordinator.status import ConsortiumStatus, MemberStatus, QuestionStatus, Status, StudyStatus
from gramfed_core.address import Address
from gramfed_core.consortium.asked import OPEN, SHORT_ID
from gramfed_core.disclosure.protection import MATRIX, TRUSTED
from gramfed_core.errors import (
    GramfedError,
    worded,
)
from gramfed_core.invitation import ANALYST, SITE
from gramfed_core.names import listed, quoted
from gramfed_core.need import Need, need_of_study
from gramfed_core.plan import plan_of
from gramfed_core.portable import flag
from gramfed_core.protocol.messages import Charter
from gramfed_core.result import Result

STUDY, CONSORTIUM = "Study", "Consortium"
CHANGED = "The members get a new fingerprint, which each site must accept."
_SHOWN = 30  # of the closed questions
_FILE_OUTCOMES = {
    FileOutcome.APPENDED: "The message of {site} ({kind}) is in the log.",
    FileOutcome.REPEATED: "The message of {site} was taken in before.",
    FileOutcome.LATE: "The message of {site} came after its step had closed, and was left out.",
    FileOutcome.RESENT: "{site} finished the study earlier, and all its messages were taken in again.",
    FileOutcome.HEARD: "The file of {site} was taken in.",
    FileOutcome.DECLINED: "{site} has declined to take part.",
    FileOutcome.OVERRIDDEN: "{site} declined in this file but has joined since, so the file was left out.",
}


def receipt_text(receipt: Receipt) -> str:
    return _FILE_OUTCOMES[receipt.outcome].format(site=receipt.site, kind=receipt.kind)


def _study_lines(now: StudyStatus) -> Iterator[str]:
    yield f"Study {quoted(now.study)}"
    yield from Need(now.protection, now.why_trust or "").lines()
    if now.fingerprint:
        yield f"Fingerprint: {now.fingerprint}"
    always = {"Joined": now.joined, "Submitted": now.submitted, "Awaited": now.awaited}
    if_any = {"Declined": now.declined, "Left out": now.left_out, "Withdrawn": now.withdrawn, "By files": now.by_files}
    for label, sites in (always | if_any).items():
        if sites or label in always:
            yield f"{label}: {listed(sites, 200) or 'none'}"
    yield worded(next_move(now))


def _presence(member: MemberStatus) -> str:
    if not member.enrolled:
        return "not enrolled"
    return "online" if member.online else f"{'by files' if member.by_files else 'away'}, last {member.last_heard}"


def _heading(question: QuestionStatus) -> str:
    return f"{question.id[:SHORT_ID]} {quoted(question.name)} from {question.analyst}: {question.state}."


def _consortium_lines(now: ConsortiumStatus) -> Iterator[str]:
    yield f"Consortium {quoted(now.consortium)}"
    yield f"Fingerprint: {now.fingerprint or 'none until all sites and an analyst have enrolled'}"
    yield from (f"  {member.name} ({member.role}): {_presence(member)}" for member in now.members)
    yield from now.notices
    closed = [question.id for question in now.questions if question.state != OPEN]
    hidden = set(closed[:-_SHOWN])
    yield f"Questions: {len(now.questions):,}" + (f", of which --json lists {len(hidden):,} more" if hidden else "")
    for each in (question for question in now.questions if question.id not in hidden):
        yield f"  {_heading(each)} {worded(question_progress(each))}"


def status_lines(now: Status) -> Iterator[str]:
    return _study_lines(now) if isinstance(now, StudyStatus) else _consortium_lines(now)


def roster_text(now: StudyStatus) -> str:
    return f"Joining has closed with {listed(now.joined, 200)}. Left out: {listed(now.left_out, 200) or 'none'}."


def closing_text(now: StudyStatus) -> str:
    return "The study has ended." if now.step == "ended" else "`gramfed status` shows how it goes on."


def reinvited_text(is_bound: bool) -> str:
    only = " Joining has closed, so it works only from the home that the site joined with." if is_bound else ""
    return f"The old invitation is void. Send the site this one, by a safe route.{only}"


def _facts(now: Status) -> list[str]:
    """Return the status lines of a running coordinator. Each is printed once, when it becomes true."""
    if isinstance(now, StudyStatus):
        closed = f"Joining has closed with {listed(now.joined, 200)}.\nFingerprint: {now.fingerprint}"
        return [closed] * bool(now.fingerprint) + list(map(worded, notices(now)))
    roles = SITE, ANALYST
    sites, analysts = ([each.name for each in now.members if each.enrolled and each.role == role] for role in roles)
    members = f"Members: sites {listed(sites, 200)}; analysts {listed(analysts, 200)}.\nFingerprint: {now.fingerprint}"
    unenrolled = [member.name for member in now.members if not member.enrolled]
    return [
        *[members] * bool(now.fingerprint),
        *[f"Not enrolled yet: {listed(unenrolled, 50)}."] * bool(unenrolled),
        *now.notices,
        *(f"Question {_heading(question)}" for question in now.questions),
    ]


class Commentary:
    """Tells the person who runs the coordinator how things go. `show` gets a study's result once there is one."""

    def __init__(self, narrator: Narrator, show: Callable[[Result], None], kind: str) -> None:
        self._narrator, self._note, self._show, self._kind = narrator, narrator.note, show, kind
        self._declined: tuple[str, ...] = ()
        self._said: list[str] = []
        self._warning = ""

    def created(self, plan_path: Path | None) -> None:
        if self._kind == STUDY:
            self._note(f"The plan: {plan_path or 'none, so the study uses the numeric columns that all sites have'}.")

    def resumed(self, folder: Path, unused_plan: Path | None) -> None:
        if unused_plan is not None:
            self._warning = (
                f"Warning: {unused_plan} is not the plan of the study in {folder}. For a new study, name a new --dir."
            )
        self._note(f"Resuming the {self._kind.lower()} in {folder}. {self._warning}".strip())
        self._note("If it was restored from a backup, have each site run its command again, finished or not.")

    def listening(
        self, charter: Charter, listen: Address, dialled: Address, before: Address | None, invitations: Sequence[Path]
    ) -> None:
        who = "site" if self._kind == STUDY else "member"
        reach = "this machine only; --address lets others in" if listen.is_loopback else f"{who}s dial {dialled}"
        self._note(f"{self._kind} {quoted(charter.name)} is listening on {listen} ({reach}).")
        if before not in (None, dialled):
            moved = f"{who.title()}s must now pass {flag('--address', dialled)}"
            self._note(f"Warning: the invitations name another address. {moved}.")
        if len(charter.roster.sites) - charter.roster.dropouts < 3:
            self._note(
                "Warning: of two sites each learns the other's sums, so each must set min_sites = 2 in its policy."
            )
        if invitations:
            self._note("\n  ".join([f"Send each {who} its own invitation, by a safe route:", *map(str, invitations)]))
        if self._kind == STUDY:
            need = need_of_study(charter)
            for assumption in plan_of(charter).question.assumptions():
                self._note(assumption)
            self._note(f"{need.sentence}\nEach site, in its invitation's folder, runs: {need.command}")
        else:
            self._note(f"An analyst runs: gramfed ask --plan FILE\nA site runs: {Need(MATRIX).command}")
            self._note(f"To answer questions beyond one matrix too, it runs: {Need(TRUSTED).command}")

    def changed(self, now: Status) -> None:
        before, self._said = self._said, _facts(now)
        for fact in (fact for fact in self._said if fact not in before):
            self._note(fact)
        if isinstance(now, StudyStatus):
            if returned := [site for site in self._declined if site not in now.declined and site in now.joined]:
                self._note(f"{listed(returned, 200)} joined after all.")
            self._declined = now.declined
            if now.awaited:
                self._narrator.status(awaited_sites(now))

    def upgraded(self, notice: str) -> None:
        self._note(notice)

    def ended(self, outcome: Result | GramfedError, replies: Sequence[Path]) -> None:
        if isinstance(outcome, GramfedError):
            self._note(f"The study has no result. {outcome}")
        else:
            self._show(outcome)
        if replies:
            self._note(f"Send the last replies to their sites: {listed(map(str, replies))}")

    def stopped(self, untold: Sequence[str]) -> None:
        if untold:
            self._note(f"Not told the outcome: {listed(untold)}. To serve it later, run: gramfed coordinator --stay")
        else:
            self._note("Every site has the outcome.")
        if self._warning:
            self._note(self._warning)  # again, since the result has pushed it off the screen
