"""Access control: the console answers only a browser on this machine that has the token, and no other origin."""

import secrets

from starlette.datastructures import MutableHeaders
from starlette.requests import Request
from starlette.responses import PlainTextResponse
from starlette.types import ASGIApp, Message, Receive, Scope, Send

_HEADERS = {
    "content-security-policy": (
        "default-src 'none'; style-src 'self'; script-src 'self'; img-src 'self'; connect-src 'self'; "
        "form-action 'self'; base-uri 'none'; frame-ancestors 'none'"
    ),
    "x-content-type-options": "nosniff",
    "x-frame-options": "DENY",
    "referrer-policy": "same-origin",  # under "no-referrer", a browser sends its own forms with the origin null
    "cross-origin-resource-policy": "same-origin",
    "cross-origin-opener-policy": "same-origin",
    "cache-control": "no-store",  # the pages show rows
}
_ADVICE = "Open the whole address that `gramfed console` printed when it last started. It changes at each start."


def _is_same(given: str | None, secret: str) -> bool:
    return bool(given and secret) and secrets.compare_digest(str(given).encode(errors="replace"), secret.encode())


class Guard:
    """The check before every page and file. The token comes in the address once, and in a cookie from then on.

    The `ticket` does the same only once. It goes on the browser's command line, which other users can read.
    """

    def __init__(self, app: ASGIApp, port: int, token: str, ticket: str = "") -> None:
        self._app, self._token, self._ticket = app, token, ticket
        self._hosts = {f"{name}:{port}".removesuffix(":80") for name in ("127.0.0.1", "localhost")}
        self._cookie = f"gramfed-{port}"

    def _refusal(self, request: Request, brings_token: bool) -> str:
        host = request.headers.get("host", "").lower()
        if host not in self._hosts:  # a name that someone else's server has pointed at this machine
            return "The console answers only at 127.0.0.1 and localhost."
        is_elsewhere = request.headers.get("sec-fetch-site", "none") not in ("none", "same-origin")
        is_opening = brings_token and request.method == "GET"
        if request.headers.get("origin", f"http://{host}") != f"http://{host}" or (is_elsewhere and not is_opening):
            return "The console does not answer other sites' pages."
        if not (brings_token or _is_same(request.cookies.get(self._cookie), self._token)):
            return "The console needs its token."
        return ""

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            return
        request = Request(scope)
        given = request.query_params.get("token")
        has_ticket = _is_same(given, self._ticket)
        brings_token = has_ticket or _is_same(given, self._token)
        refusal = self._refusal(request, brings_token)
        if has_ticket and not refusal:
            self._ticket = ""

        async def guarded(message: Message) -> None:
            if message["type"] == "http.response.start":
                headers = MutableHeaders(scope=message)
                for name, value in _HEADERS.items():
                    headers.setdefault(name, value)
                if brings_token and not refusal:
                    headers.append("set-cookie", f"{self._cookie}={self._token}; Path=/; HttpOnly; SameSite=Strict")
            await send(message)

        await (PlainTextResponse(f"{refusal} {_ADVICE}\n", 403) if refusal else self._app)(scope, receive, guarded)
