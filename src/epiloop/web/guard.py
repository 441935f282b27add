"""Who is answered: only the explorer's own page, under a name that another site cannot take over."""

import ipaddress
import re

from starlette.datastructures import Headers, MutableHeaders
from starlette.responses import Response
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from epiloop.errors import InputError
from epiloop.web.messages import failure

_HEADERS = {
    # Plotly writes styles into the page. A style can load nothing from elsewhere, under this policy.
    "content-security-policy": (
        "default-src 'none'; script-src 'self'; style-src 'self' 'unsafe-inline'; img-src 'self' data:; "
        "connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'"
    ),
    "cross-origin-resource-policy": "same-origin",
    "cross-origin-opener-policy": "same-origin",
    "referrer-policy": "same-origin",
    "x-content-type-options": "nosniff",
    "cache-control": "no-cache",
}


def refusal(status: int, message: str, code: str = "X002") -> Response:
    return Response(failure(InputError(code, message)), status, media_type="application/json")


class OriginGuard:
    def __init__(self, app: ASGIApp, host: str) -> None:
        self.app = app
        self.names = {"localhost", host.lower()}

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        async def with_headers(message: Message) -> None:
            if message["type"] == "http.response.start":
                MutableHeaders(scope=message).update(_HEADERS)
            await send(message)

        problem = scope["type"] == "http" and self._problem(scope)
        await (refusal(403, problem) if problem else self.app)(scope, receive, with_headers)

    def _problem(self, scope: Scope) -> str | None:
        headers = Headers(scope=scope)
        host = headers.get("host", "").lower()
        if not self._is_ours(host, scope["server"][0]):
            return "the explorer does not serve this host name"
        is_foreign = headers.get("origin", f"http://{host}").lower() != f"http://{host}"
        from_elsewhere = headers.get("sec-fetch-site", "none") not in ("none", "same-origin")
        # A link from another site may open the page, and do no more.
        if is_foreign or (from_elsewhere and (scope["method"], scope["path"]) != ("GET", "/")):
            return "the explorer answers only its own page"
        return None

    def _is_ours(self, host: str, listening_at: str) -> bool:
        """Any port will do, since a tunnel may change it."""
        if not (found := re.fullmatch(r"(?:\[([^]]+)\]|([^:]+))(?::\d+)?", host)):
            return False
        name = found[1] or found[2]
        try:
            return ipaddress.ip_address(name).is_loopback or name == listening_at
        except ValueError:
            return name in self.names
