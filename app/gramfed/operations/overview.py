"""How a consortium's questions stand, in one form for its analyst and for its coordinator."""

import contextlib
import datetime
import os
from pathlib import Path

from gramfed.operations import asking
from gramfed.operations.client import ClientOptions
from gramfed.operations.matching import wanted_columns
from gramfed.operations.result_files import RESULT, save
from gramfed.render.progress import Narrator
from gramfed_client.consortium.analyst import Analyst
from gramfed_client.consortium.record import StoredQuestion
from gramfed_coordinator.status import QuestionStatus
from gramfed_core.consortium.asked import ANSWERED, OPEN, UNKNOWN
from gramfed_core.consortium.inheritance import inherit
from gramfed_core.consortium.members import Members
from gramfed_core.engine.outline import Outline
from gramfed_core.errors import (
    Advice,
    GramfedError,
    PlanError,
    Remedy,
    StorageError,
    StudyError,
    WaitingError,
    sentences,
)
from gramfed_core.frozen import frozen
from gramfed_core.names import fold, listed, quoted, suggestion
from gramfed_core.plan import Plan, plan_keys, plan_text, read_plan
from gramfed_core.protocol import keys
from gramfed_core.storage import make_folder, write_atomically
from gramfed_proto import gramfed_pb2 as pb

_SOURCE = "The plan"
_REASON, _PLAN = "no-answer.txt", "plan.toml"


class _Quiet(Narrator):
    """A narrator that says nothing, since the page shows how things stand."""

    def note(self, *parts: str | Remedy) -> None:
        pass


@frozen
class AnalystView:
    """What an analyst knows. If the coordinator cannot be reached, that is what it last heard, and `fault` says why."""

    members: Members | None
    unenrolled: list[str]
    online: list[str]
    questions: list[QuestionStatus]
    fault: Advice


def _results(client: ClientOptions) -> Path:
    if client.out is None:
        raise StorageError("There is no folder for the results.")
    return client.out


def _collect(analyst: Analyst, question: str, folder: Path) -> None:
    """Save a closed question's result, or why it has none."""
    try:
        save(analyst.fetch(question, wait=False), folder)
    except StudyError as error:
        make_folder(folder)
        write_atomically(folder / _REASON, sentences(error.args).encode())


def _status(stored: StoredQuestion, now: pb.Standing, folder: Path) -> QuestionStatus:
    asked, when = stored.asked, datetime.datetime.fromtimestamp(stored.time, datetime.UTC).isoformat()
    state = UNKNOWN if now.state == UNKNOWN else stored.state
    reason = (folder / _REASON).read_text(encoding="utf-8") if os.path.isfile(folder / _REASON) else None
    head = asked.id, asked.charter.name, asked.analyst, asked.batch or None, when, state
    declined = dict(now.declines) if state == OPEN else {}
    progress = now.step or None, now.round, tuple(now.awaited)
    return QuestionStatus(*head, *progress, declined, reason, str(folder), dict(now.holds))


def overview(client: ClientOptions) -> AnalystView:
    """Fetch the state of each question from the coordinator, enrolling if need be, and save each answer."""
    results, fault = _results(client), Advice()
    heard = pb.Overview()
    standings: dict[str, pb.Standing] = {}
    with asking.analyst_of(client, _Quiet()) as analyst:
        try:
            news = analyst.standings()
            heard, standings = news.overview, {each.question: each for each in news.standings}
            for stored in analyst.record.questions():
                question = stored.asked.id
                has_closed = question in standings and standings[question].state not in (OPEN, UNKNOWN)
                if has_closed or (stored.state == ANSWERED and not os.path.isfile(results / question / RESULT)):
                    _collect(analyst, question, results / question)
        except GramfedError as error:
            fault = error.args
        questions = [
            _status(stored, standings.get(stored.asked.id, pb.Standing()), results / stored.asked.id)
            for stored in analyst.record.questions()
        ]
        return AnalystView(analyst.record.members(), list(heard.unenrolled), list(heard.online), questions, fault)


def checked_plan(client: ClientOptions, text: str) -> Plan:
    """Return a plan as the sites would read it, with all that it inherits. Nobody is asked."""
    with asking.analyst_of(client, _Quiet()) as analyst:
        members = analyst.record.members()
    table = {key: value for key, value in plan_keys(text, _SOURCE).items() if key != "batch"}
    sites = list(members.sites if members else client.invitation.plan.roster.sites)
    plan = inherit(client.invitation.charter, sites, table, _SOURCE)
    for site in (site for site in plan.roster.sites if site not in sites):
        raise PlanError(
            f"The plan names the site {quoted(site)}, which is no member. The sites are {listed(sites, 50)}."
        )
    if not plan.question.is_open:
        Outline(plan.question)
    return plan


def unknown_columns(client: ClientOptions, plan: Plan) -> list[str]:
    """Name each column of a plan that the codebook does not. Only the sites can tell whether they have it."""
    known = [each.name for each in wanted_columns(client.invitation.plan.question, is_codebook=True)]
    used = [each.name for each in wanted_columns(plan.question, is_codebook=False)]
    unknown = [name for name in used if fold(name) not in map(fold, known)]
    return [f"The codebook has no column {quoted(name)}.{suggestion(name, known)}" for name in unknown]


def ask_without_waiting(client: ClientOptions, text: str, batch: str, *, fresh: bool) -> Path | None:
    """Put a question. Return the result's folder if the answer is there at once, as from earlier totals."""
    stated = plan_text(checked_plan(client, text))
    with asking.analyst_of(client, _Quiet()) as analyst:
        try:
            analyst.members(wait=False)
        except WaitingError:
            raise StudyError(
                "Nothing was asked: not all sites have enrolled, or the coordinator cannot be reached. Ask again later."
            ) from None
        with contextlib.suppress(WaitingError):
            result = asking.ask(analyst, plan_keys(text, _SOURCE), _SOURCE, batch, wait=False, fresh=fresh)
            folder = _results(client) / keys.digest("answer", result.study_id or "", stated).hex()[:32]
            save(result, folder)
            write_atomically(folder / _PLAN, stated.encode())
            return folder
    return None


def from_earlier(client: ClientOptions) -> dict[str, str]:
    """Return the names of the plans that were answered at once, by their results' folders, the newest first."""
    plans = sorted(_results(client).glob(f"*/{_PLAN}"), key=os.path.getmtime, reverse=True)
    return {path.parent.name: read_plan(path).question.name for path in plans}


def cancel(client: ClientOptions, question: str) -> None:
    with asking.analyst_of(client, _Quiet()) as analyst:
        analyst.cancel(question)
