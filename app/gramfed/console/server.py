"""The console's pages on a port of the loopback interface."""

import contextlib
import os
import secrets
import socket
import threading
import webbrowser
from collections.abc import Callable
from pathlib import Path

import uvicorn
from starlette.applications import Starlette
from starlette.routing import Mount
from starlette.staticfiles import StaticFiles

from gramfed.console import approval, consortium, data_steps, policy, questions, remedies, results, start
from gramfed.console.guard import Guard
from gramfed.console.visit import Console, not_found, page
from gramfed_coordinator.registry import has_started
from gramfed_core.errors import GramfedError, NetworkError, StorageError


def application(console: Console) -> Starlette:
    modules = (start, data_steps, approval, policy, questions, remedies, results, consortium)
    pages = [route for module in modules for route in module.PAGES]
    files = Mount("/static", StaticFiles(directory=Path(__file__).with_name("static")))
    app = Starlette(routes=[*pages, files, page("/{anything:path}", not_found)])
    app.state.console = console
    return app


def listening(port: int) -> socket.socket:
    try:
        return socket.create_server(("127.0.0.1", port))
    except OSError as error:
        cause = os.strerror(error.errno or 0)
        raise NetworkError(f"The console cannot use port {port}: {cause}. Give another --port, or none.") from None


def run(
    home: Path | None, folder: Path | None, port: int, announce: Callable[[str], None], *, opens_browser: bool
) -> None:
    """Serve the console until the process is stopped. Whatever was approved before goes on, with no browser open."""
    if folder is not None and not has_started(folder):
        raise StorageError(f"{folder} holds no study or consortium. Name the coordinator's folder with --dir.")
    console = Console(home and home.resolve(), folder and folder.resolve())
    token, ticket = secrets.token_urlsafe(32), secrets.token_urlsafe(32)
    with listening(port) as listener:
        port = listener.getsockname()[1]
        for participation in console.participations():
            with contextlib.suppress(GramfedError):  # its page says what is wrong
                console.clients.resume(participation)
        announce(f"http://127.0.0.1:{port}/?token={token}")
        if opens_browser:
            address = f"http://127.0.0.1:{port}/?token={ticket}"
            threading.Thread(target=webbrowser.open, args=[address], daemon=True).start()
        config = uvicorn.Config(
            Guard(application(console), port, token, ticket if opens_browser else ""),
            log_level="error",
            access_log=False,  # it would hold the token
            proxy_headers=False,
            server_header=False,
            lifespan="off",
            ws="none",
            timeout_graceful_shutdown=2,
        )
        uvicorn.Server(config).run([listener])
