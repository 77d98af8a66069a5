"""Other programs' policy rules that take the mesh's packets before etxd's rule sees them."""

import socket
import struct
import sys
from collections.abc import Iterator
from ipaddress import IPv4Address, IPv4Network
from typing import NamedTuple

from pyroute2.netlink.rtnl import RTM_GETROUTE, RTM_GETRULE

from etxd.doctor.diagnosis import Diagnosis
from etxd.linux import netlink
from etxd.linux.netlink import attribute, attributes
from etxd.linux.policy import MESH
from etxd.linux.routes import PROTOCOL, RTN_THROW

# linux/fib_rules.h and linux/rtnetlink.h. Rules and routes have headers of one shape.
HEADER = struct.Struct("=BBBBBBBBI")
FRA_DST, FRA_SRC, FRA_IIFNAME, FRA_PRIORITY, FRA_FWMARK = 1, 2, 3, 6, 10
FRA_SUPPRESS_PREFIXLEN, FRA_TABLE, FRA_FWMASK, FRA_PROTOCOL = 14, 15, 16, 21
FRA_SUPPRESS_IFGROUP, FRA_PAD = 13, 18
RTA_DST, RTA_TABLE = 1, 15
TO_TABLE, REFUSING_ACTIONS = 1, (6, 7, 8)  # blackhole, unreachable, prohibit
INVERT = 2
LOCAL_TABLE = 255
UNSET = 0xFFFFFFFF
_UNDERSTOOD = {FRA_DST, FRA_SRC, FRA_IIFNAME, FRA_PRIORITY, FRA_FWMARK, FRA_FWMASK, FRA_TABLE}
_UNDERSTOOD |= {FRA_SUPPRESS_PREFIXLEN, FRA_SUPPRESS_IFGROUP, FRA_PROTOCOL, FRA_PAD}


class ListedRule(NamedTuple):
    destination: IPv4Network
    source: IPv4Network
    action: int
    inverted: bool
    selective: bool  # it asks for a port, a user or the like, so its owner chose those packets
    fields: dict[int, bytes]

    def number(self, kind: int, default: int = 0) -> int:
        return int.from_bytes(self.fields[kind], sys.byteorder) if kind in self.fields else default


def rules_ahead(prefixes: tuple[IPv4Network, ...], names: list[str]) -> Iterator[Diagnosis]:
    """`names` are the mesh's interfaces."""
    rules = _read_rules()
    for prefix in prefixes:
        for rule in _ahead_of_mesh(rules, prefix):
            if _selects(rule, prefix, names) and (effect := _effect(rule, prefix)):
                priority = rule.number(FRA_PRIORITY)
                yield Diagnosis(
                    "rule-ahead",
                    f"rule {priority}",
                    f"policy rule {priority} comes before etxd's, and {effect}",
                    f"have the program that adds it use a priority above {MESH}, or leave {prefix} "
                    "out of it (`ip rule` lists it)",
                )


def _ahead_of_mesh(rules: list[ListedRule], prefix: IPv4Network) -> list[ListedRule]:
    """Where no daemon runs, its rule would go after those of the same priority."""
    ours = [rule.number(FRA_PROTOCOL) == PROTOCOL for rule in rules]
    places = [at for at, rule in enumerate(rules) if ours[at] and rule.destination == prefix]
    ahead = rules[: places[0]] if places else [r for r in rules if r.number(FRA_PRIORITY) <= MESH]
    return [rule for rule, own in zip(ahead, ours, strict=False) if not own]


def _selects(rule: ListedRule, prefix: IPv4Network, names: list[str]) -> bool:
    """Whether it matches ordinary packets, without a mark, from and to some nodes of the mesh."""
    arrived_on = rule.fields.get(FRA_IIFNAME, b"lo").rstrip(b"\0").decode(errors="replace")
    marked = rule.number(FRA_FWMARK) & rule.number(FRA_FWMASK, UNSET)
    possible = not marked and not rule.selective and arrived_on in ("lo", *names)
    if rule.inverted:
        everywhere = prefix.subnet_of(rule.destination) and prefix.subnet_of(rule.source)
        return not (possible and everywhere)
    return possible and prefix.overlaps(rule.destination) and prefix.overlaps(rule.source)


def _effect(rule: ListedRule, prefix: IPv4Network) -> str | None:
    if rule.action in REFUSING_ACTIONS:
        return f"discards packets for {prefix}"
    table = rule.number(FRA_TABLE)
    if rule.action != TO_TABLE or table == LOCAL_TABLE:
        return None
    suppressed = rule.number(FRA_SUPPRESS_PREFIXLEN, UNSET)
    shortest = 0 if suppressed == UNSET else suppressed + 1
    # The longest route that covers the whole mesh hides the shorter ones.
    routes = sorted(_routes_into(table, prefix), key=lambda route: -route[0].prefixlen)
    for network, kind in routes:
        selected = rule.inverted or network.overlaps(rule.destination)
        if kind != RTN_THROW and network.prefixlen >= shortest and selected:
            name = "main" if table == 254 else table
            return f"sends packets for {prefix} by the route to {network} in table {name}"
        if prefix.subnet_of(network):
            break
    return None


def _read_rules() -> list[ListedRule]:
    rules = []
    for message in netlink.dump(RTM_GETRULE, HEADER.pack(socket.AF_INET, *[0] * 8)):
        _, to_length, from_length, tos, *_, action, flags = HEADER.unpack_from(message.payload)
        fields = dict(attributes(message.payload[HEADER.size :]))
        ends = _network(fields, FRA_DST, to_length), _network(fields, FRA_SRC, from_length)
        selective = bool(tos or fields.keys() - _UNDERSTOOD)
        rules.append(ListedRule(*ends, action, bool(flags & INVERT), selective, fields))
    return rules


def _routes_into(table: int, prefix: IPv4Network) -> Iterator[tuple[IPv4Network, int]]:
    """Each with its type."""
    number = table.to_bytes(4, sys.byteorder)
    request = HEADER.pack(socket.AF_INET, *[0] * 8) + attribute(RTA_TABLE, number)
    for message in netlink.dump(RTM_GETROUTE, request):
        _, length, *_, kind, _ = HEADER.unpack_from(message.payload)
        fields = dict(attributes(message.payload[HEADER.size :]))
        network = _network(fields, RTA_DST, length)
        if fields.get(RTA_TABLE) == number and network.overlaps(prefix):
            yield network, kind


def _network(fields: dict[int, bytes], kind: int, length: int) -> IPv4Network:
    return IPv4Network((IPv4Address(fields.get(kind, 0)), length), strict=False)
