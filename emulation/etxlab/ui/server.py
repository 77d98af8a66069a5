"""Serves the page on loopback. Commands and updates travel on one WebSocket, as JSON objects.

All pages show the same bench, and time passes only while one is open. Any local user can
reach loopback, so all but the page's own files need the token that is in its address.
"""

import asyncio
import contextlib
import errno
import json
import logging
import re
import secrets
import time
from collections.abc import AsyncIterator
from pathlib import Path
from typing import NamedTuple
from urllib.parse import quote

from aiohttp import WSMsgType, web
from aiohttp.typedefs import Handler

from etxd.config.textfile import parse_json
from etxd.errors import UserError
from etxlab.scenarios.values import MAX_FILE_BYTES
from etxlab.ui.view import Json
from etxlab.ui.workbench import Workbench

STATIC = Path(__file__).parent / "static"
LOOPBACK = "127.0.0.1"
# Any port, since a tunnel may change it. A foreign name that resolves to loopback is refused.
OWN_HOST = re.compile(r"(localhost|127\.0\.0\.1|\[::1\])(:\d{1,5})?")
HEADERS = {
    "Content-Security-Policy": "default-src 'self'; frame-ancestors 'none'; base-uri 'none'",
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-cache",
}
TICK_S = 0.05
REST_S = 0.005  # between ticks however late they are, so that commands are heard
MAX_COMMAND_BYTES = 64 << 10
MAX_BACKLOG = 200  # updates that a page has not taken; beyond that it is cut off, and reconnects

log = logging.getLogger(__name__)


class Addresses(NamedTuple):
    page: str
    once: str  # leads to the page one time only, as a browser's command line is no secret


@contextlib.asynccontextmanager
async def serving(bench: Workbench, port: int) -> AsyncIterator[Addresses]:
    """Port 0 means any free one."""
    site = _Site(bench)
    runner = web.AppRunner(site.application(), access_log=None, shutdown_timeout=0.2)
    await runner.setup()
    ticker = asyncio.create_task(site.keep_time())
    try:
        try:
            await web.TCPSite(runner, LOOPBACK, port).start()
        except OSError as error:
            problem = "is in use" if error.errno == errno.EADDRINUSE else "cannot be used"
            raise UserError(
                f"port {port} {problem}; choose another with --port, or --port 0 for any"
            ) from None
        root = f"http://{LOOPBACK}:{runner.addresses[0][1]}/"
        yield Addresses(f"{root}#{site.token}", f"{root}enter?token={site.ticket}")
    finally:
        ticker.cancel()
        await runner.cleanup()
        bench.close()


@web.middleware
async def _guard(request: web.Request, handler: Handler) -> web.StreamResponse:
    host = request.headers.get("Host", "").lower()
    if not OWN_HOST.fullmatch(host):
        raise web.HTTPForbidden(text="The workbench answers only to localhost and 127.0.0.1.")
    if request.headers.get("Origin", f"http://{host}").lower() != f"http://{host}":
        raise web.HTTPForbidden(text="The workbench takes requests only from its own page.")
    try:
        return await handler(request)
    except UserError as error:
        raise web.HTTPBadRequest(text=str(error)) from None


def _demand(request: web.Request, token: str) -> None:
    given = request.query.get("token", "")
    if not (given.isascii() and secrets.compare_digest(given, token)):
        raise web.HTTPForbidden(text="Open the whole address that `etxlab ui` printed.")


async def _add_headers(_: web.Request, response: web.StreamResponse) -> None:
    response.headers.update(HEADERS)


class _Site:
    def __init__(self, bench: Workbench) -> None:
        self._bench = bench
        self.token, self.ticket = secrets.token_urlsafe(16), secrets.token_urlsafe(16)
        self._pages: dict[asyncio.Queue[str], web.Request] = {}
        self._watched = asyncio.Event()

    def application(self) -> web.Application:
        application = web.Application(middlewares=[_guard], client_max_size=MAX_FILE_BYTES)
        application.on_response_prepare.append(_add_headers)
        application.add_routes(
            [
                web.get("/", self._index),
                web.get("/enter", self._enter),
                web.get("/live", self._live),
                web.get("/catalogue", self._catalogue),
                web.get("/scenario", self._save),
                web.put("/scenario", self._open),
                web.static("/static", STATIC),
            ]
        )
        return application

    async def keep_time(self) -> None:
        while await self._watched.wait():
            began_s = time.monotonic()
            try:
                update = self._bench.tick(began_s)
            except Exception as error:  # a fault in one network must not end the server
                update = _fault(error)
                self._bench.options.playing = False
                await asyncio.sleep(1)
            if update:
                text = json.dumps(update)
                for page in list(self._pages):
                    self._tell(page, text)
            await asyncio.sleep(max(began_s + TICK_S - time.monotonic(), REST_S))

    def _tell(self, page: asyncio.Queue[str], text: str) -> None:
        if page.qsize() < MAX_BACKLOG:
            page.put_nowait(text)
        elif transport := self._pages[page].transport:
            transport.abort()

    async def _index(self, _: web.Request) -> web.StreamResponse:
        return web.FileResponse(STATIC / "index.html")

    async def _enter(self, request: web.Request) -> web.Response:
        _demand(request, self.ticket)
        self.ticket = secrets.token_urlsafe(16)
        raise web.HTTPFound(f"/#{self.token}")

    async def _catalogue(self, request: web.Request) -> web.Response:
        _demand(request, self.token)
        return web.json_response(await asyncio.to_thread(self._bench.catalogue))

    async def _save(self, request: web.Request) -> web.Response:
        _demand(request, self.token)
        name, text = self._bench.saved()
        disposition = f"attachment; filename*=UTF-8''{quote(name, safe='')}.toml"
        headers = {"Content-Disposition": disposition}
        return web.Response(text=text, content_type="application/toml", headers=headers)

    async def _open(self, request: web.Request) -> web.Response:
        _demand(request, self.token)
        name = request.query.get("name", "scenario.toml")[:200]
        try:
            data = await request.read()
        except web.HTTPRequestEntityTooLarge:
            limit = f"{MAX_FILE_BYTES >> 20} MiB"
            raise UserError(f"{name} is larger than a scenario may be ({limit})") from None
        self._bench.open_file(name, data)
        return web.Response(status=204)

    async def _live(self, request: web.Request) -> web.WebSocketResponse:
        _demand(request, self.token)
        socket = web.WebSocketResponse(max_msg_size=MAX_COMMAND_BYTES, compress=False)
        await socket.prepare(request)
        page: asyncio.Queue[str] = asyncio.Queue()
        page.put_nowait(json.dumps(self._bench.everything()))
        self._pages[page] = request
        self._watched.set()
        sender = asyncio.create_task(_send(page, socket))
        try:
            async for message in socket:
                if message.type is WSMsgType.TEXT and (refusal := self._obey(message.data)):
                    self._tell(page, json.dumps(refusal))
        finally:
            sender.cancel()
            del self._pages[page]
            if not self._pages:
                self._watched.clear()
        return socket

    def _obey(self, text: str) -> Json | None:
        try:
            request = parse_json(text, "the request")
            request.source = ""
            self._bench.obey(request)
        except UserError as error:
            return {"problem": str(error)}
        except Exception as error:
            return _fault(error)
        return None


async def _send(page: asyncio.Queue[str], socket: web.WebSocketResponse) -> None:
    with contextlib.suppress(ConnectionError):
        while True:
            await socket.send_str(await page.get())


def _fault(error: Exception) -> Json:
    log.error("etxlab: a fault in the workbench: %r", error)
    return {"problem": f"the workbench has hit a fault of its own ({error!r}); save, and restart"}
