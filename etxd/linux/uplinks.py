"""Whether a gateway can still reach the networks that it announces."""

import asyncio
import socket
import struct
from collections.abc import Callable, Collection, Sequence
from contextlib import suppress
from ipaddress import IPv4Address, IPv4Network
from typing import NamedTuple

from etxd.linux.host import Host
from etxd.linux.packets import icmp_message
from etxd.linux.routes import RTN_UNICAST, Target, Way, read_main_table

PING_INTERVAL_S = 1.0
PINGS_MISSED = 4  # in a row, before an uplink counts as dead
SOL_RAW, ICMP_FILTER = 255, 1
ICMP_ECHO_REPLY, ICMP_ECHO = 0, 8
MAX_REPLIES_READ = 256


class Check(NamedTuple):
    """An address to ping, and the interface to ping it through."""

    interface: str
    device: int  # its index, so that an interface made anew gets a new socket
    address: IPv4Address
    chosen: bool  # by the operator, so it is known to answer


class _Pinger:
    def __init__(self, check: Check) -> None:
        self._check = check
        self._socket: socket.socket | None = None
        self._must_answer = check.chosen  # a router may ignore pings; it is judged once it answers
        self._missed = PINGS_MISSED

    @property
    def alive(self) -> bool:
        return self._missed < PINGS_MISSED or not self._must_answer

    def ping(self) -> None:
        """Count the answer to the last ping, and send the next."""
        self._missed += 1
        try:
            sock = self._socket = self._socket or self._open()
            with suppress(BlockingIOError):
                for _ in range(MAX_REPLIES_READ):
                    sock.recv(1)
                    self._missed, self._must_answer = 0, True
            sock.send(icmp_message(ICMP_ECHO, 0, b"etxd"))
        except OSError:
            self.close()

    def _open(self) -> socket.socket:
        kind = socket.SOCK_RAW | socket.SOCK_NONBLOCK
        sock = socket.socket(socket.AF_INET, kind, socket.IPPROTO_ICMP)
        try:
            sock.setsockopt(SOL_RAW, ICMP_FILTER, struct.pack("=i", ~(1 << ICMP_ECHO_REPLY)))
            device = self._check.interface.encode()
            sock.setsockopt(socket.SOL_SOCKET, socket.SO_BINDTODEVICE, device)
            sock.connect((str(self._check.address), 0))
        except OSError:
            sock.close()
            raise
        return sock

    def close(self) -> None:
        if self._socket:
            self._socket.close()
            self._socket = None


class Uplinks:
    def __init__(self, changed: Callable[[], None]) -> None:
        self._changed = changed
        self._checks: dict[IPv4Network, list[Check] | None] = {}  # None: there is no route
        self._pingers: dict[Check, _Pinger] = {}
        self._timer: asyncio.TimerHandle | None = None
        self.indexes: set[int] = set()  # of the interfaces that lead to announced networks

    def faults(self) -> dict[IPv4Network, str | None]:
        """Why each announced network is out of reach, or None where it is not."""
        return {prefix: self._fault(checks) for prefix, checks in self._checks.items()}

    def _fault(self, checks: list[Check] | None) -> str | None:
        if checks is None:
            return "the host has no route to it through a working interface outside the mesh"
        if not checks or any(self._pingers[check].alive for check in checks):
            return None
        return f"no answer to pings from {', '.join(str(check.address) for check in checks)}"

    async def reconcile(
        self,
        host: Host,
        mesh: Collection[int],
        announce: Sequence[IPv4Network],
        probes: Sequence[IPv4Address],
    ) -> None:
        routes = await read_main_table() if announce else []
        ways = {prefix: _ways_to(prefix, host, routes, mesh) for prefix in announce}
        self.indexes = {way.device for found in ways.values() for way in found}
        self._checks = {
            prefix: _checks(host, found, probes if prefix.prefixlen == 0 else ())
            for prefix, found in ways.items()
        }
        wanted = {check for checks in self._checks.values() for check in checks or ()}
        for check in self._pingers.keys() - wanted:
            self._pingers.pop(check).close()
        for check in wanted - self._pingers.keys():
            self._pingers[check] = _Pinger(check)
            self._pingers[check].ping()
        self._schedule()

    def _schedule(self) -> None:
        if self._pingers and self._timer is None:
            self._timer = asyncio.get_running_loop().call_later(PING_INTERVAL_S, self._ping)

    def _ping(self) -> None:
        self._timer = None
        before = self.faults()
        for pinger in self._pingers.values():
            pinger.ping()
        if self.faults() != before:
            self._changed()
        self._schedule()

    def close(self) -> None:
        if self._timer:
            self._timer.cancel()
        for pinger in self._pingers.values():
            pinger.close()


def _ways_to(
    prefix: IPv4Network, host: Host, routes: list[tuple[Target, Way]], mesh: Collection[int]
) -> list[Way]:
    """The host's own ways into a network."""
    outside = [
        (IPv4Network(target.prefix), way)
        for target, way in routes
        if way.kind == RTN_UNICAST and way.device in host.links and way.device not in mesh
    ]
    # The kernel takes the first default route, even if it has no carrier and the second has.
    default = [way for network, way in outside if network.prefixlen == 0][:1]
    if prefix.prefixlen == 0:
        return default
    # An address on the loopback interface has no route in the main table.
    outside += [(a.network, Way(a.index)) for a in host.addresses if a.index not in mesh]
    specific = [way for network, way in outside if network.prefixlen and network.overlaps(prefix)]
    # A LAN that has gone is not behind the default route; a public network may well be.
    return specific or ([] if _is_private(prefix) else default)


def _is_private(prefix: IPv4Network) -> bool:
    ranges = ("10.0.0.0/8", "172.16.0.0/12", "192.168.0.0/16")
    return any(prefix.subnet_of(IPv4Network(private)) for private in ranges)


def _checks(host: Host, ways: list[Way], probes: Sequence[IPv4Address]) -> list[Check] | None:
    working = [way for way in ways if host.has_carrier(way.device)]
    if not working:
        return None
    if not probes and not all(way.gateway for way in working):
        return []  # attached directly: there is no router to ask
    return [
        Check(host.links[way.device].name, way.device, address, chosen=bool(probes))
        for way in working
        for address in probes or [IPv4Address(way.gateway)]
    ]
