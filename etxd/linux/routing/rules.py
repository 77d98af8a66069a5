"""Policy rules in the kernel: etxd's own, and what it needs to know of the others."""

import errno
import os
import socket
import struct
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

from pyroute2.netlink import NLM_F_CREATE
from pyroute2.netlink.rtnl import RTM_DELRULE, RTM_GETRULE, RTM_NEWRULE

from etxd.errors import UserError
from etxd.linux.routing.routes import HEADER, PROTOCOL
from etxd.linux.system import netlink
from etxd.linux.system.families import pack, socket_family, unpack
from etxd.linux.system.netlink import attribute, attributes, number, number_attribute
from etxd.protocol.addresses import Prefix

# linux/fib_rules.h. A rule's header has a route's layout, with the action in place of the type.
FRA_DST, FRA_SRC, FRA_IIFNAME, FRA_PRIORITY, FRA_FWMARK = 1, 2, 3, 6, 10
FRA_SUPPRESS_PREFIXLEN, FRA_TABLE, FRA_FWMASK, FRA_PROTOCOL = 14, 15, 16, 21
FRA_IP_PROTO, FRA_SPORT_RANGE, FRA_DPORT_RANGE = 22, 23, 24
FRA_GOTO, FRA_OIFNAME, FRA_UID_RANGE = 4, 17, 20
FR_ACT_TO_TBL, FR_ACT_GOTO, FR_ACT_NOP, FR_ACT_UNREACHABLE = 1, 2, 3, 7
FIB_RULE_INVERT = 2
UNSET = 0xFFFFFFFF
PORT_RANGE = struct.Struct("=HH")
NO_SUPPORT = (errno.EOPNOTSUPP, errno.EAFNOSUPPORT)


class Mark(NamedTuple):
    value: int
    mask: int = UNSET

    def matches(self, mark: int) -> bool:
        return not (mark ^ self.value) & self.mask


@dataclass(frozen=True)
class Rule:
    priority: int
    table: int
    ipv6: bool = False
    destination: Prefix | None = None
    source: Prefix | None = None
    arrived_on: str | None = None
    bound_to: str | None = None  # the interface that the sender insists on
    mark: Mark | None = None
    shortest: int = 0  # the table's routes count from this length up
    ip_protocol: int | None = None
    source_port: int | None = None
    destination_port: int | None = None
    action: int = FR_ACT_TO_TBL
    goto: int = 0  # the priority to go on at
    inverted: bool = False
    other_selectors: bool = False  # a TOS or a user; never in one of etxd's


def read_rules(ipv6: bool) -> tuple[set[Rule], list[Rule]]:
    """etxd's rules, and the others. A kernel without policy routing has none."""
    own, foreign = set(), []
    request = HEADER.pack(socket_family(ipv6), *bytes(8))
    try:
        for message in netlink.dump(RTM_GETRULE, request):
            found = dict(attributes(message.payload[HEADER.size :]))
            if number(found.get(FRA_PROTOCOL, b"")) == PROTOCOL:
                own.add(_decode(message.payload, found))
            else:
                foreign.append(_decode(message.payload, found))
    except OSError as error:
        if error.errno not in NO_SUPPORT:
            raise
    return own, foreign


class KernelRules:
    def __init__(self, commands: netlink.Commands) -> None:
        self._commands = commands
        self._written: set[Rule] = set()

    def update(self, wanted: set[Rule]) -> None:
        """Change from what was last written, without asking the kernel what it has."""
        for rule in sorted(wanted - self._written, key=_adding_order):
            self._add(rule)
            self._written.add(rule)
        for rule in sorted(self._written - wanted, key=_adding_order, reverse=True):
            with suppress(FileNotFoundError):
                self._commands.request(RTM_DELRULE, _encode(rule))
            self._written.remove(rule)

    def _add(self, rule: Rule) -> None:
        try:
            self._commands.request(RTM_NEWRULE, _encode(rule), NLM_F_CREATE)
        except OSError as error:
            if error.errno not in NO_SUPPORT:
                raise
            family = "IPV6" if rule.ipv6 else "IP"
            raise UserError(
                f"this kernel has no policy routing{' for IPv6' * rule.ipv6}; "
                f"use one built with CONFIG_{family}_MULTIPLE_TABLES"
            ) from None

    def reconcile(self, wanted: set[Rule]) -> int:
        """Put every difference right. Returns how many rules another program had removed."""
        actual = read_rules(ipv6=False)[0] | read_rules(ipv6=True)[0]
        tampered = len((self._written & wanted) - actual)
        self._written = actual
        self.update(wanted)
        return tampered


def _adding_order(rule: Rule) -> tuple[bool, bool, int]:
    """A jump that has nowhere to land is ignored."""
    return rule.ipv6, rule.action != FR_ACT_NOP, rule.priority


def _encode(rule: Rule) -> bytes:
    lengths = (prefix.length if prefix else 0 for prefix in (rule.destination, rule.source))
    parts = [
        HEADER.pack(socket_family(rule.ipv6), *lengths, 0, 0, 0, 0, rule.action, 0),
        number_attribute(FRA_PRIORITY, rule.priority),
        number_attribute(FRA_TABLE, rule.table),
        attribute(FRA_PROTOCOL, bytes([PROTOCOL])),
    ]
    for kind, prefix in ((FRA_DST, rule.destination), (FRA_SRC, rule.source)):
        if prefix:
            parts.append(attribute(kind, pack(prefix.address)))
    for kind, port in (
        (FRA_SPORT_RANGE, rule.source_port),
        (FRA_DPORT_RANGE, rule.destination_port),
    ):
        if port:
            parts.append(attribute(kind, PORT_RANGE.pack(port, port)))
    for kind, name in ((FRA_IIFNAME, rule.arrived_on), (FRA_OIFNAME, rule.bound_to)):
        if name:
            parts.append(attribute(kind, os.fsencode(name) + b"\0"))
    if rule.mark:
        parts.append(number_attribute(FRA_FWMARK, rule.mark.value))
        parts.append(number_attribute(FRA_FWMASK, rule.mark.mask))
    if rule.shortest:
        parts.append(number_attribute(FRA_SUPPRESS_PREFIXLEN, rule.shortest - 1))
    if rule.goto:
        parts.append(number_attribute(FRA_GOTO, rule.goto))
    if rule.ip_protocol:
        parts.append(attribute(FRA_IP_PROTO, bytes([rule.ip_protocol])))
    return b"".join(parts)


def _decode(payload: bytes, found: dict[int, bytes]) -> Rule:
    def value(kind: int) -> int:
        return number(found.get(kind, b""))

    def port(kind: int) -> int | None:
        return PORT_RANGE.unpack(found[kind])[0] if kind in found else None

    family, to_length, from_length, tos, *_, action, flags = HEADER.unpack_from(payload)
    suppressed = value(FRA_SUPPRESS_PREFIXLEN) if FRA_SUPPRESS_PREFIXLEN in found else UNSET
    return Rule(
        priority=value(FRA_PRIORITY),
        table=value(FRA_TABLE),
        ipv6=family == socket.AF_INET6,
        destination=Prefix(unpack(found[FRA_DST]), to_length) if to_length else None,
        source=Prefix(unpack(found[FRA_SRC]), from_length) if from_length else None,
        arrived_on=os.fsdecode(found.get(FRA_IIFNAME, b"")[:-1]) or None,
        bound_to=os.fsdecode(found.get(FRA_OIFNAME, b"")[:-1]) or None,
        mark=Mark(value(FRA_FWMARK), value(FRA_FWMASK)) if value(FRA_FWMASK) else None,
        shortest=0 if suppressed == UNSET else suppressed + 1,
        ip_protocol=value(FRA_IP_PROTO) or None,
        source_port=port(FRA_SPORT_RANGE),
        destination_port=port(FRA_DPORT_RANGE),
        action=action,
        goto=value(FRA_GOTO),
        inverted=bool(flags & FIB_RULE_INVERT),
        other_selectors=bool(tos or FRA_UID_RANGE in found),
    )
