"""What every page is given, and how it is drawn. Jinja escapes all that goes into a template."""

import contextlib
import threading
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any
from urllib.parse import quote

import jinja2
from starlette.concurrency import run_in_threadpool
from starlette.datastructures import FormData, UploadFile
from starlette.requests import Request
from starlette.responses import HTMLResponse, RedirectResponse, Response
from starlette.routing import Route

from gramfed.console import wording
from gramfed.operations.background import Clients
from gramfed.operations.participation import Participation
from gramfed.operations.site_paths import new_name_warning
from gramfed_client.home import default_homes
from gramfed_core.engine.display import with_and
from gramfed_core.errors import GramfedError
from gramfed_core.names import printable
from gramfed_core.portable import flag

_FIELDS = 50_000  # a wide table has two for each column
_TEMPLATES = jinja2.Environment(
    loader=jinja2.FileSystemLoader(Path(__file__).with_name("templates")),
    autoescape=True,
    undefined=jinja2.StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
)


class NotFoundError(GramfedError):
    """An address names nothing."""

    def __init__(self) -> None:
        super().__init__("There is no such page here. It may belong to another home, or the address is incomplete.")


@dataclass
class Console:
    """One run of `gramfed console`."""

    home: Path | None = None
    folder: Path | None = None  # a coordinator's
    clients: Clients = field(default_factory=Clients)
    acting: threading.Lock = field(default_factory=threading.Lock)  # one form at a time

    def homes(self) -> list[Path]:
        opened = (folder.parents[1] for folder in Participation.folders(self.home))
        return [self.home] if self.home else sorted({*default_homes(), *opened})

    def participations(self, home: Path | None = None) -> list[Participation]:
        """A damaged one is left out, and comes back when its invitation is opened again."""
        found = []
        for folder in Participation.folders(home or self.home):
            with contextlib.suppress(GramfedError):
                found.append(Participation(folder))
        return found


def url_of(place: Participation | Path, *parts: str) -> str:
    """Return the address of a participation's page, or of a home's."""
    start = f"/study/{place.key}" if isinstance(place, Participation) else f"/home/{quote(place.name, safe='')}"
    return "/".join([start, *parts])


_TEMPLATES.globals |= {"url_of": url_of, "flag": flag}
_TEMPLATES.filters |= {"plain": wording.plain, "printable": printable, "blocks": wording.blocks, "when": wording.when}
_TEMPLATES.filters["with_and"] = with_and


@dataclass
class Visit:
    """One request. After a form that was refused, it has the error and what was entered."""

    request: Request
    form: FormData
    error: str = ""

    @property
    def console(self) -> Console:
        console: Console = self.request.app.state.console
        return console

    def named(self, name: str) -> str:
        return str(self.request.path_params[name])

    def field(self, name: str) -> str:
        value = self.form.get(name)
        return value.replace("\r\n", "\n").strip() if isinstance(value, str) else ""

    def upload(self, name: str) -> UploadFile | None:
        value = self.form.get(name)
        return value if isinstance(value, UploadFile) and value.filename else None

    def participation(self) -> Participation:
        for folder in Participation.folders(self.console.home):
            if folder.name == self.named("key"):
                return Participation(folder)
        raise NotFoundError

    def warning(self, study: Participation) -> str:
        return "" if self.console.home or study.is_analyst else new_name_warning(study.invitation)

    def home(self) -> Path:
        for home in self.console.homes():
            if home.name == self.named("home"):
                return home
        raise NotFoundError

    def show(self, template: str, /, **values: Any) -> Response:
        shared: dict[str, Any] = {
            "error": self.error,
            "form": self.form,
            "here": quote("/" + self.request.scope["path"].lstrip("/")),
            "study": None,
        }
        shared |= {"console": self.console, "saved": "saved" in self.request.query_params}
        text = _TEMPLATES.get_template(f"{template}.html").render(shared | values)
        return HTMLResponse(text.encode(errors="replace"), 422 if self.error else 200)


def go(address: str) -> Response:
    return RedirectResponse(address, 303)


def not_found(visit: Visit) -> Response:
    raise NotFoundError


View = Callable[[Visit], Response]


def _answer(visit: Visit, show: View, act: View | None) -> Response:
    try:
        if act is not None:
            try:
                with visit.console.acting:
                    return act(visit)
            except (GramfedError, OSError) as error:
                visit.error = str(error)
        return show(visit)
    except (GramfedError, OSError) as error:
        visit.error = str(error)
        study = None
        with contextlib.suppress(GramfedError, KeyError):  # its steps lead on, if they can be read
            study = found if (found := visit.participation()).choices else None
        response = visit.show("failed", study=study)
        response.status_code = 404 if isinstance(error, NotFoundError) else 409
        return response


def page(path: str, show: View, act: View | None = None) -> Route:
    """Its forms are posted to its own address. If `act` refuses one, the page is shown again with the reason."""

    async def endpoint(request: Request) -> Response:
        if request.method != "POST":
            return await run_in_threadpool(_answer, Visit(request, FormData()), show, None)
        async with request.form(max_files=1, max_fields=_FIELDS) as form:
            return await run_in_threadpool(_answer, Visit(request, form), show, act)

    return Route(path, endpoint, methods=["GET", "POST"] if act else ["GET"])
