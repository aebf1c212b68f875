"""The coordinator's process: creating or resuming a study or a consortium, and running it."""

import asyncio
import contextlib
import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Protocol

from gramfed.operations.administration import conclude, open_host
from gramfed.operations.grpc_setup import prepare_grpc
from gramfed.operations.result_files import check_folder
from gramfed.operations.verify import CHECKSUMS, verify
from gramfed_coordinator.exchange import write_replies
from gramfed_coordinator.host import Host, PortObserver
from gramfed_coordinator.registry import create_study, has_started, is_consortium
from gramfed_coordinator.status import StudyStatus
from gramfed_coordinator.study_log import StudyLog
from gramfed_core import limits
from gramfed_core.address import Address
from gramfed_core.engine.analysis import Design
from gramfed_core.engine.outline import Outline
from gramfed_core.errors import GramfedError, PlanError
from gramfed_core.invitation import ANALYST, SITE
from gramfed_core.names import quoted
from gramfed_core.need import need_of
from gramfed_core.plan import Plan, parse_plan, plan_from, plan_of, plan_text
from gramfed_core.result import Result
from gramfed_core.settings import load_toml
from gramfed_core.storage import folder_lock, make_folder, read_limited
from gramfed_core.study import Study

DEFAULT_PLAN = Path("study.toml")


def read_study_plan(path: Path | None, sites: Sequence[str], fallback: Sequence[str] = ()) -> Plan:
    table = {} if path is None else load_toml(read_limited(path, limits.PLAN_BYTES), str(path))
    plan = plan_from(table, str(path or "--sites"), sites or (() if "sites" in table else fallback))
    parse_plan(plan_text(plan), "The plan, written out in full,")
    if not plan.question.is_open:
        need_of(plan.question)
        Outline(plan.question).check_size(len(plan.roster.sites))
    return plan


def _stated(path: Path | None, sites: Sequence[str], fallback: Sequence[str], *, is_codebook: bool) -> Plan:
    """Read the plan that the flags state. A consortium's codebook is a plan with no analyses but a survey's design."""
    plan = read_study_plan(path, sites, fallback)
    kept = tuple(each for each in plan.question.analyses if isinstance(each, Design))
    return Plan(plan.roster, replace(plan.question, analyses=kept)) if is_codebook else plan


def _check_resumption(opened: Host, path: Path | None, sites: Sequence[str], analysts: Sequence[str]) -> Path | None:
    """Refuse flags that contradict the study or consortium in the folder.

    If no plan was named and the default one differs, return its path, so that the operator can be warned.
    """
    running, folder = plan_of(opened.charter), opened.registry.folder
    first = running.roster.sites
    if is_consortium(folder):
        is_same = path is None or _stated(path, first, (), is_codebook=True).question == running.question
        named = [*((name, SITE) for name in sites if name not in first), *((name, ANALYST) for name in analysts)]
        if is_same and all(opened.registry.has_had(*member) for member in named):
            return None
        raise PlanError(
            f"{folder} holds a consortium with another codebook or other members. To resume it, leave out "
            "--plan, --sites and --analysts; `gramfed members` changes the members. For a new one, name a new --dir."
        )
    if not (read_study_plan(path, sites, first) == running if path else tuple(sites) in ((), first)):
        raise PlanError(
            f"{folder} holds the study {quoted(running.question.name)}, with another plan or other sites, and the "
            "sites approved that one. To resume it, leave out --plan and --sites. For a new study, name a new --dir."
        )
    with contextlib.suppress(PlanError):
        if path or not os.path.isfile(DEFAULT_PLAN) or read_study_plan(DEFAULT_PLAN, first, first) == running:
            return None
    return DEFAULT_PLAN


class HostObserver(PortObserver, Protocol):
    """A listener that is told how a hosted study goes, from its creation to the coordinator's exit."""

    def created(self, plan_path: Path | None) -> None: ...

    def resumed(self, folder: Path, unused_plan: Path | None) -> None: ...

    def upgraded(self, notice: str) -> None: ...

    def ended(self, outcome: Result | GramfedError, replies: Sequence[Path]) -> None: ...

    def stopped(self, untold: Sequence[str]) -> None: ...


def _create(folder: Path, plan: Plan, analysts: Sequence[str]) -> None:
    if analysts:
        from gramfed_coordinator.consortium.questions import create_consortium

        create_consortium(folder, plan, analysts)
    else:
        create_study(folder, plan)


def host(
    folder: Path,
    plan_path: Path | None,
    sites: Sequence[str],
    analysts: Sequence[str] | None,
    listen: Address | None,
    dialled: Address | None,
    observer: HostObserver,
    *,
    stay: bool,
    institution: tuple[str, str] | None,
) -> Result | None:
    """Create a study, or resume one, and run it until every site has the outcome.

    Unless `analysts` is None it is a consortium, which runs until the process is stopped. `institution` is a further
    certificate to serve with, and its key.
    """
    is_new, is_study = not has_started(folder), analysts is None
    if not (is_new or is_study or is_consortium(folder)):
        raise PlanError(f"{folder} holds a study. For a consortium, name a new --dir.")
    if is_new and plan_path is None and os.path.lexists(DEFAULT_PLAN):
        plan_path = DEFAULT_PLAN
    plan = _stated(plan_path, sites, (), is_codebook=not is_study) if is_new else None
    if is_new and is_study:
        check_folder(folder, [CHECKSUMS])
    make_folder(folder)
    with folder_lock(folder, "coordinator"):
        if plan is not None and not has_started(folder):
            _create(folder, plan, () if is_study else analysts or [ANALYST])
        with open_host(folder, may_restart=True) as opened:
            if is_new:
                observer.created(plan_path)
            else:
                observer.resumed(folder, _check_resumption(opened, plan_path, sites, analysts or ()))
            if opened.restart_notice:
                observer.upgraded(opened.restart_notice)
            if opened.earlier_release:
                saved = verify(folder).result
                observer.upgraded(
                    f"The study ended under {opened.earlier_release}. Its saved result is not recomputed."
                )
                observer.ended(saved, [])
                return saved
            prepare_grpc()
            from gramfed_coordinator.server import serve

            def finish(study: Study, log: StudyLog) -> Result | GramfedError:
                replies, outcome = write_replies(opened), conclude(study, log)
                observer.ended(outcome, replies)
                return outcome

            asyncio.run(serve(opened, listen, dialled, observer, finish if is_study else conclude, stay, institution))
            now = opened.status()
            told = {*opened.registry.with_outcome(), *(now.declined if isinstance(now, StudyStatus) else ())}
    observer.stopped([site for site in opened.charter.roster.sites if site not in told])
    if isinstance(opened.outcome, GramfedError):
        raise opened.outcome
    return opened.outcome
