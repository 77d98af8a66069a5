"""Notices that the kernel's state may have changed. What changed is for the reconciler to find."""

import socket
from collections.abc import Callable

from pyroute2.netlink.rtnl import RTM_DELROUTE, RTM_NEWLINK, RTM_NEWROUTE

from etxd.linux.netfilter import nftables
from etxd.linux.routing.routes import MAIN_TABLE, PROTOCOL
from etxd.linux.system import netlink

RTNLGRP_LINK, RTM_NEWNETCONF = 1, 80
IPV4_GROUPS = (5, 7, 8, 24)  # addresses, routes, rules, netconf
IPV6_GROUPS = (9, 11, 19, 25)
RT_TABLE_COMPAT = 252  # stands in a route's header for any table above 255
IFLA_WIRELESS, LINK_HEADER_BYTES = 11, 16


class KernelWatch:
    def __init__(
        self,
        commands: netlink.Commands,
        table: int,
        changed: Callable[[], None],
        sysctl_changed: Callable[[], None],
    ) -> None:
        self._sysctl_changed = sysctl_changed
        self._tables = (MAIN_TABLE, table if table < 256 else RT_TABLE_COMPAT)
        self._ipv6 = self._all_tables = False
        groups = (RTNLGRP_LINK, *IPV4_GROUPS, *IPV6_GROUPS)
        routing = netlink.Monitor(socket.NETLINK_ROUTE, groups, self._matters, changed)
        routing.ignore_changes_by(commands)
        filtering = [nftables.NFNLGRP_NFTABLES]
        self._monitors = [
            routing,
            netlink.Monitor(netlink.NETLINK_NETFILTER, filtering, nftables.matters, changed),
        ]

    def set_scope(self, ipv6: bool, all_tables: bool) -> None:
        """A gateway's uplink, or a route to redistribute, may be in any table."""
        self._ipv6, self._all_tables = ipv6, all_tables

    @property
    def overflows(self) -> int:
        return sum(monitor.overflows for monitor in self._monitors)

    def _matters(self, message: netlink.NetlinkMessage) -> bool:
        payload = message.payload  # undecoded, as another daemon may send thousands
        if payload[0] == socket.AF_INET6 and not self._ipv6:
            return False
        if message.kind == RTM_NEWNETCONF:
            self._sysctl_changed()
        if message.kind == RTM_NEWLINK:  # a radio's news of scans and stations changes nothing
            return not netlink.field(payload[LINK_HEADER_BYTES:], IFLA_WIRELESS)
        if message.kind not in (RTM_NEWROUTE, RTM_DELROUTE):
            return True
        table, protocol = payload[4:6]
        return self._all_tables or table in self._tables or protocol == PROTOCOL

    def close(self) -> None:
        for monitor in self._monitors:
            monitor.close()
