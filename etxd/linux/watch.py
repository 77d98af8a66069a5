"""Notices that the kernel's state may have changed. What changed is for the reconciler to find."""

import socket
from collections.abc import Callable

from pyroute2.netlink.rtnl import RTM_DELROUTE, RTM_NEWROUTE

from etxd.linux import netlink, nftables
from etxd.linux.routes import MAIN_TABLE, PROTOCOL

RTNLGRP_LINK, RTNLGRP_IPV4_IFADDR, RTNLGRP_IPV4_ROUTE, RTNLGRP_IPV4_RULE = 1, 5, 7, 8
RTNLGRP_IPV4_NETCONF = 24
GROUPS = (
    RTNLGRP_LINK,
    RTNLGRP_IPV4_IFADDR,
    RTNLGRP_IPV4_ROUTE,
    RTNLGRP_IPV4_RULE,
    RTNLGRP_IPV4_NETCONF,
)
RT_TABLE_COMPAT = 252  # stands in a route's header for any table above 255


class Watch:
    def __init__(self, commands: netlink.Commands, table: int, changed: Callable[[], None]) -> None:
        self._table = table if table < 256 else RT_TABLE_COMPAT
        self.main_table_matters = False
        routing = netlink.Monitor(socket.NETLINK_ROUTE, GROUPS, self._matters, changed)
        routing.ignore_changes_by(commands)
        self._monitors = [
            routing,
            netlink.Monitor(
                netlink.NETLINK_NETFILTER,
                [nftables.NFNLGRP_NFTABLES],
                nftables.concerns_table,
                changed,
            ),
        ]

    @property
    def overflows(self) -> int:
        return sum(monitor.overflows for monitor in self._monitors)

    def _matters(self, message: netlink.Message) -> bool:
        if message.kind not in (RTM_NEWROUTE, RTM_DELROUTE):
            return True
        table, protocol = message.payload[4:6]  # undecoded, as another daemon may send thousands
        if table == MAIN_TABLE and self.main_table_matters:
            return True
        return table == self._table or protocol == PROTOCOL

    def close(self) -> None:
        for monitor in self._monitors:
            monitor.close()
