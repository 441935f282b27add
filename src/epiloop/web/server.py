"""`serve`: the explorer's routes. This process only passes messages, so no job can hold up the page."""

import asyncio
import contextlib
import functools
import ipaddress
import socket
import threading
import time
import tomllib
import webbrowser
from collections.abc import Awaitable, Callable
from importlib.resources import files
from pathlib import Path

import uvicorn
from fastapi import FastAPI, Request, Response
from fastapi.responses import FileResponse
from fastapi.staticfiles import StaticFiles
from starlette import types
from starlette.requests import ClientDisconnect

from epiloop.arguments import require
from epiloop.errors import EpiloopError, InputError, warn
from epiloop.model.loading.library import models
from epiloop.model.toml.document import CATALOG, DISEASES, disease_names
from epiloop.web.guard import OriginGuard, refusal
from epiloop.web.messages import Limits, failure
from epiloop.web.pool import Pool, Send
from epiloop.web.recent import RecentResults

_STATIC = Path(__file__).parent / "static"
_WORKERS_A_POOL = 2
_RECENT_BYTES = 100_000_000
# Long tasks have their own workers, so that sliders never wait for them.
_QUICK = ("describe", "run", "stability", "scenario", "example", "number", "date", "offer")
_WITH_UPLOAD = ("survey", "read", "assess", "forecast", "rt", "nowcast", "fit")
_LONG = ("analyze", "stress", "numbers", "diagram", *_WITH_UPLOAD)


def serve(port: int = 8000, *, host: str = "127.0.0.1", browser: bool = False) -> None:
    """Serve the explorer, a web page for trying models, policies and data, until interrupted.

    Parameters
    ----------
    port
        The port to listen on; 0 takes any free one.
    host
        The address to listen on. The default serves this machine alone. There is no password.
    browser
        Whether to open the page in a browser.

    Returns
    -------
    None
        After Ctrl-C.

    Examples
    --------
    >>> epiloop.serve(8000, browser=True)  # doctest: +SKIP
    The explorer is at http://127.0.0.1:8000/  (Ctrl-C stops it)
    """
    with Explorer(host, port, Limits()) as explorer, contextlib.suppress(KeyboardInterrupt):
        print(f"The explorer is at {explorer.url}  (Ctrl-C stops it)", flush=True)
        if browser:
            webbrowser.open(explorer.url)
        while explorer.thread.is_alive():
            time.sleep(0.2)  # an interrupted `join` would take the thread for ended


class Explorer:
    """Serves within a `with` block. It has a thread of its own, since a notebook's has an event loop already."""

    def __init__(self, host: str, port: int, limits: Limits) -> None:
        require("port", port, 0, 65535, whole=True)
        family = socket.AF_INET6 if ":" in host else socket.AF_INET
        try:
            self._socket = socket.create_server((host, int(port)), family=family)
        except (OSError, TypeError) as error:
            cause = str(getattr(error, "strerror", None) or error).partition(" (while")[0]
            hint = "Choose another with --port; 0 takes any free one."
            raise InputError("X004", f"cannot listen on {host}, port {port}: {cause}", hint=hint) from None
        # Without this, each answer would wait 40 ms for the acknowledgement of its headers.
        self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        bound, port = self._socket.getsockname()[:2]
        address = ipaddress.ip_address(bound)
        if not address.is_loopback:
            warn("the explorer has no password: whoever can reach this machine can make it compute")
        shown = "localhost" if address.is_unspecified else f"[{bound}]" if ":" in bound else bound
        self.url = f"http://{shown}:{port}/"
        self.thread = threading.Thread(target=lambda: asyncio.run(self._serve(host, limits)), daemon=True)
        self._stopping = threading.Event()

    def __enter__(self) -> "Explorer":
        self.thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._stopping.set()
        self.thread.join()
        self._socket.close()

    async def _serve(self, host: str, limits: Limits) -> None:
        quick = Pool(_WORKERS_A_POOL, limits)
        long = Pool(_WORKERS_A_POOL, limits)
        app = OriginGuard(_routes(dict.fromkeys(_QUICK, quick) | dict.fromkeys(_LONG, long), limits), host)
        config = uvicorn.Config(
            app, log_config=None, lifespan="off", ws="none", proxy_headers=False, timeout_graceful_shutdown=2
        )
        server = uvicorn.Server(config)
        await quick.add_worker()
        serving = asyncio.create_task(server.serve([self._socket]))
        while not (self._stopping.is_set() or serving.done()):
            await asyncio.sleep(0.1)
        server.should_exit = True
        await asyncio.gather(quick.close(), long.close(), serving)


class _Events(Response):
    """An answer, line by line. A client that goes away has cancelled the work."""

    def __init__(self, work: Callable[[Send], Awaitable[bytes]]) -> None:
        self.work = work
        self.background = None

    async def __call__(self, scope: types.Scope, receive: types.Receive, send: types.Send) -> None:
        async def send_line(line: bytes, more: bool = True) -> None:
            await send({"type": "http.response.body", "body": line, "more_body": more})

        headers = [(b"content-type", b"application/x-ndjson")]
        await send({"type": "http.response.start", "status": 200, "headers": headers})
        working = asyncio.ensure_future(self.work(send_line))
        leaving = asyncio.ensure_future(receive())
        try:
            await asyncio.wait([working, leaving], return_when=asyncio.FIRST_COMPLETED)
            if working.done():
                await send_line(working.result(), more=False)
        except EpiloopError as error:
            await send_line(failure(error), more=False)
        finally:
            working.cancel()
            leaving.cancel()


def _routes(pools: dict[str, Pool], limits: Limits) -> FastAPI:
    app = FastAPI(openapi_url=None)
    app.mount("/static", StaticFiles(directory=_STATIC))
    scripts = StaticFiles(directory=str(files("plotly") / "package_data"))
    slots = asyncio.Semaphore(limits.at_once)
    recent = RecentResults(_RECENT_BYTES)

    @app.get("/")
    def page() -> Response:
        return FileResponse(_STATIC / "index.html")

    @app.get("/plotly.js")
    async def plotly(request: Request) -> Response:
        # As a static file, its megabytes are not sent again to a browser that has them.
        return await scripts.get_response("plotly.min.js", request.scope)

    @app.get("/api/start")
    @functools.cache
    def start() -> dict[str, object]:
        from epiloop.views.style import COLOURS

        catalog = [
            {**vars(each), "text": (CATALOG / f"{each.name}.toml").read_text(encoding="utf-8")}
            for each in models()
        ]
        diseases = [
            {"name": name, "about": tomllib.loads((DISEASES / f"{name}.toml").read_text("utf-8"))["about"]}
            for name in disease_names()
        ]
        return {"catalog": catalog, "diseases": diseases, "colours": COLOURS, "limits": vars(limits)}

    @app.post("/api/{task}")
    async def ask(task: str, request: Request) -> Response:
        if task not in pools:
            return refusal(404, "there is no such task")
        if slots.locked():
            return refusal(503, f"{limits.at_once} requests are waiting already", "X003")
        most = limits.question + limits.upload * (task in _WITH_UPLOAD)
        async with slots:
            body = await _body(request, most)
        if body is None or body.find(b"\n", 0, limits.question) < 0 < len(body) - limits.question:
            sizes = (
                f"{limits.upload / 1e6:g} MB for a data file, and {limits.question / 1e6:g} MB for a model"
            )
            return refusal(413, f"the request is over the limit of {sizes}")

        async def work(send: Send) -> bytes:
            async with slots:
                return await recent.answer(task, body, lambda: pools[task].ask(task, body, send))

        return _Events(work)

    return app


async def _body(request: Request, most: int) -> bytes | None:
    """None for one that is too long, whatever length it declared, or that was broken off."""
    if int(request.headers.get("content-length", 0)) > most:
        return None
    body = bytearray()
    try:
        async for chunk in request.stream():
            body += chunk
            if len(body) > most:
                return None
    except ClientDisconnect:
        return None
    return bytes(body)
