"""Hosts on a mesh interface's own segment that run no daemon.

The trap hides the segment's connected route, and no search can find such a host. So when a search
is slow, etxd also asks by ARP, and routes straight to an address that answers. The protocol never
hears of that route, so it is never advertised.
"""

import asyncio
import fcntl
import socket
import struct
from collections.abc import Callable
from contextlib import suppress
from ipaddress import IPv4Address

from etxd.linux.host.layout import UP, HostLayout, MeshInterface
from etxd.linux.links import arp
from etxd.linux.system.sockets import filter_packets
from etxd.protocol.addresses import IPV6, Address, Link

ASK_AT_S = (0.25, 0.6, 1.1)  # most searches end before the first, and so cost no ARP
GIVE_UP_S = 1.3
MAX_ASKED = 256  # at once: a sweep of a /24
MAX_HOSTS = 1024
#: An address that has spoken the protocol this lately is a node: the protocol judges its link.
NODE_MEMORY_S, MAX_NODES = 30.0, 1024
CHECK_S = 5.0
LEASE_S = 300.0  # then it is searched for again, in case it was proxy ARP that answered for a node
READ_BATCH = 64

SIOCGARP, ATF_COM = 0x8954, 2
ARP_QUERY = struct.Struct("=H2x4s8x16xi16x16s")  # struct arpreq: family, address, flags, interface


class PlainHosts:
    """Calls `found` with a host's link, and with None if it did not answer or has gone."""

    def __init__(self, found: Callable[[Address, Link | None], None]) -> None:
        self._found = found
        self._loop = asyncio.get_running_loop()
        self._segments: list[MeshInterface] = []
        self._heard_at: dict[Address, float] = {}
        self._asked: dict[Address, list[asyncio.TimerHandle]] = {}
        self._hosts: dict[Address, tuple[str, float]] = {}  # the interface, and the lease's end
        self._timer: asyncio.TimerHandle | None = None
        self._socket: socket.socket | None = None

    def set_layout(self, layout: HostLayout) -> None:
        working = (each for each in layout.interfaces.values() if each.state == UP)
        self._segments = [
            each for each in working if each.subnet and each.link and each.link.ethernet
        ]
        if self._segments:  # a socket that was opened days later would look like a leak
            with suppress(OSError):
                self._listener()
        for address, (name, _) in list(self._hosts.items()):
            if name not in (each.name for each in self._segments_of(address)):
                self._lose(address)

    def heard(self, address: Address) -> None:
        """A control datagram came from this address."""
        self._heard_at.pop(address, None)
        self._heard_at[address] = self._loop.time()
        if len(self._heard_at) > MAX_NODES:
            del self._heard_at[next(iter(self._heard_at))]
        if address in self._hosts or address in self._asked:
            self._lose(address)

    def is_asking(self, address: Address) -> bool:
        return address in self._asked

    def look_for(self, address: Address) -> None:
        if address in self._asked or address in self._hosts or len(self._hosts) >= MAX_HOSTS:
            return
        is_node = self._loop.time() < self._heard_at.get(address, -NODE_MEMORY_S) + NODE_MEMORY_S
        if is_node or not (segments := self._segments_of(address)):
            return
        # A host that has just spoken to this one is in the kernel's table, and need not wait.
        known = any(_kernel_knows(address, each.name) for each in segments)
        if known or len(self._asked) < MAX_ASKED:
            delays_s = (0, *ASK_AT_S) if known else ASK_AT_S
            timers = [self._loop.call_later(each, self._ask, address) for each in delays_s]
            self._asked[address] = [*timers, self._loop.call_later(GIVE_UP_S, self._lose, address)]

    def forget(self, address: Address) -> None:
        """The protocol has had its say about this address."""
        self._hosts.pop(address, None)
        for timer in self._asked.pop(address, ()):
            timer.cancel()

    def _lose(self, address: Address) -> None:
        self.forget(address)
        self._found(address, None)

    def _segments_of(self, address: Address) -> list[MeshInterface]:
        if address >= IPV6:
            return []
        host = IPv4Address(address)
        return [each for each in self._segments if each.subnet and host in each.subnet]

    def _ask(self, address: Address) -> None:
        with suppress(OSError):  # the interface has just gone
            for segment in self._segments_of(address):
                arp.send_request(self._listener(), segment, IPv4Address(address))

    def _listener(self) -> socket.socket:
        if self._socket:
            return self._socket
        kind = socket.SOCK_DGRAM | socket.SOCK_NONBLOCK
        sock = socket.socket(socket.AF_PACKET, kind, socket.htons(arp.ETH_P_ARP))
        filter_packets(sock, 4, int.from_bytes(arp.header(arp.REQUEST)[4:]), keep=False)
        self._loop.add_reader(sock, self._read, sock)
        self._socket = sock
        return sock

    def _read(self, sock: socket.socket) -> None:
        with suppress(OSError):  # nothing more to read
            for _ in range(READ_BATCH):
                reply, (name, *_) = sock.recvfrom(64)
                address = int.from_bytes(reply[14:18])
                if reply.startswith(arp.header(arp.REPLY)) and address in self._asked:
                    self._answered(address, name)

    def _answered(self, address: Address, name: str) -> None:
        if any(each.name == name for each in self._segments_of(address)):
            self.forget(address)
            self._hosts[address] = (name, self._loop.time() + LEASE_S)
            self._timer = self._timer or self._loop.call_later(CHECK_S, self._check)
            self._found(address, Link(name, 0))

    def _check(self) -> None:
        """The kernel keeps asking a neighbour that has traffic, and so knows when it has gone."""
        now = self._loop.time()
        for address, (name, until) in list(self._hosts.items()):
            if now > until or not _kernel_knows(address, name):
                self._lose(address)
        self._timer = self._loop.call_later(CHECK_S, self._check) if self._hosts else None

    def close(self) -> None:
        for address in [*self._asked]:
            self.forget(address)
        if self._timer:
            self._timer.cancel()
        if self._socket:
            self._loop.remove_reader(self._socket)
            self._socket.close()


def _kernel_knows(address: Address, interface: str) -> bool:
    name = interface.encode(errors="surrogateescape")
    try:
        with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as sock:
            query = ARP_QUERY.pack(socket.AF_INET, address.to_bytes(4), 0, name)
            return bool(ARP_QUERY.unpack(fcntl.ioctl(sock, SIOCGARP, query))[2] & ATF_COM)
    except OSError:
        return False
