"""The protocol's UDP sockets, one for each interface."""

import asyncio
import errno
import os
import socket
import struct
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple, cast

import asyncio_dgram

from etxd.errors import UserError
from etxd.linux.system.clock import Arrivals
from etxd.linux.system.sockets import PACKET_TYPE, SO_TIMESTAMPNS, enlarge_buffers, filter_packets
from etxd.linux.system.tasks import in_background

IP_PKTINFO, IP_RECVTTL, IP_MTU_DISCOVER, IP_PMTUDISC_DONT = 8, 12, 10, 0
PKTINFO = struct.Struct("=i4s4s")  # interface, source to send from, the header's destination
TTL = struct.Struct("=i")
TIMESPEC = struct.Struct("ll")
ANCILLARY_BYTES = sum(socket.CMSG_SPACE(each.size) for each in (PKTINFO, TTL, TIMESPEC))

NETWORK_CONTROL = 0xC0  # DSCP CS6, which 802.11 sends from its voice queue
MAX_DATAGRAM_BYTES = 65535
READ_BATCH = 32
STAMP_WRAP_S = 1 << 20  # keeps nanoseconds within a float's precision
ECHO_MEMORY = 64  # broadcasts remembered, to know them when another of our radios hears them


class Datagram(NamedTuple):
    data: bytes
    source: int
    destination: int
    ttl: int
    stamp: float = 0.0  # exact, but by the wall clock, so only gaps mean anything
    arrived_at: float = 0.0  # by the daemon's clock


class _BatchSocket(socket.socket):
    """asyncio-dgram passes on only data and an address, so the address carries the datagrams.

    That keeps their TTL and destination. It also clears a backlog in one turn of the event loop,
    so that a timer does not take a neighbour for silent while its answer waits here.
    """

    def __init__(self) -> None:
        self._arrivals = Arrivals()
        super().__init__(socket.AF_INET, socket.SOCK_DGRAM)

    def recvfrom(self, *_: Any) -> tuple[bytes, list[Datagram]]:
        batch: list[Datagram] = []
        self._arrivals.start_reading()
        with suppress(OSError):  # the late report of a failed send
            try:
                while len(batch) < READ_BATCH:
                    batch.append(self._receive())
            except BlockingIOError:
                self._arrivals.found_empty()
        return b"", batch

    def _receive(self) -> Datagram:
        data, ancillary, _, (source, _) = self.recvmsg(MAX_DATAGRAM_BYTES, ANCILLARY_BYTES)
        extras = {kind: value for _, kind, value in ancillary}
        seconds, nanoseconds = TIMESPEC.unpack(extras[SO_TIMESTAMPNS])
        return Datagram(
            data,
            source=int.from_bytes(socket.inet_aton(source)),
            destination=int.from_bytes(PKTINFO.unpack(extras[IP_PKTINFO])[2]),
            ttl=TTL.unpack(extras[socket.IP_TTL])[0],
            stamp=seconds % STAMP_WRAP_S + nanoseconds / 1e9,
            arrived_at=self._arrivals.time_of(seconds + nanoseconds / 1e9),
        )


class _Port:
    def __init__(self, interface: str, port: int) -> None:
        self._port = port
        self._socket = sock = _BatchSocket()
        try:
            sock.setblocking(False)
            sock.setsockopt(socket.SOL_SOCKET, socket.SO_BINDTODEVICE, os.fsencode(interface))
            sock.setsockopt(socket.SOL_SOCKET, socket.SO_BROADCAST, 1)
            sock.setsockopt(socket.IPPROTO_IP, IP_PKTINFO, 1)
            sock.setsockopt(socket.IPPROTO_IP, IP_RECVTTL, 1)
            sock.setsockopt(socket.IPPROTO_IP, IP_MTU_DISCOVER, IP_PMTUDISC_DONT)
            sock.setsockopt(socket.IPPROTO_IP, socket.IP_TOS, NETWORK_CONTROL)
            sock.setsockopt(socket.SOL_SOCKET, SO_TIMESTAMPNS, 1)
            enlarge_buffers(sock)
            filter_packets(
                sock, PACKET_TYPE, socket.PACKET_LOOPBACK, keep=False
            )  # our own broadcasts
            sock.bind(("0.0.0.0", port))  # hears the subnet's broadcasts and 255.255.255.255
        except OSError as error:
            sock.close()
            if error.errno == errno.EADDRINUSE:
                raise UserError(
                    f"UDP port {port} is in use on {interface}; "
                    f"stop the program that holds it (`ss -ulpn sport = {port}` names it)"
                ) from None
            if error.errno == errno.EACCES:
                raise UserError(
                    f"no right to bind UDP port {port}; run as root, or grant CAP_NET_BIND_SERVICE"
                ) from None
            raise

    async def serve(self, received: Callable[[Datagram], None]) -> None:
        """Pass on what arrives, until cancelled."""
        stream = await asyncio_dgram.from_socket(self._socket)
        try:
            while True:
                _, batch = await stream.recv()
                for datagram in cast(list[Datagram], batch):
                    received(datagram)
        finally:
            stream.close()

    def send(self, datagram: Datagram) -> None:
        """Send at once or raise OSError: a routing message that has waited in a queue is stale."""
        ancillary = [
            (socket.IPPROTO_IP, IP_PKTINFO, PKTINFO.pack(0, datagram.source.to_bytes(4), b"")),
            (socket.IPPROTO_IP, socket.IP_TTL, TTL.pack(datagram.ttl)),
        ]
        # MSG_DONTROUTE reaches a neighbour directly, whatever route there is to its address.
        address = (socket.inet_ntoa(datagram.destination.to_bytes(4)), self._port)
        self._socket.sendmsg([datagram.data], ancillary, socket.MSG_DONTROUTE, address)


class ControlPorts:
    def __init__(
        self,
        port: int,
        received: Callable[[str, Datagram], None],
        failed: Callable[[BaseException], None],
    ) -> None:
        self._number = port
        self._received = received
        self._failed = failed
        self._open: dict[str, tuple[int, _Port, asyncio.Task[None]]] = {}
        self._sent: deque[tuple[str, Datagram]] = deque(maxlen=ECHO_MEMORY)

    def __contains__(self, interface: str) -> bool:
        return interface in self._open

    def reconcile(self, indexes: dict[str, int]) -> None:
        """Have a socket on each of these interfaces. One that was made anew needs a new socket."""
        for name, (index, _, task) in list(self._open.items()):
            if indexes.get(name) != index:
                task.cancel()
                del self._open[name]
        refusal = None
        for name in indexes.keys() - self._open.keys():
            try:
                port = _Port(name, self._number)
            except (OSError, UserError) as error:
                refusal = error
                continue
            task = in_background(port.serve(partial(self._receive, name)), self._failed)
            self._open[name] = (indexes[name], port, task)
        if refusal:
            raise refusal

    def send(self, interface: str, datagram: Datagram) -> bool:
        if interface not in self._open:
            return False
        if len(self._open) > 1:
            self._sent.append((interface, datagram))
        try:
            self._open[interface][1].send(datagram)
        except OSError:
            return False
        return True

    def _receive(self, interface: str, datagram: Datagram) -> None:
        unstamped = Datagram(*datagram[:4]) if self._sent else None
        if not any(sent == unstamped and way != interface for way, sent in self._sent):
            self._received(interface, datagram)

    def close(self) -> None:
        self.reconcile({})
