"""Results, their files, and the ledger."""

from collections.abc import Callable
from pathlib import Path

from starlette.responses import FileResponse, Response
from starlette.routing import Route

from gramfed.console.visit import NotFoundError, Visit, page
from gramfed.operations.approvals import stored_page
from gramfed.operations.history import ledger_of, past_results, result_files, result_folder
from gramfed.operations.result_files import REPORT, load
from gramfed.render.ledger import history
from gramfed.render.tables import result_blocks

_WIDTH = 120
# The report has its own style, and a figure may too. Neither may run or fetch anything.
_INERT = "sandbox allow-modals; default-src 'none'; style-src 'unsafe-inline'; img-src data:; frame-ancestors 'none'"


def result_pages(path: str, folder_of: Callable[[Visit], Path]) -> list[Route]:
    """Route a result's page and its files, given how to find its folder."""

    def show(visit: Visit) -> Response:
        folder = folder_of(visit)
        result, files = load(folder), [name for name in result_files(folder) if name != REPORT]
        return visit.show("result", result=result, parts=result_blocks(result, _WIDTH), folder=folder, files=files)

    def send(visit: Visit) -> Response:
        name = visit.named("file")
        file = result_files(folder_of(visit)).get(name)
        if file is None:
            raise NotFoundError
        return FileResponse(
            file, headers={"content-security-policy": _INERT}, filename=None if name == REPORT else name
        )

    return [page(path, show), page(path + "/{file}", send)]


def _in_home(visit: Visit) -> Path:
    folder = result_folder(visit.home(), visit.named("id"))
    if folder is None:
        raise NotFoundError
    return folder


def show_ledger(visit: Visit) -> Response:
    home = visit.home()
    entries = ledger_of(home)
    pages = {study_id: stored_page(home, study_id) for study_id in dict.fromkeys(e["study_id"] for e in entries[::-1])}
    approved = {study_id: sheet for study_id, sheet in pages.items() if sheet and sheet.approved_by}
    parts = history(home, entries) if entries else []
    return visit.show("ledger", home=home, finished=past_results(home), approved=approved, parts=parts)


PAGES = [page("/home/{home}/ledger", show_ledger), *result_pages("/home/{home}/results/{id}", _in_home)]
