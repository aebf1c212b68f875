"""The analyst's page and the coordinator's."""

import os
import re
from pathlib import Path

from starlette.responses import Response

from gramfed.console.results import result_pages
from gramfed.console.visit import NotFoundError, Visit, go, page, url_of
from gramfed.operations import administration, overview
from gramfed.operations.matching import wanted_columns
from gramfed.operations.participation import APPROVED, Participation
from gramfed.operations.result_files import RESULT
from gramfed.render.next_move import next_move, question_progress
from gramfed_coordinator.registry import is_consortium
from gramfed_coordinator.status import ConsortiumStatus
from gramfed_core import limits
from gramfed_core.errors import PlanError, worded
from gramfed_core.invitation import ANALYST
from gramfed_core.plan import Plan, plan_text
from gramfed_core.portable import file_stem
from gramfed_core.storage import read_limited


def _analyst(visit: Visit) -> Participation:
    study = visit.participation()
    if not study.is_analyst:
        raise NotFoundError
    return study


def _faulty_line(plan: str, error: str) -> str:
    """Return the line of a plan that a TOML error names, with its number."""
    named = re.search(r"\(at line (\d+), column", error)
    lines = dict(enumerate(plan.splitlines(), 1))
    return f"{named[1]}: {lines[int(named[1])]}" if named and int(named[1]) in lines else ""


def show_asking(visit: Visit, checked: Plan | None = None) -> Response:
    study = _analyst(visit)
    now = overview.overview(study.client()) if study.choices.decision else None
    return visit.show(
        "ask",
        study=study,
        now=now,
        stated=checked and plan_text(checked),
        doubts=overview.unknown_columns(study.client(), checked) if checked else [],
        line=_faulty_line(study.choices.draft, worded(visit.error)),
        wanted=wanted_columns(study.invitation.plan.question, is_codebook=True),
        progress=question_progress,
        derived=overview.from_earlier(study.client()),
    )


def ask(visit: Visit) -> Response:
    study, action = _analyst(visit), visit.field("do")
    if action == "enrol":
        study.choose_route(visit.field("address"), visit.field("proxy"), visit.field("ca"))
        study.choose(decision=APPROVED)
    elif action == "cancel":
        overview.cancel(study.client(), visit.field("question"))
    else:
        text = visit.field("plan")
        study.choose(draft=text)
        if not text:
            raise PlanError("Write a plan first. The grey text in the field is an example.")
        if action == "check":
            return show_asking(visit, overview.checked_plan(study.client(), text))
        if folder := overview.ask_without_waiting(
            study.client(), text, visit.field("batch"), fresh=bool(visit.field("fresh"))
        ):
            return go(url_of(study.home, "results", folder.name))
    return go(url_of(study, "ask"))


def _folder(visit: Visit) -> Path:
    if visit.console.folder is None:
        raise NotFoundError
    return visit.console.folder


def _status(visit: Visit) -> ConsortiumStatus:
    if not isinstance(now := administration.status(_folder(visit)), ConsortiumStatus):
        raise NotFoundError
    return now


def show_coordinator(visit: Visit) -> Response:
    folder = _folder(visit)
    facts = {"folder": folder, "is_running": administration.is_running(folder)}
    if is_consortium(folder):
        return visit.show("coordinator", now=_status(visit), progress=question_progress, **facts)
    now = administration.status(folder)
    return visit.show(
        "study_status", now=now, next_move=next_move(now), has_result=os.path.isfile(folder / RESULT), **facts
    )


def ask_as(visit: Visit) -> Response:
    """Open an analyst's invitation from the coordinator's own folder."""
    name = visit.field("analyst")
    if name not in (member.name for member in _status(visit).members if member.role == ANALYST):
        raise NotFoundError
    path = _folder(visit) / "invitations" / f"{file_stem(name)}.invite"
    study = Participation.open(read_limited(path, 2 * limits.PLAN_BYTES), str(path), visit.console.home)
    return go(url_of(study, "ask"))


def _of_question(visit: Visit) -> Path:
    for question in _status(visit).questions:
        if question.id == visit.named("id"):
            return Path(question.folder)
    raise NotFoundError


PAGES = [
    page("/study/{key}/ask", show_asking, ask),
    page("/coordinator", show_coordinator, ask_as),
    *result_pages("/coordinator/result", _folder),
    *result_pages("/coordinator/questions/{id}", _of_question),
]
