"""Whether an address beyond a gateway's uplink answers pings."""

import asyncio
import socket
import struct
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

from etxd.linux.holding.packets import ICMP6_FILTER, icmp6_filter, icmp_message
from etxd.linux.system.families import socket_family
from etxd.protocol.addresses import IPV6, Address, format_address

PINGS_MISSED = 4  # in a row, before an uplink counts as dead
SOL_RAW, ICMP_FILTER = 255, 1
ICMP_ECHO_REPLY, ICMP_ECHO = 0, 8
ICMP6_ECHO, ICMP6_ECHO_REPLY = 128, 129
MAX_REPLIES_READ = 256
PAYLOAD = b"etxd"  # as the identifier and the sequence number
LOSS_WINDOW, LEAST_LOSS_WINDOW = 60, 20  # pings
PINGS_EXCUSED = 2  # in a window: one may be on its way, and one may be chance


class PingTarget(NamedTuple):
    """An address to ping, and the interface to ping it through."""

    interface: str
    device: int  # its index, so that an interface made anew gets a new socket
    address: Address
    chosen: bool  # by the operator, so it is known to answer
    source: Address = 0  # where the uplink takes only some


class Pinger:
    """Calls `revived` as soon as a silent address answers. Other answers wait for the next ping."""

    def __init__(self, target: PingTarget, revived: Callable[[], None]) -> None:
        self._target, self._revived = target, revived
        self._ipv6 = target.address >= IPV6
        self._socket: socket.socket | None = None
        self._must_answer = target.chosen  # a router may ignore pings; it is judged once it answers
        self._missed = PINGS_MISSED
        self._awaited = False
        self._answers: deque[int] = deque(maxlen=LOSS_WINDOW)  # after each ping; some come late

    @property
    def alive(self) -> bool:
        return self._missed < PINGS_MISSED or not self._must_answer

    @property
    def in_doubt(self) -> bool:
        """Whether it has missed its last ping, but not enough to count as dead."""
        return self._must_answer and 0 < self._missed < PINGS_MISSED

    @property
    def loss(self) -> float:
        """The share of pings lost since it last began to answer."""
        lost = len(self._answers) - sum(self._answers) - PINGS_EXCUSED
        return max(lost, 0) / max(len(self._answers), LEAST_LOSS_WINDOW)

    def count(self) -> None:
        """Look for the answer to the last ping."""
        if self._awaited:
            self._awaited, self._missed = False, self._missed + 1
            self._answers.append(0)
            if self._socket:
                self._read(self._socket)
            if self._missed >= PINGS_MISSED:
                self._answers.clear()

    def ping(self) -> None:
        self._awaited = True
        try:
            sock = self._socket = self._socket or self._open()
            if not self.alive:
                asyncio.get_running_loop().add_reader(sock, self._first_answer, sock)
            sock.send(icmp_message(ICMP6_ECHO if self._ipv6 else ICMP_ECHO, 0, PAYLOAD))
        except OSError:
            self.close()

    def _read(self, sock: socket.socket) -> None:
        with suppress(OSError):  # there are no more, or an ICMP error came instead
            for _ in range(MAX_REPLIES_READ):
                reply = sock.recv(128)
                self._missed, self._must_answer = 0, True
                if self._answers and reply.endswith(PAYLOAD):  # not another program's
                    self._answers[-1] += 1

    def _first_answer(self, sock: socket.socket) -> None:
        asyncio.get_running_loop().remove_reader(sock)
        self._read(sock)
        if self.alive:
            self._awaited = False
            self._revived()

    def _open(self) -> socket.socket:
        protocol = socket.IPPROTO_ICMPV6 if self._ipv6 else socket.IPPROTO_ICMP
        kind = socket.SOCK_RAW | socket.SOCK_NONBLOCK
        sock = socket.socket(socket_family(self._ipv6), kind, protocol)
        try:
            if self._ipv6:
                sock.setsockopt(protocol, ICMP6_FILTER, icmp6_filter(ICMP6_ECHO_REPLY))
            else:
                sock.setsockopt(SOL_RAW, ICMP_FILTER, struct.pack("=i", ~(1 << ICMP_ECHO_REPLY)))
            device = self._target.interface.encode(errors="surrogateescape")
            sock.setsockopt(socket.SOL_SOCKET, socket.SO_BINDTODEVICE, device)
            if self._target.source:
                sock.bind((format_address(self._target.source), 0))
            sock.connect((format_address(self._target.address), 0))
        except OSError:
            sock.close()
            raise
        return sock

    def close(self) -> None:
        if self._socket:
            asyncio.get_running_loop().remove_reader(self._socket)
            self._socket.close()
            self._socket = None
