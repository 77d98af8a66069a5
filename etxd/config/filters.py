"""The filters of `redistribute`, which choose the kernel's routes that are to be announced."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

from etxd.config.patterns import matches
from etxd.protocol.addresses import Prefix

FORM = "[deny] RANGE [ge LENGTH] [le LENGTH] [dev INTERFACE] [proto NAME] [table NUMBER]"
MAIN_TABLE = 254
#: As `ip route` shows them (linux/rtnetlink.h).
PROTOCOLS = {
    "kernel": 2,
    "boot": 3,
    "static": 4,
    "ra": 9,
    "zebra": 11,
    "bird": 12,
    "dhcp": 16,
    "keepalived": 18,
    "babel": 42,
    "openr": 99,
    "bgp": 186,
    "isis": 187,
    "ospf": 188,
    "rip": 189,
    "eigrp": 192,
}
_NAMES = {number: name for name, number in PROTOCOLS.items()}
CONNECTED_OR_STATIC = (2, 3, 4)  # `ip route add` gives the protocol `boot`


class Candidate(NamedTuple):
    """A route of the kernel's."""

    prefix: Prefix
    interface: str
    protocol: int = PROTOCOLS["kernel"]
    table: int = MAIN_TABLE

    @property
    def is_static(self) -> bool:
        return self.protocol in CONNECTED_OR_STATIC


@dataclass(frozen=True, slots=True)
class RouteFilter:
    """Matches the routes that lie within `range`."""

    range: Prefix
    deny: bool = False
    ge: int | None = None
    le: int | None = None
    dev: str | None = None
    proto: int | None = None
    table: int | None = None

    def matches(self, route: Candidate) -> bool:
        prefix, interface = route.prefix, route.interface
        return (
            self.range.covers(prefix)
            and (self.ge is None or prefix.length >= self.ge)
            and (self.le is None or prefix.length <= self.le)
            and (self.dev is None or (bool(interface) and matches(self.dev, interface)))
            and self._matches_origin(route)
        )

    def _matches_origin(self, route: Candidate) -> bool:
        """A refusal holds for routes of any origin. A permit takes only those that it names."""
        if self.proto not in (None, route.protocol) or self.table not in (None, route.table):
            return False
        if self.deny or self.table:
            return True
        return route.table == MAIN_TABLE and (self.proto is not None or route.is_static)

    def __str__(self) -> str:
        proto = _NAMES.get(self.proto or 0, self.proto)
        options = {"ge": self.ge, "le": self.le, "dev": self.dev, "proto": proto}
        options["table"] = self.table
        words = [f"{name} {value}" for name, value in options.items() if value is not None]
        return " ".join(["deny"] * self.deny + [str(self.range), *words])


def permits(filters: Iterable[RouteFilter], route: Candidate) -> bool:
    """The first filter that matches decides."""
    return next((not each.deny for each in filters if each.matches(route)), False)
