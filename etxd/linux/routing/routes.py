"""Kernel routes: the ones that etxd wants, and the difference from those that the kernel has."""

import asyncio
import errno
import logging
import os
import socket
import struct
from collections.abc import AsyncIterator, Callable, Iterable
from functools import lru_cache
from typing import NamedTuple

from pyroute2.netlink import NLM_F_CREATE, NLM_F_REPLACE
from pyroute2.netlink.rtnl import RTM_DELROUTE, RTM_GETROUTE, RTM_NEWROUTE

from etxd.linux.system import netlink
from etxd.linux.system.families import DEFAULT_ROUTES, pack, socket_family, unpack
from etxd.linux.system.netlink import attribute, attributes, number, number_attribute
from etxd.protocol.addresses import FROM, Address, Prefix

log = logging.getLogger("etxd")

PROTOCOL = 65  # marks etxd's routes and rules; iproute2's rt_protos gives it to nobody
MAIN_TABLE = 254
HOST_PROTOCOLS = (0, 1, 2, 3, 4, 9, 16)  # unset, redirect, kernel, boot, static, ra and dhcp
BATCH = 256  # routes read or written between turns of the event loop: about 3 ms
MAX_HOST_ROUTES = 32_768  # of each family

# linux/rtnetlink.h. pyroute2 takes twenty times as long to decode a route, and there may be many.
HEADER = struct.Struct("=BBBBBBBBI")  # family, lengths, TOS, table, protocol, scope, type, flags
NEXT_HOP = struct.Struct("=HBBi")  # length, flags, weight, interface
RTA_DST, RTA_SRC, RTA_IIF, RTA_OIF, RTA_GATEWAY, RTA_PREFSRC = 1, 2, 3, 4, 5, 7
RTA_METRICS, RTA_MULTIPATH, RTA_TABLE, RTA_MARK = 8, 9, 15, 16
RTAX_MTU = 2
RTN_UNICAST, RTN_BLACKHOLE, RTN_UNREACHABLE, RTN_THROW = 1, 6, 7, 9
RT_SCOPE_NOWHERE = 255
RTNH_F_ONLINK, RTM_F_CLONED, RTM_F_FIB_MATCH = 4, 0x200, 0x2000


class RouteKey(NamedTuple):
    """What a route is for. The kernel holds one of etxd's routes for each."""

    table: int
    prefix: Prefix


class KernelWay(NamedTuple):
    """Where a route sends packets. Zero stands for an absent field."""

    device: int = 0  # an interface index
    gateway: Address = 0
    source: Address = 0
    mtu: int = 0
    kind: int = RTN_UNICAST


class KernelRoute(NamedTuple):
    target: RouteKey
    protocol: int
    ways: tuple[KernelWay, ...]  # several for a multipath route

    @property
    def is_daemons(self) -> bool:
        """Whether a routing daemon put it there."""
        return self.protocol not in HOST_PROTOCOLS


BLACKHOLE = KernelWay(kind=RTN_BLACKHOLE)
THROW = KernelWay(kind=RTN_THROW)  # as if the table had no route: the next rule decides


def _decode(payload: bytes) -> KernelRoute:
    family, length, source_length, _, _, protocol, _, kind, _ = HEADER.unpack_from(payload)
    found = dict(attributes(payload[HEADER.size :]))
    prefix = DEFAULT_ROUTES[family == socket.AF_INET6]
    if length:
        prefix = Prefix(unpack(found[RTA_DST]), length)
    elif source_length:
        prefix = Prefix(FROM | unpack(found[RTA_SRC]), source_length)
    target = RouteKey(number(found[RTA_TABLE]), prefix)
    if kind != RTN_UNICAST:
        return KernelRoute(target, protocol, (KernelWay(kind=kind),))
    ways, hops = [], found.get(RTA_MULTIPATH, b"")
    while hops:
        size, _, _, device = NEXT_HOP.unpack_from(hops)
        ways.append(
            KernelWay(device, unpack(netlink.field(hops[NEXT_HOP.size : size], RTA_GATEWAY)))
        )
        hops = hops[size:]
    only = KernelWay(
        number(found.get(RTA_OIF, b"")),
        unpack(found.get(RTA_GATEWAY, b"")),
        unpack(found.get(RTA_PREFSRC, b"")),
        number(netlink.field(found[RTA_METRICS], RTAX_MTU)) if RTA_METRICS in found else 0,
    )
    return KernelRoute(target, protocol, tuple(ways) or (only,))


async def read_table(ipv6: bool, table: int = 0, protocol: int = 0) -> AsyncIterator[KernelRoute]:
    """Zero stands for any."""
    family = socket_family(ipv6)
    request = HEADER.pack(family, 0, 0, 0, 0, protocol, 0, 0, 0)
    request += number_attribute(RTA_TABLE, table) if table else b""
    for count, message in enumerate(netlink.dump(RTM_GETROUTE, request), 1):
        # A kernel without IPv6 answers with its other families, and an old one does not filter.
        its_family, length, source_length, _, _, its_protocol, *_, flags = HEADER.unpack_from(
            payload := message.payload
        )
        plain = its_family == family and not (length and source_length) and not flags & RTM_F_CLONED
        if plain and protocol in (0, its_protocol):
            route = _decode(payload)
            if table in (0, route.target.table):
                yield route
        if count % BATCH == 0:
            await asyncio.sleep(0)


async def read_host_routes(ipv6: bool, table: int) -> list[KernelRoute]:
    """The host's own routes, those for one prefix in order of preference."""
    routes = []
    async for route in read_table(ipv6, table):
        if route.protocol != PROTOCOL:
            routes.append(route)
        if len(routes) == MAX_HOST_ROUTES:
            log.warning("table %d is too large; only %d routes of it count", table, len(routes))
            break
    return routes


def look_up(
    commands: netlink.Commands, destination: Address, source: Address, arrived_on: int, mark: int
) -> KernelRoute | None:
    """The route that the kernel would choose for such a packet, by all its rules and tables."""
    target = Prefix.host(destination)
    lengths = (target.length, target.length if source else 0)
    request = HEADER.pack(socket_family(target.is_ipv6), *lengths, 0, 0, 0, 0, 0, RTM_F_FIB_MATCH)
    request += attribute(RTA_DST, pack(destination)) + number_attribute(RTA_MARK, mark)
    if source:
        request += attribute(RTA_SRC, pack(source)) + number_attribute(RTA_IIF, arrived_on)
    try:
        return _decode(commands.query(RTM_GETROUTE, request))
    except OSError:  # the kernel's way to say that there is none
        return None


class KernelRoutes:
    """Keeps the kernel's routes equal to what `wanted` says of each target."""

    def __init__(
        self, commands: netlink.Commands, wanted: Callable[[RouteKey], KernelWay | None]
    ) -> None:
        self._commands = commands
        self._wanted = wanted
        self._written: dict[RouteKey, KernelWay] = {}
        self._writes = 0

    def update(self, targets: Iterable[RouteKey]) -> list[OSError]:
        """Bring these up to date, in order and each in one step. Returns the kernel's refusals."""
        ways = ((target, self._wanted(target)) for target in targets)
        return self._write([each for each in ways if each[1] != self._written.get(each[0])])

    async def reconcile(self, targets: Callable[[], Iterable[RouteKey]]) -> int:
        """Put every difference right. Returns how many of them another program had made."""
        tampered, refusals = 0, []
        for ipv6 in (False, True):
            wrong, by_others = await self._audit(ipv6)
            tampered += by_others
            for start in range(0, len(wrong), BATCH):
                batch = wrong[start : start + BATCH]
                refusals += self._write([(target, self._wanted(target)) for target in batch])
                await asyncio.sleep(0)
        every = [*self._written, *(each for each in targets() if each not in self._written)]
        for start in range(0, len(every), BATCH):
            refusals += self.update(every[start : start + BATCH])
            await asyncio.sleep(0)
        if refusals:
            raise refusals[0]
        return tampered

    async def _audit(self, ipv6: bool) -> tuple[list[RouteKey], int]:
        """The routes that are not as written, and how many of those were tampered with."""
        before, writes = dict(self._written), self._writes
        unseen = {target for target in before if target.prefix.is_ipv6 == ipv6}
        wrong = set()
        async for target, _, ways in read_table(ipv6, protocol=PROTOCOL):
            unseen.discard(target)
            if ways != (before.get(target),):
                wrong.add(target)
        wrong |= unseen
        # What changed during the dump differs through nobody's fault. With IPv6, one change also
        # makes the dump skip other routes.
        if ipv6 and writes != self._writes:
            return list(wrong), 0
        same = (t for t in wrong & before.keys() if before[t] == self._written.get(t))
        return list(wrong), sum(before[target] == self._wanted(target) for target in same)

    def _write(self, changes: list[tuple[RouteKey, KernelWay | None]]) -> list[OSError]:
        self._writes += len(changes)
        for target, way in changes:
            if way is None:
                self._written.pop(target, None)
            else:
                self._written[target] = way
        refusals = []
        for position, code in self._commands.request_all(_request(*each) for each in changes):
            target, way = changes[position]
            if way is None and code in (errno.ESRCH, errno.ENOENT):  # it has gone already
                continue
            # Usually a link or an address has just gone, and the next pass will know.
            log.debug("the kernel refused the route to %s: %s", target.prefix, os.strerror(code))
            refusals.append(OSError(code, os.strerror(code)))
            self._written.pop(target, None)
        return refusals


def _request(target: RouteKey, way: KernelWay | None) -> netlink.Request:
    table, prefix = target
    payload = _template(table, prefix.is_ipv6, prefix.length, prefix.address >= FROM, way) + pack(
        prefix.address
    )
    if way is None:
        return RTM_DELROUTE, 0, payload
    return RTM_NEWROUTE, NLM_F_CREATE | NLM_F_REPLACE, payload


@lru_cache(maxsize=512)
def _template(table: int, ipv6: bool, length: int, by_source: bool, way: KernelWay | None) -> bytes:
    """A request, but for the destination or the source that ends it.

    Encoding costs more than the kernel's work, and one broken link may change thousands of
    routes while the neighbours wait for answers.
    """
    scope = 0 if way else RT_SCOPE_NOWHERE  # which matches any
    way = way or KernelWay(kind=0)
    flags = RTNH_F_ONLINK if way.gateway and not ipv6 else 0
    lengths = (0, length) if by_source else (length, 0)
    parts = [
        HEADER.pack(socket_family(ipv6), *lengths, 0, 0, PROTOCOL, scope, way.kind, flags),
        number_attribute(RTA_TABLE, table),
        number_attribute(RTA_OIF, way.device) if way.device else b"",
        attribute(RTA_GATEWAY, pack(way.gateway)) if way.gateway else b"",
        attribute(RTA_PREFSRC, pack(way.source)) if way.source else b"",
        attribute(RTA_METRICS, number_attribute(RTAX_MTU, way.mtu)) if way.mtu else b"",
    ]
    blank = pack(DEFAULT_ROUTES[ipv6].address)
    return b"".join(parts) + attribute(RTA_SRC if by_source else RTA_DST, blank)[: -len(blank)]
