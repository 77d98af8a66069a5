"""The control socket's protocol, which is internal: one request a connection, in lines of JSON.

The client sends {"request": NAME, ...}. The daemon answers {"result": ...} or {"error": TEXT},
and sends empty lines while it works. After the result of `monitor`, each line is an event.
"""

import asyncio
import json
import time
from collections.abc import Awaitable, Callable, Iterator, Mapping
from itertools import islice
from typing import Any

from etxd.config.textfile import Table, decode, parse_json
from etxd.control.feed import Feed, News, event_report
from etxd.control.listener import MAX_REQUEST_BYTES, Connection
from etxd.errors import UserError
from etxd.protocol.events import Event

MAX_CLIENTS = 128
MAX_MONITORS = 16
MAX_MONITOR_BACKLOG_BYTES = 128 << 10
KEEPALIVE_S = 2.0
ROWS_PER_TURN = 200  # a long list is sent in pieces, with routing done in between

Handler = Callable[[Table], Awaitable[Any]]


def _line(document: object) -> bytes:
    return json.dumps(document).encode() + b"\n"


class ControlServer:
    """A handler returns JSON values, or an iterator of them, or raises UserError."""

    def __init__(self, handlers: Mapping[str, Handler], feed: Feed) -> None:
        self._handlers = handlers
        self._feed = feed
        self._monitors: list[_Monitor] = []

    async def serve(self, connection: Connection) -> None:
        try:
            request = await _read_request(connection)
            name = request.text("request")
            if name == "monitor":
                await self._monitor(connection)
            elif name in self._handlers:
                result = await _while_awaited(connection, self._handlers[name](request))
                await _send_result(connection, result)
            else:
                raise UserError(f"the daemon does not know {name[:40]!r}; restart it if it is old")
        except UserError as error:
            await connection.send(_line({"error": str(error)}))

    async def _monitor(self, connection: Connection) -> None:
        if len(self._monitors) >= MAX_MONITORS:
            stalled = next((each for each in self._monitors if each.missed), None)
            if stalled is None:
                raise UserError(f"{MAX_MONITORS} monitors are attached already; close one")
            stalled.transport.abort()
        monitor = _Monitor(connection.writer.transport)
        self._monitors.append(monitor)
        try:
            monitor.transport.write(_line({"result": None}))
            with self._feed.listening(monitor.pass_on):
                await connection.reader.read(1)  # until the client leaves
        finally:
            self._monitors.remove(monitor)


class _Monitor:
    """A client that falls behind misses events, and is told how many."""

    def __init__(self, transport: asyncio.WriteTransport) -> None:
        self.transport = transport
        self.missed = 0

    def pass_on(self, news: News) -> None:
        if not isinstance(news, Event) or self.transport.is_closing():
            return
        if self.transport.get_write_buffer_size() > MAX_MONITOR_BACKLOG_BYTES:
            self.missed += 1
            return
        if self.missed:
            text = f"({self.missed} events were missed: this monitor fell behind)"
            gap = {"time": round(time.time(), 3), "event": "missed", "level": "warning"}
            self.transport.write(_line(gap | {"count": self.missed, "text": text}))
            self.missed = 0
        self.transport.write(_line(event_report(news)))


async def _read_request(connection: Connection) -> Table:
    try:
        line = await connection.read_until(b"\n")
    except asyncio.LimitOverrunError:
        raise UserError(f"the request is longer than {MAX_REQUEST_BYTES} bytes") from None
    return parse_json(decode(line, "the request"), "the request")


async def _while_awaited(connection: Connection, work: Awaitable[Any]) -> Any:
    """Show the client that the daemon lives, and give up the work if the client has gone."""
    task = asyncio.ensure_future(work)
    try:
        while not (await asyncio.wait([task], timeout=KEEPALIVE_S))[0]:
            await connection.send(b"\n")
        return task.result()
    finally:
        task.cancel()


async def _send_result(connection: Connection, result: object) -> None:
    if not isinstance(result, Iterator):
        await connection.send(_line({"result": result}))
        return
    await connection.send(b'{"result": [')
    separator = b""
    while rows := list(islice(result, ROWS_PER_TURN)):
        await connection.send(separator + json.dumps(rows)[1:-1].encode())
        separator = b", "
        await asyncio.sleep(0)
    await connection.send(b"]}\n")
