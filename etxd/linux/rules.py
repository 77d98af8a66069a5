"""Policy rules, which lead packets to etxd's routing table."""

import socket
from contextlib import suppress
from dataclasses import dataclass
from ipaddress import IPv4Network
from typing import Any

from pyroute2.netlink import NLM_F_CREATE
from pyroute2.netlink.rtnl import RTM_DELRULE, RTM_GETRULE, RTM_NEWRULE
from pyroute2.netlink.rtnl.fibmsg import FR_ACT_TO_TBL, fibmsg

from etxd.linux import netlink
from etxd.linux.routes import PROTOCOL

ANYWHERE = IPv4Network("0.0.0.0/0")


@dataclass(frozen=True)
class Rule:
    priority: int
    table: int
    destination: IPv4Network = ANYWHERE
    source: IPv4Network = ANYWHERE
    arrived_on: str | None = None
    mark: int | None = None
    skip_default_route: bool = False
    ip_protocol: int | None = None
    source_port: int | None = None
    destination_port: int | None = None


class Rules:
    def __init__(self, commands: netlink.Commands) -> None:
        self._commands = commands
        self._written: set[Rule] = set()

    def update(self, wanted: set[Rule]) -> None:
        """Change from what was last written, without asking the kernel what it has."""
        for rule in sorted(wanted - self._written, key=lambda rule: rule.priority):
            self._commands.request(RTM_NEWRULE, _encode(rule), NLM_F_CREATE)
            self._written.add(rule)
        for rule in sorted(self._written - wanted, key=lambda rule: -rule.priority):
            with suppress(FileNotFoundError):
                self._commands.request(RTM_DELRULE, _encode(rule))
            self._written.remove(rule)

    def reconcile(self, wanted: set[Rule]) -> int:
        """Put every difference right. Returns how many rules another program had removed."""
        actual = set()
        for message in netlink.dump(RTM_GETRULE, netlink.encode(fibmsg, family=socket.AF_INET)):
            decoded = message.decode(fibmsg)
            if decoded.get_attr("FRA_PROTOCOL") == PROTOCOL:
                actual.add(_decode(decoded))
        tampered = len((self._written & wanted) - actual)
        self._written = actual
        self.update(wanted)
        return tampered


def _encode(rule: Rule) -> bytes:
    def address(network: IPv4Network) -> str | None:
        return str(network.network_address) if network.prefixlen else None

    def ports(port: int | None) -> str | None:
        return f"{port}:{port}" if port else None

    return netlink.encode(
        fibmsg,
        {
            "FRA_PRIORITY": rule.priority,
            "FRA_TABLE": rule.table,
            "FRA_PROTOCOL": PROTOCOL,
            "FRA_DST": address(rule.destination),
            "FRA_SRC": address(rule.source),
            "FRA_IIFNAME": rule.arrived_on,
            "FRA_FWMARK": rule.mark,
            "FRA_SUPPRESS_PREFIXLEN": 0 if rule.skip_default_route else None,
            "FRA_IP_PROTO": rule.ip_protocol,
            "FRA_SPORT_RANGE": ports(rule.source_port),
            "FRA_DPORT_RANGE": ports(rule.destination_port),
        },
        family=socket.AF_INET,
        action=FR_ACT_TO_TBL,
        dst_len=rule.destination.prefixlen,
        src_len=rule.source.prefixlen,
    )


def _decode(message: Any) -> Rule:
    def port(name: str) -> int | None:
        ports = message.get_attr(name)
        return int(ports.partition(":")[0]) if ports else None

    return Rule(
        priority=message.get_attr("FRA_PRIORITY") or 0,
        table=message.get_attr("FRA_TABLE"),
        destination=IPv4Network((message.get_attr("FRA_DST") or 0, message["dst_len"]), False),
        source=IPv4Network((message.get_attr("FRA_SRC") or 0, message["src_len"]), False),
        arrived_on=message.get_attr("FRA_IIFNAME"),
        mark=message.get_attr("FRA_FWMARK"),
        skip_default_route=message.get_attr("FRA_SUPPRESS_PREFIXLEN") == 0,
        ip_protocol=message.get_attr("FRA_IP_PROTO"),
        source_port=port("FRA_SPORT_RANGE"),
        destination_port=port("FRA_DPORT_RANGE"),
    )
