"""Whom a study or a question waits for, and what the operator can do about it. The console shows this too."""

from collections.abc import Iterator

from gramfed.render.progress import awaiting
from gramfed_coordinator.status import ConsortiumStatus, QuestionStatus, Status, StudyStatus
from gramfed_core.consortium.asked import OPEN
from gramfed_core.consortium.holds import explain_holds
from gramfed_core.disclosure.protection import TRUSTED
from gramfed_core.errors import Advice, Remedy
from gramfed_core.names import listed


def _give_up(when: str) -> Remedy:
    return Remedy(when, "give-up", command="gramfed close")


def _on_declines(now: StudyStatus) -> Advice:
    declined, left = listed(now.declined, 200), len(now.sites) - len(now.declined)
    if now.step != "join":
        return (f"Declined: {declined}.",)
    if not now.can_reach_min_sites:
        return (
            f"{declined} declined, which leaves {left}, and the plan's min_sites is {now.min_sites}. So the study "
            "cannot go on unless a site changes its mind and joins. A new study could have other sites, another plan "
            "or a lower min_sites.",
            _give_up("To end this one"),
        )
    when = "" if len(now.joined) >= now.min_sites else f" once {now.min_sites} have joined"
    return (f"{declined} declined, and may still join. To go on without them, run `gramfed close`{when}.",)


def notices(now: StudyStatus) -> Iterator[Advice]:
    """Yield advice on what the log does not record: a site has declined, or the folder was restored from a backup."""
    if now.declined and now.step != "ended":
        yield _on_declines(now)
    if now.finished_earlier:
        yield (
            f"{listed(now.finished_earlier, 200)} finished this study earlier, so this folder was restored from before "
            "its end. The results that the sites hold stand. Have every other site run its command again, and the log "
            "is rebuilt.",
            _give_up("If that does not end the study"),
        )


def awaited_sites(now: StudyStatus) -> str:
    """Say who is awaited. A site without trust stops before it joins, so only this can tell the operator why."""
    line = awaiting(now.step, now.round, now.awaited)
    may_lack_trust = now.step == "join" and now.protection == TRUSTED
    return f"{line} This plan needs each site to trust the members." if may_lack_trust else line


def next_move(now: Status) -> Advice:
    if isinstance(now, ConsortiumStatus):
        return (f"Open questions: {sum(each.state == OPEN for each in now.questions)}. `gramfed status` lists them.",)
    parts: list[str | Remedy]
    if now.step == "ended" and not now.awaited:
        parts = ["The study has ended. `gramfed verify` checks its result against the log."]
    elif now.step == "call":
        parts = ["The next move is the coordinator's. If it is not running, start it with `gramfed coordinator`."]
    else:
        parts = [awaited_sites(now)]
        if now.step == "join" and len(now.joined) >= now.min_sites:
            parts.append("`gramfed close` goes on without them.")
        elif now.step == "ended":
            parts.append(_give_up("To stop waiting for them"))
    return *parts, *(part for notice in notices(now) for part in ("\n", *notice))


def question_progress(question: QuestionStatus) -> Advice:
    """Say whom an open question waits for and why, or how a closed one ended."""
    declines = [f"{site} declined ({rule})." for site, rule in question.declined.items()]
    if question.state == OPEN:
        step = "approve" if question.step == "join" else question.step or ""
        return awaiting(step, question.round, question.awaited), *explain_holds(question.held), *declines
    return *declines, question.reason or question.folder
