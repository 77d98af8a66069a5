"""Kernel routes: the ones that etxd wants, and the difference from those that the kernel has."""

import asyncio
import logging
import socket
from collections.abc import Callable
from contextlib import suppress
from functools import lru_cache
from typing import Any, NamedTuple

from pyroute2.netlink import NLM_F_CREATE, NLM_F_REPLACE
from pyroute2.netlink.rtnl import RTM_DELROUTE, RTM_GETROUTE, RTM_NEWROUTE
from pyroute2.netlink.rtnl.rtmsg import rtmsg

from etxd.linux import netlink
from etxd.protocol.addresses import Prefix

log = logging.getLogger("etxd")

PROTOCOL = 65  # marks etxd's routes and rules; iproute2's rt_protos gives it to nobody
MAIN_TABLE = 254
RTN_UNICAST = 1
RTN_BLACKHOLE = 6
RTN_THROW = 9
RT_SCOPE_NOWHERE = 255
RTNH_F_ONLINK = 4
WRITE_BATCH = 64  # routes written between turns of the event loop


class Target(NamedTuple):
    """What a route is for. The kernel holds one of etxd's routes for each."""

    table: int
    prefix: Prefix


class Way(NamedTuple):
    """Where a route sends packets. Zero stands for an absent field."""

    device: int = 0  # an interface index
    gateway: int = 0
    source: int = 0
    kind: int = RTN_UNICAST


BLACKHOLE = Way(kind=RTN_BLACKHOLE)
THROW = Way(kind=RTN_THROW)  # as if the table had no route: the next rule decides


def _dotted(address: int) -> str | None:
    return socket.inet_ntoa(address.to_bytes(4)) if address else None


def _number(address: str | None) -> int:
    return int.from_bytes(socket.inet_aton(address)) if address else 0


def _target(message: Any) -> Target:
    network = _number(message.get_attr("RTA_DST"))
    return Target(message.get_attr("RTA_TABLE"), Prefix(network, message["dst_len"]))


def _way(message: Any, hop: Any = None) -> Way:
    if message["type"] != RTN_UNICAST:
        return Way(kind=message["type"])
    return Way(
        device=hop["oif"] if hop else message.get_attr("RTA_OIF") or 0,
        gateway=_number((hop or message).get_attr("RTA_GATEWAY")),
        source=_number(message.get_attr("RTA_PREFSRC")),
    )


async def read_main_table() -> list[tuple[Target, Way]]:
    """The host's own routes, those for one target in order of preference."""

    def convert(message: Any) -> list[tuple[Target, Way]] | None:
        target = _target(message)
        hops = message.get_attr("RTA_MULTIPATH") or [None]
        return [(target, _way(message, hop)) for hop in hops if target.table == MAIN_TABLE]

    request = netlink.encode(rtmsg, family=socket.AF_INET, table=MAIN_TABLE)
    found = await netlink.read(RTM_GETROUTE, rtmsg, request, convert)
    return [route for routes in found for route in routes]


async def read_own_routes() -> dict[Target, Way]:
    def convert(message: Any) -> tuple[Target, Way] | None:
        return (_target(message), _way(message)) if message["proto"] == PROTOCOL else None

    request = netlink.encode(rtmsg, family=socket.AF_INET, proto=PROTOCOL)
    return dict(await netlink.read(RTM_GETROUTE, rtmsg, request, convert))


class Routes:
    """Keeps the kernel's routes equal to what `wanted` says of each target."""

    def __init__(self, commands: netlink.Commands, wanted: Callable[[Target], Way | None]) -> None:
        self._commands = commands
        self._wanted = wanted
        self._written: dict[Target, Way] = {}

    def update(self, target: Target) -> bool:
        """Bring one target up to date, in one step. False if the kernel refused."""
        way = self._wanted(target)
        if way == self._written.get(target):
            return True
        return self._write(target, way)

    async def reconcile(self, targets: Callable[[], set[Target]]) -> int:
        """Put every difference right. Returns how many of them another program had made."""
        before = dict(self._written)
        actual = await read_own_routes()
        tampered = 0
        for count, target in enumerate(targets() | actual.keys() | self._written.keys(), 1):
            way, written = self._wanted(target), self._written.get(target)
            if way != actual.get(target) or way != written:
                # A route that changed during the dump differs through nobody's fault.
                untouched = way == written == before.get(target)
                tampered += self._write(target, way) and untouched and way is not None
            if count % WRITE_BATCH == 0:
                await asyncio.sleep(0)
        return tampered

    def _write(self, target: Target, way: Way | None) -> bool:
        self._written.pop(target, None)
        try:
            if way is None:
                self._delete(target)
            else:
                self._replace(target, way)
                self._written[target] = way
        except OSError as error:
            # Usually a link or an address has just gone, and the next pass will know.
            log.debug("the kernel refused the route to %s: %s", target.prefix, error)
            return False
        return True

    def _replace(self, target: Target, way: Way) -> None:
        self._commands.request(RTM_NEWROUTE, _encode(target, way), NLM_F_CREATE | NLM_F_REPLACE)

    def _delete(self, target: Target) -> None:
        with suppress(ProcessLookupError):  # ESRCH: it has gone already
            self._commands.request(RTM_DELROUTE, _encode(target, None))


def _encode(target: Target, way: Way | None) -> bytes:
    return _template(target.table, target.prefix.length, way) + target.prefix.address.to_bytes(4)


@lru_cache(maxsize=512)
def _template(table: int, length: int, way: Way | None) -> bytes:
    """A request, but for the destination that ends it.

    Encoding costs far more than the kernel's work, and one broken link may change thousands
    of routes while the neighbours wait for answers.
    """
    fields = {"family": socket.AF_INET, "dst_len": length, "proto": PROTOCOL}
    attributes: dict[str, object] = {"RTA_TABLE": table}
    if way is None:
        fields["scope"] = RT_SCOPE_NOWHERE  # matches any
    else:
        fields |= {"type": way.kind, "flags": RTNH_F_ONLINK if way.gateway else 0}
        attributes |= {
            "RTA_OIF": way.device or None,
            "RTA_GATEWAY": _dotted(way.gateway),
            "RTA_PREFSRC": _dotted(way.source),
        }
    return netlink.encode(rtmsg, attributes | {"RTA_DST": "0.0.0.0"}, **fields)[:-4]
