"""Netlink sockets that carry pyroute2's messages.

The kernel carries out a request inside send(), so a plain call is quicker than an awaited one, and
keeps the order that the protocol needs: a route is in place before the next datagram leaves.
"""

import asyncio
import errno
import os
import socket
import struct
import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import closing, suppress
from itertools import islice
from typing import Any, NamedTuple, TypeAlias, TypeVar

from pyroute2.netlink import (
    NLM_F_ACK,
    NLM_F_DUMP,
    NLM_F_DUMP_INTR,
    NLM_F_REQUEST,
    NLMSG_DONE,
    NLMSG_ERROR,
)

from etxd.linux.system.sockets import filter_packets

NETLINK_NETFILTER = 12
SOL_NETLINK = 270
NETLINK_ADD_MEMBERSHIP = 1
NETLINK_GET_STRICT_CHK = 12

HEADER = struct.Struct("=IHHII")  # length, type, flags, sequence, port
PORT_OFFSET = 12
ATTRIBUTE = struct.Struct("=HH")  # length, type
RECEIVE_BYTES = 65536
DECODE_BATCH = 32  # messages decoded between turns of the event loop: about 3 ms
NOTIFICATION_BATCH = 256
REQUEST_BATCH = 64  # requests in one send(): few enough that all their refusals fit in the socket

T = TypeVar("T")
Request: TypeAlias = tuple[int, int, bytes]  # type, flags, payload


class NetlinkMessage(NamedTuple):
    kind: int
    flags: int
    data: bytes  # header included

    @property
    def payload(self) -> bytes:
        return self.data[HEADER.size :]

    def decode(self, layout: Any) -> Any:
        decoded = layout(self.data)
        decoded.decode()
        return decoded


class DumpInterrupted(OSError):
    """The kernel's list changed while it was being read."""


def encode(layout: Any, named: dict[str, object] | None = None, **fields: int) -> bytes:
    """Build a request's payload from a pyroute2 message class. Attributes of None are left out."""
    message = layout()
    message.update(fields)
    message["attrs"] = [item for item in (named or {}).items() if item[1] is not None]
    message.encode()
    return bytes(message.data[HEADER.size :])


# Raw attributes, for the messages that pyroute2 decodes too slowly or not at all.


def attribute(kind: int, value: bytes) -> bytes:
    return ATTRIBUTE.pack(ATTRIBUTE.size + len(value), kind) + value + bytes(-len(value) % 4)


def number_bytes(value: int) -> bytes:
    return value.to_bytes(4, sys.byteorder)


def number_attribute(kind: int, value: int) -> bytes:
    return attribute(kind, number_bytes(value))


def number(value: bytes) -> int:
    """0 for an absent attribute."""
    return int.from_bytes(value, sys.byteorder)


def attributes(data: bytes) -> Iterator[tuple[int, bytes]]:
    offset = 0
    while offset + ATTRIBUTE.size <= len(data):
        length, kind = ATTRIBUTE.unpack_from(data, offset)
        yield kind & 0x3FFF, data[offset + ATTRIBUTE.size : offset + length]
        offset += max(ATTRIBUTE.size, (length + 3) & ~3)


def field(data: bytes, *path: int) -> bytes:
    for wanted in path:
        data = next((value for kind, value in attributes(data) if kind == wanted), b"")
    return data


def _split(data: bytes) -> Iterator[NetlinkMessage]:
    offset = 0
    while offset < len(data):
        length, kind, flags, _, _ = HEADER.unpack_from(data, offset)
        yield NetlinkMessage(kind, flags, data[offset : offset + length])
        offset += (length + 3) & ~3


def _raise_if_failed(message: NetlinkMessage) -> None:
    (code,) = struct.unpack_from("=i", message.payload)
    if code < 0:
        raise OSError(-code, os.strerror(-code))


def _open(family: int) -> socket.socket:
    sock = socket.socket(socket.AF_NETLINK, socket.SOCK_RAW | socket.SOCK_NONBLOCK, family)
    sock.bind((0, 0))
    return sock


def _frame(kind: int, flags: int, payload: bytes, sequence: int = 1) -> bytes:
    size = HEADER.size + len(payload)
    return HEADER.pack(size, kind, NLM_F_REQUEST | flags, sequence, 0) + payload


def _send(sock: socket.socket, kind: int, flags: int, payload: bytes) -> None:
    sock.send(_frame(kind, flags, payload))


def _ask(sock: socket.socket, kind: int, payload: bytes) -> NetlinkMessage:
    _send(sock, kind, 0, payload)
    answer = next(_split(sock.recv(RECEIVE_BYTES)))
    if answer.kind == NLMSG_ERROR:
        _raise_if_failed(answer)
    return answer


class Commands:
    """Asks the kernel for changes. Notifications of those changes carry `port`."""

    def __init__(self) -> None:
        self._socket = _open(socket.NETLINK_ROUTE)
        self.port: int = self._socket.getsockname()[0]

    def request(self, kind: int, payload: bytes, flags: int = 0) -> None:
        _send(self._socket, kind, NLM_F_ACK | flags, payload)
        _raise_if_failed(next(_split(self._socket.recv(RECEIVE_BYTES))))

    def query(self, kind: int, payload: bytes) -> bytes:
        """The payload of the one message that answers."""
        return _ask(self._socket, kind, payload).payload

    def request_all(self, requests: Iterable[Request]) -> list[tuple[int, int]]:
        """Carry out many, in order. Returns the position and the errno of each that failed."""
        frames = (_frame(*request, position) for position, request in enumerate(requests))
        failures = []
        while batch := b"".join(islice(frames, REQUEST_BATCH)):
            self._socket.send(batch)
            with suppress(BlockingIOError):  # only a failure is answered
                while data := self._socket.recv(RECEIVE_BYTES):
                    (code,) = struct.unpack_from("=i", data, HEADER.size)
                    failures.append((HEADER.unpack_from(data)[3], -code))
        return failures

    def close(self) -> None:
        self._socket.close()


class Reader:
    """Lists kernel objects, on a socket of its own so that commands may go on meanwhile."""

    def __init__(self, family: int = socket.NETLINK_ROUTE) -> None:
        self._socket = _open(family)
        with suppress(OSError):  # before Linux 4.20 the kernel does not filter; callers do too
            self._socket.setsockopt(SOL_NETLINK, NETLINK_GET_STRICT_CHK, 1)

    def get(self, kind: int, payload: bytes) -> NetlinkMessage:
        """Ask for one object."""
        return _ask(self._socket, kind, payload)

    def dump(self, kind: int, payload: bytes) -> Iterator[NetlinkMessage]:
        """Read to the end before asking for another."""
        _send(self._socket, kind, NLM_F_DUMP, payload)
        flags = 0
        while True:
            for message in _split(self._socket.recv(RECEIVE_BYTES)):
                flags |= message.flags
                if message.kind not in (NLMSG_DONE, NLMSG_ERROR):
                    yield message
                    continue
                if flags & NLM_F_DUMP_INTR:
                    raise DumpInterrupted(errno.EINTR, "the kernel's state changed while read")
                with suppress(FileNotFoundError):  # a table that does not exist is empty
                    _raise_if_failed(message)
                return

    def close(self) -> None:
        self._socket.close()


def dump(kind: int, payload: bytes) -> Iterator[NetlinkMessage]:
    with closing(Reader()) as reader:
        yield from reader.dump(kind, payload)


async def read(
    kind: int, layout: Any, request: bytes, convert: Callable[[Any], T | None]
) -> list[T]:
    """Dump, decode and convert a list of any length without holding up the event loop."""
    found = []
    for count, message in enumerate(dump(kind, request), 1):
        if (converted := convert(message.decode(layout))) is not None:
            found.append(converted)
        if count % DECODE_BATCH == 0:
            await asyncio.sleep(0)
    return found


class Monitor:
    """Calls `changed` when a notification `matters`, and when some were lost to an overflow."""

    def __init__(
        self,
        family: int,
        groups: Iterable[int],
        matters: Callable[[NetlinkMessage], bool],
        changed: Callable[[], None],
    ) -> None:
        self._socket = _open(family)
        self._matters = matters
        self._changed = changed
        self.overflows = 0
        for group in groups:
            self._socket.setsockopt(SOL_NETLINK, NETLINK_ADD_MEMBERSHIP, group)
        asyncio.get_running_loop().add_reader(self._socket, self._read)

    def ignore_changes_by(self, commands: Commands) -> None:
        filter_packets(self._socket, PORT_OFFSET, socket.htonl(commands.port), keep=False)

    def _read(self) -> None:
        for _ in range(NOTIFICATION_BATCH):
            try:
                data = self._socket.recv(RECEIVE_BYTES)
            except BlockingIOError:
                break
            except OSError:  # ENOBUFS
                self.overflows += 1
                self._changed()
                continue
            if any(self._matters(message) for message in _split(data)):
                self._changed()

    def close(self) -> None:
        asyncio.get_running_loop().remove_reader(self._socket)
        self._socket.close()
