"""The coordinator's process: creating or resuming a study, and running it to its end."""

import asyncio
import contextlib
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Protocol

from gramfed.operations.grpc_setup import prepare_grpc
from gramfed.operations.result_files import check_folder
from gramfed.operations.steering import conclude
from gramfed.operations.verify import CHECKSUMS, verify
from gramfed_coordinator.exchange import write_replies
from gramfed_coordinator.log_writer import LogWriter
from gramfed_coordinator.registry import create_study, has_started
from gramfed_coordinator.status import Observer
from gramfed_core import limits
from gramfed_core.address import Address
from gramfed_core.engine.outline import Outline
from gramfed_core.errors import GramfedError, PlanError
from gramfed_core.names import quoted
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
        Outline(plan.question).check_size(len(plan.roster.sites))
    return plan


def _is_same(running: Plan, path: Path | None, sites: Sequence[str]) -> bool:
    if path is None:
        return tuple(sites) in ((), running.roster.sites)
    return read_study_plan(path, sites, running.roster.sites) == running


def _check_resumption(running: Plan, folder: Path, path: Path | None, sites: Sequence[str]) -> Path | None:
    """Refuses flags that ask for another study. Returns the default plan's path if only that file does."""
    if not _is_same(running, path, sites):
        raise PlanError(
            f"{folder} holds the study {quoted(running.question.name)}, with another plan or other sites, and the "
            "sites approved that one. To resume it, leave out --plan and --sites. For a new study, name a new --dir."
        )
    with contextlib.suppress(PlanError):
        if path or not os.path.isfile(DEFAULT_PLAN) or _is_same(running, DEFAULT_PLAN, running.roster.sites):
            return None
    return DEFAULT_PLAN


class HostObserver(Observer, Protocol):
    """Is told how a hosted study goes, from its creation to the coordinator's exit."""

    def created(self, plan_path: Path | None) -> None: ...

    def resumed(self, folder: Path, unused_plan: Path | None) -> None: ...

    def upgraded(self, notice: str) -> None: ...

    def ended(self, outcome: Result | GramfedError, replies: Sequence[Path]) -> None: ...

    def stopped(self, untold: Sequence[str]) -> None: ...


def host(
    folder: Path,
    plan_path: Path | None,
    sites: Sequence[str],
    listen: Address | None,
    dialled: Address | None,
    observer: HostObserver,
    *,
    stay: bool,
) -> Result:
    """Run until every site has the outcome."""
    is_new = not has_started(folder)
    if is_new and plan_path is None and os.path.lexists(DEFAULT_PLAN):
        plan_path = DEFAULT_PLAN
    plan = read_study_plan(plan_path, sites) if is_new else None
    if is_new:
        check_folder(folder, [CHECKSUMS])
    make_folder(folder)
    with folder_lock(folder, "coordinator"):
        if plan is not None and not has_started(folder):
            create_study(folder, plan)
        with LogWriter(folder, may_restart=True) as writer:
            if is_new:
                observer.created(plan_path)
            else:
                observer.resumed(folder, _check_resumption(plan_of(writer.charter), folder, plan_path, sites))
            if writer.restart_notice:
                observer.upgraded(writer.restart_notice)
            if writer.earlier_release:
                saved = verify(folder).result
                observer.upgraded(
                    f"The study ended under {writer.earlier_release}. Its saved result is not recomputed."
                )
                observer.ended(saved, [])
                return saved
            prepare_grpc()
            from gramfed_coordinator.server import serve

            def finish(study: Study) -> Result | GramfedError:
                replies, outcome = write_replies(writer), conclude(study, writer)
                observer.ended(outcome, replies)
                return outcome

            outcome = asyncio.run(serve(writer, listen, dialled, observer, finish, stay=stay))
            told = {*writer.registry.with_outcome(), *writer.declined()}
    observer.stopped([site for site in writer.charter.roster.sites if site not in told])
    if isinstance(outcome, GramfedError):
        raise outcome
    return outcome
