"""A stream server that no client can hold up, and that many cannot exhaust."""

import asyncio
import logging
import socket
from collections.abc import Awaitable, Callable
from typing import TypeVar

log = logging.getLogger("etxd")

T = TypeVar("T")

MAX_REQUEST_BYTES = 8192
CLIENT_PATIENCE_S = 10.0  # for a request to arrive, or for a client to take more of a reply
SETTLE_S = 0.5  # how long a client may keep its place, silent, while others wait for one
ACCEPT_RETRY_S = 1.0


class Connection:
    def __init__(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        self.reader = reader
        self.writer = writer
        self.stalled_since: float | None = None

    async def read_until(self, end: bytes) -> bytes:
        return await self._from_client(self.reader.readuntil(end))

    async def send(self, data: bytes) -> None:
        self.writer.write(data)
        await self._from_client(self.writer.drain())

    async def finish(self) -> None:
        self.writer.close()
        await self._from_client(self.writer.wait_closed())

    async def _from_client(self, step: Awaitable[T]) -> T:
        self.stalled_since = asyncio.get_running_loop().time()
        try:
            async with asyncio.timeout(CLIENT_PATIENCE_S):
                return await step
        finally:
            self.stalled_since = None


class Listener:
    """When it is full, clients that have stalled make room for new ones."""

    def __init__(
        self,
        server: socket.socket,
        serve: Callable[[Connection], Awaitable[None]],
        most_clients: int,
    ) -> None:
        self._server = server
        self._serve = serve
        self._most_clients = most_clients
        self._clients: dict[asyncio.Task[None], Connection] = {}
        server.setblocking(False)
        self._accepting = asyncio.create_task(self._accept())

    async def close(self) -> None:
        tasks = [self._accepting, *self._clients]
        for task in tasks:
            task.cancel()
        await asyncio.wait(tasks)
        self._server.close()

    async def _accept(self) -> None:
        while True:
            try:
                client, _ = await asyncio.get_running_loop().sock_accept(self._server)
                streams = await asyncio.open_connection(sock=client, limit=MAX_REQUEST_BYTES)
            except OSError as error:
                log.warning("cannot take a client's connection: %s", error.strerror)
                await asyncio.sleep(ACCEPT_RETRY_S)
                continue
            connection = Connection(*streams)
            task = asyncio.create_task(self._attend(connection))
            self._clients[task] = connection
            task.add_done_callback(self._forget)
            await self._make_room()

    async def _make_room(self) -> None:
        """Meanwhile, new clients wait in the kernel's backlog."""
        while len(self._clients) > self._most_clients:
            settled = asyncio.get_running_loop().time() - SETTLE_S
            for task, connection in self._clients.items():
                if connection.stalled_since is not None and connection.stalled_since < settled:
                    task.cancel()
            await asyncio.wait(self._clients, timeout=SETTLE_S, return_when=asyncio.FIRST_COMPLETED)

    async def _attend(self, connection: Connection) -> None:
        try:
            await self._serve(connection)
            await connection.finish()
        except (OSError, EOFError, asyncio.LimitOverrunError):
            pass  # the client left, stalled or talked nonsense
        except Exception:
            log.exception("failed to answer a client; please report this")

    def _forget(self, task: asyncio.Task[None]) -> None:
        self._clients.pop(task).writer.transport.abort()
