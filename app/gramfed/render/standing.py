"""Where a study stands and what its operator can do next, in words."""

from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

from gramfed.render.progress import Narrator, awaiting
from gramfed_coordinator.exchange import Fate, Receipt
from gramfed_coordinator.status import Status
from gramfed_core.address import Address
from gramfed_core.errors import GramfedError
from gramfed_core.names import listed, quoted
from gramfed_core.need import Need, need_of_study
from gramfed_core.portable import flag
from gramfed_core.protocol.messages import Charter
from gramfed_core.result import Result

_FATES = {
    Fate.APPENDED: "The message of {site} ({kind}) is in the log.",
    Fate.REPEATED: "The message of {site} was taken in before.",
    Fate.LATE: "The message of {site} came after its step had closed, and was left out.",
    Fate.RESENT: "{site} finished the study earlier, and all its messages were taken in again.",
    Fate.DECLINED: "{site} has declined to take part.",
    Fate.OVERRIDDEN: "{site} declined in this file but has joined since, so the file was left out.",
}


def receipt_text(receipt: Receipt) -> str:
    return _FATES[receipt.fate].format(site=receipt.site, kind=receipt.kind)


def _on_declines(now: Status) -> str:
    declined, left = listed(now.declined, 200), len(now.sites) - len(now.declined)
    if now.step != "join":
        return f"Declined: {declined}."
    if not now.can_reach_min_sites:
        return (
            f"{declined} declined, which leaves {left}, and the plan's min_sites is {now.min_sites}. So the study "
            "cannot go on unless a site changes its mind and joins. To end it, run `gramfed close --give-up`, and "
            "start a new study with other sites, another plan or a lower min_sites."
        )
    when = "" if len(now.joined) >= now.min_sites else f" once {now.min_sites} have joined"
    return f"{declined} declined, and may still join. To go on without them, run `gramfed close`{when}."


def advice(now: Status) -> list[str]:
    """Return advice on what the sites have said outside the log."""
    notes = [_on_declines(now)] if now.declined and now.step != "ended" else []
    if now.finished_earlier:
        notes.append(
            f"{listed(now.finished_earlier, 200)} finished this study earlier, so this folder was restored from before "
            "its end. Have every other site run its command again, and the log is rebuilt. If that does not end the "
            "study, run `gramfed close --give-up`: the results that the sites hold stand."
        )
    return notes


def _need(now: Status) -> Need:
    return Need(now.protection, now.why_trust or "")


def _awaiting(now: Status) -> str:
    """Say who is awaited. A site without trust stops before it joins, so only this can tell the operator why."""
    line = awaiting(now.step, now.round, now.awaited)
    may_lack_trust = now.step == "join" and _need(now).is_trust
    return f"{line} This plan needs --trust-members at each site." if may_lack_trust else line


def next_move(now: Status) -> str:
    if now.step == "ended" and not now.awaited:
        line = "The study has ended. `gramfed verify` checks its result against the log."
    elif now.step == "call":
        line = "The next move is the coordinator's. If it is not running, start it with `gramfed coordinator`."
    else:
        line = _awaiting(now)
        if now.step == "join" and len(now.joined) >= now.min_sites:
            line += " `gramfed close` goes on without them."
        elif now.step == "ended":
            line += " `gramfed close --give-up` stops waiting for them."
    return "\n".join([line, *advice(now)])


def status_lines(now: Status) -> Iterator[str]:
    yield f"Study {quoted(now.study)}"
    yield from _need(now).lines()
    if now.fingerprint:
        yield f"Fingerprint: {now.fingerprint}"
    always = {"Joined": now.joined, "Submitted": now.submitted, "Awaited": now.awaited}
    if_any = {"Declined": now.declined, "Left out": now.left_out, "Withdrawn": now.withdrawn, "By files": now.by_files}
    for label, sites in (always | if_any).items():
        if sites or label in always:
            yield f"{label}: {listed(sites, 200) or 'none'}"
    yield next_move(now)


def roster_text(now: Status) -> str:
    return f"Joining has closed with {listed(now.joined, 200)}. Left out: {listed(now.left_out, 200) or 'none'}."


def closing_text(now: Status) -> str:
    return "The study has ended." if now.step == "ended" else "`gramfed status` shows how it goes on."


def reinvited_text(is_bound: bool) -> str:
    only = " Joining has closed, so it works only from the home that the site joined with." if is_bound else ""
    return f"The old invitation is void. Send the site this one, by a safe route.{only}"


class Commentary:
    """Tells the person who runs the coordinator how the study goes. `show` gets the result once there is one."""

    def __init__(self, narrator: Narrator, show: Callable[[Result], None]) -> None:
        self._narrator, self._note, self._show = narrator, narrator.note, show
        self._fingerprint: str | None = None
        self._declined: tuple[str, ...] = ()
        self._advice: list[str] = []
        self._warning = ""

    def created(self, plan_path: Path | None) -> None:
        self._note(f"The plan: {plan_path or 'none, so the study uses the numeric columns that all sites have'}.")

    def resumed(self, folder: Path, unused_plan: Path | None) -> None:
        if unused_plan is not None:
            self._warning = (
                f"Warning: {unused_plan} is not the plan of the study in {folder}. For a new study, name a new --dir."
            )
        self._note(f"Resuming the study in {folder}. {self._warning}".strip())
        self._note("If it was restored from a backup, have each site run its command again, finished or not.")

    def listening(
        self, charter: Charter, listen: Address, dialled: Address, before: Address | None, invitations: Sequence[Path]
    ) -> None:
        reach = "this machine only; --address lets others in" if listen.is_loopback else f"sites dial {dialled}"
        self._note(f"Study {quoted(charter.name)} is listening on {listen} ({reach}).")
        if before not in (None, dialled):
            self._note(
                f"Warning: the invitations name another address. Sites must now pass {flag('--address', dialled)}."
            )
        if len(charter.roster.sites) - charter.roster.dropouts < 3:
            self._note(
                "Warning: of two sites each learns the other's sums, so each must set min_sites = 2 in its policy."
            )
        if invitations:
            self._note("\n  ".join(["Send each site its own invitation, by a safe route:", *map(str, invitations)]))
        need = need_of_study(charter)
        self._note(f"{need.sentence}\nEach site, in its invitation's folder, runs: {need.command}")

    def changed(self, now: Status) -> None:
        if returned := [site for site in self._declined if site not in now.declined and site in now.joined]:
            self._note(f"{listed(returned, 200)} joined after all.")
        if now.fingerprint != self._fingerprint:
            self._note(f"Joining has closed with {listed(now.joined, 200)}.\nFingerprint: {now.fingerprint}")
        notes = advice(now)
        for note in notes:
            if note not in self._advice:
                self._note(note)
        self._fingerprint, self._declined, self._advice = now.fingerprint, now.declined, notes
        if now.awaited:
            self._narrator.status(_awaiting(now))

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
