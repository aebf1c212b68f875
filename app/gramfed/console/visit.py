"""`Visit`: a request to the console, and how its page is drawn. Jinja escapes all that goes into a template."""

import contextlib
import re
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

from gramfed.console import printed
from gramfed.operations.background import Clients, activity_of
from gramfed.operations.membership import review_again
from gramfed.operations.participation import APPROVED, Participation
from gramfed.operations.site_paths import find_policy, new_name_warning, policy_to_edit, save_policy
from gramfed_client.home import default_homes
from gramfed_core.disclosure.policy import Policy
from gramfed_core.engine.display import with_and
from gramfed_core.errors import Advice, GramfedError, advice_of, sentences
from gramfed_core.names import fold, printable
from gramfed_core.portable import flag

_FIELDS = 50_000  # a wide table has two for each column
TEMPLATES = jinja2.Environment(
    loader=jinja2.FileSystemLoader(Path(__file__).with_name("templates")),
    autoescape=True,
    undefined=jinja2.StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
)


class NotFoundError(GramfedError):
    """The requested page, study or file does not exist."""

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
        """List the opened invitations. A damaged one is left out until it is opened again."""
        found = []
        for folder in Participation.folders(home or self.home):
            with contextlib.suppress(GramfedError):
                found.append(Participation(folder, self.clients.suspend))
        return found


def url_of(place: Participation | Path, *parts: str) -> str:
    """Return the address of a participation's page, or of a home's."""
    start = f"/study/{place.key}" if isinstance(place, Participation) else f"/home/{quote(place.name, safe='')}"
    return "/".join([start, *parts])


TEMPLATES.globals |= {"url_of": url_of, "flag": flag}
TEMPLATES.filters |= {
    "printable": lambda text: printable(re.sub(r"\s*\n", " ", str(text))),
    "blocks": printed.blocks,
    "when": printed.when,
    "fold": fold,
    "sentences": sentences,
    "with_and": with_and,
}


def _policy_of(home: Path) -> Policy | None:
    with contextlib.suppress(GramfedError):
        return find_policy(None, home)[0]
    return None


@dataclass
class Visit:
    """One HTTP request. After a refused form, it holds the error and what was entered."""

    request: Request
    form: FormData
    error: Advice = ()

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
                return Participation(folder, self.console.clients.suspend)
        raise NotFoundError

    def study_in_form(self) -> Participation | None:
        """Return the study from whose page one of the home's pages was opened, if any."""
        key = self.field("study") or self.request.query_params.get("study")
        return next((each for each in self.console.participations(self.home()) if each.key == key), None)

    def policy_file(self) -> Path:
        return policy_to_edit(self.home(), is_default=self.console.home is None)

    def change_policy(self, text: str) -> None:
        """Save the policy. A study that is under way pauses, since its approval rested on the old one."""
        console = self.console
        before = {home: _policy_of(home) for home in console.homes()}
        save_policy(text, self.policy_file())
        for home in (home for home, policy in before.items() if policy != _policy_of(home)):
            review_again(home)
            for study in (each for each in console.participations(home) if not each.invitation.role):
                if study.choices.decision == APPROVED and not activity_of(study).is_over:
                    console.clients.stop(study)
                    study.choose(decision="")

    def warning(self, study: Participation) -> Advice:
        return () if self.console.home or study.is_analyst else new_name_warning(study.invitation)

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
            "home": None,
            "console": self.console,
            "query": self.request.query_params,
        }
        text = TEMPLATES.get_template(f"{template}.html").render(shared | values)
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
                visit.error = advice_of(error)
        return show(visit)
    except (GramfedError, OSError) as error:
        visit.error = advice_of(error)
        study = None
        with contextlib.suppress(GramfedError, KeyError):  # its steps lead on, if they can be read
            study = found if (found := visit.participation()).choices else None
        response = visit.show("failed", study=study)
        response.status_code = 404 if isinstance(error, NotFoundError) else 409
        return response


def page(path: str, show: View, act: View | None = None) -> Route:
    """Route a page, whose forms are posted to its own address. If `act` refuses one, `show` gives the reason."""

    async def endpoint(request: Request) -> Response:
        if request.method != "POST":
            return await run_in_threadpool(_answer, Visit(request, FormData()), show, None)
        async with request.form(max_files=1, max_fields=_FIELDS) as form:
            return await run_in_threadpool(_answer, Visit(request, form), show, act)

    return Route(path, endpoint, methods=["GET", "POST"] if act else ["GET"])
