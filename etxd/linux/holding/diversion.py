"""The way to the trap on a host that does source NAT.

NAT is decided by a connection's first packet, from the interface that it is about to leave by, and
masquerade kills a connection whose interface changes. So here a packet without a route must seem to
leave by the mesh. Its route names a next hop that does not exist, on the first mesh interface, and
at the last moment an egress rule hands it to the trap.
"""

import logging
import re
from collections.abc import Collection
from contextlib import suppress
from dataclasses import dataclass

from etxd.linux.holding import trap
from etxd.linux.host.devices import Device
from etxd.linux.host.layout import UP, HostLayout
from etxd.linux.netfilter.nftables import Nftables, NftRefused, NftTable
from etxd.linux.netfilter.syntax import Chain, table_script
from etxd.linux.system import netlink
from etxd.linux.system.marks import DIVERTED_MARK
from etxd.linux.system.neighbours import PERMANENT, Entry, entries
from etxd.protocol.addresses import link_local, parse_address

log = logging.getLogger("etxd")

_DUMMY = parse_address("192.0.0.8")  # RFC 7600: it stands where there is no real address
NEXT_HOPS = {False: _DUMMY, True: link_local(_DUMMY)}


@dataclass(frozen=True)
class _Egress:
    interface: str
    index: int  # so that an interface made anew gets the rule again
    trap_index: int

    def chains(self) -> dict[str, Chain]:
        rule = f'meta mark {DIVERTED_MARK} fwd to "{trap.NAME}"'
        return {"divert": Chain([rule], f'egress device "{self.interface}" priority -500')}

    def script(self) -> str:
        return table_script("netdev", [], self.chains())


class Diversion:
    def __init__(self, nft: Nftables, commands: netlink.Commands) -> None:
        self.link: Device | None = None  # the interface to route to the trap by, if any
        self._nft, self._commands = nft, commands
        self._table = NftTable(nft, "netdev")
        self._refused: _Egress | None = None
        self._swept = False

    async def prepare(self, layout: HostLayout, families: Collection[bool]) -> int:
        """Call before the routes are set. Returns 1 if another program had changed the table."""
        link = _first_link(layout) if self._nft.host_has_source_nat() else None
        self.link = None
        wanted = _Egress(link.name, link.index, layout.trap_index) if link else None
        if link is None or wanted == self._refused:
            return 0
        try:
            tampered = 0 if self._table.is_as(wanted) else await self._table.load(wanted)
        except NftRefused:
            self._refused = wanted
            log.warning(
                "cannot add an egress rule on %s (it needs Linux 5.16 and nft_fwd_netdev), so "
                "masquerading into the mesh will not work; use `snat to` the node's address, "
                "with no interface named",
                link.name,
            )
            return 0
        self._swept = False
        for ipv6 in families if link.ethernet else ():
            entry = Entry(link.index, NEXT_HOPS[ipv6], trap.HARDWARE_ADDRESS, PERMANENT)
            entry.put(self._commands)
        self.link = link
        return tampered

    async def tidy(self) -> None:
        """Call after the routes are set: removes what none of them uses now."""
        if not self._swept:
            self.remove_neighbours(keep=self.link.index if self.link else 0)
            self._swept = True
        if self.link is None and not self._table.is_as(None):
            await self._table.load(None)

    def remove_neighbours(self, keep: int = 0) -> None:
        for entry in list(entries()):
            if entry.interface != keep and entry.hardware == trap.HARDWARE_ADDRESS:
                with suppress(OSError):  # its interface has just gone
                    entry.remove(self._commands)


def _first_link(layout: HostLayout) -> Device | None:
    """Its name goes into the table's text, so it must be a plain one."""
    working = (each.link for each in layout.interfaces.values() if each.link and each.state == UP)
    return next((link for link in working if re.fullmatch(r"[\w.-]+", link.name, re.ASCII)), None)
